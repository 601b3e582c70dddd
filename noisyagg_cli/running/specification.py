"""What one solving command is asked to compute from one config.

A specification holds everything that can be known before the computation: the settings that the
command uses, the checks that they must pass, the memory and disk that the run will need, and the
identity by which a stored result is recognised as an answer. `Request` adds the computation.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar, cast

from noisyagg_cli.accuracy.goal import AccuracyGoal, default_accuracy, most_points
from noisyagg_cli.config.document import value_at
from noisyagg_cli.config.loader import Config
from noisyagg_cli.config.parameters import used_parameters
from noisyagg_cli.config.settings import MODEL_KEYS
from noisyagg_cli.config.starts import GaussianStart
from noisyagg_cli.config.values import Section, each_axis
from noisyagg_cli.discretisation.gridded import GriddedModel
from noisyagg_cli.errors import InputError
from noisyagg_cli.model.terms import Problems
from noisyagg_cli.packing import MARK
from noisyagg_cli.running import resources
from noisyagg_cli.running.start import Start, read_start
from noisyagg_cli.storage.result import Result

# The error that `points: auto` aims at, unless the config sets `accuracy` or the model has fronts.
DEFAULT_ACCURACY = 1e-4
# On a grid that the user has chosen, an error above this gets a warning, unless the config sets
# `accuracy`. It is looser than DEFAULT_ACCURACY, since the user may want only a rough answer.
_WARNING_THRESHOLD = 1e-3
# The keys of a config whose values name data files.
_FILE_KEYS = ("path", "file")

SectionType = TypeVar("SectionType", bound=Section)


@dataclass(frozen=True)
class Specification(ABC, Generic[SectionType]):
    """The settings, checks, needs and identity of one solving command on one config.

    Attributes:
        command: The name on the command line, such as "solve-pde".
        key: The name of the command's section under `solver` in a config.
        kind: The kind of its result, which is written to <kind>.h5 by default.
        Settings: The class that validates the section `solver.<key>`.
    """

    config: Config

    command: ClassVar[str]
    key: ClassVar[str]
    kind: ClassVar[str]
    Settings: ClassVar[type[Section]]

    @abstractmethod
    def needs(self) -> resources.Needs:
        """An estimate of the run's peak memory and disk space."""

    def problems(self) -> Problems:
        """A dotted key and a message for each setting that the command refuses."""
        yield from ()

    def check(self) -> None:
        """Raise InputError for mistakes that show only once the model is known to be valid."""
        return

    def warnings(self) -> Iterable[str]:
        """Warnings about the model that concern this command alone. `check` prints them too."""
        return ()

    def planning_notes(self, gridded: GriddedModel) -> list[str]:
        """Notes for `check` on the methods that the command would choose."""
        return []

    def start(self) -> Start:
        """The initial densities, read from their data files if they have any."""
        return read_start(self.config)

    def with_defaults(self, section: SectionType) -> SectionType:
        """The section, with those defaults filled in that depend on the rest of the config."""
        return section

    @cached_property
    def section(self) -> SectionType:
        """The config's section `solver.<key>`, with all its defaults."""
        given = getattr(self.config.settings.solver, self.key) or self.Settings.model_construct()
        return self.with_defaults(cast(SectionType, given))

    @property
    def refines(self) -> bool:
        """Whether the grid is to be refined until the accuracy is met (`points: auto`)."""
        return self.config.settings.grid.points == "auto"

    def goal(self, folder: Path | None = None) -> AccuracyGoal | None:
        """The accuracy to reach and the limits on refinement, or None if no error is estimated.

        `folder` is where the result will be written. Its free space limits the grid.
        """
        config, accuracy = self.config, self.config.settings.accuracy
        if isinstance(accuracy, str):
            return None
        model = config.model

        @cache
        def fits(shape: tuple[int, ...]) -> bool:
            return resources.are_available(type(self)(config.on_points(shape)).needs(), folder)

        def goal(at_fronts: bool) -> AccuracyGoal:
            wanted = accuracy or default_accuracy(model, at_fronts)
            if not self.refines:
                return AccuracyGoal(wanted or _WARNING_THRESHOLD)
            limit = config.settings.grid.max_points or most_points(model, at_fronts, bool(accuracy))
            return AccuracyGoal(
                wanted or DEFAULT_ACCURACY, each_axis(limit, config.grid.dimension), fits
            )

        is_noiseless = not all(noise.sigma for noise in model.noises)
        return replace(goal(is_noiseless), at_fronts=goal(True))

    def accuracy_problems(self) -> Problems:
        """The `problems` with `accuracy` that all commands share which solve on the grid."""
        if self.refines and self.config.settings.accuracy == "off":
            yield "accuracy", "cannot be off, since grid.points is auto. Give a number of points."

    @cached_property
    def times(self) -> list[float]:
        """The times at which frames are saved. Empty unless the command integrates in time."""
        return []

    def used_settings(self) -> dict[str, Any]:
        """The part of the config that the command uses, as plain data without `parameters`."""
        settings = self.config.plain()
        # The defaults of a Gaussian start depend on the box, so validation has left them open.
        for key, start in self.config.settings.starts():
            if isinstance(start, GaussianStart):
                section = value_at(settings, tuple(key.split(".")))
                for name, value in start.filled(self.config.grid).model_dump().items():
                    section.setdefault(name, value)
        keys = (*MODEL_KEYS, "accuracy", "initial")
        used = {key: settings[key] for key in keys if key in settings}
        if "species" in used and all("initial" in species for species in used["species"].values()):
            del used["initial"]
        return used | {"solver": {self.key: self.section.model_dump(exclude_none=True)}}

    @cached_property
    def resolved(self) -> dict[str, Any]:
        """The config that is stored in the result: `used_settings`, and the parameters in them."""
        used = self.used_settings()
        used["solver"] = used.pop("solver")  # last, as in a config
        if self.config.settings.parameters:
            parameters = used_parameters(self.config.plain()["parameters"], used)
            return ({"parameters": parameters} if parameters else {}) | used
        return used

    @property
    def inputs(self) -> set[Path]:
        """The data files that the command reads."""
        paths: set[Path] = set()
        _map_files(self.resolved, paths.add)
        return paths

    def unused_keys(self) -> list[str]:
        """The keys of `section` that have no effect with the present settings."""
        return []

    @cached_property
    def identity(self) -> dict[str, Any]:
        """The settings in which two runs must agree for one to reuse or resume the other.

        A data file is represented by the hash of its content. The section `time` is left out and
        compared separately, so that a finished run can be extended to a later end.
        """
        identity = _map_files(self.resolved, _file_hash)
        identity.pop("time", None)
        for key in self.unused_keys():
            identity["solver"][self.key].pop(key, None)
        return {"kind": self.kind, **identity}

    def identity_relative_to(self, result: Result) -> dict[str, Any]:
        """The `identity`, with what the config leaves open, such as a seed, taken from `result`."""
        return self.identity

    def reuse_warnings(self, result: Result) -> list[str]:
        """Warnings for a user who is given a finished result, and may have expected a new one."""
        return []


def _map_files(data: Any, replace: Callable[[Path], Any], key: str = "") -> Any:
    """A copy of settings, with `replace(path)` for each data file and a hash for each array."""
    if isinstance(data, str) and data.startswith(MARK):
        return hashlib.sha256(data.encode()).hexdigest()
    if isinstance(data, list):
        return [_map_files(item, replace) for item in data]
    if isinstance(data, dict) and key != "parameters":
        return {name: _map_files(value, replace, name) for name, value in data.items()}
    return replace(Path(data)) if key in _FILE_KEYS and isinstance(data, str) else data


def _file_hash(path: Path) -> str:
    """The SHA-256 of a file. All points of a sweep ask, so it is read only if it has changed."""
    try:
        status = path.stat()
        return _cached_hash(path, status.st_ino, status.st_size, status.st_ctime_ns)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


@lru_cache(maxsize=64)
def _cached_hash(path: Path, *fingerprint: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
