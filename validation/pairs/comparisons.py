"""How far two results are apart, and how far their stated errors allow them to be."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from validation.cells import CellMeans, l1_distance
from validation.pairs.models import LARGEST_WAVENUMBER, PARTICLES
from validation.pairs.runs import Run
from validation.trials import TRUTH_ERROR

# An error may be this many times its estimate, as in the trials against the truth.
ESTIMATES = 3
# With 32 realizations, chance passes this many standard errors once in 50,000 comparisons.
STANDARD_ERRORS = 5
# The points through which to interpolate between the points 0 and 1: centred, left and right.
_STENCILS = (range(-4, 6), range(-1, 3), range(-3, 1), range(-5, 1), range(1, 5), range(1, 7))


class Gap(NamedTuple):
    """A difference in one `quantity`. Unequal verdicts have the size 1, and 0 is allowed."""

    quantity: str
    size: float
    allowed: float

    @property
    def is_too_large(self) -> bool:
        return not self.size <= self.allowed

    def __str__(self) -> str:
        if not self.allowed:
            return self.quantity
        return f"{self.quantity}: {self.size:.2g} apart, where {self.allowed:.2g} is allowed"


def equality(quantity: str, first: object, second: object) -> Gap:
    return Gap(f"{quantity}: {first} and {second}", float(first != second), 0.0)


def _worst(quantity: str, sizes: np.ndarray, allowed: np.ndarray) -> Gap:
    sizes, allowed = np.broadcast_arrays(np.abs(sizes), allowed)
    index = np.argmax(sizes / allowed)
    return Gap(quantity, float(sizes.flat[index]), float(allowed.flat[index]))


def _error(run: Run) -> float:
    """The most by which a density may be off, in its `error_norm`."""
    return ESTIMATES * run.result.summary["error_estimate"] + TRUTH_ERROR


def _interpolated(
    values: np.ndarray, x: np.ndarray, at: np.ndarray, axis: int, periodic: bool, stencil: range
) -> np.ndarray:
    """Lagrange interpolation along an axis, through the points `stencil` around each place."""
    places = (at - x[0]) / ((x[-1] - x[0]) / (len(x) - 1))
    below = np.floor(places + 1e-6).astype(int)
    below = below if periodic else np.clip(below, -stencil[0], len(x) - 1 - stencil[-1])
    values, total = np.moveaxis(values, axis, -1), 0.0
    for i in stencil:
        weight = math.prod((places - below - j) / (i - j) for j in stencil if j != i)
        total = total + weight * values[..., (below + i) % len(x)]
    return np.moveaxis(total, -1, axis)


def _largest_difference(first: Run, second: Run, frames: tuple = (..., ...)) -> np.ndarray:
    """max |ρ₁ − ρ₂| relative to the peak, for each species and each of the two runs' `frames`.

    The finer density is interpolated to the points of the coarser, by centred stencils and by
    one-sided ones. Only what lies outside the range of their values counts, so that the error of
    interpolation does not, even at a kink.
    """
    (fine, mine), (coarse, theirs) = sorted(
        zip((first, second), frames, strict=True), key=lambda each: -each[0].result.grid.size
    )
    exact = fine.coordinates.density(fine.result)[mine]
    other = coarse.coordinates.density(coarse.result)[theirs]
    sides = list(
        zip(fine.coordinates.axes(fine.result), coarse.coordinates.axes(coarse.result), strict=True)
    )
    space, gaps = tuple(range(-len(sides), 0)), []
    for stencil in _STENCILS:
        values = exact
        for axis, (x, at) in zip(space, sides, strict=True):
            values = _interpolated(values, x, at, axis, fine.result.grid.periodic, stencil)
        gaps.append(values - other)
    outside = np.maximum(np.min(gaps, axis=0), -np.max(gaps, axis=0)).clip(min=0)
    return outside.max(space) / exact.max(space)


def _density_gap(
    first: Run, second: Run, frames: tuple = (..., ...), earlier: Run | None = None
) -> Gap:
    """The distance of the two runs' `frames`, in L¹ if that is the norm of any run's error."""
    runs = [run for run in (first, second, earlier) if run]
    if all(run.result.summary["error_norm"] != "l1" for run in runs):
        sizes = _largest_difference(first, second, frames)
        return _worst("the density", sizes, sum(map(_error, runs)))
    allowed = sum(map(_l1_error, runs))
    both = [
        CellMeans(run.coordinates.density(run.result)[own], run.coordinates.axes(run.result))
        for run, own in zip((first, second), frames, strict=True)
    ]
    coarse, fine = sorted(both, key=lambda density: density.values.size)
    return Gap("the density in L¹", l1_distance(coarse, fine, first.result.grid.periodic), allowed)


def _common_frames(first: Run, second: Run) -> list[np.ndarray]:
    """The indices in each run of the times after 0 that both have.

    A run that stopped as steady claims its last frame for all later times.
    """
    times = [run.coordinates.times(run.result) for run in (first, second)]
    wanted, found = np.concatenate([own[1:] for own in times]), []
    for run, own in zip((first, second), times, strict=True):
        nearest = np.abs(own - wanted[:, None]).argmin(axis=1)
        has = np.isclose(own[nearest], wanted, rtol=1e-9, atol=0) & (nearest > 0)
        has |= bool(run.result.summary.get("steady")) & (wanted > own[-1])
        found.append(np.where(has, nearest, -1))
    both = np.unique(found, axis=1)
    return list(both[:, (both >= 0).all(axis=0)])


def _fourier_error(run: Run, error: float) -> np.ndarray:
    """The most by which a mean of e^(ikx) is off (…, species), if a density has that `error`."""
    grid, density = run.result.grid, run.coordinates.density(run.result)
    space = tuple(range(-grid.dimension, 0))
    peak = density.max(space) / density.mean(space)
    steepest = LARGEST_WAVENUMBER * grid.lengths.max() / run.coordinates.length
    factor = {"max": peak, "l1": 1.0, "wasserstein": steepest}[run.result.summary["error_norm"]]
    return np.broadcast_to(error * factor, peak.shape)


def _l1_error(run: Run) -> float:
    """The most by which a density may be off in L¹, if its own norm is that or a stronger one."""
    return float(_fourier_error(run, _error(run)).max())


class _Observed(NamedTuple):
    """An observable over (time, species), its standard error, and the most that it is biased."""

    mean: np.ndarray
    standard_error: np.ndarray
    bias: np.ndarray


def _observed(run: Run, name: str, frames: np.ndarray, earlier: Run | None = None) -> _Observed:
    """A run with a single realization has the standard error 0, since it shows no spread."""
    result = run.result
    values = result[name] if result.species else result[name][..., None]
    values = values[frames][..., np.argsort(result.species or [""])]
    stages = [run, earlier] if earlier else [run]
    if run.command == "solve-pde":
        error = _l1_error if result.summary["error_norm"] == "l1" else _error
        bias = _fourier_error(run, sum(map(error, stages)))[frames]
        return _Observed(values, np.zeros_like(values), bias)
    step_bias = sum(stage.result.summary["step_bias"] for stage in stages)
    # N particles differ from their mean-field limit by O(1/N).
    bias = np.full_like(values[:, 0], ESTIMATES * step_bias + 1 / PARTICLES)
    return _Observed(values.mean(1), values.std(1) / max(values.shape[1] - 1, 1) ** 0.5, bias)


def _sample_size(run: Run) -> int:
    return run.result.summary["particles"] * run.result.summary["realizations"]


def evolutions(first: Run, second: Run, earlier: Run | None = None) -> Iterator[Gap]:
    """The observables at all common times, and for two runs of the PDE the densities.

    If the second run started from an `earlier` one, it has the errors of both.
    """
    mine, theirs = _common_frames(first, second)
    if not len(mine):
        yield Gap("The runs have no saved time in common", 1.0, 0.0)
        return
    for name in first.settings["observables"]:
        a, b = _observed(first, name, mine), _observed(second, name, theirs, earlier)
        chance = np.hypot(a.standard_error, b.standard_error)
        if second.result.summary.get("realizations") == 1:  # errors go like N^(−1/2)
            chance *= (1 + _sample_size(first) / _sample_size(second)) ** 0.5
        allowed = STANDARD_ERRORS * chance + a.bias + b.bias
        yield _worst(f"the observable {name}", a.mean - b.mean, allowed)
    if first.command == second.command == "solve-pde":
        # Whether a run takes L¹ or the maximum norm may depend on the fronts that it meets.
        weak = [run.result.summary["error_norm"] == "wasserstein" for run in (first, second)]
        yield equality("whether error_norm is wasserstein", *weak)
        if not any(weak):
            yield _density_gap(first, second, (mine, theirs), earlier)


def fourier_moduli(run: Run) -> np.ndarray:
    """|⟨e^(ikx)⟩| (…, species, wave) for the longest waves of the box. No shift changes them."""
    dimension, density = run.result.grid.dimension, run.coordinates.density(run.result)
    spectrum = np.abs(np.fft.fftn(density, axes=range(-dimension, 0)))
    waves = spectrum[..., *[slice(9)] * dimension].reshape(*density.shape[:-dimension], -1)
    return waves[..., 1:] / waves[..., :1]


def states(first: Run, second: Run) -> Iterator[Gap]:
    """Two steady densities. On a torus they may be translates of each other."""
    if first.result.grid.periodic:
        allowed = sum(_fourier_error(run, _error(run)) for run in (first, second))
        sizes = fourier_moduli(first) - fourier_moduli(second)
        yield _worst("the Fourier coefficients", sizes, allowed[:, None])
    else:
        yield _density_gap(first, second)


def minimizers(first: Run, second: Run) -> Iterator[Gap]:
    yield equality("verdict", *(run.result.summary["verdict"] for run in (first, second)))
    yield from states(first, second)


def spectra(first: Run, second: Run) -> Iterator[Gap]:
    """The verdicts, the states, and the eigenvalues that do not belong to a symmetry.

    Finite volumes without an energy call a wider range of eigenvalues neutral. If only the second
    run is of that kind, it may be `marginal` alone, and the eigenvalues decide.
    """
    mine, theirs = (run.result.summary for run in (first, second))
    wider = theirs["method"] == "finite-volume" and theirs["energy"] is None and mine["energy"]
    if not (wider and theirs["verdict"] == "marginal"):
        yield equality("verdict", mine["verdict"], theirs["verdict"])
    yield from states(first, second)
    found = []
    for run in (first, second):
        kept = ~run.result["symmetry_mode"].astype(bool)
        parts = [run.result[f"eigenvalues_{part}"][kept] for part in ("real", "imag", "error")]
        found.append(np.array(parts) * run.coordinates.time)
    count = min(own.shape[1] for own in found)
    a, b = (own[:, :count] for own in found)
    if count:
        allowed = ESTIMATES * (a[2] + b[2]) + TRUTH_ERROR * np.abs(a[:2]).max()
        yield _worst("the eigenvalues' real parts", a[0] - b[0], allowed)
        yield _worst("the leading frequency", abs(a[1, 0]) - abs(b[1, 0]), allowed[0])


def _events(run: Run) -> tuple[list[tuple[str, float, float]], np.ndarray]:
    """Each event's type, parameter and error, and the range, all in the old variables.

    Events of equal energy are left out, since a model with drifts has none.
    """
    section, result = run.settings["solver"]["bifurcation"], run.result
    unit = run.coordinates.sigma if section["parameter"] == "noise.sigma" else 1.0
    columns = [result[f"event_{name}"] for name in ("type", "parameter", "parameter_error")]
    events = [
        (str(kind), at / unit, error / unit) for kind, at, error in zip(*columns, strict=True)
    ]
    return [each for each in events if each[0] != "equal-energy"], np.array(section["range"]) / unit


def diagrams(first: Run, second: Run) -> Iterator[Gap]:
    """The events where the two ranges overlap, and for equal ranges the kind of transition."""
    (mine, my_range), (theirs, their_range) = _events(first), _events(second)
    low, high = max(my_range[0], their_range[0]), min(my_range[1], their_range[1])
    a, b = (sorted(each for each in own if low < each[1] < high) for own in (mine, theirs))
    yield equality("events", [each[0] for each in a], [each[0] for each in b])
    for (kind, here, error), (_, there, other_error) in zip(a, b, strict=False):
        allowed = ESTIMATES * (error + other_error) + TRUTH_ERROR * (high - low)
        yield Gap(f"the {kind} at {here:.6g}", abs(here - there), allowed)
    if np.allclose(my_range, their_range):
        yield equality("transition", *(run.result.summary["transition"] for run in (first, second)))


BY_COMMAND = {
    "solve-pde": evolutions,
    "simulate-sde": evolutions,
    "minimize": minimizers,
    "stability": spectra,
    "bifurcation": diagrams,
}
