"""Time stepping of the mean-field equation: arrays in, arrays out."""
