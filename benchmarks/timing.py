"""Stopwatches, and the rows of the report."""

import os
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

# A race has three rounds or more, unless it has already lasted this many seconds.
_LONG_RACE = 10.0

# Points (seconds, error), by the name of the solver.
Curves = dict[str, list[tuple[float, float]]]


@dataclass
class Row:
    """`ratio` is to be at least `target`, or at most that if `at_most`.

    If `theirs` is a `lower_bound`, that contender was stopped short.
    """

    work: str
    ours: float
    against: str
    theirs: float
    target: float | None
    at_most: bool = False
    lower_bound: bool = False

    def cells(self) -> list[str]:
        faster = self.theirs > self.ours and not self.at_most
        ratio = self.theirs / self.ours if faster else self.ours / self.theirs
        shown = f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}"
        bound = ("over " if faster else "under ") * self.lower_bound
        return [
            self.work,
            in_seconds(self.ours),
            f"{self.against}: {in_seconds(self.theirs)}",
            bound + shown + ("× faster" if faster else "× the time"),
        ]

    def verdict(self) -> str:
        """For the terminal only. The report holds just what was measured."""
        if self.target is None:
            return "no target"
        if self.at_most:
            return f"at most {self.target:g}×: {met(self.ours / self.theirs <= self.target)}"
        return f"at least {self.target:g}× as fast: {met(self.theirs / self.ours >= self.target)}"


def met(holds: bool) -> str:
    return "met" if holds else "MISSED"


@dataclass
class Report:
    """What one group has measured. Its `curves` are by the name of the problem."""

    rows: list[Row] = field(default_factory=list)
    curves: dict[str, Curves] = field(default_factory=dict)
    tables: list[list[list[str]]] = field(default_factory=list)

    def add(self, row: Row) -> None:
        self.rows.append(row)
        print(*row.cells(), row.verdict(), sep=" | ", flush=True)


def in_seconds(seconds: float) -> str:
    if seconds < 1e-4:
        return f"{1e6 * seconds:.3g} µs"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def timed(work: Callable[[], object], rest: float = 0.0) -> float:
    time.sleep(rest)
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def race(*contenders: Callable[[], object], seconds: float = 3.0, rest: float = 0.0) -> list[float]:
    """The best time of each. They take turns, so that a busy spell slows all alike.

    A `rest` before each lets the threads of the last one stop spinning.
    """
    best, began, rounds = [float("inf")] * len(contenders), time.perf_counter(), 0
    while time.perf_counter() - began < (seconds if rounds >= 3 else max(seconds, _LONG_RACE)):
        best = [
            min(so_far, timed(work, rest)) for so_far, work in zip(best, contenders, strict=True)
        ]
        rounds += 1
    return best


def process(*command: object) -> Callable[[], object]:
    arguments = [str(part) for part in command]
    return lambda: subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL)


def peak_memory(command: Sequence[object]) -> float:
    """The largest resident size of a process, in bytes, on Linux."""
    # A child starts from its parent's peak, so a small interpreter stands in between.
    probe = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    arguments = [os.fspath(command[0]), "-c", probe, *map(str, command)]
    return 1024.0 * int(subprocess.check_output(arguments).split()[-1])
