"""Run independent jobs on several cores, in forked processes that inherit their large input."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from stream_app.errors import UserError

T = TypeVar("T")

# Each process ends up with its own copy of much of the input.
_MAX_PROCESSES = 4
_REPORT_SECONDS = 0.25

# Set only in the forked processes.
_inherited_jobs: list[Callable[[], Any]] = []


def usable_processes() -> int:
    """Return how many processes are worth starting. Only on Linux is forking safe with NumPy."""
    return min(len(os.sched_getaffinity(0)), _MAX_PROCESSES) if sys.platform == "linux" else 1


def run_all(
    jobs: Sequence[Callable[[], T]], processes: int, report_done: Callable[[int], object]
) -> list[T]:
    """Return the jobs' results in order. `report_done` is told from time to time how many ended.

    Only the results are pickled. Raises UserError if a process is killed.
    """
    pool = _pool_for(jobs, processes) if processes > 1 else None
    if pool is None:
        results = []
        for job in jobs:
            results.append(job())
            report_done(len(results))
        return results
    # A collection in a forked process would otherwise touch, and so copy, every inherited object.
    gc.freeze()
    try:
        futures = [pool.submit(_run, number) for number in range(len(jobs))]
        while running := wait(futures, _REPORT_SECONDS).not_done:
            report_done(len(jobs) - len(running))
        return [future.result() for future in futures]
    except BrokenProcessPool:
        raise UserError(
            "a process of the comparison was killed, perhaps for lack of memory: "
            "try a lower --max-requests"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)
        gc.unfreeze()


def _pool_for(jobs: Sequence[Callable[[], Any]], processes: int) -> ProcessPoolExecutor | None:
    """Return a pool, or None on a system without the semaphores that one needs."""
    try:
        return ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _start, (jobs,))
    except (OSError, NotImplementedError):
        return None


def _start(jobs: Sequence[Callable[[], Any]]) -> None:
    """Prepare a forked process: it ends quietly at Ctrl-C, and does not outlive its parent."""
    _inherited_jobs[:] = jobs
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(number: int) -> Any:
    return _inherited_jobs[number]()
