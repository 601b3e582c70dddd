"""One command on one config: the settings that it uses, and what identifies its result."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from noisyagg_cli.config import solvers
from noisyagg_cli.config.loader import Config
from noisyagg_cli.config.values import Section
from noisyagg_cli.errors import InputError
from noisyagg_cli.space.grid import Grid
from noisyagg_cli.storage.result import RESULT_SUFFIXES

RESULTS = Path("results")
_DEFAULT_BINS = {1: 128, 2: 64, 3: 32}


class Command(NamedTuple):
    kind: str
    key: str
    section: type[Section]


COMMANDS = {
    "simulate-sde": Command("sde", "sde", solvers.SdeSection),
    "solve-pde": Command("pde", "pde", solvers.PdeSection),
    "minimize": Command("minimizer", "minimize", solvers.MinimizeSection),
    "stability": Command("stability", "stability", solvers.StabilitySection),
    "bifurcation": Command("bifurcation", "bifurcation", solvers.BifurcationSection),
}


def configured_commands(config: Config) -> list[str]:
    solver = config.settings.solver
    return [name for name, command in COMMANDS.items() if getattr(solver, command.key) is not None]


def output_path(config: Config, kind: str, output: Path | None) -> Path:
    """`output` is the file if it is named like one, and otherwise the folder."""
    if output is not None and output.suffix.lower() in RESULT_SUFFIXES and not output.is_dir():
        return output
    if output is not None and output.is_file():
        raise InputError(f"-o {output}: is another kind of file. Name a folder, or an .h5 file.")
    return (output or RESULTS / config.name) / f"{kind}.h5"


def gaussian_defaults(grid: Grid) -> dict[str, list[float]]:
    return {"center": grid.middle.tolist(), "std": (grid.lengths / 16).tolist()}


@dataclass(frozen=True)
class Request:
    command: str
    config: Config

    def __post_init__(self) -> None:
        if self.command not in COMMANDS:
            raise InputError(f"{self.command!r} is not one of {', '.join(COMMANDS)}.")

    @property
    def kind(self) -> str:
        return COMMANDS[self.command].kind

    @property
    def evolves(self) -> bool:
        return self.kind in ("pde", "sde")

    @cached_property
    def section(self) -> Any:
        """The command's `solver` section, with the defaults that depend on the model filled in."""
        _, key, kind = COMMANDS[self.command]
        section = getattr(self.config.settings.solver, key) or kind.model_construct()
        if isinstance(section, solvers.SdeSection) and section.bins is None:
            return section.model_copy(
                update={"bins": _DEFAULT_BINS[self.config.settings.dimension]}
            )
        if isinstance(section, solvers.BifurcationSection) and section.range is None:
            value = self.config.value(section.parameter)
            if isinstance(value, float) and value:
                return section.model_copy(update={"range": sorted([value / 2, 2 * value])})
        return section

    @cached_property
    def descent(self) -> solvers.MinimizeSection:
        """The settings of any minimization that the command does."""
        return self.config.settings.solver.minimize or solvers.MinimizeSection.model_construct()

    @cached_property
    def times(self) -> list[float]:
        time = self.config.settings.time
        return time.saved_times() if time and self.evolves else []

    @cached_property
    def resolved(self) -> dict[str, Any]:
        """A config that holds just what the command uses."""
        settings = self.config.settings.plain()
        used = {key: settings[key] for key in ("dimension", "potential", "noise", "grid")}
        solver = {COMMANDS[self.command].key: self.section.model_dump(exclude_none=True)}
        if not getattr(self.section, "file", None):
            used["initial"] = settings["initial"]
            if settings["initial"]["type"] == "gaussian":
                for name, values in gaussian_defaults(self.config.grid).items():
                    used["initial"].setdefault(name, values[0] if len(set(values)) == 1 else values)
            if self.kind in ("stability", "bifurcation"):
                solver["minimize"] = self.descent.model_dump(exclude={"formulation"})
        if self.evolves and "time" in settings:
            used["time"] = settings["time"]
        return used | {"solver": solver}

    @property
    def inputs(self) -> set[Path]:
        """The data files that the command reads."""
        found: set[Path] = set()
        _with_files(self.resolved, found.add)
        return found

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Data files count by their content. Saved times are compared apart, so runs can grow."""
        identity = _with_files(self.resolved, _digest)
        identity.pop("time", None)
        if self.kind == "pde":
            fixed = self.section.method == "semi-implicit"
            del identity["solver"]["pde"]["tolerance" if fixed else "dt"]
        return {"kind": self.kind, **identity}


def _with_files(data: Any, replace: Callable[[Path], Any], key: str = "") -> Any:
    """A copy of settings, with each data file's path replaced."""
    if isinstance(data, list):
        return [_with_files(item, replace) for item in data]
    if isinstance(data, dict):
        return {name: _with_files(value, replace, name) for name, value in data.items()}
    return replace(Path(data)) if key in ("path", "file") and isinstance(data, str) else data


def _digest(path: Path) -> str:
    try:
        status = path.stat()
        return _cached_digest(path, status.st_ino, status.st_size, status.st_ctime_ns)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


@lru_cache(maxsize=64)
def _cached_digest(path: Path, *version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
