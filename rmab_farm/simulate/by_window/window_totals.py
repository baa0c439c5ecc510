"""What is measured in each window, and how a sample stands for the whole window."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.simulate.kernels.engine import Tally
from rmab_farm.simulate.kernels.response_times import (
    Histogram,
    Row,
    add_rows,
    empty_histogram,
    take,
    take_percentiles,
)


class WindowTotals(NamedTuple):
    """Every array has a row for each window, and `tally` is a `Tally` of such arrays."""

    tally: Tally
    measured: Floats  # the arrivals simulated, by job type
    servers_on: Ints  # at the window's start
    percentiles: Floats  # as `take_percentiles` gives them; NaN on the Markov kernel
    response_times: list[Row]  # of all windows together, each weighted by its length
    settled: bool = True  # False if the farm was still filling when its warm-up gave up

    @property
    def overall(self) -> Floats:
        """The percentiles of all windows together."""
        histogram = empty_histogram(self.measured.shape[1])
        add_rows(self.response_times, histogram)
        return take_percentiles(histogram)

    @property
    def time(self) -> Floats:
        return np.asarray(self.tally.time)

    @property
    def energy(self) -> Floats:
        return np.asarray(self.tally.energy.sum(axis=1))

    @property
    def arrivals(self) -> Floats:
        return self.tally.arrivals

    @property
    def blocked(self) -> Floats:
        return self.tally.blocked

    @property
    def busy_time(self) -> Floats:
        return self.tally.busy_time

    @property
    def p99(self) -> Floats:
        return self.percentiles[:, :-1, -1]


def stacked(tallies: Sequence[Tally]) -> Tally:
    return Tally._make(map(np.array, zip(*tallies, strict=True)))


def play_in_order(
    histogram: Histogram, advance: Callable[[int], Tally], servers_on: Ints, cycles: int = 1
) -> WindowTotals:
    """The totals of all the cycles, in each of which `advance` takes every window."""
    windows = range(len(servers_on))
    tallies: list[list[Tally]] = [[] for _ in windows]
    earlier_times: list[list[Row]] = [[] for _ in windows]
    for _, t in product(range(cycles - 1), windows):
        tallies[t].append(advance(t))
        earlier_times[t] += take(histogram)

    # In the last cycle, each window's percentiles are taken over all of its cycles.
    overall = empty_histogram(len(histogram.spans))
    percentiles = []
    for t in windows:
        tallies[t].append(advance(t))
        add_rows(earlier_times[t], histogram)
        percentiles.append(take_percentiles(histogram, into=overall))
    tally = stacked([reduce(Tally.join, each) for each in tallies])
    return WindowTotals(tally, tally.arrivals, servers_on, np.array(percentiles), take(overall))


def expected_tally(
    farm: Farm, sample: Tally, servers_on: Ints, lengths: Floats, offered: Floats, each_alone: bool
) -> Tally:
    """A sample stretched to the windows' lengths, and to just the jobs that they offer."""
    stretch = (lengths / sample.time)[:, None]

    # A type too rare to be in the sample is known to be lost only where it has no server.
    first_edges = farm.edges.job.searchsorted(np.arange(len(farm.jobs)))
    open_servers = np.add.reduceat(servers_on[:, farm.edges.group], first_edges, axis=1)
    blocking = np.where(open_servers == 0, 1.0, 0.0)
    np.divide(sample.blocked, sample.arrivals, out=blocking, where=sample.arrivals > 0)
    blocked = offered * blocking

    # A sample that drew 1% too many jobs also spent 1% too much on them.
    axis = 1 if each_alone else None
    carried = (offered - blocked).sum(axis, keepdims=True)
    completed = (stretch * sample.completed).sum(axis, keepdims=True)
    per_job = stretch * np.divide(carried, completed, np.ones_like(carried), where=completed > 0)

    # Only the energy above that of the empty farm grows with the jobs.
    off_powers = np.array([group.off_power for group in farm.groups])
    empty_power = servers_on * farm.idle_powers + (farm.servers - servers_on) * off_powers
    above_empty = sample.energy - empty_power * np.asarray(sample.time)[:, None]
    by_job = "finished", "response", "completed", "work", "mean_work", "job_time"
    return sample._replace(
        time=lengths,  # type: ignore[arg-type]
        arrivals=offered,
        blocked=blocked,
        energy=empty_power * lengths[:, None] + per_job * above_empty,
        busy_time=stretch * sample.busy_time,
        **{name: per_job * getattr(sample, name) for name in by_job},
    )
