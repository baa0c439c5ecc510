"""Runs side by side on threads, and a quick trial of many policies on the same jobs."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from rmab_farm._base import progress
from rmab_farm._base.seeds import branch
from rmab_farm.errors import whole
from rmab_farm.farm.model import Farm, Floats
from rmab_farm.policy.ranks import Policy
from rmab_farm.simulate import controls, poisson
from rmab_farm.simulate.kernels.choices import lay_out
from rmab_farm.simulate.kernels.engine import Tally, Tick
from rmab_farm.simulate.kernels.response_times import take
from rmab_farm.simulate.percentiles import pooled
from rmab_farm.simulate.poisson import Setting, SteadyEngine
from rmab_farm.simulate.sizes import workload
from rmab_farm.simulate.summary import totals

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


def catch_up(engines: Sequence[SteadyEngine], arrivals: int, workers: int) -> None:
    """Run each engine on until it has been offered this many arrivals in all."""
    behind = [engine for engine in engines if engine.offered < arrivals]

    def advance(engine: SteadyEngine, tick: Tick) -> None:
        engine.advance(arrivals - engine.offered, tick)

    if behind:
        in_threads(advance, behind, sum(arrivals - each.offered for each in behind), workers)


class Screening(NamedTuple):
    """One run of each policy. Arrays are by policy, and from `arrivals` on then by job type.

    The percentiles are NaN on the Markov kernel. Their interval takes the jobs as independent.
    """

    efficiency: Floats
    throughput: Floats
    warm_up: int
    arrivals: Floats
    blocked: Floats
    p99: Floats
    p99_low: Floats
    p99_high: Floats
    response_time: Floats  # of all jobs


def screen(
    farm: Farm,
    policies: Sequence[Policy],
    arrivals: int,
    seed: np.random.SeedSequence,
    workers: int,
    *,
    percentiles: bool = False,
    warm_up: int | None = None,
) -> Screening:
    """Try each policy once on the same random numbers. The first finds a missing `warm_up`."""
    work = workload(farm, "exponential")
    settings = [Setting(farm, lay_out(farm, each), work, "ps", percentiles) for each in policies]
    pilots: list[SteadyEngine | None] = [None] * len(settings)
    if warm_up is None:
        pilots[0] = pilot = settings[0].start(branch(seed, 0))
        warm_up = poisson.warm_up(pilot, work, poisson.WARM_UP_BUDGET)
    length = max(arrivals, warm_up)
    jobs = list(zip(settings, pilots, strict=True))
    trial = partial(_trial, warm_up, length, seed)
    done = in_threads(trial, jobs, len(jobs) * (warm_up + length), workers)
    tallies = [tally for tally, _ in done]
    sums = totals(tallies)
    p99, p99_low, p99_high = np.moveaxis(np.array([tail for _, tail in done]), -1, 0)
    return Screening(
        efficiency=sums["completed"] / sums["energy"],
        throughput=sums["completed"] / sums["time"],
        warm_up=warm_up,
        arrivals=np.array([tally.arrivals for tally in tallies]),
        blocked=np.array([tally.blocked for tally in tallies]),
        p99=p99,
        p99_low=p99_low,
        p99_high=p99_high,
        response_time=sums["job_time"] / sums["completed"],
    )


def _trial(
    warm_up: int,
    length: int,
    seed: np.random.SeedSequence,
    job: tuple[Setting, SteadyEngine | None],
    tick: Tick,
) -> tuple[Tally, Floats]:
    """The tally of one policy, and each job type's 99th percentile with its interval."""
    setting, engine = job
    engine = engine or setting.start(branch(seed, 0))
    if engine.offered < warm_up:
        engine.advance(warm_up - engine.offered, tick)
    # A fork gives all policies the same jobs from here on, wherever their warm-ups ended.
    engine = engine.fork(branch(seed, 1))
    tally = controls.measure(engine, length, tick)
    job_types = len(setting.farm.jobs)
    if not engine.histogram:
        return tally, np.full((job_types, 3), np.nan)
    found = pooled([take(engine.histogram)], job_types, engine.histogram.dropped_bits)
    return tally, found.intervals[:-1, -1]
