"""The mathematics that every solver shares: potentials, noise, grid, convolution, energy."""
