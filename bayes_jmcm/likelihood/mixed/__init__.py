"""The likelihood with random effects, a nugget or a correlation function, by dense matrices."""
