"""`python -m validation [COUNT]` writes results/validation/report.md and estimates.png.

It exits with 1 if a criterion fails.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

from noisyagg_cli.threads import available_cores, keep_blas_serial

if TYPE_CHECKING:
    from validation.trials import Trial

FOLDER = Path("results/validation")


def _examine(seed: int) -> tuple["Trial", "Trial", bool | None]:
    """The last says whether the independent solver agrees, if it can solve the model."""
    from validation import independent, models, trials, truth

    exact, agrees = truth.Truth(models.draw(seed)), None
    if independent.can_solve(exact.case.settings):
        gap, allowed = trials.disagreement(exact)
        agrees = gap <= allowed
    given, auto = trials.trials(exact)
    print(f"{given}\n{auto}", flush=True)
    return given, auto, agrees


def _draw(given: list["Trial"], auto: list["Trial"]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.4, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for method, marker in (("spectral", "o"), ("finite-volume", "s")):
        look = {"marker": marker, "s": 14, "alpha": 0.7, "linewidths": 0, "label": method}
        own = [trial for trial in given if trial.method == method]
        left.scatter([t.error for t in own], [t.estimate for t in own], **look)
        own = [trial for trial in auto if trial.method == method]
        spread = [t.accuracy * 10 ** (0.5 * (t.seed * 0.618 % 1 - 0.5)) for t in own]
        right.scatter(spread, [t.error / t.accuracy for t in own], **look)
    ends = [1e-10, 3]
    left.fill_between(ends, [e / 3 for e in ends], [100 * e for e in ends], color="0.92", zorder=0)
    left.plot(ends, ends, color="0.4", linewidth=0.8, zorder=0)
    left.set(xscale="log", yscale="log", xlim=ends, ylim=ends, xlabel="true error")
    left.set(ylabel="error_estimate", title="given points; grey: ⅓ to 100 times the truth")
    left.legend(loc="lower right")
    right.axhline(1, color="0.4", linewidth=0.8)
    right.set(xscale="log", yscale="log", ylim=(1e-6, 10), title="points: auto")
    right.set(xlabel="accuracy (spread out sideways)", ylabel="true error / accuracy")
    figure.savefig(FOLDER / "estimates.png", dpi=130)


def main(count: int) -> None:
    keep_blas_serial()
    from validation.trials import Criterion, criteria

    with ProcessPoolExecutor(available_cores()) as pool:
        given, auto, checked = map(list, zip(*pool.map(_examine, range(count)), strict=True))
    checked = [agrees for agrees in checked if agrees is not None]
    text = "an independent solver confirms the truth"
    rows = [*criteria(given, auto), Criterion(text, sum(checked), len(checked), 1)]
    lines = ["| | models | required |", "| --- | --- | --- |"]
    lines += [f"| {row.text} | {row.count} of {row.total} | {row.share:.0%} |" for row in rows]
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / "report.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    _draw(given, auto)
    print("\n".join(lines))
    if failed := [row.text for row in rows if not row.holds]:
        sys.exit(f"Failed: {'; '.join(failed)}.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
