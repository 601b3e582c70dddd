"""The files around one output path: its result, an unfinished run, and older results set aside."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from noisyagg_cli.errors import InputError
from noisyagg_cli.storage.atomic import exists, replacing, sync_folder, write_failure
from noisyagg_cli.storage.claim import Claim
from noisyagg_cli.storage.content import Content, write_content
from noisyagg_cli.storage.hdf5 import Unreadable
from noisyagg_cli.storage.leftovers import tidy
from noisyagg_cli.storage.result import Result, pending_path


def readable(path: Path) -> Result | None:
    """The result at `path`, if there is one. Raises Unreadable if the system cannot tell."""
    try:
        return Result(path)
    except Unreadable:
        raise
    except InputError:
        return None


class Output:
    """Nothing is overwritten unless it is among `superseded`; anything else is renamed.

    `notices` tell the user of each renaming.
    """

    def __init__(self, claim: Claim) -> None:
        self.claim = claim
        self.target = claim.target
        self.superseded: set[Path] = set()
        self.notices: list[str] = []
        self._checkpoint: Path | None = None
        # The folders of frames that this run has written or taken over.
        self._folders: set[str] = set()

    def resume_from(self, checkpoint: Result) -> None:
        self._checkpoint = checkpoint.path
        self.superseded.add(checkpoint.path)
        self._folders |= {part.folder for part in checkpoint.parts}

    def checkpoint(self, content: Content, provenance: dict[str, Any]) -> Path:
        path = self._checkpoint = self._checkpoint or self._place_for_checkpoints()
        self._write(path, content, provenance)
        self.superseded.add(path)
        return path

    def publish(self, content: Content, provenance: dict[str, Any]) -> None:
        self._write(self.target, content, provenance)
        if (pending := pending_path(self.target)) in self.superseded:
            with contextlib.suppress(OSError):
                sync_folder(pending.parent)  # its successor must be on disk first
                pending.unlink()
        tidy(self.target, self._folders)

    def publish_text(self, path: Path, text: str) -> None:
        """A companion of the result, under the same rules."""
        with self._replacing(path) as draft:
            draft.write_text(text, encoding="utf-8", newline="")

    def _place_for_checkpoints(self) -> Path:
        try:
            return pending_path(self.target) if exists(self.target) else self.target
        except OSError as error:
            raise write_failure(self.target, error) from None

    def _write(self, path: Path, content: Content, provenance: dict[str, Any]) -> None:
        with self._replacing(path) as draft:
            write_content(draft, content, provenance)
        if content.frames is not None:
            self._folders |= {part.folder for part in content.frames.parts}

    @contextlib.contextmanager
    def _replacing(self, path: Path) -> Iterator[Path]:
        self.claim.verify()
        with replacing(path) as draft:
            yield draft
            if path not in self.superseded and exists(path):
                self._set_aside(path)

    def _set_aside(self, path: Path) -> None:
        names = (f"{self.target.stem}.{n}{path.suffix}" for n in itertools.count(1))
        free = next(name for name in map(path.with_name, names) if not exists(name))
        try:
            os.link(path, free)  # so that there is no moment without a file at `path`
        except OSError:
            path.rename(free)
        self.notices.append(f"The earlier {path} is kept as {free.name}.")
