"""Removes what earlier runs left beside an output, once it is certain that nothing needs it."""

import contextlib
import os
import re
import shutil
from collections.abc import Collection
from pathlib import Path

from noisyagg_cli.errors import InputError
from noisyagg_cli.storage.atomic import sync_folder
from noisyagg_cli.storage.hdf5 import read_hdf5
from noisyagg_cli.storage.parts import FOLDER_MARK
from noisyagg_cli.storage.result import RESULT_SUFFIXES, parts_named_in, pending_path


def leftovers(target: Path, names: Collection[str]) -> tuple[list[str], list[str]]:
    """Among the names in its folder: the drafts of an output, and its folders of frames."""
    files = "|".join(re.escape(path.name) for path in (target, pending_path(target)))
    drafts = [name for name in names if re.fullmatch(rf"\.({files})\.\d+\.tmp", name)]
    return drafts, [name for name in names if name.startswith(target.name + FOLDER_MARK)]


def has_leftovers(target: Path) -> bool:
    with contextlib.suppress(OSError):
        return any(leftovers(target, _names_beside(target)))
    return False


def tidy(target: Path, replaced: Collection[str] = ()) -> None:
    """Remove drafts, and the folders of frames that no result refers to. Needs the claim.

    A file that cannot be read might refer to any folder. While there is one, only the folders in
    `replaced` go, which are those that the caller has just written a successor to.
    """
    home = target.parent
    with contextlib.suppress(OSError):
        names = _names_beside(target)
        drafts, own = leftovers(target, names)
        for draft in drafts:
            (home / draft).unlink()
        succeeded = {name for name in names if name in replaced and FOLDER_MARK in name}
        if own or succeeded:
            used, certain = _folders_in_use(target, names)
            sync_folder(home)  # the successor must be on disk first
            for name in (succeeded.union(own) if certain else succeeded) - used:
                shutil.rmtree(home / name)


def _names_beside(target: Path) -> list[str]:
    # Path.glob would take a folder that cannot be listed for an empty one.
    return os.listdir(target.parent)  # noqa: PTH208


def _folders_in_use(target: Path, names: list[str]) -> tuple[set[str], bool]:
    """The folders that the results beside `target` refer to, and whether all could be asked."""
    used, certain = set(), True
    for name in names:
        path = target.with_name(name)
        like_a_result = {suffix.lower() for suffix in path.suffixes} & set(RESULT_SUFFIXES)
        if like_a_result and not name.endswith((".claim", ".tmp", ".made")) and not path.is_dir():
            try:
                with read_hdf5(path) as file:
                    used |= {part.folder for part in parts_named_in(path, file.attrs)}
            except InputError:
                certain = False
    return used, certain
