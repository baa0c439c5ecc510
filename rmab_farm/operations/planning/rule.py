"""Which of several policies is best. Efficiency alone cannot say: it rises when dear jobs are lost.

The user's limits come first. A job type with no limit on its blocking is under the default rule:

1. It is blocked at most one point more than the worst-served type is under PAS.
2. Among the policies that keep to that, the best carries within 0.5% of the most that any does.
3. Among those, it is the most efficient.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmab_farm.farm.model import Floats
from rmab_farm.operations.service_limits import ServiceLimits
from rmab_farm.simulate.results import Run, gain
from rmab_farm.simulate.steady_state import Screening

BLOCKING_SLACK = 0.01
THROUGHPUT_SLACK = 0.005
NEAR_TIE = 0.005  # of efficiency
LEAST_LIMIT = 1e-12  # stands for a limit of zero, of which no miss is a share


class Scores(NamedTuple):
    """Arrays by policy, with PAS first, and then by job type. Noise is a 95% half-width."""

    efficiency: Floats
    throughput: Floats
    blocking: Floats
    p99: Floats
    throughput_noise: float  # as a share, in the difference between two policies
    blocking_noise: Floats
    p99_noise: Floats

    @classmethod
    def of_screening(cls, found: Screening) -> "Scores":
        """Single runs have no intervals, so their noise is a rough guess from the counts."""
        arrivals, p99 = np.maximum(found.arrivals, 1), np.nan_to_num(found.p99)
        blocking = found.blocked / arrivals
        return cls(
            found.efficiency,
            found.throughput,
            blocking,
            p99,
            throughput_noise=2 * np.sqrt(found.blocked[0].sum()) / arrivals[0].sum(),
            blocking_noise=2 * np.sqrt(blocking * (1 - blocking) / arrivals),
            p99_noise=4 * p99 / np.sqrt(arrivals),
        )

    @classmethod
    def of_runs(cls, runs: Sequence[Run]) -> "Scores":
        """From runs that were made together. A job type that never came counts as unharmed."""

        def column(name: str) -> Floats:
            if name not in runs[0].jobs.columns:  # the Markov kernel times no job
                return np.zeros((len(runs), runs[0].jobs.height))
            return np.array([run.jobs[name].fill_null(0) for run in runs], dtype=float)

        return cls(
            np.array([run.efficiency.mean for run in runs]),
            np.array([run.throughput.mean for run in runs]),
            column("blocking"),
            column("response_p99"),
            throughput_noise=max(gain(run, runs[0], "throughput").half_width for run in runs),
            blocking_noise=column("blocking_high") - column("blocking"),
            p99_noise=np.maximum(column("response_p99_high") - column("response_p99"), 0),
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
    """The rule, and how it treats noise.

    A `caution` of 1 counts the noise against a policy, and −1 gives it the benefit of the doubt.
    A `margin` tightens every allowance, so that what a search finds can be confirmed afterwards.
    """

    limits: ServiceLimits
    caution: float
    margin: float = 0.0

    def standings(self, scores: Scores) -> list[Standing]:
        """Each policy's standing among these."""
        missed, within_reach = self._missed(scores)
        blocked = self.over_default(scores).sum(axis=1)
        fairest = min(zip(missed, blocked, strict=True))
        most = scores.throughput[(missed == fairest[0]) & (blocked == fairest[1])].max()
        slack = THROUGHPUT_SLACK * (1 - self.margin) - self.caution * scores.throughput_noise
        lost = np.maximum(1 - scores.throughput / most - max(slack, 0), 0)
        if within_reach and np.isfinite(self.limits.blocking).all():
            lost[:] = 0  # the user has said what may be lost
        return list(map(Standing, missed, blocked, lost, 1 / scores.efficiency))

    def best(self, scores: Scores) -> int:
        """The position of the best policy."""
        standings = self.standings(scores)
        return standings.index(min(standings))

    def over_limits(self, scores: Scores, caution: float) -> Floats:
        """By policy and job type: the excess over the user's limits, as a share of them."""
        most_blocking = np.maximum(self.limits.blocking * (1 - self.margin / 2), LEAST_LIMIT)
        blocking = (scores.blocking + caution * scores.blocking_noise) / most_blocking
        p99 = (scores.p99 + caution * scores.p99_noise) / (self.limits.p99 * (1 - self.margin / 10))
        return np.asarray(np.maximum(blocking - 1, 0) + np.maximum(p99 - 1, 0))

    def over_default(self, scores: Scores) -> Floats:
        """By policy and job type: the blocking above what step 1 allows."""
        noise = self.caution * scores.blocking_noise / np.sqrt(2)  # two noises add in squares
        allowed = (scores.blocking[0] - noise[0]).max() + BLOCKING_SLACK * (1 - self.margin)
        over = np.maximum(scores.blocking + noise - allowed, 0)
        over[0] = over[:, np.isfinite(self.limits.blocking)] = 0
        return np.asarray(over)

    def _missed(self, scores: Scores) -> tuple[Floats, bool]:
        """Each policy's total excess over the user's limits, and whether any has none."""
        for caution in (self.caution, 0):
            missed = self.over_limits(scores, caution).sum(axis=1)
            if not missed.all():
                return missed, True
        # All miss, so those that noise cannot tell from the closest count as closest too.
        return np.maximum(self.over_limits(scores, -1).sum(axis=1) - missed.min(), 0), False


def near_ties(standings: list[Standing], within: float = NEAR_TIE) -> list[int]:
    """The positions of the best, and of those that fall short of it only by a little efficiency."""
    best = min(standings)
    worst = best._replace(energy_per_job=best.energy_per_job * (1 + within))
    return [place for place, each in enumerate(standings) if each <= worst]
