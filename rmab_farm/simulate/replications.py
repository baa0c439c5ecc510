"""Replications side by side on threads."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from rmab_farm._base import progress
from rmab_farm.errors import whole
from rmab_farm.simulate.kernels.engine import Tick

Job = TypeVar("Job")
Result = TypeVar("Result")


def worker_count(workers: int | None) -> int:
    """`workers`, or the number of cores that this process may use."""
    if workers is not None:
        return whole("workers", workers)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _AbandonedError(Exception):
    """Ends a thread whose result is no longer wanted."""


def in_threads(
    work: Callable[[Job, Tick], Result], jobs: Sequence[Job], arrivals: float, workers: int
) -> list[Result]:
    """Each job's result, in order. On Ctrl-C or an error, all stop at their next block."""
    stop = threading.Event()
    with progress.task("simulating", arrivals) as advance:
        if workers == 1 or len(jobs) == 1:
            return [work(job, advance) for job in jobs]

        def tick(done: float) -> None:
            if stop.is_set():
                raise _AbandonedError
            advance(done)

        threads = ThreadPoolExecutor(workers)
        try:
            futures = [threads.submit(work, job, tick) for job in jobs]
            results = []
            for future in futures:
                while not wait([future], timeout=0.2).done:  # Windows sees Ctrl-C only in between
                    pass
                results.append(future.result())
            return results
        finally:
            stop.set()
            threads.shutdown(cancel_futures=True)
