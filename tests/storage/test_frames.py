"""The frames of unfinished runs: every one is read back, or there is an error."""

import json
import resource
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from helpers import assert_same_bits, finish, run_for, start, write_config

from noisyagg_cli import InputError, open_result
from noisyagg_cli.model.series import BUILT_IN
from noisyagg_cli.storage import frames

FIXED_STEPS = {"pde": {"method": "semi-implicit", "dt": 0.01}}


def one_frame_a_step(end=0.1):
    time = {"end": end, "save_every": 0.01}
    return write_config(points=32, sigma=0.3, accuracy="off", solver=FIXED_STEPS, time=time)


def part_files(folder="."):
    return sorted(Path(folder).glob("*.frames-*/*"))


def split_into_closed_parts(path):
    """Rewrite a checkpoint as version 0.1.0 left it: a closed part a frame, and no checksums."""
    density, folder = open_result(path)["density"], Path(f"{path}.frames-01234567")
    shutil.rmtree(part_files()[0].parent)
    folder.mkdir()
    layout, names = h5py.VirtualLayout(density.shape, float), []
    for number, frame in enumerate(density):
        names.append(f"{folder}/{number:06d}.part")
        with h5py.File(names[-1], "w") as part:
            part["density"] = frame[None]
        layout[number : number + 1] = h5py.VirtualSource(names[-1], "density", (1, len(frame)))
    with h5py.File(path, "r+") as file:
        for name in [
            name for name in file if name in ("density", *BUILT_IN) or "checksums" in name
        ]:
            del file[name]
        dataset = file.create_virtual_dataset("density", layout, fillvalue=np.nan)
        for axis, scale in zip(dataset.dims, ("time", "x"), strict=True):
            axis.attach_scale(file[scale])
        parts = {"parts": [[name, 1] for name in names]}
        file.attrs["restart"] = json.dumps(json.loads(file.attrs["restart"]) | parts)


def test_other_programs_read_an_unfinished_run(cli, monkeypatch):
    monkeypatch.setattr(frames, "_SMALLEST_PART_BYTES", 1)
    config = one_frame_a_step(0.12)
    cli("solve-pde", config, "-o", "whole.h5")
    whole = open_result("whole.h5")["density"]
    for steps in (1, 5, 1, 2):
        unfinished = run_for(steps, "solve-pde", config, "50%/run.h5")
        expected = whole[: len(unfinished["time"])]
        assert np.array_equal(unfinished["density"], expected)
        assert np.array_equal(unfinished.density(), expected[-1])
        assert np.array_equal(unfinished.read("density", (1, slice(3))), expected[1, :3])
        for engine in (h5py.File, lambda path: xarray.open_dataset(path, engine="h5netcdf")):
            with engine("50%/run.h5") as data:
                assert np.array_equal(data["density"], expected)
    assert len(part_files("50%")) > 2


def test_an_unfinished_run_says_so(cli):
    run_for(3, "solve-pde", one_frame_a_step(), "run.h5")
    assert "interrupted" in cli("info", "run.h5").out
    assert "interrupted" in cli("plot", "run.h5", "--kind", "energy").err
    exported = cli("info", "run.h5", "--csv")
    assert "warning: run.h5 is interrupted" in exported.err
    assert "restart" not in exported.out


def test_files_and_work_do_not_grow_with_the_number_of_checkpoints(monkeypatch):
    monkeypatch.setattr(frames, "_SMALLEST_PART_BYTES", 1)
    config, written, write = one_frame_a_step(10), [], frames.parts.write_frames

    def counting(path, layout, first, blocks):
        written.append(len(blocks["density"]))
        write(path, layout, first, blocks)

    monkeypatch.setattr(frames.parts, "write_frames", counting)
    for _ in range(3):
        result = run_for(5, "solve-pde", config, "run.h5")
    assert sum(written) == len(result["time"]) == 16
    assert len(part_files()) == 3


def test_raising_the_end_many_times_leaves_few_files(monkeypatch):
    monkeypatch.setattr(frames, "MAX_PARTS", 3)
    counts = []
    for number in range(1, 7):
        result = run_for(2, "solve-pde", one_frame_a_step(0.02 * number + 0.01), "run.h5")
        counts.append(len(result.parts))
    assert 1 < max(counts) <= 4
    assert np.allclose(result["density"].mean(axis=1), 0.5)


