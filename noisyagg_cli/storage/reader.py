"""Reading the attributes and datasets of a result file, whatever they mean.

No file is kept open. Each read opens the file again, and first makes sure that it still belongs to
the same run, since a later run may have renamed, continued or overwritten it.
"""

import contextlib
import glob
import json
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import InputError
from noisyagg_cli.formulas.names import normal_name
from noisyagg_cli.storage.atomic import exists
from noisyagg_cli.storage.hdf5 import H5Dataset, H5File, Unreadable, dataset_shapes, read_hdf5
from noisyagg_cli.storage.parts import Part, checksums_name, read_blocks, read_frames

# The newest format that can be read. Format 2 adds an axis of species, and format 3 a model that
# earlier readers would mistake for another. Each file is written in the lowest that it needs.
FORMAT_VERSION = 3
# Marks the checkpoint of a run whose output is occupied, as in pde.unfinished.h5.
PENDING_MARK = ".unfinished"

# Two files that agree in these attributes belong to one run.
_SAME_RUN = ("identity", "config", "noisyagg_version")
# Two files of one run that also agree in these were written at the same stage of it.
_SAME_STAGE = ("status", "summary", "restart")
_REQUIRED_TEXTS = ("kind", "status", "config", "warnings", "notes", "summary")


def parts_named_in(path: Path, attributes: Mapping[str, Any]) -> list[Part]:
    """The part files that the attributes of the result at `path` list. A finished one has none."""
    try:
        listed = json.loads(attributes.get("restart", "{}")).get("parts", ())
        return [Part(str(name), int(frames)) for name, frames in listed]
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"{path}: is damaged: its list of frames cannot be read.") from None


def as_stored(name: str, stored: Collection[str]) -> str:
    """A name as a file spells it. The names in a config are stored in normal form, ϕ as φ."""
    return name if name in stored or not isinstance(name, str) else normal_name(name)


def _axes(dataset: H5Dataset) -> tuple[str, ...]:
    """The names of a dataset's dimension scales. An axis without one is that of a scale itself."""
    return tuple((axis[0] if len(axis) else dataset).name[1:] for axis in dataset.dims)


def _fingerprint(path: Path) -> tuple[int, ...] | None:
    """A value that changes whenever another file takes this name. None if there is no file."""
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns
    return None


