"""What a policy and some servers do with a load, step by step: the simulations behind savings.

A trace, or a profile whose jobs outlast its steps, is played whole. In any other profile each step
is a steady state, and a sample of arrivals stands for it. Three things keep that cheap and sure:

- Of many steps, only the tightest and an even spread of the others are simulated.
- A step that comes out too near a limit to judge gets a longer sample.
- A job type that is too rare to show its losses is sampled as more and smaller jobs.

Arrays named `on` have a row for each step and a column for each group.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from rmab_farm._base.seeds import branch, generator
from rmab_farm.demand.schedule import Schedule
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.operations.capacity.load import Load
from rmab_farm.operations.provisioning import balanced_loads, carried
from rmab_farm.operations.service_limits import ServiceLimits
from rmab_farm.policy.ranks import Policy
from rmab_farm.simulate.by_window import windows
from rmab_farm.simulate.by_window.poisson_windows import longest_stay

MOST_STEPS = 100  # of a steady load that are simulated
ARRIVALS_IN_ALL = 4_000_000
FEWEST_ARRIVALS, MOST_ARRIVALS = 20_000, 400_000  # in one step, unless a limit needs more
QUICK = 0.125  # the effort of a comparison or a rough figure
_LOSSES_TO_SEE = 20  # in a step's sample, if its blocking were at the limit
_MOST_FOR_LOSSES = 3_000_000  # arrivals in one step
_RARE_LOSSES = 3  # a type that would show fewer at its limit is rare
_LEAST_FACTOR = 16  # by which a rare type is made more frequent; less is not worth another sample
_SHORTEST_STAY = 1e-5  # in gaps between arrivals, so that the clock still resolves it
_REDRAWN_JOBS, _MOST_REDRAWS = 200_000, 24

Bools = NDArray[np.bool_]


class Outcome(NamedTuple):
    """A row for each step. The first four have a column for each job type."""

    offered: Floats  # jobs
    blocking: Floats
    p99: Floats  # NaN where no job was followed
    sampled: Floats  # the jobs simulated
    power: Floats  # of the whole farm, with the servers that are off but with no boots
    utilization: Floats  # the work done, over what the servers that are on could do
    pooled_p99: Floats  # by job type, over all steps
    approximated: Bools  # by job type: whether it was sampled as smaller jobs on shared servers
    unfinished: float  # the share of a trace's jobs that outlast it
    doubts: tuple[str, ...]  # where the sample fell short

    @property
    def pooled_blocking(self) -> Floats:
        """By job type, over all steps."""
        return ratio((self.blocking * self.offered).sum(axis=0), self.offered.sum(axis=0))


def over_limits(limits: ServiceLimits, blocking: Floats, p99: Floats) -> Floats:
    """The larger of blocking and p99 over its limit. Above 1, a limit is missed."""
    return np.asarray(np.fmax(blocking / np.maximum(limits.blocking, 1e-300), p99 / limits.p99))


def p99_error(jobs: Floats) -> Floats:
    """The standard error of a p99 from this many jobs, as a share of it; at most a tenth."""
    return 3 / np.sqrt(jobs + 900)


@dataclass(frozen=True, eq=False)
class Simulator:
    """Measures servers and policies. With one `seed`, all of them meet the same jobs.

    `effort` scales the samples. While `searching`, a trace is never played as it was recorded, but
    as it might come another time.
    """

    limits: ServiceLimits
    seed: SeedSequence
    workers: int
    most_steps: int
    percentiles: bool = True
    effort: float = 1.0
    searching: bool = False

    def fresh(self, number: int) -> Simulator:
        """The same, on other random numbers."""
        return replace(self, seed=branch(self.seed, number))

    def arrivals(self, load: Load) -> int:
        """In the sample of each step."""
        shared_out = ARRIVALS_IN_ALL / min(len(load), MOST_STEPS)
        usual = max(self.effort * min(shared_out, MOST_ARRIVALS), FEWEST_ARRIVALS)
        least_limit = max(self.limits.blocking.min(), _LOSSES_TO_SEE / _MOST_FOR_LOSSES)
        return int(max(usual, _LOSSES_TO_SEE / least_limit))

    def measure(self, load: Load, policy: Policy, on: Ints) -> Outcome:
        if load.trace is not None and self.searching:
            return self._play_redrawn(load, policy, on)
        for_energy = min(self._needed_for_energy(load), windows.MOST_FOR_ENERGY)
        arrivals = max(self.arrivals(load), int(for_energy / min(len(load), MOST_STEPS)))
        if load.trace and load.trace.times[0] < 0:
            return self._play_after_lead_in(load, policy, on)
        if not load.steady:
            return self._play(load, policy, on, arrivals)

        steps, nearest = representatives(load, on, self.most_steps)
        sample = load.picked(steps, nearest)
        outcome = self._sample(sample, policy, on[steps], arrivals)
        unclear = np.flatnonzero(self._too_near(outcome).any(axis=1))
        if len(unclear):
            longer = int(arrivals * np.clip(len(steps) / len(unclear), 3, 10))
            again = sample.picked(unclear)
            closer = self.fresh(0)._sample(again, policy, on[steps][unclear], longer)
            _take_risks(outcome, unclear, np.arange(len(load.farm.jobs)), closer)
        return _spread(outcome, load, on, steps, nearest)

    def _needed_for_energy(self, load: Load) -> float:
        """The arrivals that a full measurement needs, where rare jobs take much of the energy."""
        if load.trace is not None or self.searching or self.effort < 1:
            return 0
        return windows.arrivals_for_energy(load.farm, load.profile)

    def _too_near(self, outcome: Outcome) -> Bools:
        """By step and job type. Losses come in bursts, so their count is far from sure."""
        losses = outcome.blocking * outcome.sampled
        allowed = self.limits.blocking * outcome.sampled
        near_blocking = (losses > 0) & (abs(np.sqrt(losses) - np.sqrt(allowed)) < 8)
        near_p99 = abs(outcome.p99 / self.limits.p99 - 1) < 3 * p99_error(outcome.sampled)
        return np.asarray(near_blocking | near_p99)

    def _sample(self, load: Load, policy: Policy, on: Ints, arrivals: int) -> Outcome:
        """Every step of a steady load, with each rare type sampled again.

        That type is made m times as frequent and m times as small, which keeps its load. On servers
        of its own its blocking is then the same, and its stays are m times as short. On servers
        that it shares both are approximate, since the others have less time to make way for it.
        """
        outcome = self._play(load, policy, on, arrivals)
        factors = _rare_type_factors(load, self.limits.blocking * arrivals)
        for each in np.unique(factors[(factors > 1).any(axis=1)], axis=0):
            steps = np.flatnonzero((factors == each).all(axis=1))
            jobs = [replace(j, size=j.size / m) for j, m in zip(load.farm.jobs, each, strict=True)]
            picked = load.picked(steps)
            smaller = replace(picked, farm=Farm(load.farm.groups, jobs), rates=picked.rates * each)
            found = self._play(smaller, policy, on[steps], arrivals)
            rare = np.flatnonzero(each > 1)
            _take_risks(outcome, steps, rare, found._replace(p99=found.p99 * each))
            # The first sample had too few of them to reach their p99.
            pooled = np.fmax(outcome.pooled_p99, found.pooled_p99 * each)
            outcome.pooled_p99[rare] = pooled[rare]
        return outcome._replace(approximated=(factors > 1).any(axis=0) & _sharing(load.farm))

    def _play_redrawn(self, load: Load, policy: Policy, on: Ints) -> Outcome:
        """The mean of several draws, since a step of a small trace has too few jobs to judge."""
        assert load.trace is not None
        wanted = self.effort * _REDRAWN_JOBS / len(load.trace)
        plays = []
        for draw in range(int(np.clip(wanted, 1, self.effort * _MOST_REDRAWS))):
            redrawn = load.redrawn(generator(self.seed, draw, 0))
            if redrawn.trace:  # a trace of very few jobs may draw none
                plays.append(self.fresh(draw).fresh(1)._play(redrawn, policy, on, None))
        plays = plays or [self._play(load, policy, on, None)]
        sampled = np.sum([play.sampled for play in plays], axis=0)
        followed = np.sum([~np.isnan(play.p99) for play in plays], axis=0)
        return plays[0]._replace(
            blocking=ratio(
                np.sum([play.blocking * play.sampled for play in plays], axis=0), sampled
            ),
            p99=ratio(np.nansum([play.p99 for play in plays], axis=0), followed, np.nan),
            sampled=sampled,
            power=np.mean([play.power for play in plays], axis=0),
        )

    def _play_after_lead_in(self, load: Load, policy: Policy, on: Ints) -> Outcome:
        """The arrivals before time 0 fill the first servers, in a step that is then dropped."""
        assert load.trace is not None
        lead_in = -load.trace.times[0]
        trace = replace(load.trace, times=load.trace.times + lead_in)
        longer = replace(load, edges=np.append(0, load.edges + lead_in), trace=trace)
        outcome = self._play(longer, policy, np.vstack([on[0], on]), None)
        by_step = "offered", "blocking", "p99", "sampled", "power", "utilization"
        return outcome._replace(**{name: getattr(outcome, name)[1:] for name in by_step})

    def _play(self, load: Load, policy: Policy, on: Ints, arrivals: int | None) -> Outcome:
        # Boots are left to the accounts, which know when they draw their energy.
        farm = load.farm
        if any(group.boot_time for group in farm.groups):
            farm = Farm([replace(group, boot_time=0) for group in farm.groups], farm.jobs)
        # A steady step may be as short as a boot, but its length only weighs it against the others.
        played = load
        if load.steady:
            stretch = 2 * windows.STEADY_STAYS * longest_stay(farm) / load.lengths.min()
            played = replace(load, edges=load.edges * stretch)
        names = [group.name for group in farm.groups]
        totals = windows.play(
            farm,
            played.profile if load.trace is None else load.trace,
            policy,
            Schedule(played.edges[:-1], dict(zip(names, on.T, strict=True))),
            seed=self.seed,
            workers=self.workers,
            arrivals=arrivals,
            edges=None if load.trace is None else load.edges,
            percentiles=self.percentiles,
        )

        capacity = on @ (farm.capacities / farm.servers) * played.lengths
        accepted = totals.arrivals.sum() - totals.blocked.sum()
        held = accepted - totals.tally.completed.sum()
        return Outcome(
            offered=totals.arrivals * (load.lengths / played.lengths)[:, None],
            blocking=ratio(totals.blocked, totals.arrivals),
            p99=totals.p99.copy(),
            sampled=totals.measured.astype(float),
            power=totals.energy / played.lengths,
            utilization=ratio(totals.tally.work.sum(axis=1), capacity).clip(0, 1),
            pooled_p99=totals.overall[:-1, -1].copy(),
            approximated=np.zeros(len(farm.jobs), dtype=bool),
            unfinished=float(held / len(load.trace)) if load.trace else 0.0,
            doubts=tuple(windows.shortfalls([totals], self._needed_for_energy(load))),
        )


def representatives(load: Load, on: Ints, most: int) -> tuple[Ints, Ints]:
    """Up to `most` steps of a steady load, and for every step the place of the most alike of them.

    Half are the tightest, taken in turn for each job type, and half are spread over the rest.
    """
    from scipy.spatial import KDTree

    if len(load) <= most:
        return np.arange(len(load)), np.arange(len(load))
    farm = load.farm
    loads = balanced_loads(farm, load.rates, on)[1].clip(0, 2)
    work = load.rates * farm.sizes / (load.rates @ farm.sizes).max()

    # The room that a type has left, in standard deviations of its jobs in service.
    room = np.where(loads > 0, (1 - loads) * np.sqrt(ratio(work, loads)), np.inf)
    tightness_rank = room.argsort(axis=0, kind="stable").argsort(axis=0).min(axis=1)
    tightest, rest = np.split(np.argsort(tightness_rank, kind="stable"), [most // 2])
    rest = rest[np.argsort(work[rest].sum(axis=1), kind="stable")]
    spread = [each[len(each) // 2] for each in np.array_split(rest, most - most // 2)]
    steps = np.sort(np.append(tightest, spread))

    capacity = on * (farm.capacities / farm.servers)
    likeness = np.hstack([loads, work, capacity / (capacity.sum(axis=1).max() or 1)])
    nearest = KDTree(likeness[steps]).query(likeness)[1]
    nearest[steps] = np.arange(len(steps))
    return steps, nearest


def _spread(sample: Outcome, load: Load, on: Ints, steps: Ints, nearest: Ints) -> Outcome:
    """Give each step the figures of the nearest in the sample, corrected for how the two differ."""
    if len(steps) == len(load):
        return sample
    farm = load.farm
    model = steps[nearest]

    # It loses what overflows its own servers, and as much again by chance as its model does.
    overflow = 1 - 1 / balanced_loads(farm, load.rates, on)[1].clip(1)
    overflow[(carried(farm, load.rates, on) >= load.rates * (1 - 1e-6)).all(axis=1)] = 0
    by_chance = sample.blocking[nearest] - overflow[model]
    blocking = np.where(load.rates > 0, (overflow + by_chance).clip(0, 1), 0)

    # A unit of its work costs as much as in its model.
    work = (load.rates * (1 - blocking)) @ farm.sizes
    scale = ratio(work, work[model])
    off_powers = np.array([group.off_power for group in farm.groups])
    standing = on @ farm.idle_powers + (farm.servers - on) @ off_powers
    capacity = on @ (farm.capacities / farm.servers)
    utilization = sample.utilization[nearest] * scale * ratio(capacity[model], capacity)
    return sample._replace(
        offered=load.rates * load.lengths[:, None],
        blocking=blocking,
        p99=np.where(load.rates > 0, sample.p99[nearest], np.nan),
        sampled=sample.sampled[nearest],
        power=standing + scale * (sample.power[nearest] - standing[model]),
        utilization=utilization.clip(0, 1),
    )


def _rare_type_factors(load: Load, losses_at_limit: Floats) -> Floats:
    """By step and job type, m for a rare type and 1 for the others.

    `losses_at_limit` is what each type would lose if a sample were all its own.
    """
    farm = load.farm
    total = load.rates.sum(axis=1, keepdims=True)
    even_share = ratio(total / len(farm.jobs), load.rates, 1)
    shortest = np.full(len(farm.jobs), np.inf)
    np.minimum.at(shortest, farm.edges.job, farm.work / farm.levels.rate.max())
    wanted = np.minimum(even_share, total * shortest / _SHORTEST_STAY)
    rare = (load.rates * losses_at_limit < _RARE_LOSSES * total) & (wanted >= _LEAST_FACTOR)
    # Where it shares servers, the sample is slow and rough, and not worth it for a lull.
    rare &= ~_sharing(farm) | (_LEAST_FACTOR * len(farm.jobs) * load.shares <= 1)
    # In powers of 4, so that many steps share one farm.
    return np.asarray(4 ** np.round(np.log2(np.where(rare, wanted, 1)) / 2))


def _sharing(farm: Farm) -> Bools:
    """By job type, whether another may use any of its groups."""
    job, group = farm.edges
    return np.bincount(job, np.bincount(group)[group] > 1) > 0


def _take_risks(outcome: Outcome, steps: Ints, jobs: Ints, better: Outcome) -> None:
    """Overwrite the blocking and p99 of some types with those of a better sample of some steps."""
    cells = np.ix_(steps, jobs)
    outcome.blocking[cells] = better.blocking[:, jobs]
    outcome.p99[cells] = better.p99[:, jobs]
    outcome.sampled[cells] = better.sampled[:, jobs]


def ratio(top: Floats, bottom: Floats, otherwise: float = 0) -> Floats:
    found = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), float(otherwise))
    return np.asarray(np.divide(top, bottom, out=found, where=bottom > 0))
