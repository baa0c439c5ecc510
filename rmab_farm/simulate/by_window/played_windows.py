"""Windows played in order, so that each begins with the jobs that the last one left."""

import math
from collections.abc import Callable
from functools import reduce
from itertools import product

import numpy as np
from numpy.random import SeedSequence

from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.simulate import poisson
from rmab_farm.simulate.by_window.window_totals import WindowTotals, stacked
from rmab_farm.simulate.kernels.engine import Tally, Tick
from rmab_farm.simulate.kernels.response_times import (
    Histogram,
    Row,
    empty_histogram,
    take,
    take_percentiles,
)
from rmab_farm.simulate.kernels.response_times import add_rows as pour
from rmab_farm.simulate.poisson import PoissonEngine, Setting

MOST_REPLAYS = 3  # of a profile that is still filling the farm


def longest_stay(farm: Farm) -> float:
    """The mean stay of the heaviest job on the slowest server, when that is at its worst."""
    levels = farm.levels
    held = levels.occupancy / np.where(levels.occupancy, levels.rate, 1)
    return float((np.maximum.reduceat(held, levels.start[:-1])[farm.edges.group] * farm.work).max())


def play_through(
    histogram: Histogram, advance: Callable[[int], Tally], servers_on: Ints, turns: int = 1
) -> WindowTotals:
    """The totals of all the turns, with `advance` taking each window in order."""
    tallies: list[list[Tally]] = [[] for _ in servers_on]
    earlier: list[list[Row]] = [[] for _ in servers_on]
    overall, tails = empty_histogram(len(histogram.spans)), []
    for turn, t in product(range(turns), range(len(servers_on))):
        tallies[t].append(advance(t))
        if turn < turns - 1:
            earlier[t] += take(histogram)
        else:
            pour(earlier[t], histogram)
            tails.append(take_percentiles(histogram, into=overall))
    tally = stacked([reduce(Tally.join, each) for each in tallies])
    return WindowTotals(
        tally, tally.arrivals, servers_on, np.array(tails), take_percentiles(overall)
    )


def round_and_round(
    setting: Setting,
    rates: Floats,
    servers_on: Ints,
    lengths: Floats,
    turns: int,
    seed: SeedSequence,
    tick: Tick,
) -> WindowTotals:
    """The totals of `turns` of a profile, after enough of it to fill the farm."""
    engine, windows = PoissonEngine(setting, rates[0], servers_on[0], seed), len(lengths)

    def advance(t: int) -> Tally:
        engine.switch(servers_on[t])
        engine.set_rates(rates[t])
        engine.advance_to(engine.now + lengths[t], tick)
        return engine.tally_at(engine.now)

    filling = max(poisson.MIN_STAYS, setting.workload.tail) * longest_stay(setting.farm)
    whole_turns = min(math.ceil(filling / lengths.sum()), math.ceil(100_000 / windows))
    lead_in = np.tile(np.arange(windows), whole_turns)
    time_left = np.cumsum(lengths[lead_in][::-1])[::-1]
    for t in lead_in[time_left - lengths[lead_in] < filling]:
        advance(t)
    take(engine.histogram)
    for _ in range(1 + MOST_REPLAYS):
        held = engine.jobs_held
        played = play_through(engine.histogram, advance, servers_on, turns)
        if not poisson.still_filling(held, engine.jobs_held, played.arrivals.sum()):
            return played
    return played._replace(settled=False)
