"""What follows the fit of a discrete family, where that differs from the normal one."""