class ResultReader:
    """The attributes and datasets of a result file. It follows its run when the file is renamed."""

    def __init__(self, path: str | Path) -> None:
        self._bind(Path(path))
        with read_hdf5(self._path) as file:
            self._load(file)
        for part in self.parts:
            try:
                if not exists(part_path := self._path.parent / part.name):
                    raise InputError(
                        f"{self._path}: is unfinished, and its frames in {part.name} are missing."
                    )
            except OSError as error:
                raise Unreadable.because(part_path, error) from None

    @classmethod
    def _just_written(
        cls, path: Path, attributes: dict[str, Any], shapes: dict[str, tuple[int, ...]]
    ) -> Self:
        """The reader of a file whose writer knows what it holds, so that it need not be opened."""
        reader = cls.__new__(cls)
        reader._bind(path)
        reader._describe(attributes, shapes)
        return reader

    def _bind(self, path: Path) -> None:
        self._path, self._absolute, self._fingerprint = path, path.absolute(), _fingerprint(path)

    def _load(self, file: H5File) -> None:
        """Read and check all of a file but the values of its datasets."""
        attributes = {
            k: v.item() if isinstance(v, np.generic) else v for k, v in file.attrs.items()
        }
        self._describe(attributes, dataset_shapes(file))

    def _describe(self, attributes: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> None:
        """Take on the attributes and the shapes of a result. Raises InputError if it is none."""
        self.attrs = attributes
        """The HDF5 attributes, such as `config`, `wall_time` and the versions."""
        version, kind = self.attrs.get("format_version"), self.attrs.get("kind")
        if isinstance(version, int) and isinstance(kind, str) and version > FORMAT_VERSION:
            raise InputError(
                f"{self._path}: has format version {version}, which is newer than the version "
                f"{FORMAT_VERSION} that this noisyagg reads. Upgrade noisyagg."
            )
        has_texts = all(isinstance(self.attrs.get(key), str) for key in _REQUIRED_TEXTS)
        if not (isinstance(version, int) and has_texts):
            raise InputError(f"{self._path}: is an HDF5 file, but not a noisyagg result.")
        self.shapes = shapes
        """The shape of each dataset, by its name."""
        if kind != "sweep" and "density" not in self.shapes:
            raise InputError(f"{self._path}: is damaged: it has no density.")
        self.summary = self._json_attribute("summary")
        """The scalars that describe the result."""
        self.restart = self._json_attribute("restart")
        """Internal: what a run needs to go on from this file."""

    def _json_attribute(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads(self.attrs.get(name, "{}")))
        except (ValueError, TypeError):
            raise InputError(f"{self._path}: is damaged: its {name} cannot be read.") from None

    @property
    def kind(self) -> str:
        """The kind of result: pde, sde, minimizer, stability, bifurcation or sweep."""
        return str(self.attrs["kind"])

    @property
    def status(self) -> str:
        """How the run ended: complete, interrupted or failed."""
        return str(self.attrs["status"])

    @property
    def warnings(self) -> list[str]:
        """The reasons not to trust the result."""
        return str(self.attrs["warnings"]).splitlines()

    @property
    def notes(self) -> list[str]:
        """What the run chose and found."""
        return str(self.attrs["notes"]).splitlines()

    @property
    def parts(self) -> list[Part]:
        """Internal: the files that hold the frames of an unfinished run."""
        return parts_named_in(self._path, self.attrs)

    @property
    def path(self) -> Path:
        """Where the file is now; if it has been removed or overwritten, where it last was."""
        with contextlib.suppress(InputError):
            self.locate()
        return self._path

    def locate(self) -> Path:
        """Where the file is now. Raises InputError if it has been removed or overwritten."""
        if not self._is_untouched():
            self.require_readable()
        return self._path

    def _is_untouched(self) -> bool:
        """Whether the file is surely the same as when it was last read, and in the same place."""
        return self._fingerprint is not None and _fingerprint(self._path) == self._fingerprint

    def require_readable(self) -> None:
        """Raise InputError unless the datasets can still be read."""
        with self._open():
            pass

    @contextlib.contextmanager
    def _open(self) -> Iterator[H5File]:
        """Open this run's file, wherever it is now, and catch up if the run has gone on."""
        for path in self._possible_paths():
            with contextlib.ExitStack() as stack:
                fingerprint = _fingerprint(path)
                try:
                    file = stack.enter_context(read_hdf5(path))
                except Unreadable:
                    raise
                except InputError:
                    continue
                untouched = fingerprint == self._fingerprint == _fingerprint(path)
                if untouched or self._agrees(file, _SAME_RUN):
                    self._path, self._absolute = path, path.absolute()
                    self._fingerprint = fingerprint
                    if not (untouched or self._agrees(file, _SAME_STAGE)):
                        self._load(file)
                    yield file
                    return
        raise InputError(
            f"{self._path}: has been replaced or removed since it was opened. Give each run that "
            "you want to keep an output of its own."
        )

    def _agrees(self, file: H5File, keys: tuple[str, ...]) -> bool:
        return all(file.attrs.get(key) == self.attrs.get(key) for key in keys)

    def _possible_paths(self) -> Iterator[Path]:
        """The file's last path, and then the names that a later run may have given it."""
        last = self._path if self._path.absolute() == self._absolute else self._absolute
        yield last
        stem = last.stem.removesuffix(PENDING_MARK)
        if stem != last.stem:
            yield last.with_name(stem + last.suffix)
        yield from last.parent.glob(f"{glob.escape(stem)}.*{last.suffix}")

    def __contains__(self, name: str) -> bool:
        return as_stored(name, self.shapes) in self.shapes

    def __getitem__(self, name: str) -> Array:
        return self.read(name)

    def read(self, name: str, index: Any = ()) -> Array:
        """A dataset, or the part of it that a NumPy `index` selects."""
        name = as_stored(name, self.shapes)
        if name not in self:
            raise InputError(f"{self.path}: has no {name}; it has {', '.join(self.shapes)}.")
        return self._read(name, index)

    def _read(self, name: str, index: Any) -> Array:
        with self._open() as file:
            dataset = file[name]
            if not dataset.is_virtual:
                return np.asarray((dataset.asstr() if dataset.dtype == object else dataset)[index])
            frames = range(len(dataset))
            first, *rest = index if isinstance(index, tuple) and index else (index,)
            if isinstance(first, int | np.integer):
                (block,) = self._blocks(file, name, range(frames[first], frames[first] + 1))
                return block[(0, *rest)]
            return np.concatenate(list(self._blocks(file, name, frames)))[index]

    def rows(self, name: str) -> Iterator[Array]:
        """Iterate over the first axis of a dataset, so that it need not fit in memory."""
        name = as_stored(name, self.shapes)
        with self._open() as file:
            for block in self._blocks(file, name, range(len(file[name]))):
                yield from block

    def _blocks(self, file: H5File, name: str, wanted: range) -> Iterator[Array]:
        """The `wanted` rows of a dataset in blocks, from the part files if it is virtual."""
        dataset = file[name]
        if not dataset.is_virtual:
            return read_blocks(dataset, wanted.start, wanted.stop)
        if sum(part.frames for part in self.parts) != len(dataset):
            raise InputError(f"{self._path}: is damaged: frames of {name} are missing.")
        checksums = file[checksums_name(name)][()] if checksums_name(name) in self else None
        return read_frames(self._path.parent, self.parts, name, wanted, checksums)

    def axes(self, name: str) -> tuple[str, ...]:
        """The names of a dataset's axes."""
        with self._open() as file:
            return _axes(file[as_stored(name, self.shapes)])

    def public_axes(self) -> dict[str, tuple[str, ...]]:
        """The `axes` of every dataset but the internal ones, by its name."""
        with self._open() as file:
            return {name: _axes(file[name]) for name in self._public_names()}

    def _public_names(self) -> list[str]:
        return [name for name in self.shapes if not name.startswith("restart")]
