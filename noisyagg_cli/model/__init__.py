"""The equation and its box, with no grid points: terms, kernels, fields and noise."""
