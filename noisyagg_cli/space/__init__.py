"""A model on a grid: transforms, convolution, the flows, starts, resampling and resolution."""
