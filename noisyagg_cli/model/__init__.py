"""The equation and its box, with no grid points: species, terms, kernels, fields and noise."""
