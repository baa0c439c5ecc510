"""Which of several policies is best. Efficiency cannot say, as it rises when costly jobs are lost.

The user's limits come first. A job type with no limit on its blocking is under the default rule:

1. It is blocked at most one point more than the worst-served type is under PAS.
2. Among the policies that keep to that, the best carries within 0.5% of the most that any does.
3. Among those it is the most efficient, or within 1% of that with a clearly shorter p99.

At no step does a difference that is within the noise count against a policy.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmab_farm.farm.model import Floats
from rmab_farm.operations.service_limits import CLEARLY_SHORTER, ServiceLimits
from rmab_farm.simulate.replications import Screening
from rmab_farm.simulate.results import Run, gain

BLOCKING_SLACK = 0.01
THROUGHPUT_SLACK = 0.005
NEAR_TIE = 0.005  # of efficiency
AS_MANY_JOBS = 1e-4  # the most throughput that a shorter p99 may cost
LEAST_LIMIT = 1e-12  # stands for a limit of zero, of which no miss is a share

# Which end of a 95% interval a policy is judged on.
HOPEFUL, MEAN, CAUTIOUS = -1, 0, 1


class Intervals(NamedTuple):
    """95% intervals, by policy and then by job type."""

    low: Floats
    mean: Floats
    high: Floats

    def end(self, caution: int) -> Floats:
        return self[1 + caution]


class Scores(NamedTuple):
    """What the rule reads of several policies, of which the first is PAS."""

    efficiency: Floats
    throughput: Floats
    throughput_noise: float  # a 95% half-width, as a share, of the difference between two policies
    blocking: Intervals
    p99: Intervals

    @classmethod
    def of_screening(cls, found: Screening) -> Scores:
        """Single runs have no intervals for their losses, so these are guessed from the counts."""
        arrivals = np.maximum(found.arrivals, 1)
        blocking = np.clip(found.blocked / arrivals, 0, 1)
        noise = 2 * np.sqrt(blocking * (1 - blocking) / arrivals)
        return cls(
            found.efficiency,
            found.throughput,
            2 * np.sqrt(max(found.blocked[0].sum(), 1)) / arrivals[0].sum(),
            Intervals(blocking - noise, blocking, blocking + noise),
            _known(Intervals(found.p99_low, found.p99, found.p99_high), most=np.inf),
        )

    @classmethod
    def of_runs(cls, runs: Sequence[Run]) -> Scores:
        """From runs that were made together, with percentiles."""

        def intervals(name: str) -> Intervals:
            columns = f"{name}_low", name, f"{name}_high"
            return Intervals(*(np.array([run.jobs[c].to_numpy() for run in runs]) for c in columns))

        return cls(
            np.array([run.efficiency.mean for run in runs]),
            np.array([run.throughput.mean for run in runs]),
            max(gain(run, runs[0], "throughput").half_width for run in runs),
            _known(intervals("blocking"), most=1),
            _known(intervals("response_p99"), most=np.inf),
        )


class Standing(NamedTuple):
    """How far a policy falls short on each step of the rule. The least, as a tuple, is best."""

    limits: float
    blocking: float
    throughput: float
    energy_per_job: float

    @property
    def sound(self) -> bool:
        """Whether only its efficiency is left to judge."""
        return not (self.limits or self.blocking or self.throughput)


@dataclass(frozen=True)
class Rule:
    """The rule, and the end of each interval that it reads.

    A `margin` tightens every allowance, so that what a search finds can be confirmed afterwards.
    """

    limits: ServiceLimits
    caution: int
    margin: float = 0.0

    def standings(self, scores: Scores) -> list[Standing]:
        """Each policy's standing among these."""
        missed, within_reach = self._missed(scores)
        blocked = self.over_default(scores).sum(axis=1)

        # Step 2, against the most that a policy carries among the best so far.
        least_missed, least_blocked = min(zip(missed, blocked, strict=True))
        most = scores.throughput[(missed == least_missed) & (blocked == least_blocked)].max()
        noise = scores.throughput_noise
        shortfall = 1 - scores.throughput / most
        allowance = THROUGHPUT_SLACK * (1 - self.margin)
        slack = max(allowance - self.caution * noise, noise)
        # To carry as much as PAS is enough, unless PAS falls short beyond the noise.
        if shortfall[0] <= allowance + noise:
            slack = max(slack, shortfall[0])
        lost = np.maximum(shortfall - slack, 0)
        if within_reach and np.isfinite(self.limits.blocking).all():
            lost[:] = 0  # the user has said what may be lost
        return list(map(Standing, missed, blocked, lost, 1 / scores.efficiency))

    def best(self, scores: Scores) -> int:
        """The position of the best policy."""
        standings = self.standings(scores)
        return standings.index(min(standings))

    def over_limits(self, scores: Scores, caution: int) -> Floats:
        """By policy and job type: the excess over the user's limits, as a share of them."""
        most_blocking = np.maximum(self.limits.blocking * (1 - self.margin / 2), LEAST_LIMIT)
        most_p99 = self.limits.p99 * (1 - self.margin / 10)
        # The p99 of a type with too few jobs counts against a policy only where it is surely over.
        too_few = np.isinf(scores.p99.high).any(axis=0)
        p99 = np.where(too_few, scores.p99.low, scores.p99.end(caution))
        blocking = scores.blocking.end(caution)
        over = np.maximum(blocking / most_blocking - 1, 0) + np.maximum(p99 / most_p99 - 1, 0)
        return np.asarray(over)

    def over_default(self, scores: Scores) -> Floats:
        """By policy and job type: the blocking above what step 1 allows.

        It is 0 where noise cannot tell a type's blocking from its own under PAS.
        """
        blocking = scores.blocking
        noise = blocking.high - blocking.mean
        risen = blocking.mean - blocking.mean[0] > np.hypot(noise, noise[0])
        return np.where(risen, self.maybe_over_default(scores), 0)

    def maybe_over_default(self, scores: Scores) -> Floats:
        """The same, even where the rise is within the noise."""
        blocking = scores.blocking
        # The noises of two runs add in squares, so each counts for less than its own interval.
        noise = self.caution * (blocking.high - blocking.mean) / np.sqrt(2)
        allowed = (blocking.mean[0] - noise[0]).max(initial=0) + BLOCKING_SLACK * (1 - self.margin)
        over = np.maximum(blocking.mean + noise - allowed, 0)
        over[0] = 0
        over[:, np.isfinite(self.limits.blocking)] = 0
        return np.asarray(over)

    def _missed(self, scores: Scores) -> tuple[Floats, bool]:
        """Each policy's total excess over the user's limits, and whether any has none."""
        for caution in (self.caution, MEAN):
            missed = self.over_limits(scores, caution).sum(axis=1)
            if not missed.all():
                return missed, True
        # All miss, so those that noise cannot tell from the closest count as closest too.
        surely_missed = self.over_limits(scores, HOPEFUL).sum(axis=1)
        return np.maximum(surely_missed - missed.min(), 0), False


