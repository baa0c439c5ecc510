"""Poisson arrivals whose rates change by window.

Where windows are long beside a job's response time, each is a steady state, sampled on its own.
Otherwise they are played in order, so that each begins with the jobs that the last one left.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence

from rmab_farm._base.seeds import branch
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.simulate import controls, poisson
from rmab_farm.simulate.by_window.window_totals import WindowTotals, play_in_order, stacked
from rmab_farm.simulate.kernels.engine import Tally, Tick
from rmab_farm.simulate.kernels.response_times import (
    Histogram,
    Row,
    add_rows,
    empty_histogram,
    take,
    take_percentiles,
)
from rmab_farm.simulate.poisson import PoissonEngine, Setting, SteadyEngine
from rmab_farm.simulate.replications import in_threads
from rmab_farm.simulate.sizes import Workload

LONGEST_WARM_UP = 100_000_000  # arrivals
MOST_WARM_UP_WINDOWS = 100_000
MOST_REPLAYS = 3  # of a profile that is still filling the farm
BATCHES = 16  # of windows, for the threads; a fixed number, so that workers change no result


class Sample(NamedTuple):
    """Of one steady window."""

    tally: Tally
    settled: bool
    percentiles: Floats


def longest_stay(farm: Farm) -> float:
    """The mean response time of the heaviest job on the slowest server, at its worst occupancy."""
    levels = farm.levels
    by_level = levels.occupancy / np.where(levels.occupancy, levels.rate, 1)
    by_group = np.maximum.reduceat(by_level, levels.start[:-1])
    return float((by_group[farm.edges.group] * farm.work).max())


def sample_each(
    setting: Setting,
    rates: Floats,
    servers_on: Ints,
    lengths: Floats,
    arrivals: int,
    seed: SeedSequence,
    workers: int,
) -> WindowTotals:
    """Each window on its own. `lengths` only weigh them in the overall percentiles."""
    job_types = len(setting.farm.jobs)

    def sample_batch(batch: Ints, tick: Tick) -> tuple[list[Sample], list[Row]]:
        histogram = empty_histogram(job_types)
        of_batch = empty_histogram(job_types)
        samples = []
        for t in batch.tolist():
            engine = setting.start(branch(seed, t), rates[t], servers_on[t], histogram)
            tally, settled = _sample_one(engine, setting.workload, arrivals, histogram, tick)
            percentiles = take_percentiles(histogram, of_batch, weight=lengths[t] / tally.time)
            samples.append(Sample(tally, settled, percentiles))
        return samples, take(of_batch)

    batches = np.array_split(np.arange(len(rates)), min(len(rates), BATCHES))
    in_all = arrivals * int(rates.any(axis=1).sum())
    samples = []
    overall = empty_histogram(job_types)
    for of_batch, response_times in in_threads(sample_batch, batches, in_all, workers):
        samples += of_batch
        add_rows(response_times, overall)
    tally = stacked([each.tally for each in samples])
    return WindowTotals(
        tally=tally,
        measured=tally.arrivals,
        servers_on=servers_on,
        percentiles=np.array([each.percentiles for each in samples]),
        response_times=take(overall),
        settled=all(each.settled for each in samples),
    )


def _sample_one(
    engine: SteadyEngine, workload: Workload, arrivals: int, histogram: Histogram, tick: Tick
) -> tuple[Tally, bool]:
    """The tally of at least this many arrivals, and whether the farm had settled before them."""
    if not engine.arrival_rate:
        none = np.zeros_like(engine.rates)
        return engine.tally(1.0)._replace(finished=none, response=none), True

    def uncounted(_: float) -> None:
        tick(0)

    # Warm up. That stops as soon as it foresees that it cannot end in time.
    needed = poisson.warm_up(engine, workload, LONGEST_WARM_UP, uncounted)
    cut_short = needed == LONGEST_WARM_UP
    if cut_short:
        engine.advance(LONGEST_WARM_UP, uncounted)

    # Measure, and again at twice the length while the farm is still filling.
    shown = tick
    while True:
        take(histogram)
        held = engine.jobs_held
        tally = controls.measure(engine, arrivals, shown)
        filling = poisson.still_filling(held, engine.jobs_held, arrivals)
        if not filling or 4 * arrivals > LONGEST_WARM_UP:
            return tally, not (filling or cut_short)
        arrivals *= 2
        shown = uncounted


def play_cycles(
    setting: Setting,
    rates: Floats,
    servers_on: Ints,
    lengths: Floats,
    cycles: int,
    seed: SeedSequence,
    tick: Tick,
) -> WindowTotals:
    """The totals of so many `cycles` of a profile, after enough of it to fill the farm."""
    engine = setting._replace(percentiles=True).start(seed, rates[0], servers_on[0])
    assert isinstance(engine, PoissonEngine)

    def advance(t: int) -> Tally:
        engine.switch(servers_on[t])
        engine.set_rates(rates[t])
        engine.advance_to(engine.now + lengths[t], tick)
        return engine.tally_at(engine.now)

    # Warm up on the windows that lead to the profile's start.
    filling = max(poisson.MIN_STAYS, setting.workload.tail) * longest_stay(setting.farm)
    whole_cycles = math.ceil(min(filling / lengths.sum(), MOST_WARM_UP_WINDOWS / len(lengths)))
    earlier = np.tile(np.arange(len(lengths)), whole_cycles)
    time_after = np.cumsum(lengths[earlier][::-1])[::-1] - lengths[earlier]
    for t in earlier[time_after < filling]:
        advance(t)
    take(engine.histogram)

    # Measure, and again while the farm is still filling.
    for _ in range(1 + MOST_REPLAYS):
        held = engine.jobs_held
        played = play_in_order(engine.histogram, advance, servers_on, cycles)
        if not poisson.still_filling(held, engine.jobs_held, played.arrivals.sum()):
            return played
    return played._replace(settled=False)
