"""Discrete responses, as intervals of correlated normal variables."""
