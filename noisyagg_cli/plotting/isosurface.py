"""The surface of constant density: in (x, y, t) for a 2D run, and in (x, y, z) in 3D."""

import numpy as np
from matplotlib.colors import LightSource
from mpl_toolkits.mplot3d import Axes3D

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import InputError
from noisyagg_cli.plotting.densities import NAMES, spread_frames
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.storage.result import Result

_PAPER_LEVEL = 5.0


def isosurface(ax: Axes3D, results: list[Result], panel: Panel) -> None:
    result, grid = results[0], results[0].grid
    volume, axes = _volume(result, panel)
    low, high = float(volume.min()), float(volume.max())
    level = panel.level or float(f"{low + (high - low) / 5:.3g}")
    if not panel.level and grid.dimension == 2 and 2 * low < _PAPER_LEVEL < high / 2:
        level = _PAPER_LEVEL
    ax.set(xlabel="$x$", ylabel="$y$", zlabel="$t$" if grid.dimension == 2 else "$z$")
    ax.set(xlim=grid.bounds[0], ylim=grid.bounds[1], zlim=(axes[2][0], axes[2][-1] + 1e-12))
    ax.locator_params(nbins=4)
    ax.tick_params(pad=-1)
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.labelpad = -4
    ax.view_init(elev=18, azim=-55)
    ax.set_box_aspect((1, 1, 1.05), zoom=0.95)
    if np.float32(low) < np.float32(level) < np.float32(high) and min(volume.shape) > 1:
        ax.set_title(rf"{NAMES[result.kind]}, $\rho = {level:g}$")
        places = _add_surface(ax, volume, axes, level)
    elif panel.level:
        raise InputError(
            f"{result.path}: has no surface at level {level:g}; its density runs from {low:.3g} "
            f"to {high:.3g}."
        )
    else:
        ax.set_title(f"{NAMES[result.kind]}: no surface to show")
        return
    # Zoom in on the surface, with all axes of space to one scale.
    half = 0.8 * np.ptp(places[: grid.dimension], axis=1).max()
    for name, place, (a, b) in zip(("xlim", "ylim", "zlim"), places, grid.bounds, strict=False):
        middle = (place.min() + place.max()) / 2
        ax.set(**{name: (max(a, middle - half), min(b, middle + half))})


def _volume(result: Result, panel: Panel) -> tuple[Array, list[Array]]:
    grid = result.grid
    strides = tuple(slice(None, None, -(-n // 256)) for n in grid.shape)
    axes = [x[stride] for x, stride in zip(grid.axes, strides, strict=True)]
    if grid.dimension == 3:
        return result.density(panel.times[-1] if panel.times else None)[strides], axes
    frames = spread_frames(result, 60)
    volume = np.stack([result.read("density", (i, *strides)) for i in frames], axis=-1)
    return volume, [*axes, result["time"][frames]]


def _add_surface(ax: Axes3D, volume: Array, axes: list[Array], level: float) -> Array:
    """Returns the vertices, as (axis, vertex)."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection
    from skimage.measure import marching_cubes

    vertices, faces, normals, _ = marching_cubes(volume, level)
    pairs = zip(vertices.T, axes, strict=True)
    places = np.array([np.interp(v, np.arange(len(x)), x) for v, x in pairs])
    facing = normals[faces].mean(axis=1).astype(float)
    facing /= np.linalg.norm(facing, axis=1, keepdims=True) + 1e-300
    light = 0.35 + 0.65 * np.abs(facing @ LightSource(170, 30).direction)
    tones = light[:, None] * np.array([0.25, 0.62, 0.88])
    surface = Poly3DCollection(places.T[faces], facecolors=tones, edgecolors=tones, linewidths=0.1)
    surface.set_rasterized(True)
    ax.add_collection3d(surface)
    return places
