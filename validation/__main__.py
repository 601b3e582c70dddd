"""`python -m validation` runs the trials and the pairs, and exits with 1 if a criterion fails.

Each part leaves its table in results/validation/, and report.md there joins the latest two.
"""

import argparse
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from noisyagg_cli.threads import available_cores, keep_blas_serial

if TYPE_CHECKING:
    from validation.pairs.report import Record
    from validation.trials import Trial

FOLDER = Path("results/validation")
# The number of models of each part.
MODELS = {"trials": 200, "pairs": 100}

# A table in Markdown, and the criteria that failed.
Findings = tuple[list[str], list[str]]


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


def _trials(seeds: Sequence[int], each: Callable[..., Iterable]) -> Findings:
    from validation.trials import Criterion, criteria

    given, auto, checked = map(list, zip(*each(_examine, seeds), strict=True))
    checked = [agrees for agrees in checked if agrees is not None]
    text = "an independent solver confirms the truth"
    rows = [*criteria(given, auto), Criterion(text, sum(checked), len(checked), 1)]
    lines = ["| | models | required |", "| --- | --- | --- |"]
    lines += [f"| {row.text} | {row.count} of {row.total} | {row.share:.0%} |" for row in rows]
    _draw(given, auto)
    return lines, [row.text for row in rows if not row.holds]


def _compare(seed: int, options: argparse.Namespace) -> list["Record"]:
    from validation.pairs import kinds, models, report

    records = []
    for pair in kinds.pairs_of(models.draw(seed), options.kind, options.command):
        records.append(report.Record.of(pair))
        if pair.outcome != "agreed" or options.seed is not None:
            print(report.headline(pair), flush=True)
        if pair.outcome == "failed" and options.seed is not None:
            print(report.both_configs(pair), flush=True)
    return records


def _pairs(
    seeds: Sequence[int], each: Callable[..., Iterable], options: argparse.Namespace
) -> Findings:
    from validation.pairs import report

    found = each(partial(_compare, options=options), seeds)
    rows = report.rows([record for records in found for record in records])
    # One model has too few pairs of a kind to ask that most be compared.
    failed = [row for row in rows if row.failed or not (row.holds or len(seeds) == 1)]
    return report.table(rows), [row.text for row in failed] if rows else ["no pair applies"]


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    from validation.pairs.kinds import COMMANDS, KINDS

    parser = argparse.ArgumentParser("python -m validation", description=__doc__)
    add = parser.add_argument
    add("models", nargs="?", type=int, help="how many; by default 200 trials and 100 of pairs")
    add("--only", choices=MODELS, help="run one part")
    add("--first", type=int, default=0, help="the first seed")
    add("--seed", type=int, help="run one model, and print both configs of a pair that fails")
    add("--kind", action="append", choices=KINDS, default=[], help="run all pairs of a kind")
    add("--command", action="append", choices=COMMANDS, default=[], help="or of a command")
    add("--jobs", type=int, default=available_cores(), help="processes; by default one to a core")
    return parser.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> None:
    keep_blas_serial()
    options, failed = _options(arguments), []
    FOLDER.mkdir(parents=True, exist_ok=True)
    parts = {"trials": _trials, "pairs": partial(_pairs, options=options)}
    with ProcessPoolExecutor(options.jobs) as pool:
        for part in [options.only] if options.only else parts:
            seeds = range(options.first, options.first + (options.models or MODELS[part]))
            seeds = seeds if options.seed is None else [options.seed]
            lines, faults = parts[part](seeds, pool.map if len(seeds) > 1 else map)
            (FOLDER / f"{part}.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
            print("\n".join(lines), flush=True)
            failed += faults
    tables = [path for part in parts if (path := FOLDER / f"{part}.md").exists()]
    report = "\n".join(path.read_text(encoding="utf-8") for path in tables)
    (FOLDER / "report.md").write_text(report, encoding="utf-8")
    if failed:
        sys.exit(f"Failed: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
