"""Checks on seeded random models.

The trials hold the error estimate and `points: auto` to a much finer solution. The `pairs` hold two
ways of writing or solving one model to each other. Both also take a second family of models,
those of `crowding`.
"""
