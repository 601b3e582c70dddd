"""Reading a result file."""

import contextlib
import glob
import json
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from noisyagg_cli.errors import InputError
from noisyagg_cli.model.grid import Array, Grid

FORMAT_VERSION = 1
KINDS = ("sde", "pde", "minimizer", "stability", "bifurcation", "sweep")

_FINGERPRINT = ("identity", "config")
_REQUIRED = ("status", "config", "warnings", "notes", "summary")


def pending_path(target: Path) -> Path:
    """Where an unfinished run lives while an older result occupies `target`."""
    return target.with_name(f"{target.stem}.unfinished{target.suffix}")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    if not path.is_file():
        state = "is a folder; name a file in it" if path.is_dir() else "does not exist"
        raise InputError(f"{path}: {state}.")
    try:
        if not h5py.is_hdf5(path):
            config = path.suffix.lower() in (".yaml", ".yml")
            hint = " It looks like a config; its results are under results/." * config
            raise InputError(f"{path}: is not an HDF5 result.{hint}")
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:  # HDF5 insists on the same flags if this process has it open already
            file = h5py.File(path, "r")
        with file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"{path}: is truncated, damaged or unreadable ({error}).") from None


class Result:
    """A result file. Datasets are read on demand: `result["energy"]`, `result.density()`."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        with _opened(self.path) as file:
            self.attrs: dict[str, Any] = {
                key: value.item() if isinstance(value, np.generic) else value
                for key, value in file.attrs.items()
            }
            self._check_identity()
            self.shapes: dict[str, tuple[int, ...]] = {
                name: getattr(item, "shape", ()) for name, item in file.items()
            }
        if self.kind != "sweep" and "density" not in self.shapes:
            raise InputError(f"{self.path}: is damaged: it has no density.")
        for part, _ in self.restart.get("parts", ()):
            if not (self.path.parent / part).is_file():
                raise InputError(
                    f"{self.path}: is unfinished, and its frames in {part} are missing."
                )

    def _check_identity(self) -> None:
        version, kind = self.attrs.get("format_version"), self.attrs.get("kind")
        if isinstance(version, int) and isinstance(kind, str) and version > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: has format version {version}, which is newer than the version "
                f"{FORMAT_VERSION} that this noisyagg reads. Upgrade noisyagg."
            )
        known = isinstance(version, int) and isinstance(kind, str) and kind in KINDS
        if not known or not all(isinstance(self.attrs.get(key), str) for key in _REQUIRED):
            raise InputError(f"{self.path}: is an HDF5 file, but not a noisyagg result.")

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        """The file that was first opened, even if a later run has since renamed it."""

        def candidates() -> Iterator[Path]:
            yield self.path
            yield from self.path.parent.glob(f"{glob.escape(self.path.stem)}.*{self.path.suffix}")

        for path in candidates():
            with _opened(path) as file:
                if all(file.attrs.get(key) == self.attrs.get(key) for key in _FINGERPRINT):
                    self.path = path
                    yield file
                    return
        raise InputError(f"{self.path}: has been replaced since it was opened. Open it again.")

    @property
    def kind(self) -> str:
        return str(self.attrs["kind"])

    @property
    def status(self) -> str:
        return str(self.attrs["status"])

    @property
    def warnings(self) -> list[str]:
        return str(self.attrs["warnings"]).splitlines()

    @property
    def notes(self) -> list[str]:
        return str(self.attrs["notes"]).splitlines()

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The scalars that describe the result."""
        return self._json("summary")

    def doubt(self) -> str | None:
        """A line for whoever goes on to use a result that cannot be trusted."""
        if self.status == "complete" and not self.warnings:
            return self.successor()
        state = "has warnings" if self.status == "complete" else f"is {self.status}"
        return f"{self.path} {state}; see `noisyagg info`."

    def successor(self) -> str | None:
        pending = pending_path(self.path)
        return f"A later, unfinished run is in {pending}." if pending.exists() else None

    def overview(self) -> dict[str, Any]:
        """The summary, with the file's name, status and messages."""
        head = {"kind": self.kind, "status": self.status, "output": str(self.path)}
        tail = {"wall_time": self.attrs.get("wall_time"), "notes": self.notes}
        return head | self.summary | tail | {"warnings": self.warnings}

    @cached_property
    def restart(self) -> dict[str, Any]:
        """Internal: what a run needs to go on from this file."""
        return self._json("restart")

    def _json(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads(self.attrs.get(name, "{}")))
        except (ValueError, TypeError):
            raise InputError(f"{self.path}: is damaged: its {name} cannot be read.") from None

    @cached_property
    def grid(self) -> Grid:
        if "bounds" not in self.attrs:
            raise InputError(f"{self.path}: is a {self.kind} result, which holds no density.")
        bounds = tuple((low, high) for low, high in self.attrs["bounds"].reshape(-1, 2).tolist())
        shape = self.shapes["density"][-len(bounds) :]
        return Grid(bounds, shape, self.attrs["boundary"], bool(self.attrs["binned"]))

    def __contains__(self, name: str) -> bool:
        return name in self.shapes

    def __getitem__(self, name: str) -> Array:
        return self.read(name)

    def read(self, name: str, index: Any = ()) -> Array:
        """A dataset, or the part of it that `index` selects."""
        if name not in self:
            raise InputError(f"{self.path}: has no {name}; it has {', '.join(self.shapes)}.")
        with self._open() as file:
            dataset = file[name]
            return np.asarray((dataset.asstr() if dataset.dtype == object else dataset)[index])

    def rows(self, name: str) -> Iterator[Array]:
        """A dataset one leading index at a time, so that it need not fit in memory."""
        with self._open() as file:
            yield from file[name]

    def axes(self, name: str) -> tuple[str, ...]:
        """The names of a dataset's axes."""
        with self._open() as file:
            dataset = file[name]
            return tuple((axis[0] if len(axis) else dataset).name[1:] for axis in dataset.dims)

    def frame_at(self, time: float) -> int:
        times = self["time"]
        nearest = int(np.abs(times - time).argmin())
        if not abs(times[nearest] - time) <= 1e-9 * times[-1]:
            raise InputError(
                f"{self.path}: has no frame at t = {time:g}; the nearest is t = {times[nearest]:g}."
            )
        return nearest

    def density(self, time: float | None = None, point: int | None = None) -> Array:
        """The last density, or that at a saved `time`, or at a `point` of a bifurcation."""
        stacked = len(self.shapes.get("density", ())) > self.grid.dimension
        if point is not None and self.kind != "bifurcation":
            raise InputError(f"{self.path}: is not a bifurcation result, so it has no points.")
        if self.kind == "bifurcation":
            count = self.shapes["density"][0]
            if point is None or not 0 <= point < count:
                raise InputError(
                    f"{self.path}: choose one of its points, 0 to {count - 1}, with `point` or "
                    "--point. `noisyagg info FILE --csv` lists them."
                )
            return self.read("density", point)
        if time is not None:
            return self.read("density", self.frame_at(time))
        return self.read("density", -1 if stacked else ())


def results_in(path: Path) -> list[Result]:
    """The result at `path`, or the current ones in that folder: not those renamed or pending."""
    if not path.is_dir():
        return [Result(path)]
    files = [file for kind in KINDS if (file := path / f"{kind}.h5").is_file()]
    files = files or [file for file in sorted(path.glob("*.h5")) if "." not in file.stem]
    if not files:
        raise InputError(f"{path}: holds no results. Run a solving command first.")
    return [Result(file) for file in files]
