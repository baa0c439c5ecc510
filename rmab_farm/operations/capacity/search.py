"""With hindsight: the policy and the fewest servers that meet the limits in every step of a load.

A job type with a load of a cores is given capacity for (√a + b)² of them, which is the square-root
rule for staffing a queue. Its safety factor b starts at 0 in each window, and climbs a ladder for
as long as a simulation finds the window unsafe.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rmab_farm.farm.model import Farm, Floats, Ints, connected_parts
from rmab_farm.operations.capacity.load import Load, containing
from rmab_farm.operations.capacity.measurement import (
    MOST_STEPS,
    QUICK,
    Bools,
    Simulator,
    over_limits,
    p99_error,
    representatives,
)
from rmab_farm.operations.capacity.scenarios import Option, preferred, ranking, tariff
from rmab_farm.operations.provisioning import carried, whole_servers, without_slivers
from rmab_farm.policy.ranks import Policy

# Fine steps at first, where one server may decide, and then ever coarser.
SAFETY_FACTORS = np.concatenate(
    [[0, 0.05, 0.1, 0.15], np.geomspace(0.2, 8, 21), [12, 25, 100, 1e4]]
)
SAFE_SHARE = 0.5  # of the limit on blocking, which a trial must stay under
_PLAYED_STRESS = 0.03
_REPAIRS = 3
_EXCERPT_STEPS, _EXCERPT_JOBS = 6, 200_000
_TOO_SLOW = (1, 0.7)  # an idle server's p99 over the limit, past which a group may be better gone
_TRIAL, _COMPARISON, _REPORT = range(3)  # each has its own random numbers


class Candidate(NamedTuple):
    policy: Policy
    groups: Bools  # those that may be on


@dataclass(frozen=True, eq=False)
class Search:
    """`edges` are those of the windows in which the servers stay the same. Each is whole steps."""

    load: Load
    edges: Floats
    policies: Sequence[Policy]
    simulator: Simulator
    headroom: float
    spare: int
    pue: float
    branch: bool = True  # for the best whole servers, which is too slow for a mere excerpt
    # The policies mostly climb through the same rungs, and share the programs' answers.
    _solutions: dict[tuple[bytes, bytes, bool], Ints] = field(default_factory=dict, init=False)

    def all_on(self, policy: Policy, headroom: float = 0) -> Option:
        return self._measured(policy, self.load.all_on, self.simulator.fresh(_REPORT), headroom)

    @cached_property
    def ranked(self) -> list[Policy]:
        """The best with every server on in an excerpt, and then others that meet the limits."""
        if len(self.policies) == 1:
            return list(self.policies)
        excerpt = self._excerpt()
        options = [excerpt._compared(policy, excerpt.load.all_on) for policy in self.policies]
        return [self.policies[place] for place in ranking(options)]

    def fewest_servers(self, *, switching: bool) -> Option:
        """Each policy gets its own servers on an excerpt, and the best then does on the whole."""
        # A policy that fails with every server on has another chance only without the slow groups.
        every = np.ones(len(self.load.farm.groups), dtype=bool)
        candidates = [Candidate(each, every) for each in self.policies if each in self.ranked]
        for groups in self._without_slow_groups():
            candidates += [Candidate(each, groups) for each in self.policies]
        excerpt = self._excerpt()
        options = []
        rungs = []
        for candidate in candidates:
            rungs.append(np.zeros((len(excerpt.edges) - 1, len(self.load.farm.jobs)), dtype=int))
            on = excerpt._climb(candidate, rungs[-1], switching, attempt=0)
            options.append(excerpt._compared(candidate.policy, on))

        # The excerpt may have flattered a candidate, and then the next one has its turn.
        tried = []
        for place in ranking(options):
            tried.append(self._solved(candidates[place], rungs[place], switching))
            if tried[-1].meets:
                break
        return tried[preferred(tried)]

    @property
    def stressed(self) -> float:
        """The factor on the load in a trial: the headroom, and a little more.

        A limit that a sample only just meets would be missed on other jobs. The fewer losses that
        a sample can count, the more load is added.
        """
        losses_at_limit = self.simulator.limits.blocking.min() * self.simulator.arrivals(self.load)
        stress = np.clip(0.5 / np.sqrt(max(losses_at_limit, 1)), 0.01, 0.1)
        return float((1 + self.headroom) * (1 + (stress if self.load.steady else _PLAYED_STRESS)))

    def unsafe(self, load: Load, policy: Policy, on: Ints, simulator: Simulator) -> Floats:
        """A trial: by step and job type, how many times over a safe level it is."""
        limits = simulator.limits
        simulator = replace(simulator, percentiles=limits.needs_percentiles, searching=True)
        outcome = simulator.measure(load.faster(self.stressed), policy, on)
        # Spare capacity moves a percentile far less than it moves blocking.
        p99 = (outcome.p99 * (1 + p99_error(outcome.sampled)) / limits.p99).clip(0, 2) ** 10
        blocking = outcome.blocking / np.maximum(SAFE_SHARE * limits.blocking, 1e-12)
        return np.asarray(np.fmax(blocking, p99))

    def _solved(self, candidate: Candidate, found: Ints, switching: bool) -> Option:
        """The servers for the whole load, given the rungs that were `found` for an excerpt."""
        rungs = np.zeros((len(self.edges) - 1, found.shape[1]), dtype=int)
        if len(rungs) > MOST_STEPS:  # too many to start from the bottom
            rungs += np.median(found, axis=0).astype(int)
        elif len(rungs) == len(found):  # the same windows, but judged on smaller samples
            rungs += (found - 4).clip(0)
        for attempt in range(1, 2 + _REPAIRS):
            on = self._climb(candidate, rungs, switching, attempt)
            # The first measurement meets the same jobs as those with every server on.
            simulator = self.simulator.fresh(_REPORT + attempt - 1)
            option = self._measured(candidate.policy, on, simulator)
            missed = over_limits(simulator.limits, option.outcome.blocking, option.outcome.p99) > 1
            if not self._raise(rungs, np.where(missed, 10.0, 0.0), on, candidate.groups):
                break
        return option

    def _climb(self, candidate: Candidate, rungs: Ints, switching: bool, attempt: int) -> Ints:
        """Raise `rungs` until each step is safe or has no more servers to get, and return `on`."""
        load = self.load
        # With servers that never change, the tightest few steps decide.
        most_steps = self.simulator.most_steps if switching else _EXCERPT_STEPS
        simulator = replace(self.simulator, most_steps=most_steps).fresh(_TRIAL).fresh(attempt)
        unsafe = np.zeros(load.rates.shape)
        tried = np.full((len(load), len(load.farm.groups)), -1)
        trials = 0
        while True:
            key = candidate.groups.tobytes(), rungs.tobytes(), switching
            if key not in self._solutions:
                self._solutions[key] = self._servers(candidate.groups, rungs, switching)
            on = self._solutions[key]
            changed = np.flatnonzero((on != tried).any(axis=1))
            if len(changed):
                steps = changed if load.steady else np.arange(len(load))
                part = load.picked(steps) if load.steady else load
                trials += 1
                unsafe[steps] = self.unsafe(
                    part, candidate.policy, on[steps], simulator.fresh(trials)
                )
                tried = on
            if not self._raise(rungs, unsafe, on, candidate.groups):
                return on

    def _raise(self, rungs: Ints, unsafe: Floats, on: Ints, groups: Bools) -> bool:
        """Take each unsafe type up a rung, or more if it is far from safe. False if none can go."""
        farm = self.load.farm
        job, group = farm.edges
        rise = np.where(unsafe > 1, 1 + np.log10(unsafe.clip(1, 1000)).astype(int), 0)
        if not self.load.short_stays and self.simulator.limits.needs_percentiles:
            rise = np.maximum(rise, np.roll(rise, -1, axis=0))  # a late job came in the step before

        # A type that has all of its own servers is being crowded out by those that it meets there.
        left_off = (on < farm.servers) & groups
        can_grow = np.logical_or.reduceat(left_off[:, group], np.unique(job, True)[1], axis=1)
        parts = connected_parts(farm).job
        for step, crowded in np.argwhere((rise > 0) & ~can_grow):
            neighbours = parts == parts[crowded]
            rise[step, neighbours] = np.maximum(rise[step, neighbours], rise[step, crowded])
        rise *= can_grow & (self.load.rates > 0)

        before = rungs.copy()
        rungs += np.maximum.reduceat(rise, self.load.steps_at(self.edges[:-1]))
        rungs.clip(max=len(SAFETY_FACTORS) - 1, out=rungs)
        return bool((rungs != before).any())

    def _servers(self, groups: Bools, rungs: Ints, switching: bool) -> Ints:
        """By step: the cheapest servers of these groups for the demand and its safety factors."""
        load = self.load
        farm = _only(load.farm, groups)
        # A server that is always on costs least if bursts wait for it.
        by_step = load.demand(queued=not switching) * self.stressed
        demand = np.maximum.reduceat(by_step, load.steps_at(self.edges[:-1]))

        job, group = farm.edges
        core_rates = np.array([each.rates[1] for each in farm.groups])[group] / farm.work
        core_rate = np.bincount(job, core_rates) / np.bincount(job)
        cores = (np.sqrt(demand / core_rate) + SAFETY_FACTORS[rungs]) ** 2
        most = 2 * np.bincount(job, farm.capacities[group] / farm.work)
        asked = np.where(demand > 0, np.minimum(cores * core_rate, most), 0)

        prices = tariff(load, self.edges, self.pue)
        on = np.zeros((len(demand), len(groups)), dtype=np.int64)
        on[:, groups] = whole_servers(
            farm,
            np.diff(self.edges),
            carried(farm, without_slivers(farm, asked)),
            prices._replace(owning=prices.owning[groups]),
            switching=switching,
            spare=self.spare,
            branch=self.branch,
        )
        return on[containing(self.edges, load.edges[:-1])]

    def _without_slow_groups(self) -> Iterator[Bools]:
        """Sets of groups that leave out the slow ones, as far as the rest can carry the load."""
        farm = self.load.farm
        job, group = farm.edges
        idle_stay = farm.work / np.array([each.rates[1] for each in farm.groups])[group]
        slowness = np.zeros(len(farm.groups))
        np.maximum.at(slowness, group, np.log(100) * idle_stay / self.simulator.limits.p99[job])
        demand = self.load.demand(queued=True)

        kept = np.ones(len(farm.groups), dtype=bool)
        for too_slow in _TOO_SLOW:
            before = kept
            for k in np.argsort(-slowness)[: np.count_nonzero(slowness > too_slow)]:
                fewer = kept & (np.arange(len(kept)) != k)
                served = np.bincount(job, fewer[group]).all()
                if served and np.allclose(carried(_only(farm, fewer), demand), demand, atol=0):
                    kept = fewer
            if (kept != before).any():
                yield kept

    def _excerpt(self) -> Search:
        """A search on few steps and small samples: a steady load's typical ones, or the peak."""
        load = self.load
        simulator = replace(self.simulator, effort=QUICK)
        if load.steady:
            steps, nearest = representatives(load, load.all_on, _EXCERPT_STEPS)
            load = load.picked(steps, nearest)
        else:
            jobs_in_step = (load.lengths @ load.rates).sum() / len(load)
            length = int(np.clip(_EXCERPT_JOBS / jobs_in_step, 2, 24))
            peak = int(np.argmax(load.rates @ load.farm.sizes))
            first = max(0, min(peak - length // 2, len(load) - length))
            load = load.part(first, min(first + length, len(load)))
        if len(load) == len(self.load):
            return replace(self, simulator=simulator)
        return replace(self, load=load, edges=load.edges, simulator=simulator, branch=False)

    def _compared(self, policy: Policy, on: Ints) -> Option:
        simulator = replace(self.simulator, searching=True).fresh(_COMPARISON)
        return self._measured(policy, on, simulator, self.headroom)

    def _measured(
        self, policy: Policy, on: Ints, simulator: Simulator, headroom: float = 0
    ) -> Option:
        load = self.load.faster(1 + headroom) if headroom else self.load
        outcome = simulator.measure(load, policy, on)
        over = over_limits(simulator.limits, outcome.blocking, outcome.p99).max()
        return Option(load, policy, on, outcome, on.max(axis=0), self.pue, float(over))


def _only(farm: Farm, kept: Bools) -> Farm:
    """The farm without the other groups. Each job type must keep one."""
    if kept.all():
        return farm
    groups = [group for group, keep in zip(farm.groups, kept, strict=True) if keep]
    names = {group.name for group in groups}
    jobs = [
        replace(
            job,
            groups=[name for name in job.groups or () if name in names],
            speed={name: speed for name, speed in (job.speed or {}).items() if name in names},
        )
        for job in farm.jobs
    ]
    return Farm(groups, jobs)
