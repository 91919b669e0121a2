"""Simulation studies of the estimators. Run them with ``python -m benchmarks.studies``."""
