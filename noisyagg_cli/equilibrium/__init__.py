"""Minimizers, spectra and branches of equilibria: arrays in, arrays out."""
