"""`python -m validation` runs the trials and the pairs, and exits with 1 if a criterion fails.

Each part leaves its table in results/validation/, and report.md there joins the latest two.
"""

import argparse
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from noisyagg_cli.threads import available_cores, keep_blas_serial

if TYPE_CHECKING:
    from validation.pairs.report import Record
    from validation.trials import Criterion, Trial

FOLDER = Path("results/validation")
# The number of models of each part.
MODELS = {"trials": 200, "pairs": 100}
# The families of models, each with its number as a share of those.
FAMILIES = {"general": 1.0, "crowded": 0.2}

# A table in Markdown, and the criteria that failed.
Findings = tuple[list[str], list[str]]


def _family(seed: int) -> str:
    from validation.crowding import FIRST_SEED

    return "crowded" if seed >= FIRST_SEED else "general"


def _examine(seed: int) -> tuple["Trial", "Trial", bool | None]:
    """The last says whether an independent solver agrees, if one can solve the model."""
    from validation import crowding, models, trials, truth

    exact = truth.Truth((crowding if _family(seed) == "crowded" else models).draw(seed))
    given, auto = trials.trials(exact)
    lines, agrees = [str(given), str(auto)], None
    if found := trials.disagreement(exact):
        gap, allowed = found
        agrees = gap <= allowed
        lines.append(f"The independent solver is {gap:.2g} away, where {allowed:.2g} is allowed.")
    print("\n".join(lines), flush=True)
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


def _criteria(examined: list[tuple["Trial", "Trial", bool | None]]) -> list["Criterion"]:
    from validation.trials import Criterion, criteria

    given, auto, checked = map(list, zip(*examined, strict=True))
    checked = [agrees for agrees in checked if agrees is not None]
    text = "an independent solver confirms the truth"
    return [*criteria(given, auto), Criterion(text, sum(checked), len(checked), 1)]


def _trials(seeds: Sequence[int], each: Callable[..., Iterable]) -> Findings:
    """Each family has a column, and must meet the criteria by itself."""
    examined = list(each(_examine, seeds))
    columns = {
        family: _criteria([found for found in examined if _family(found[0].seed) == family])
        for family in dict.fromkeys(map(_family, seeds))
    }
    table = [
        ["", *(f"{name} models" for name in columns), "required"],
        ["---"] * (len(columns) + 2),
    ]
    for row in zip(*columns.values(), strict=True):
        table.append(
            [row[0].text, *(f"{c.count} of {c.total}" for c in row), f"{row[0].share:.0%}"]
        )
    _draw([found[0] for found in examined], [found[1] for found in examined])
    failed = [f"{c.text} ({name})" for name, rows in columns.items() for c in rows if not c.holds]
    return [f"| {' | '.join(row)} |" for row in table], failed


def _compare(seed: int, options: argparse.Namespace) -> list["Record"]:
    from validation.pairs import crowded, kinds, models, report

    records, family = [], crowded if _family(seed) == "crowded" else models
    for pair in kinds.pairs_of(family.draw(seed), options.kind, options.command):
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
    add("--family", choices=FAMILIES, help="run one family; a fifth as many models are crowded")
    add("--first", type=int, default=0, help="skip this many models of each family")
    add("--seed", type=int, help="run one model, and print both configs of a pair that fails")
    add("--kind", action="append", choices=KINDS, default=[], help="run all pairs of a kind")
    add("--command", action="append", choices=COMMANDS, default=[], help="or of a command")
    add("--jobs", type=int, default=available_cores(), help="processes; by default one to a core")
    return parser.parse_args(arguments)


def _seeds(part: str, options: argparse.Namespace) -> list[int]:
    from validation.crowding import FIRST_SEED

    if options.seed is not None:
        return [options.seed]
    seeds: list[int] = []
    for family in [options.family] if options.family else FAMILIES:
        first = options.first + FIRST_SEED * (family == "crowded")
        seeds += range(
            first, first + math.ceil(FAMILIES[family] * (options.models or MODELS[part]))
        )
    return seeds


def main(arguments: Sequence[str] | None = None) -> None:
    keep_blas_serial()
    options, failed = _options(arguments), []
    FOLDER.mkdir(parents=True, exist_ok=True)
    parts = {"trials": _trials, "pairs": partial(_pairs, options=options)}
    with ProcessPoolExecutor(options.jobs) as pool:
        for part in [options.only] if options.only else parts:
            seeds = _seeds(part, options)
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
