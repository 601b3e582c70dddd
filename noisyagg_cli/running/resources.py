"""The memory and disk that a run needs, and what is at hand."""

import contextlib
import math
import os
import shutil
from pathlib import Path
from typing import NamedTuple

from noisyagg_cli import cgroups
from noisyagg_cli.config.values import each_axis
from noisyagg_cli.equilibrium.eigenpairs import is_dense
from noisyagg_cli.errors import InputError
from noisyagg_cli.pde.rosenbrock import implicit_cost
from noisyagg_cli.running.request import Request
from noisyagg_cli.space.grid import Grid
from noisyagg_cli.storage.frames import BUFFER_BYTES

_INTERPRETER_BYTES = 200e6


class Needs(NamedTuple):
    """Peak bytes. The disk holds the frames twice while a run is being finished."""

    memory: float
    disk: float


def in_units(size: float) -> str:
    power = min(max(int(math.log10(max(size, 1)) // 3), 1), 5)
    return f"{size / 1000**power:.3g} {'kMGTP'[power - 1]}B"


def model_bytes(grid: Grid) -> float:
    padded = grid.size * (1 if grid.periodic else 2**grid.dimension)
    return _INTERPRETER_BYTES + 8.0 * (5 * padded + 6 * grid.size)


def estimate(request: Request) -> Needs:
    grid, section = request.config.grid, request.section
    field = 8.0 * grid.size
    memory, frame, extra = model_bytes(grid), 0.0, 2 * field
    if request.kind == "pde":
        memory += (14 + 4 * grid.dimension) * field
        if grid.dimension == 2 and implicit_cost(grid) < math.inf:
            memory += 200 * field  # sparse factors and Krylov vectors
        frame = field
    elif request.kind == "sde":
        bins = 8.0 * math.prod(each_axis(section.bins, grid.dimension))
        one = 8.0 * section.particles * grid.dimension
        shown = section.particles if section.trajectories == "all" else section.trajectories
        frame = 2 * (field if section.estimator == "spline" else bins)
        frame += 8.0 * min(shown, section.particles) * grid.dimension * section.realizations
        extra = one * section.realizations
        memory += 3 * extra + 16 * one + bins * (100 if section.estimator == "kde" else 6)
    elif request.kind == "minimizer":
        memory += 30 * field
    elif request.kind == "stability":
        count = max(section.eigenvalues, 6)
        memory += field * (12 * grid.size if is_dense(grid.shape, count) else 18 * (count + 4))
        extra = field * (count + 1)
    else:
        extra = 2 * field * min(section.max_points, 2 / section.step) * min(section.max_branches, 6)
        memory += 200 * field + 2 * extra
    frames = len(request.times) * (frame + 64)
    copies = 2 if frames > BUFFER_BYTES else 1
    return Needs(memory + 2 * min(frames, BUFFER_BYTES + frame), copies * frames + extra + 5e4)


def available_memory() -> float:
    """The least of the machine's memory and the limits of a container, a job or the shell."""
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), cgroups.memory_limit()]
    if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(own)
    cpus = os.environ.get("SLURM_CPUS_ON_NODE", "1")
    for name, times in (("SLURM_MEM_PER_NODE", "1"), ("SLURM_MEM_PER_CPU", cpus)):
        with contextlib.suppress(KeyError, ValueError):
            limits.append(int(os.environ[name]) * int(times) * 2**20 or math.inf)
    return min(limits)


def require_memory(name: str, needed: float) -> None:
    if needed > (at_hand := available_memory()):
        raise InputError(
            f"{name}: needs about {in_units(needed)} of memory, but {in_units(at_hand)} is at "
            "hand. Use fewer grid points, particles or bins."
        )


def require_disk(name: str, needed: float, target: Path) -> None:
    folder = next(path for path in target.absolute().parents if os.path.exists(path))  # noqa: PTH110
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{name}: needs about {in_units(needed)} of disk, but {in_units(free)} is free in "
            f"{folder}. Save fewer frames, or write elsewhere with -o."
        )