def near_ties(standings: list[Standing], within: float = NEAR_TIE) -> list[int]:
    """The positions of the best, and of those that fall short of it only by a little efficiency."""
    best = min(standings)
    worst = best._replace(energy_per_job=best.energy_per_job * (1 + within))
    return [place for place, each in enumerate(standings) if each <= worst]


def clearly_faster(run: Run, other: Run) -> bool:
    """Whether a run's p99 is shorter by a tenth and beyond the noise, and not by losing jobs."""
    p99 = run.response_p99
    other_p99 = other.response_p99
    if not p99 or not other_p99:
        return False
    shorter = p99.mean <= (1 - CLEARLY_SHORTER) * other_p99.mean
    beyond_noise = other_p99.mean - p99.mean > np.hypot(p99.half_width, other_p99.half_width)
    carried = gain(run, other, "throughput")
    return bool(shorter and beyond_noise and carried.mean + carried.half_width >= -AS_MANY_JOBS)


def _known(found: Intervals, most: float) -> Intervals:
    """Of a job type that never came, it is known only that its value lies from 0 to `most`."""
    unseen = np.isnan(found.mean)
    return Intervals(
        np.where(unseen, 0, found.low),
        np.where(unseen, 0, found.mean),
        np.where(unseen, most, found.high),
    )
