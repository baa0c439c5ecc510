"""The search: from a farm to the few policies that are worth a careful run."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from rmab_farm.farm.model import Farm
from rmab_farm.operations.planning.candidates import candidates, sparing
from rmab_farm.operations.planning.local_search import adjust
from rmab_farm.operations.planning.rule import (
    NEAR_TIE,
    THROUGHPUT_SLACK,
    Rule,
    Scores,
    Standing,
    near_ties,
)
from rmab_farm.operations.service_limits import ServiceLimits
from rmab_farm.policy.ranks import Policy
from rmab_farm.relaxation.dinkelbach import LimitSolution
from rmab_farm.simulate.steady_state import Screening, screen

MARGIN = 0.3
MOST_REPAIRS = 3
NEAR_ENOUGH = 0.0025  # of opt_max_throughput


class Shortlist(NamedTuple):
    """The `finalists`, with PAS first, and a table of all the `candidates` tried."""

    finalists: list[Policy]
    candidates: pl.DataFrame


@dataclass(frozen=True)
class Search:
    """What the steps of one search share."""

    farm: Farm
    limits: ServiceLimits
    seed: np.random.SeedSequence
    workers: int

    def shortlist(self, solution: LimitSolution, arrivals: int, adjusting: bool) -> Shortlist:
        """Try the candidates on `arrivals` each, and then adjust the best if there is room to."""
        rule = Rule(self.limits, caution=-1, margin=MARGIN)
        tried, found = self._try_candidates(rule, arrivals)
        scores = Scores.of_screening(found)
        standings = rule.standings(scores)
        start = near_ties(standings, NEAR_TIE / 10)[0]  # PAS and `priced` come first
        fair = [place for place, each in enumerate(standings) if each[:2] == standings[start][:2]]
        carrier = max(fair, key=lambda place: scores.throughput[place])
        if scores.throughput[carrier] < scores.throughput[start] * (1 + THROUGHPUT_SLACK / 5):
            carrier = start
        safest = near_ties(Rule(self.limits, caution=1).standings(scores), NEAR_TIE / 10)[0]
        gentlest = min(near_ties(standings), key=lambda place: scores.blocking[place].max())
        finalists = [tried[place] for place in sorted({0, 1, start, safest, carrier, gentlest})]

        def judge(policies: list[Policy], length: int) -> list[Standing]:
            yardsticks = [tried[place] for place in sorted({0, carrier})]
            found = self._screen([*yardsticks, *policies], length, self.seed.spawn(1)[0])
            return rule.standings(Scores.of_screening(found))[len(yardsticks) :]

        flawless = (
            scores.efficiency[start] >= (1 - NEAR_ENOUGH) * solution.opt_max_throughput
            and scores.throughput[start] >= (1 - THROUGHPUT_SLACK) * solution.max_throughput
            and not rule.over_limits(scores, caution=0)[start].any()
        )
        if adjusting and not flawless:
            steps = adjust(tried[start], judge, found.warm_up, np.random.default_rng(self.seed))
            # The last step may have gone too near a limit, so the one before it stays in the race.
            finalists += [replace(each, name=f"{each.name}, adjusted") for each in list(steps)[-2:]]
        table = {
            "candidate": [each.name for each in tried],
            "efficiency": scores.efficiency,
            "throughput": scores.throughput,
            "worst_blocking": scores.blocking.max(axis=1),
        }
        return Shortlist(finalists, pl.DataFrame(table))

    def _try_candidates(self, rule: Rule, arrivals: int) -> tuple[list[Policy], Screening]:
        """Where a promising candidate fails a job type, it is tried again with that type spared."""
        tried = _distinct(list(candidates(self.farm)))
        found = self._screen(tried, arrivals, self.seed)
        for _ in range(MOST_REPAIRS):
            scores = Scores.of_screening(found)
            over = rule.over_limits(scores, rule.caution) + rule.over_default(scores)
            repairs = [
                repair
                for place in (int(scores.efficiency.argmax()), rule.best(scores))
                if over[place].any()
                for repair in sparing(tried[place], self.farm.jobs[over[place].argmax()])
            ]
            if not (new := _distinct(tried + repairs)[len(tried) :]):
                break
            found = _joined(found, self._screen([tried[0], *new], arrivals, self.seed))
            tried += new
        return tried, found

    def _screen(
        self, policies: list[Policy], length: int, seed: np.random.SeedSequence
    ) -> Screening:
        timed = self.limits.needs_percentiles
        return screen(self.farm, policies, length, seed, self.workers, percentiles=timed)


def _distinct(policies: list[Policy]) -> list[Policy]:
    """The first of each kind, whatever its name."""
    kinds: dict[Policy, Policy] = {}
    for each in policies:
        kinds.setdefault(replace(each, name=""), each)
    return list(kinds.values())


def _joined(first: Screening, later: Screening) -> Screening:
    """Both, without the run of PAS that gave the later one the same warm-up."""
    pairs: Iterable[tuple[Any, Any]] = zip(first, later, strict=True)
    return Screening._make(np.concatenate([a, b[1:]]) if np.ndim(a) else a for a, b in pairs)
