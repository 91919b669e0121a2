"""A model as its results see it: frozen, and knowing nothing of them."""
