"""Joint regression models for the mean, variance and dependence of longitudinal data."""

import lazy_loader

# The public names are listed in __init__.pyi. Each is imported on first use, so that `--help`
# and point fits never wait for PyMC.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
