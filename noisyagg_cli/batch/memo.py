"""Small files in which a sweep keeps what took long to find out. Any of them may be deleted."""

import contextlib
import hashlib
import json
from pathlib import Path
from typing import Any

from noisyagg_cli import version
from noisyagg_cli.errors import NoisyaggError
from noisyagg_cli.storage.atomic import write_text


class Memo:
    """A value that holds for one version of noisyagg, and as long as `premises` stay the same."""

    def __init__(self, path: Path, premises: Any) -> None:
        self._path = path
        self._premises = json.dumps([version.__version__, premises], default=str)

    def recall(self) -> Any:
        """None, if there is no value for these premises or the file is damaged."""
        with contextlib.suppress(OSError, ValueError):
            seal, _, text = self._path.read_text(encoding="utf-8").partition("\n")
            if seal == self._seal(text):
                return json.loads(text)
        return None

    def keep(self, value: Any) -> None:
        """Does nothing in a folder that does not exist or cannot be written."""
        if self._path.parent.is_dir():
            text = json.dumps(value)
            with contextlib.suppress(NoisyaggError):
                write_text(self._path, f"{self._seal(text)}\n{text}")

    def _seal(self, text: str) -> str:
        return hashlib.sha256((self._premises + text).encode()).hexdigest()
