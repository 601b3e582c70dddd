"""A result that has no file, as `output=False` returns it, and the output that makes one."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from noisyagg_cli.arrays import Array
from noisyagg_cli.errors import InputError
from noisyagg_cli.storage.content import Content, StoredForm, stored_form
from noisyagg_cli.storage.output import Output
from noisyagg_cli.storage.reader import as_stored
from noisyagg_cli.storage.result import Result

_NUMBERS = itertools.count(1)


def _new_name(file_name: str) -> Path:
    """A `path` that no other result in memory has, so that figures can tell them apart."""
    return Path(f"in memory {next(_NUMBERS)}", file_name)


class InMemoryResult(Result):
    """A finished result whose datasets are arrays in memory. Its `path` is only a name.

    It holds `form`, or without that a copy of the file at `path`, which may then be deleted.
    """

    def __init__(self, path: Path, form: StoredForm | None = None) -> None:
        if form is None:
            file = Result(path)
            form = StoredForm(file.attrs, {n: (file.axes(n), file[n]) for n in file.shapes})
        self._form, self._path = form, _new_name(path.name)
        self._describe(dict(form.attributes), form.shapes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle under a new name, since each process numbers its own results from 1."""
        vars(self).update(state, _path=_new_name(state["_path"].name))

    def locate(self) -> Path:
        raise InputError(f"{self._path}: has no file. Give it one with its method save.")

    def require_readable(self) -> None:
        """Do nothing, since no file can have gone."""

    def rows(self, name: str) -> Iterator[Array]:
        return (row.copy() for row in self._form.datasets[as_stored(name, self.shapes)][1])

    def axes(self, name: str) -> tuple[str, ...]:
        return self._form.datasets[as_stored(name, self.shapes)][0]

    def public_axes(self) -> dict[str, tuple[str, ...]]:
        return {name: self.axes(name) for name in self._public_names()}

    def _read(self, name: str, index: Any) -> Array:
        return np.array(self._form.datasets[name][1][index], order="C")

    def _copy_to(self, path: Path) -> None:
        self._form.write(path)


class InMemoryOutput(Output):
    """An output that writes no result, and needs no lock. `target` lies in a temporary folder.

    The frames of a large run wait in that folder until its solver has ended, so that the two never
    take memory at the same time.
    """

    def checkpoint(self, content: Content) -> Path:
        if content.frames is not None:
            content.frames.flush()
        return self.target

    def publish(self, content: Content) -> None:
        self._content = content

    def result(self) -> Result:
        return InMemoryResult(self.target, stored_form(self._content).loaded())
