"""The report of all the groups' records: its tables in Markdown, and its plot of work and error."""

import math
from pathlib import Path

from benchmarks.groups import MODULES, SECTIONS
from benchmarks.records import Record
from benchmarks.timing import Curves

_HEAD = ["work", "noisyagg", "against", "measured"]
_PLOT = "work-error.png"


def write_report(folder: Path, records: dict[str, Record], commits: list[str]) -> str:
    """Write report.md and its plot, and return the text. `commits` go from the newest back."""
    parts = [_origin(records, commits)]
    for title, groups in SECTIONS.items():
        reports = [records[group].report for group in groups if group in records]
        rows = [row.cells() for report in reports for row in report.rows]
        tables = [[_HEAD, *rows]] * bool(rows) + [t for report in reports for t in report.tables]
        parts += [f"### {title}", *map(_markdown, tables)] if tables else []
        if curves := {name: c for report in reports for name, c in report.curves.items()}:
            _draw(curves, folder / _PLOT)
            parts.append(f"![Error against time for each solver]({_PLOT})")
    text = "\n\n".join(parts) + "\n"
    (folder / "report.md").write_text(text, encoding="utf-8")
    return text


def _origin(records: dict[str, Record], commits: list[str]) -> str:
    """A paragraph on the machine and the commits, which also names the groups that are lacking."""
    used = sorted({record.commit for record in records.values()}, key=commits.index)
    span = f"commits {used[-1][:7]} to {used[0][:7]}" if used[1:] else f"commit {used[0][:7]}"
    minutes = sum(record.seconds for record in records.values()) / 60
    machine = next(iter(records.values())).machine
    lines = [f"Measured at {span}, in {minutes:.0f} minutes, on {machine}."]
    if missing := [group for group in MODULES if group not in records]:
        lines.append(f"Not run: {', '.join(missing)}.")
    lines += [f"The group {g} failed: {r.failure}" for g, r in records.items() if r.failure]
    return "\n".join(lines)


def _markdown(table: list[list[str]]) -> str:
    rows = [table[0], ["---"] * len(table[0]), *table[1:]]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _draw(problems: dict[str, Curves], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.6 * len(problems), 3.3), layout="constrained")
    colours: dict[str, str] = {}
    for ax, (problem, curves) in zip(
        figure.subplots(1, len(problems), squeeze=False)[0], problems.items(), strict=True
    ):
        for name, points in curves.items():
            if points:
                colour = colours.setdefault(name, f"C{len(colours)}")
                ax.loglog(*zip(*points, strict=True), "o-", markersize=4, label=name, color=colour)
        ax.set(title=problem, xlabel="seconds", ylabel="largest error, relative to the peak")
        times = [seconds for points in curves.values() for seconds, _ in points]
        ax.set_xlim(
            10 ** math.floor(math.log10(min(times))), 10 ** math.ceil(math.log10(max(times)))
        )
        ax.tick_params(which="minor", labelbottom=False)
        ax.grid(alpha=0.3)
        ax.legend(fontsize=7)
    figure.savefig(path, dpi=130)
