"""The kinds of panel, the results that each can draw, and the figure that suits some results."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib.axes import Axes

from noisyagg_cli.errors import InputError
from noisyagg_cli.plotting import branches, curves, densities, series, spectra, states, sweeps
from noisyagg_cli.plotting.isosurface import isosurface
from noisyagg_cli.plotting.spec import KINDS, FigureSpec, Panel
from noisyagg_cli.storage.result import Result

# Up to this many species get a space-time map or an iso-surface each. More must share one.
_SIDE_BY_SIDE = 3
_EVOLUTIONS = ("sde", "pde")
_DENSITIES = (*_EVOLUTIONS, "minimizer", "stability")


class PanelKind(NamedTuple):
    """An `overlay` draws several results in one panel. `draw` may return its scales."""

    draw: Callable[[Axes, list[Result], Panel], dict[str, Any] | None]
    accepts: Callable[[Result], bool]
    needs: str
    overlay: bool = False


def _of(*kinds: str) -> Callable[[Result], bool]:
    return lambda result: result.kind in kinds


def _holding(dataset: str) -> Callable[[Result], bool]:
    return lambda result: dataset in result


def _has_plane(result: Result) -> bool:
    return result.kind in _DENSITIES and result.grid.dimension > 1


def _has_volume(result: Result) -> bool:
    return _has_plane(result) and (result.grid.dimension == 3 or result.kind in _EVOLUTIONS)


def _has_two_axes(result: Result) -> bool:
    return result.kind == "sweep" and len(sweeps.varied_axes(result)) > 1


def _is_planar(result: Result) -> bool:
    return _has_two_axes(result) or sweeps.has_events(result)


_STABILITY = (_of("stability"), "a stability result")
_BIFURCATION = (_of("bifurcation"), "a bifurcation result")
PANELS = {
    "spacetime": PanelKind(densities.spacetime, _of(*_EVOLUTIONS), "a pde or sde result"),
    "profiles": PanelKind(curves.profiles, _of(*_DENSITIES), "a density", overlay=True),
    "map": PanelKind(densities.density_map, _has_plane, "a density in 2D or 3D"),
    "isosurface": PanelKind(isosurface, _has_volume, "a 2D run or a 3D density"),
    "energy": PanelKind(curves.energy, _of("pde", "minimizer"), "a pde result", overlay=True),
    "series": PanelKind(series.series, _of(*_EVOLUTIONS), "a pde or sde result", overlay=True),
    "survival": PanelKind(
        series.survival, _holding("passage_time"), "a run with solver.sde.passage", overlay=True
    ),
    "trajectories": PanelKind(
        series.trajectories, _holding("trajectories"), "a run with solver.sde.trajectories"
    ),
    "spectrum": PanelKind(spectra.spectrum, *_STABILITY),
    "modes": PanelKind(spectra.modes, *_STABILITY),
    "dispersion": PanelKind(
        spectra.dispersion,
        _holding("growth_rate"),
        "a stability result of a periodic model without an external potential",
    ),
    "diagram": PanelKind(branches.diagram, *_BIFURCATION),
    "energy-difference": PanelKind(
        branches.energy_difference, branches.has_energy, "a bifurcation result with an energy"
    ),
    "branch-profiles": PanelKind(states.branch_profiles, *_BIFURCATION),
    "curves": PanelKind(sweeps.curves, _of("sweep"), "a sweep"),
    "phase-diagram": PanelKind(
        sweeps.phase_diagram, _is_planar, "a sweep over two keys, or of bifurcation"
    ),
}
_ALIASES = {"space-time": "spacetime", "iso-surface": "isosurface", "profile": "profiles"} | {
    "cross-section": "profiles",
    "bifurcation": "diagram",
}
CHOICES = (*KINDS, "slices", "animation")


def _panels(kind: str, results: list[Result], **options: Any) -> list[Panel]:
    """A panel of this kind for each result that it suits, or one for all of them."""
    suited = list(filter(PANELS[kind].accepts, results))
    groups = [suited] if PANELS[kind].overlay else [[result] for result in suited]
    return [Panel.of(kind, group, **options) for group in groups if group]


def _slices(results: list[Result], **options: Any) -> list[Panel]:
    solid = [result for result in results if _has_plane(result) and result.grid.dimension == 3]
    return [p for r in solid for axis in "zyx" for p in _panels("map", [r], across=axis, **options)]


def compose(results: list[Result], kind: str | None, **options: Any) -> FigureSpec:
    kind = _ALIASES.get(kind or "", kind)
    if kind is None:
        panels = _sensible(results, options)
    elif kind == "slices":
        panels = _slices(results, **options)
    elif kind in PANELS:
        panels = _panels(kind, results, **options)
    else:
        raise InputError(f"--kind {kind}: must be one of {', '.join(CHOICES)}.")
    if not panels:
        needs = (
            PANELS[kind].needs if kind in PANELS else "a 3D density" if kind else "a finished point"
        )
        raise InputError(f"Nothing to draw: {kind or 'a sweep figure'} needs {needs}.")
    if len(panels) > 26:
        raise InputError(f"That would be {len(panels)} panels. Name fewer results, or a --kind.")
    labels = dict(zip(map(id, results), options.get("labels", ()), strict=False))
    for index, panel in enumerate(panels):
        given = (labels.get(id(result), "") for result in panel.open_results())
        own = list(itertools.takewhile(bool, given))
        panels[index] = panel.model_copy(update={"labels": own})
    # Rows of two keep a pair of species side by side.
    pair = len({tuple(panel.species or ()) for panel in panels} - {()}) == 2
    spec = FigureSpec.model_construct(panels=panels, columns=2 if pair or len(panels) == 4 else 3)
    # A diagram has its legend below it, which grows with its branches.
    branched = max(
        (each.summary["branches"] for each in results if each.kind == "bifurcation"), default=0
    )
    return spec.model_copy(update={"height": 3.1 + 0.05 * min(branched, 30)}) if branched else spec


def for_axes(spec: FigureSpec, count: int) -> FigureSpec:
    """The most telling of its panels. In 1D, one alone is best spent on all the results at once."""
    flat = [panel for panel in spec.panels if panel.kind != "isosurface"]
    if count == 1 and flat[0].kind == "spacetime":
        flat = [panel for panel in flat if panel.kind == "profiles"]
    return spec.model_copy(update={"panels": flat[:count]})


def _sensible(results: list[Result], options: dict[str, Any]) -> list[Panel]:
    def of(kind: str, chosen: list[Result] = results, **more: Any) -> list[Panel]:
        return _panels(kind, chosen, **(options | more))

    fields = [result for result in results if result.kind in _DENSITIES[:-1]]
    lead = sorted(fields, key=lambda result: result.kind != "pde")[:1]
    runs = [result for result in fields if result.kind in _EVOLUTIONS]

    def side_by_side(kind: str, chosen: list[Result]) -> list[Panel]:
        found = []
        for result in chosen:
            names = list(options.get("species") or result.species)
            apart = [[name] for name in names] if 0 < len(names) <= _SIDE_BY_SIDE else [names]
            # An average would hide the event that a passage waits for.
            own = options.get("realization", 0 if "passage_time" in result else None)
            for some in apart:
                found += of(kind, [result], species=some or None, realization=own)
        return found

    panels = side_by_side("spacetime", [result for result in runs if result.grid.dimension == 1])
    panels += side_by_side("isosurface", runs or fields)
    panels += _slices(lead, **options) or of("map", runs if len(runs) == 2 else lead)
    panels += of("profiles", fields)
    if any(result.kind == "pde" and result.summary["energy"] is not None for result in results):
        panels += of("energy", [r for r in fields if r.summary["energy"] is not None])
    named = dict.fromkeys(name for result in runs for name in series.asked_for(result))
    for name in [options["quantity"]] if "quantity" in options else list(named)[:3]:
        panels += of("series", [r for r in runs if name in r or name not in named], quantity=name)
    for kind in (
        "survival",
        "trajectories",
        "spectrum",
        "modes",
        "dispersion",
        "diagram",
        "energy-difference",
    ):
        panels += of(kind)
    if "quantity" not in options:
        panels += of("diagram", list(filter(branches.has_waves, results)), quantity="speed")
    panels += of("branch-profiles")
    for result in filter(_of("sweep"), results):
        if sweeps.has_events(result) and "quantity" not in options:
            panels += of("phase-diagram", [result])
            continue
        planar = _has_two_axes(result) and not sweeps.varied_axes(result)[1].endswith(".seed")
        for name in (
            [options["quantity"]]
            if "quantity" in options
            else sweeps.telling_quantities(result)[:3]
        ):
            panels += of("phase-diagram" if planar else "curves", [result], quantity=name)
    return panels
