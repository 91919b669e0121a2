"""The PyMC models. Importing anything here imports PyMC."""
