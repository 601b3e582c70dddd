"""A start that the config itself holds, as an array."""

from dataclasses import replace

import numpy as np

from noisyagg_cli.config.loader import Config
from noisyagg_cli.config.starts import ArrayStart
from noisyagg_cli.config.values import each_interval
from noisyagg_cli.packing import unpack
from noisyagg_cli.running.stored_start import regridded
from noisyagg_cli.space.grid import Grid
from noisyagg_cli.space.initial import InitialDensity
from noisyagg_cli.space.initial_data import Samples


def array_start(
    config: Config, section: ArrayStart, key: str, species: str
) -> tuple[InitialDensity, list[str]]:
    """That of one species, and any warnings."""
    if section.positions is not None:
        return _positions(config, section.positions, section.bandwidth, f"{key}.positions"), []
    assert section.density is not None
    values, key, grid = unpack(section.density), f"{key}.density", config.grid
    names = section.species or config.model.names
    if names and values.shape[: -grid.dimension] == (len(names),):
        if species and species not in names:
            config.refuse(key, f"has no species {species!r}, only {', '.join(names)}.")
        values = values[list(names).index(species)] if species else values.sum(axis=0)
    if values.ndim != grid.dimension or min(values.shape) < 4:
        config.refuse(
            key,
            f"has the shape {values.shape}, but needs {grid.dimension} axes of at least 4 points. "
            "With species, an axis for them may come first.",
        )
    # The result of a run may dip below zero by its error.
    if not values.max() > 0 or (section.bounds is None and values.min() < -1e-6 * values.max()):
        config.refuse(key, "must not be negative, and must have some mass.")
    source = replace(Grid.on(grid, values.shape), binned=section.binned)
    if section.bounds:
        source = replace(source, bounds=each_interval(section.bounds, grid.dimension))
    return regridded(values, replace(source, boundary=section.boundary or grid.boundary), grid, key)


def _positions(config: Config, packed: str, bandwidth: float, key: str) -> InitialDensity:
    positions, grid = unpack(packed).copy(), config.grid
    positions = positions[:, None] if positions.ndim == 1 and grid.dimension == 1 else positions
    if positions.shape[1:] != (grid.dimension,):
        config.refuse(
            key, f"has the shape {positions.shape}, but needs (particles, {grid.dimension})."
        )
    if not grid.periodic and (outside := ~grid.contains(positions)).any():
        config.refuse(key, f"has row {np.argmax(outside)} outside the box. Widen grid.bounds.")
    return Samples(grid.confine(positions) if grid.periodic else positions, bandwidth)
