"""What the two kernels share in Python: a pool of servers, and the tally of a stretch of time."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from rmab_farm._base.jit import kernel
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.simulate.kernels.choices import Layout, with_floors
from rmab_farm.simulate.kernels.primitives import Records, records
from rmab_farm.simulate.kernels.server_state import Pool, empty_pool, switch_servers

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
        heaviest = np.zeros(len(farm.groups))  # the most work that a job brings to each group
        np.maximum.at(heaviest, farm.edges.group, farm.work)
        off_powers = [float(group.off_power) for group in farm.groups]
        self.group_facts = records(servers=farm.servers, heaviest=heaviest, off_power=off_powers)
        self.level_facts = records(rate=farm.levels.rate, power=farm.levels.power)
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
        parts: list[Any] = [copy.copy(part) for part in self.pool]
        twin.pool = Pool(*parts)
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
        pool = self.pool
        by_job = np.full((3, len(pool.jobs)), np.nan)
        by_group = np.zeros((5, len(pool.groups)))
        offered, admitted = _collect_jobs(pool.jobs, by_job)
        facts = self.group_facts, self.level_facts
        deepest_stay = _collect_groups(
            pool.groups, pool.levels, *facts, float(elapsed), unit, by_group
        )
        arrivals, blocked, unknown = by_job
        work, energy, busy_time, job_time, held = by_group

        # The jobs that were let in and are not held have left.
        growth = held - self.held_by_group
        events = offered + int(admitted - growth.sum())
        self.held_by_group = held
        self.offered += offered
        self.events += events
        return Tally(
            time=elapsed * unit,
            events=events,
            deepest_stay=deepest_stay,
            arrivals=arrivals,
            blocked=blocked,
            finished=unknown,
            response=unknown,
            completed=work,
            work=work,
            mean_work=work,
            energy=energy,
            busy_time=busy_time,
            job_time=job_time,
            growth=growth,
        )


@kernel
def _collect_jobs(jobs: Records, found: Floats) -> tuple[int, float]:
    """Move each type's arrivals and losses to `found`. Return the jobs offered and let in."""
    offered = 0
    admitted = 0.0
    for j in range(len(jobs)):
        job = jobs[j]
        found[0, j] = job.arrivals
        found[1, j] = job.blocked
        offered += job.arrivals
        admitted += job.arrivals - job.blocked
        job.arrivals = 0
        job.blocked = 0
    return offered, admitted


@kernel
def _collect_groups(
    groups: Records,
    levels: Records,
    group_facts: Records,
    level_facts: Records,
    elapsed: float,
    unit: float,
    found: Floats,
) -> float:
    """Add up each group's work, energy, busy time, job time and jobs held in the rows of `found`.

    Return the deepest stay. The stamps start again from zero, and so must the clock of `move`.
    """
    deepest_stay = 0.0
    for k in range(len(groups)):
        group = groups[k]
        asleep = max(group.asleep * elapsed - group.stamp, 0.0)
        group.stamp = 0
        found[1, k] = asleep * unit * group_facts[k].off_power

        # The server-time spent with n jobs is that with at least n, less that with more.
        at_least = group_facts[k].servers * elapsed - asleep
        for n in range(group.buffer + 1):
            level = levels[group.level + n]
            facts = level_facts[group.level + n]
            above = max(level.above * elapsed - level.stamp, 0.0)
            level.stamp = 0
            spent = max(at_least - above, 0.0) * unit
            found[0, k] += spent * facts.rate
            found[1, k] += spent * facts.power
            if n == 0:
                found[2, k] = above * unit
            elif at_least > 0:
                deepest_stay = max(deepest_stay, n * group_facts[k].heaviest / facts.rate)
            found[3, k] += above * unit
            found[4, k] += level.above
            at_least = above
    return deepest_stay
