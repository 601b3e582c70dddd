"""The distance between two stored densities."""

from noisyagg_cli.errors import InputError
from noisyagg_cli.running.control import Reporter
from noisyagg_cli.space.distances import distances
from noisyagg_cli.storage.result import Result


def compare_results(
    a: Result, b: Result, time: float | None, reporter: Reporter
) -> dict[str, float]:
    """At a saved `time`, or else at each result's end."""
    if a.grid.dimension != b.grid.dimension:
        raise InputError(f"{a.path} is {a.grid.dimension}D, but {b.path} is {b.grid.dimension}D.")
    for result in (a, b):
        if result.kind == "bifurcation":
            raise InputError(f"{result.path}: holds many densities, so it cannot be compared.")
        if doubt := result.doubt():
            reporter.warn(doubt)
    ends = [float(result["time"][-1]) for result in (a, b) if "time" in result]
    if time is None and len(set(ends)) > 1:
        reporter.warn(
            f"The runs end at t = {ends[0]:g} and t = {ends[1]:g}. --time picks one time."
        )
    first, second = (result.density(time if "time" in result else None) for result in (a, b))
    return distances(first, a.grid, second, b.grid)
