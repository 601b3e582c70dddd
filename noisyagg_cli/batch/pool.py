"""Runs points in local processes, with no more threads in all than there are cores."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from noisyagg_cli.batch.plan import Task
from noisyagg_cli.batch.points import Standing, record_failure, run_point
from noisyagg_cli.experiments.control import STOP_SIGNALS, Control
from noisyagg_cli.threads import use_threads

_worker_control = Control()


def run_locally(
    tasks: list[Task], jobs: int, threads: int, control: Control
) -> dict[str, Standing]:
    """How each point that was reached is left, by its name."""
    # A fork would inherit locks and threads, so workers are spawned.
    context = multiprocessing.get_context("spawn")
    stop = context.RawValue("b", 0)
    setup = (stop, threads, control.force, control.checkpoint_every)

    def new_worker() -> ProcessPoolExecutor:
        # One executor to a worker, so that a worker killed for its memory fails its own point only.
        return ProcessPoolExecutor(1, context, _start_worker, setup)

    waiting, idle = deque(tasks), [new_worker() for _ in range(min(jobs, len(tasks)))]
    busy: dict[Future[Standing], tuple[ProcessPoolExecutor, Task]] = {}
    standings = {}
    try:
        while busy or (waiting and not stop.value):
            while idle and waiting and not stop.value:
                worker, task = idle.pop(), waiting.popleft()
                busy[_submit(worker, task)] = (worker, task)
            for future in wait(busy, 0.1, FIRST_COMPLETED).done:
                worker, task = busy.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    worker.shutdown()
                    worker = new_worker()
                    if not control.should_stop():
                        reason = "Its process was killed, perhaps for lack of memory."
                        standings[task.name] = record_failure(task, reason)
                else:
                    standings[task.name] = future.result()
                idle.append(worker)
            control.reporter.progress("sweep", 1 - (len(waiting) + len(busy)) / len(tasks))
            if control.should_stop():
                stop.value = 1
    finally:
        stop.value = 1
        for worker in [*idle, *(worker for worker, _ in busy.values())]:
            worker.shutdown(wait=False)
    return standings


def _submit(worker: ProcessPoolExecutor, task: Task) -> Future[Standing]:
    """This may start the process, which inherits blocked signals until it can handle them."""
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        return worker.submit(_work, task)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _start_worker(stop: Any, threads: int, force: bool, checkpoint_every: float) -> None:
    global _worker_control

    def ask_to_stop(*_: object) -> None:
        stop.value = 1

    def die_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    for number in STOP_SIGNALS:
        signal.signal(number, ask_to_stop)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    threading.Thread(target=die_with_parent, daemon=True).start()
    use_threads(threads)
    _worker_control = Control(force, checkpoint_every, lambda: bool(stop.value))


def _work(task: Task) -> Standing:
    return run_point(task, _worker_control)
