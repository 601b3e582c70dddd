"""What each group last measured, in a file of its own, so that some groups can be run again."""

import json
import platform
import subprocess
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path

from benchmarks.timing import Report, Row
from noisyagg_cli.threads import available_cores


@dataclass
class Record:
    """One run of a group, which took `seconds`. If it has a `failure`, its report is cut short."""

    report: Report
    machine: str
    commit: str
    seconds: float
    failure: str = ""

    def save(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(asdict(self), ensure_ascii=False, indent=1), encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> "Record":
        fields = json.loads(path.read_text(encoding="utf-8"))
        report = fields["report"] | {"rows": [Row(**row) for row in fields["report"]["rows"]]}
        return cls(**fields | {"report": Report(**report)})


def this_machine() -> str:
    processor = platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        names = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(": ")[2] if names else processor
    packages = ("numpy", "scipy", "numba", "jax", "exponax", "py-pde", "pykeops")
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    python = f"Python {platform.python_version()}"
    return f"{available_cores()} cores of {processor}, with {python}, {versions}"


def history() -> list[str]:
    """The present commit and then its ancestors; outside a git repository, one `unknown`."""
    listed = subprocess.run(["git", "rev-list", "HEAD"], capture_output=True, text=True)
    return listed.stdout.split() or ["unknown"]


def comparable_records(folder: Path, machine: str, commits: list[str]) -> dict[str, Record]:
    """The records in a folder that come from that machine and one of those commits, by group."""
    records = {path.stem: Record.load(path) for path in folder.glob("*.json")}
    return {g: r for g, r in records.items() if r.machine == machine and r.commit in commits}