@pytest.mark.parametrize("closed_parts", [False, True])
@pytest.mark.slow
def test_more_checkpoints_than_descriptors(cli, closed_parts):
    config, later = one_frame_a_step(1), ("--set", "time.end=2", "--set", "time.save_every=0.02")
    cli("solve-pde", config, *later, "-o", "whole.h5")
    run_for(80, "solve-pde", config, "run.h5")
    if closed_parts:
        split_into_closed_parts("run.h5")

    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))

    code, errors = finish(start("solve-pde", config, *later, "-o", "run.h5", preexec_fn=limit))
    assert (code, "Resuming" in errors) == (0, True)
    resumed, whole = open_result("run.h5"), open_result("whole.h5")
    assert np.allclose(resumed["density"], whole["density"], rtol=0, atol=1e-12)
    assert not part_files()


def cut_short(part):
    part.write_bytes(part.read_bytes()[:3000])


def zero_a_frame(part):
    """As a copy that was taken while the run went on would have it."""
    with h5py.File(part, "r+") as file:
        file["density"][2] = 0


@pytest.mark.parametrize("damage", [cut_short, zero_a_frame])
def test_a_damaged_frame_is_an_error_and_nothing_is_deleted(cli, damage):
    config = one_frame_a_step()
    result = run_for(3, "solve-pde", config, "run.h5")
    damage(part_files()[0])
    for read in (lambda: result["density"], lambda: result.density(0.02)):
        with pytest.raises(InputError, match="damaged"):
            read()
    assert "damaged" in cli("solve-pde", config, "-o", "run.h5", expect=2).err
    assert open_result("run.h5").status == "interrupted"
    assert part_files()
    cli("solve-pde", config, "-o", "run.h5", "--force")
    assert not part_files()


def test_a_stored_fill_value_is_no_frame(cli):
    config = one_frame_a_step()
    run_for(2, "solve-pde", config, "run.h5")
    split_into_closed_parts("run.h5")
    with h5py.File(part_files()[2], "r+") as file:
        file["density"][0] = np.nan
    assert "frame 2 of density" in cli("solve-pde", config, "-o", "run.h5", expect=2).err


def test_a_run_without_its_frames_starts_afresh_and_says_why(cli):
    config = one_frame_a_step()
    run_for(1, "solve-pde", config, "run.h5")
    part_files()[0].unlink()
    assert "missing" in cli("info", "run.h5", expect=2).err
    said = cli("solve-pde", config, "-o", "run.h5").err
    assert "are missing" in said
    assert "run.1.h5" in said


def test_a_copy_of_a_checkpoint_goes_its_own_way(cli):
    config = one_frame_a_step()
    run_for(5, "solve-pde", config, "run.h5")
    shutil.copy("run.h5", "copy.h5")
    ahead = run_for(3, "solve-pde", config, "run.h5")["density"]
    times = "time.save_at=[0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.09]"
    for expect, more in ((75, ("--max-walltime", 0)), (0, ())):
        cli("solve-pde", config, "--set", times, "-o", "copy.h5", *more, expect=expect)
    assert np.array_equal(open_result("run.h5")["density"], ahead)


def test_resuming_while_this_process_has_the_checkpoint_open(cli):
    config = one_frame_a_step()
    cli("solve-pde", config, "-o", "whole.h5")
    run_for(2, "solve-pde", config, "run.h5")
    with h5py.File("run.h5") as file:
        held = file["density"]
        assert np.isfinite(held[()]).all()
        cli("solve-pde", config, "-o", "run.h5")
    assert_same_bits("run.h5", "whole.h5")


@pytest.mark.parametrize("count", [0, 2, 5])
def test_a_copy_of_the_first_frames_leaves_those_on_disk_alone(monkeypatch, count):
    monkeypatch.setattr(frames, "_BATCH_BYTES", 100)
    times, density = np.arange(7.0), np.arange(42.0).reshape(7, 6)
    first = frames.Frames(Path("run.h5"), {"density": ("x",)}, 7)
    first.append({"time": times[:3]}, {"density": density[:3]})
    first.flush()
    first.append({"time": times[3:]}, {"density": density[3:]})
    second = first.copied(count)
    second.append({"time": -times[count:]}, {"density": -density[count:]})
    second.flush()
    signs = np.where(times < count, 1, -1)
    assert np.array_equal(second.series["time"], signs * times)
    assert np.array_equal(second.arrays()["density"], signs[:, None] * density)
    assert np.array_equal(first.arrays()["density"], density)
