"""Priors: what users write, and the one joint form that the optimiser and PyMC both use."""
