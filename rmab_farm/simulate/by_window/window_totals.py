"""What is measured in each window, and how a sample stands for the whole window."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.simulate.kernels.engine import Tally
from rmab_farm.simulate.kernels.primitives import starts


class WindowTotals(NamedTuple):
    """Every array has a row for each window, and `tally` is a `Tally` of such arrays."""

    tally: Tally
    measured: Floats  # the arrivals simulated, by job type
    servers_on: Ints  # at the window's start
    percentiles: Floats  # as `take_percentiles` gives them; NaN on the Markov kernel
    overall: Floats  # likewise, of all windows together
    settled: bool = True  # False if the farm was still filling when its warm-up gave up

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


def expected_tally(
    farm: Farm, sample: Tally, servers_on: Ints, lengths: Floats, offered: Floats, each_alone: bool
) -> Tally:
    """A sample stretched to the windows' lengths, and to just the jobs that they offer."""
    stretch = (lengths / sample.time)[:, None]
    # A type too rare to be in the sample is known to be lost only where it has no server.
    stranded = (
        np.add.reduceat(servers_on[:, farm.edges.group], starts(np.bincount(farm.edges.job)), 1)
        == 0
    )
    blocked = offered * np.divide(
        sample.blocked, sample.arrivals, 1.0 * stranded, where=sample.arrivals > 0
    )
    # A sample that drew 1% too many jobs also spent 1% too much on them.
    axis = 1 if each_alone else None
    carried = (offered - blocked).sum(axis, keepdims=True)
    completed = (stretch * sample.completed).sum(axis, keepdims=True)
    per_job = stretch * np.divide(carried, completed, np.ones_like(carried), where=completed > 0)
    off_powers = np.array([group.off_power for group in farm.groups])
    empty = servers_on * farm.idle_powers + (farm.servers - servers_on) * off_powers
    above_empty = sample.energy - empty * np.asarray(sample.time)[:, None]
    by_job = "finished", "response", "completed", "work", "mean_work", "job_time"
    return sample._replace(
        time=lengths,  # type: ignore[arg-type]
        arrivals=offered,
        blocked=blocked,
        energy=empty * lengths[:, None] + per_job * above_empty,
        busy_time=stretch * sample.busy_time,
        **{name: per_job * getattr(sample, name) for name in by_job},
    )
