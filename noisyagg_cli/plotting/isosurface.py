"""The surface of constant density: in (x, y, t) for a 2D run, and in (x, y, z) in 3D."""

import numpy as np
from matplotlib.colors import LightSource, to_rgb
from mpl_toolkits.mplot3d import Axes3D

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import InputError
from noisyagg_cli.plotting import style
from noisyagg_cli.plotting.spec import Panel
from noisyagg_cli.plotting.species import Shown
from noisyagg_cli.storage.result import Result

_PAPER_LEVEL = 5.0
_TONE = (0.25, 0.62, 0.88)


def isosurface(ax: Axes3D, results: list[Result], panel: Panel) -> dict[str, float] | None:
    result, grid, shown = results[0], results[0].grid, Shown.of(results[0], panel)
    volumes, axes = _volumes(shown, panel)
    levels = [panel.level or _level(volume, grid.dimension) for volume in volumes]
    ax.set(xlabel="$x$", ylabel="$y$", zlabel="$t$" if grid.dimension == 2 else "$z$")
    ax.set(xlim=grid.bounds[0], ylim=grid.bounds[1], zlim=(axes[2][0], axes[2][-1] + 1e-12))
    ax.locator_params(nbins=4)
    ax.tick_params(pad=-1)
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.labelpad = -4
    ax.view_init(elev=18, azim=-55)
    ax.set_box_aspect((1, 1, 1.05), zoom=0.95)
    name, drawn = style.name_of(result, panel.labels), []
    tones = [to_rgb(colour) for colour in shown.colours] if result.species else [_TONE]
    for volume, level, tone in zip(volumes, levels, tones, strict=True):
        low, high = np.float32(volume.min()), np.float32(volume.max())
        if low < np.float32(level) < high and min(volume.shape) > 1:
            drawn.append(_add_surface(ax, volume, axes, level, tone))
    if not drawn and panel.is_given("level"):
        raise InputError(
            f"{result.path}: has no surface at level {panel.level:g}; its density runs from "
            f"{volumes.min():.3g} to {volumes.max():.3g}."
        )
    if not drawn:
        ax.set_title(f"{name}: no surface to show")
        return None
    ax.set_title(shown.title(name, rf"$\rho = {', '.join(f'{level:g}' for level in levels[:4])}$"))
    if shown.several:
        shown.add_key(ax)
    places = np.hstack(drawn)
    # Zoom in on the surface, with all axes of space to one scale.
    half = 0.8 * np.ptp(places[: grid.dimension], axis=1).max()
    for limit, place, (a, b) in zip(("xlim", "ylim", "zlim"), places, grid.bounds, strict=False):
        middle = (place.min() + place.max()) / 2
        ax.set(**{limit: (max(a, middle - half), min(b, middle + half))})
    return None if shown.several else {"level": levels[0]}


def _level(volume: Array, dimension: int) -> float:
    low, high = float(volume.min()), float(volume.max())
    if dimension == 2 and 2 * low < _PAPER_LEVEL < high / 2:
        return _PAPER_LEVEL
    return float(f"{low + (high - low) / 5:.3g}")


def _volumes(shown: Shown, panel: Panel) -> tuple[Array, list[Array]]:
    """One for each species, and their three axes."""
    result, grid = shown.result, shown.result.grid
    strides = tuple(slice(None, None, -(-n // 256)) for n in grid.shape)
    axes = [x[stride] for x, stride in zip(grid.axes, strides, strict=True)]
    if grid.dimension == 3:
        return shown.density(panel.times[-1] if panel.times else None)[:, *strides], axes
    frames = shown.frames(60)
    volumes = np.stack([shown.frame(i)[:, *strides].copy() for i in frames], axis=-1)
    return volumes, [*axes, result["time"][frames]]


def _add_surface(
    ax: Axes3D, volume: Array, axes: list[Array], level: float, tone: tuple[float, ...]
) -> Array:
    """Returns the vertices, as (axis, vertex)."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection
    from skimage.measure import marching_cubes

    vertices, faces, normals, _ = marching_cubes(volume, level)
    pairs = zip(vertices.T, axes, strict=True)
    places = np.array([np.interp(v, np.arange(len(x)), x) for v, x in pairs])
    facing = normals[faces].mean(axis=1).astype(float)
    facing /= np.linalg.norm(facing, axis=1, keepdims=True) + 1e-300
    light = 0.35 + 0.65 * np.abs(facing @ LightSource(170, 30).direction)
    tones = light[:, None] * np.array(tone)
    surface = Poly3DCollection(places.T[faces], facecolors=tones, edgecolors=tones, linewidths=0.1)
    surface.set_rasterized(True)
    ax.add_collection3d(surface)
    return places
