"""The attributes that say how a result came about."""

import contextlib
import datetime
import importlib.util
import json
import platform
import re
import shlex
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from noisyagg_cli.config.yaml_io import dump_yaml
from noisyagg_cli.version import __version__


@cache
def _versions() -> dict[str, str]:
    """The versions of all that can change a result's numbers. No library is imported for it."""
    versions = {name: _version(name) for name in ("numpy", "scipy", "numba", "llvmlite", "h5py")}
    versions |= {"noisyagg": __version__, "python": platform.python_version()}
    return {f"{name}_version": number for name, number in versions.items()}


def _version(package: str) -> str:
    """A package's version, from the name of its folder of metadata if there is just one beside it.

    `importlib.metadata` would parse the whole description of the package for that.
    """
    spec = importlib.util.find_spec(package)
    folders = [Path(folder).parent for folder in (spec and spec.submodule_search_locations) or ()]
    match [path.stem for folder in folders for path in folder.glob(f"{package}-*.dist-info")]:
        case [name]:
            return name.partition("-")[2]
    from importlib.metadata import version

    return version(package)


@cache
def _processor() -> str:
    """The processor's name, and the vector instructions that NumPy uses on it."""
    name = platform.machine()
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open(errors="replace") as file:
        if model := re.search(r"^model name\s*:\s*(.+)", file.read(4096), re.MULTILINE):
            name = f"{model[1].strip()}, {name}"
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    used = [*extensions.get("baseline", ()), *extensions.get("found", ())]
    return f"{name} ({' '.join(used)})" if used else name


def provenance(config: dict[str, Any], identity: Any, wall_time: float) -> dict[str, Any]:
    """The attributes for a result with this resolved config and identity, written just now."""
    return _versions() | {
        "processor": _processor(),
        "config": dump_yaml(config),
        "identity": json.dumps(identity, sort_keys=True),
        "command_line": shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]]),
        "wall_time": wall_time,
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
    }
