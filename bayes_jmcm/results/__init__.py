"""Fits and posteriors, and everything that is computed from them."""
