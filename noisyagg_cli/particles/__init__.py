"""The particle system: arrays in, arrays out. Positions are (realization, particle, axis)."""
