"""The attributes that say how a result came about."""

import datetime
import json
import platform
import shlex
import sys
from functools import cache
from pathlib import Path
from typing import Any

from noisyagg_cli.config.yaml_reader import dump_yaml
from noisyagg_cli.version import __version__


@cache
def _versions() -> dict[str, str]:
    from importlib.metadata import version

    found = {name: version(name) for name in ("numpy", "scipy", "numba", "h5py")}
    found |= {"noisyagg": __version__, "python": platform.python_version()}
    return {f"{name}_version": number for name, number in found.items()}


def provenance(config: dict[str, Any], identity: Any, wall_time: float) -> dict[str, Any]:
    return _versions() | {
        "config": dump_yaml(config),
        "identity": json.dumps(identity, sort_keys=True),
        "command_line": shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]]),
        "wall_time": wall_time,
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
    }
