"""The files around one output path: its result, an unfinished run, and older results set aside."""

import contextlib
import glob
import itertools
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from noisyagg_cli.errors import InputError
from noisyagg_cli.storage.atomic import replacing
from noisyagg_cli.storage.claim import Claim
from noisyagg_cli.storage.content import Content, write_content
from noisyagg_cli.storage.frames import parts_prefix
from noisyagg_cli.storage.result import Result, pending_path


def readable(path: Path) -> Result | None:
    try:
        return Result(path) if path.is_file() else None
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

    def resume_from(self, checkpoint: Path) -> None:
        self._checkpoint = checkpoint
        self.superseded.add(checkpoint)

    def checkpoint(self, content: Content, provenance: dict[str, Any]) -> Path:
        path = self._checkpoint or (
            pending_path(self.target) if self.target.exists() else self.target
        )
        self._write(path, content, provenance)
        self.resume_from(path)
        return path

    def publish(self, content: Content, provenance: dict[str, Any]) -> None:
        self._write(self.target, content, provenance)
        with contextlib.suppress(OSError):
            if pending_path(self.target) in self.superseded:
                pending_path(self.target).unlink()
        self.tidy()

    def publish_text(self, path: Path, text: str) -> None:
        """A companion of the result, under the same rules."""
        with self._replacing(path) as draft:
            draft.write_text(text, encoding="utf-8", newline="")

    def tidy(self) -> None:
        """Remove what killed runs left behind, and frames that no unfinished result refers to."""
        folder = self.target.parent
        with contextlib.suppress(OSError):
            for path in (self.target, pending_path(self.target)):
                for draft in folder.glob(f".{glob.escape(path.name)}.*.tmp"):
                    draft.unlink()
            if parts := list(folder.glob(glob.escape(parts_prefix(self.target)) + "*")):
                results = filter(None, map(readable, folder.glob(f"*{self.target.suffix}")))
                used = {
                    Path(part).parts[0] for r in results for part, _ in r.restart.get("parts", ())
                }
                for unused in (path for path in parts if path.name not in used):
                    shutil.rmtree(unused)

    def _write(self, path: Path, content: Content, provenance: dict[str, Any]) -> None:
        with self._replacing(path) as draft:
            write_content(draft, content, provenance)

    @contextlib.contextmanager
    def _replacing(self, path: Path) -> Iterator[Path]:
        self.claim.verify()
        with replacing(path) as draft:
            yield draft
            if path.exists() and path not in self.superseded:
                self._set_aside(path)

    def _set_aside(self, path: Path) -> None:
        names = (f"{self.target.stem}.{n}{path.suffix}" for n in itertools.count(1))
        free = next(name for name in map(path.with_name, names) if not name.exists())
        try:
            os.link(path, free)  # so that there is no moment without a file at `path`
        except OSError:
            path.rename(free)
        self.notices.append(f"The earlier {path} is kept as {free.name}.")
