"""What the two kernels share in Python: a pool of servers, and the tally of a stretch of time."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.simulate.kernels.choices import Layout, with_floors
from rmab_farm.simulate.kernels.server_state import collect, empty_pool, switch_servers

# Told of the arrivals done after every block. It raises to stop the run.
Tick = Callable[[float], None]


class Tally(NamedTuple):
    """Totals over a stretch of time."""

    time: float
    events: int
    deepest_stay: float  # the longest w·n/μ(n) that any server reached
    # By job type. The last two are NaN on the Markov kernel.
    arrivals: Floats
    blocked: Floats
    finished: Floats
    response: Floats  # summed over those finished
    # By group.
    completed: Floats
    work: Floats
    mean_work: Floats  # what the completed jobs would have been, each at its mean size
    energy: Floats
    busy_time: Floats
    job_time: Floats
    growth: Floats  # the jobs held at the end, less those at the start

    def join(self, later: Tally) -> Tally:
        """The tally of both stretches."""
        total = Tally._make(one + other for one, other in zip(self, later, strict=True))  # type: ignore[operator]
        return total._replace(deepest_stay=max(self.deepest_stay, later.deepest_stay))


class Engine:
    """A farm in motion. It starts empty, with the first `servers_on` of each group on."""

    def __init__(self, farm: Farm, layout: Layout, servers_on: Ints) -> None:
        self.farm = farm
        self.layout = layout
        self.pool = empty_pool(farm, layout, servers_on)
        self.held_by_group = np.zeros(len(farm.groups))
        self.offered = 0  # the arrivals in all tallies so far
        self.events = 0  # likewise
        self.off_powers = np.array([group.off_power for group in farm.groups])
        self.heaviest = np.zeros(len(farm.groups))  # the most work that a job brings to each group
        np.maximum.at(self.heaviest, farm.edges.group, farm.work)
        # Ctrl-C is seen between blocks, so a block shrinks where one event can take long.
        longest = int(np.bincount(farm.edges.job, farm.buffers[farm.edges.group]).max())
        self.block = min(2**16, max(1, 2**26 // longest))

    @property
    def jobs_held(self) -> int:
        """The jobs in the farm at the last tally."""
        return int(self.held_by_group.sum())

    @property
    def servers_on(self) -> Ints:
        return self.pool.groups["on"].astype(np.int64)

    def copy(self) -> Self:
        """The same jobs on the same servers, with the counts of arrivals and events at zero."""
        twin = copy.copy(self)
        twin.pool = copy.deepcopy(self.pool)
        twin.offered = twin.events = 0
        return twin

    def switch(self, servers_on: Ints) -> None:
        """Leave on just the first `servers_on` of each group. Call it only after a tally."""
        if (servers_on != self.pool.groups["on"]).any():
            switch_servers(self.pool, np.array(servers_on, dtype=np.int64))
            choices, floors = with_floors(self.farm, self.layout, servers_on)
            self.pool = self.pool._replace(choices=choices, floors=floors)

    def tally(self, elapsed: float, unit: float = 1.0) -> Tally:
        """The totals since the last tally, which was `elapsed` times `unit` ago.

        `completed` is the work done, which counts jobs of mean size 1 with the least noise.
        """
        farm = self.farm
        levels = farm.levels
        arrivals, blocked, above, asleep = collect(self.pool, elapsed)

        # The server-time spent at each level is that at or above it, less that above it.
        first = levels.start[:-1]
        at_least = np.append(0.0, above[:-1])
        at_least[first] = farm.servers * float(elapsed) - asleep
        spent = np.maximum(at_least - above, 0) * unit
        work = np.add.reduceat(spent * levels.rate, first)

        # The jobs that were let in and are not held have left.
        held = np.add.reduceat(self.pool.levels["above"], first, dtype=float)
        growth = held - self.held_by_group
        offered = int(arrivals.sum())
        departures = int(offered - blocked.sum() - growth.sum())
        self.held_by_group = held
        self.offered += offered
        self.events += offered + departures

        reached = (at_least > 0) & (levels.occupancy > 0)
        stays = (levels.occupancy * self.heaviest[levels.group])[reached] / levels.rate[reached]
        unknown = np.full_like(arrivals, np.nan)
        return Tally(
            time=elapsed * unit,
            events=offered + departures,
            deepest_stay=stays.max(initial=0),
            arrivals=arrivals,
            blocked=blocked,
            finished=unknown,
            response=unknown,
            completed=work,
            work=work,
            mean_work=work,
            energy=np.add.reduceat(spent * levels.power, first) + asleep * unit * self.off_powers,
            busy_time=above[first] * unit,
            job_time=np.add.reduceat(above, first) * unit,
            growth=growth,
        )
