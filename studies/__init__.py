"""Simulation studies of the estimators. Run them with ``python -m studies``."""
