"""`python -m benchmarks [GROUP...]` writes results/benchmarks/report.md and work-error.png."""

import importlib
import math
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.timing import Report
from noisyagg_cli.threads import available_cores, keep_blas_serial

# The peers come last, since their thread pools go on spinning after their work is done.
GROUPS = {
    "rings": "call_rows",
    "adhesion": "call_rows",
    "startup": "command_rows",
    "equilibria": "command_rows",
    "sweep": "command_rows",
    "estimate": "accuracy_rows",
    "auto": "accuracy_rows",
    "polynomials": "accuracy_rows",
    "release": "accuracy_rows",
    "memory": "scaling",
    "growth": "scaling",
    "compiling": "formula_rows",
    "formulas": "formula_rows",
    "line": "particle_rows",
    "mesh": "particle_rows",
    "plane": "particle_rows",
    "call1d": "call_rows",
    "call2d": "call_rows",
    "hk1d": "pde_rows",
    "hk2d": "pde_rows",
    "species": "pde_rows",
    "merging": "pde_rows",
}
FOLDER = Path("results/benchmarks")


def _markdown(table: list[list[str]]) -> str:
    rows = [table[0], ["---"] * len(table[0]), *table[1:]]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _hardware() -> str:
    processor = platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        names = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(": ")[2] if names else processor
    packages = ("numpy", "scipy", "numba", "jax", "exponax", "py-pde", "pykeops")
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    python = f"Python {platform.python_version()}"
    return f"Measured on {available_cores()} cores of {processor}, with {python}, {versions}."


def _draw(report: Report) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.6 * len(report.curves), 3.3), layout="constrained")
    colours: dict[str, str] = {}
    for ax, (problem, curves) in zip(
        figure.subplots(1, len(report.curves), squeeze=False)[0], report.curves.items(), strict=True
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
    figure.savefig(FOLDER / "work-error.png", dpi=130)


def main(groups: list[str]) -> None:
    if unknown := set(groups) - set(GROUPS):
        sys.exit(f"Unknown: {', '.join(unknown)}. The groups are {', '.join(GROUPS)}.")
    keep_blas_serial()
    # That also set OpenMP to one thread, but KeOps and the Numba baselines are to have every core.
    os.environ["OMP_NUM_THREADS"] = str(available_cores())
    report = Report()
    for group in groups or GROUPS:
        getattr(importlib.import_module(f"benchmarks.{GROUPS[group]}"), group)(report)
    head = ["work", "noisyagg", "against", "measured"]
    tables = [[head, *(row.cells() for row in report.rows)], *report.tables]
    text = "\n\n".join([_hardware(), *map(_markdown, tables)]) + "\n"
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / "report.md").write_text(text, encoding="utf-8")
    if report.curves:
        _draw(report)
    print(f"\n{text}")


if __name__ == "__main__":
    main(sys.argv[1:])
