"""Imputation after dropout: reference-based strategies, deltas and tipping points."""
