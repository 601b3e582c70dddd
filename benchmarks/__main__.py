"""`python -m benchmarks [GROUP...]` writes results/benchmarks/report.md and work-error.png.

The report keeps the earlier rows of the groups that are not named, if they were measured on this
machine, at this commit or one of its ancestors.
"""

import importlib
import os
import sys
import time
import traceback
from pathlib import Path

from benchmarks.groups import MODULES, RUNNING_ORDER
from benchmarks.records import Record, comparable_records, history, this_machine
from benchmarks.report import write_report
from benchmarks.timing import Report
from noisyagg_cli.threads import available_cores, keep_blas_serial

FOLDER = Path("results/benchmarks")
RECORDS = FOLDER / "groups"


def _run(group: str, machine: str, commit: str) -> Record:
    report, failure, began = Report(), "", time.perf_counter()
    try:
        getattr(importlib.import_module(f"benchmarks.{MODULES[group]}"), group)(report)
    except Exception as error:  # the other groups can still run
        traceback.print_exc()
        failure = f"{type(error).__name__}: {error}"
    return Record(report, machine, commit, time.perf_counter() - began, failure)


def main(named: list[str]) -> None:
    if unknown := set(named) - set(MODULES):
        sys.exit(f"Unknown: {', '.join(unknown)}. The groups are {', '.join(MODULES)}.")
    keep_blas_serial()
    # KeOps and the Numba baselines are to have every core.
    os.environ["OMP_NUM_THREADS"] = str(available_cores())
    groups = [group for group in RUNNING_ORDER if group in named or not named]
    machine, commits, failed = this_machine(), history(), []
    for group in groups:  # lest a run that is cut short pass off old rows as its own
        (RECORDS / f"{group}.json").unlink(missing_ok=True)
    for group in groups:
        record = _run(group, machine, commits[0])
        record.save(RECORDS / f"{group}.json")
        failed += [group] * bool(record.failure)
        outcome = "FAILED after" if record.failure else "took"
        print(f"The group {group} {outcome} {record.seconds:.0f} s.\n", flush=True)
    print(write_report(FOLDER, comparable_records(RECORDS, machine, commits), commits))
    if failed:
        sys.exit(f'Some groups failed. `make bench ROWS="{" ".join(failed)}"` runs them again.')


if __name__ == "__main__":
    main(sys.argv[1:])
