"""The scalars that summarise a density: moments, order parameter, clusters."""

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.model.fields import squared_norm
from noisyagg_cli.space.grid import Grid
from noisyagg_cli.space.initial_data import blur
from noisyagg_cli.space.resampling import is_rough


def _phases(density: Array, grid: Grid) -> Array:
    """∫ρ e^(2πi(x − middle)/ℓ) along each axis."""
    sides = zip(grid.coordinates, grid.middle, grid.lengths, strict=True)
    sums = [(density * np.exp(2j * np.pi * (x - mid) / length)).sum() for x, mid, length in sides]
    return np.array(sums) * grid.cell_volume


def centre(density: Array, grid: Grid) -> Array:
    """The mean position of a unit mass. On a torus it is circular, or else the middle."""
    if not grid.periodic:
        return np.array([grid.integrate(density * x) for x in grid.coordinates])
    phases = _phases(density, grid)
    angles = np.where(np.abs(phases) > 1e-9, np.angle(phases), 0.0)
    return grid.middle + angles * grid.lengths / (2 * np.pi)


def order_parameter(density: Array, grid: Grid) -> float:
    """Kuramoto's R on a periodic box (the largest over the axes); otherwise |mean position|."""
    if grid.periodic:
        return float(np.abs(_phases(density, grid)).max())
    return float(np.linalg.norm(centre(density, grid)))


def amplitude(density: Array, grid: Grid, mass: Array | float = 1.0) -> float:
    """The L² distance from the uniform density, of one species or of several side by side."""
    return float(np.sqrt(grid.integrate((density - mass / grid.volume) ** 2)))


def count_clusters(density: Array, grid: Grid, quantum: float = 0.0) -> int:
    """The connected regions above a fifth of the way from the lowest to the highest density.

    A density that varies by less than 5% of its peak has none, and a region with under 1% of the
    mass is not counted. If the density has the counting variance `quantum` · ρ, a region must also
    stand out from that.
    """
    if grid.dimension > 1 and not grid.binned and is_rough(density, grid):
        density = blur(density, grid, grid.spacing)  # a grid breaks a thin ring or sheet into beads
    low, high = float(density.min()), float(density.max())
    if high - low < max(0.05 * high, 9 * (quantum * density.mean()) ** 0.5):
        return 0
    level = low + 0.2 * (high - low)
    inside = density > level
    labels = _label(inside)
    if grid.periodic:
        for axis in range(grid.dimension):
            first, last = (np.moveaxis(labels, axis, 0)[end, ...] for end in (0, -1))
            while (seam := (first != last) & (first > 0) & (last > 0)).any():
                labels[labels == last[seam].flat[0]] = first[seam].flat[0]
    masses = np.bincount(labels[inside], (density * grid.weights)[inside])
    distinct = np.unique(labels[density > level + 3.5 * (quantum * level) ** 0.5])
    return int((masses[distinct] >= 0.01).sum())


def _label(inside: Array) -> Array:
    if inside.ndim == 1:  # spares a short 1D run the import of SciPy
        return np.cumsum(np.diff(inside.astype(int), prepend=0) == 1) * inside
    from scipy.ndimage import label

    return label(inside)[0]


def describe(density: Array, grid: Grid, mass: float = 1.0) -> dict[str, float | int]:
    return {
        "mass": grid.integrate(density),
        "peak": float(density.max()),
        "second_moment": grid.integrate(density * squared_norm(grid.coordinates)),
        "order_parameter": order_parameter(density / mass, grid),
        "amplitude": amplitude(density, grid, mass),
        "clusters": count_clusters(density / mass, grid),
    }


def resultant(positions: Array, grid: Grid) -> Array:
    """Kuramoto's R along each axis, for positions (…, particle, axis)."""
    return np.abs(np.exp(2j * np.pi * positions / grid.lengths).mean(axis=-2))


def describe_particles(positions: Array, masses: Array, grid: Grid) -> dict[str, float]:
    """Averages of each realization's own values, which its wandering does not blur."""
    places = np.exp(2j * np.pi * positions / grid.lengths) if grid.periodic else positions
    means = np.average(places, axis=1, weights=masses)
    order = np.abs(means).max(axis=-1) if grid.periodic else np.linalg.norm(means, axis=-1)
    second_moment = float(((positions**2).sum(axis=-1) * masses).sum(axis=1).mean())
    return {"second_moment": second_moment, "order_parameter": float(order.mean())}
