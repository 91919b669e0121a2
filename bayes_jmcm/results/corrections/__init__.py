"""Errors and degrees of freedom for the mean that hold their level with few subjects."""
