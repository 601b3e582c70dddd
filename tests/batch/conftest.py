import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

FOLDER = Path("results/small/sweep")
RUNNING = "RUNNING N/A None"


class MockSlurm:
    """The state of the commands in mocks/. A job runs only when a test runs it."""

    def __init__(self, state):
        self.state = state
        state.mkdir()
        self.set(number=0, queue="", requeued="", own_job=RUNNING, largest_array=1000)
        self.set(config="MaxArraySize = 1001")

    def cluster(self, name):
        """Adds a further cluster, which the commands reach only by its name."""
        return MockSlurm(self.state / name)

    def set(self, **files):
        for name, text in files.items():
            (self.state / name.replace("_", "-")).write_text(str(text))

    @property
    def queue(self):
        return dict(map(str.split, (self.state / "queue").read_text().splitlines()))

    @property
    def requeued(self):
        return (self.state / "requeued").read_text().split()

    def environment(self, number):
        entries = (self.state / f"{number}.env").read_text().split("\0")
        return dict(entry.split("=", 1) for entry in entries if entry)

    def log(self, job):
        return FOLDER / "slurm" / f"{job}_0_log.out"

    def end(self, job, state=None):
        """Without a `state`, it is so long ago that Slurm has forgotten the job."""
        jobs = self.queue | {job: state}
        self.set(queue="".join(f"{job} {state}\n" for job, state in jobs.items() if state))

    def run(self, job, stop_with=None):
        """One attempt, which is sent the signal as soon as it works on a point."""
        number, _, index = job.partition("_")
        requeues = self.requeued.count(job)
        own = {"SLURM_JOB_ID": number, "SLURM_RESTART_COUNT": str(requeues)}
        if index:
            own |= {"SLURM_ARRAY_JOB_ID": number, "SLURM_ARRAY_TASK_ID": index}
        with self.log(job).open("a") as log:
            script = subprocess.Popen(
                ["bash", self.state / f"{number}.sh"],
                env=self.environment(number) | own,
                stdout=log,
                stderr=log,
            )
        if stop_with:
            while not any(FOLDER.glob("*/.*.h5.claim")):
                assert script.poll() is None, self.log(job).read_text()
                time.sleep(0.002)
            os.kill(int((self.state / "task").read_text()), stop_with)
        script.wait(timeout=120)
        if stop_with != signal.SIGKILL:
            assert script.returncode == 0, self.log(job).read_text()
        if self.requeued.count(job) == requeues:
            self.end(job)


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    monkeypatch.setenv("MOCK_SLURM", str(tmp_path / "mock"))
    return MockSlurm(tmp_path / "mock")
