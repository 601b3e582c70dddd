"""The files around one output path: its result, a checkpoint, older results, and leftovers."""

import contextlib
import itertools
import os
import re
import shutil
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from noisyagg_cli.errors import InputError
from noisyagg_cli.storage.atomic import atomic_write, exists, reporting_write_errors, sync_folder
from noisyagg_cli.storage.content import Content, StoredForm, stored_form
from noisyagg_cli.storage.hdf5 import read_hdf5
from noisyagg_cli.storage.lock import OutputLock
from noisyagg_cli.storage.parts import FOLDER_MARK
from noisyagg_cli.storage.reader import parts_named_in
from noisyagg_cli.storage.result import RESULT_SUFFIXES, Result, pending_path


class Output:
    """A context in which this process alone writes the result `target` and its checkpoints.

    No file is overwritten unless its path is in `superseded`. Any other that is in the way is
    renamed, as pde.h5 to pde.1.h5. On leaving, `report_renaming` is given a message for each.
    """

    def __init__(self, target: Path, report_renaming: Callable[[str], None]) -> None:
        self.target = target
        self.superseded: set[Path] = set()
        self._lock = OutputLock(target)
        self._report_renaming = report_renaming
        self._renamings: list[str] = []
        self._checkpoint: Path | None = None
        # The folders of part files that this run has written or taken over.
        self._folders: set[str] = set()

    def __enter__(self) -> "Output":
        self._lock.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.__exit__()
        for message in self._renamings:
            self._report_renaming(message)

    def resume_from(self, checkpoint: Result) -> None:
        """Take over an earlier checkpoint, which the next ones will overwrite."""
        self._checkpoint = checkpoint.path
        self.superseded.add(checkpoint.path)
        self._folders |= {part.folder for part in checkpoint.parts}

    def checkpoint(self, content: Content) -> Path:
        """Write a checkpoint, and return its path: `target`, unless an older result is there."""
        if self._checkpoint is None:
            with reporting_write_errors(self.target):
                self._checkpoint = pending_path(self.target) if exists(self.target) else self.target
        self._write(self._checkpoint, content)
        self.superseded.add(self._checkpoint)
        return self._checkpoint

    def publish(self, content: Content) -> None:
        """Write the final result, and then remove the run's checkpoint and part files."""
        form = self._write(self.target, content)
        self._result = Result._just_written(self.target, form.attributes, form.shapes)
        if (pending := pending_path(self.target)) in self.superseded:
            with contextlib.suppress(OSError):
                sync_folder(pending.parent)  # its successor must be on disk first
                pending.unlink()
        self.remove_leftovers(replaced=self._folders)

    def result(self) -> Result:
        """The result that has been published."""
        return self._result

    def remove_leftovers(self, replaced: Collection[str] = ()) -> None:
        """Remove the temporary files of killed runs, and the part files that no result refers to.

        A result that cannot be read might refer to any part file. While there is one, only the
        folders in `replaced` are removed, which are those whose frames have just been copied.
        """
        with contextlib.suppress(OSError):
            names, temporaries, folders = _list_folder(self.target)
            for name in temporaries:
                self.target.with_name(name).unlink()
            copied = {name for name in names if name in replaced and FOLDER_MARK in name}
            if folders or copied:
                in_use, certain = _folders_in_use(self.target, names)
                sync_folder(self.target.parent)  # the copy must be on disk first
                for name in (copied.union(folders) if certain else copied) - in_use:
                    shutil.rmtree(self.target.with_name(name))

    def publish_text(self, path: Path, text: str) -> None:
        """Write a text file beside the result. An earlier one is kept, unless it is superseded."""
        with self._replacing(path) as temporary:
            temporary.write_text(text, encoding="utf-8", newline="")

    def _write(self, path: Path, content: Content) -> StoredForm:
        with self._replacing(path) as temporary:
            form = stored_form(content)
            form.write(temporary)
        if content.frames is not None:
            self._folders |= {part.folder for part in content.frames.parts}
        return form

    @contextlib.contextmanager
    def _replacing(self, path: Path) -> Iterator[Path]:
        """An atomic write, which first renames a file at `path` that must be kept."""
        self._lock.verify()
        with atomic_write(path) as temporary:
            yield temporary
            if path not in self.superseded and exists(path):
                self._keep_as_backup(path)

    def _keep_as_backup(self, path: Path) -> None:
        names = (f"{self.target.stem}.{n}{path.suffix}" for n in itertools.count(1))
        backup = next(name for name in map(path.with_name, names) if not exists(name))
        try:
            os.link(path, backup)  # so that there is no moment without a file at `path`
        except OSError:
            path.rename(backup)
        self._renamings.append(f"The earlier {path} is kept as {backup.name}.")


def has_leftovers(target: Path) -> bool:
    """Whether an output has temporary files or folders of part files beside it."""
    with contextlib.suppress(OSError):
        _, temporaries, folders = _list_folder(target)
        return bool(temporaries or folders)
    return False


def _list_folder(target: Path) -> tuple[list[str], list[str], list[str]]:
    """All names beside an output, and among them its temporary files and its folders of parts."""
    # Path.glob would take a folder that cannot be listed for an empty one.
    names = os.listdir(target.parent)  # noqa: PTH208
    files = "|".join(re.escape(path.name) for path in (target, pending_path(target)))
    temporaries = [name for name in names if re.fullmatch(rf"\.({files})\.\d+\.tmp", name)]
    return names, temporaries, [n for n in names if n.startswith(target.name + FOLDER_MARK)]


def _folders_in_use(target: Path, names: list[str]) -> tuple[set[str], bool]:
    """The folders that the results beside `target` refer to, and whether all could be read."""
    in_use, certain = set(), True
    for name in names:
        path = target.with_name(name)
        like_a_result = {suffix.lower() for suffix in path.suffixes} & set(RESULT_SUFFIXES)
        if like_a_result and not name.endswith((".claim", ".tmp", ".made")) and not path.is_dir():
            try:
                with read_hdf5(path) as file:
                    in_use |= {part.folder for part in parts_named_in(path, file.attrs)}
            except InputError:
                certain = False
    return in_use, certain
