"""How numba code is compiled and cached, and the vectorised functions that kernels share."""
