"""The search: from a farm to the few policies that are worth a careful run."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from rmab_farm.farm import curves
from rmab_farm.farm.members import JobType
from rmab_farm.farm.model import Farm
from rmab_farm.operations.planning.local_search import adjust, changed, leave, postpone
from rmab_farm.operations.planning.rule import (
    CAUTIOUS,
    HOPEFUL,
    MEAN,
    NEAR_TIE,
    THROUGHPUT_SLACK,
    Rule,
    Scores,
    Standing,
    near_ties,
)
from rmab_farm.operations.service_limits import CLEARLY_SHORTER, SAME_ENERGY, ServiceLimits
from rmab_farm.policy import named
from rmab_farm.policy.no_wait import filled_to, no_wait
from rmab_farm.policy.priced import priced
from rmab_farm.policy.ranks import Policy
from rmab_farm.relaxation.dinkelbach import LimitSolution
from rmab_farm.simulate.replications import Screening, screen

WIDTHS = (0.25, 0.5, 2, 6)  # of `priced`
DEPTHS = np.outer(2.0 ** np.arange(14), [1.25, 1.5, 1.75, 2]).ravel()  # in jobs for each core
SPARED_SLOTS = (1, 2, 5)
MOST_REPAIRS = 3
MARGIN = 0.3
SAFE_MARGINS = (0, 0.6)  # the best policy at each of these is a finalist too
# A short run may be out by a quarter of SAME_ENERGY, either way.
SURELY_SAME_ENERGY = 0.75 * SAME_ENERGY
MAYBE_SAME_ENERGY = 1.25 * SAME_ENERGY
PAS, PRICED = 0, 1  # their positions among the candidates


def candidates(farm: Farm) -> Iterator[Policy]:
    """PAS, `priced`, and then their rivals. Of two that do equally well, the earlier is kept."""
    yield named.pas(farm)
    yield priced(farm)
    yield no_wait(farm)
    if farm.buffers.max() > 1:
        yield named.pas_sqtb(farm)
    if not farm.two_mode:
        yield named.whittle(farm)
    for width in WIDTHS:
        yield replace(priced(farm, width=width), name=f"priced, width {width:g}")
    # These are rarely efficient, but they show what can be carried, and how fast.
    yield named.least_connections(farm)
    yield named.weighted_least_connections(farm)


def sparing(base: Policy, job: JobType) -> Iterator[Policy]:
    """`base` with the other types kept off the last slots of `job`'s groups, or off all of them."""
    shared = [
        (other, group)
        for other, ranks in base.ranks.items()
        for group in job.groups or ()
        if other != job.name and group in ranks and len(ranks) > 1
    ]
    for slots in SPARED_SLOTS:
        spared = changed(base, [leave(base, other, group, slots) for other, group in shared])
        yield replace(spared, name=f"{base.name}, keeping {slots} for {job.name}")
    spared = changed(base, [postpone(base, other, group) for other, group in shared])
    yield replace(spared, name=f"{base.name}, keeping all for {job.name}")


class Search:
    """The policies `tried` so far, each once on the same `arrivals`, and their `scores`."""

    def __init__(
        self,
        farm: Farm,
        limits: ServiceLimits,
        arrivals: int,
        seed: np.random.SeedSequence,
        workers: int,
    ) -> None:
        self.farm = farm
        self.limits = limits
        self.arrivals = arrivals
        self.seed = seed
        self.workers = workers
        self.rule = Rule(limits, HOPEFUL, MARGIN)
        self.tried = _distinct(candidates(farm))
        self.found = self._screen(self.tried, arrivals, seed, warm_up=None)
        self._try_depths()
        self._try_repairs()

    @property
    def scores(self) -> Scores:
        return Scores.of_screening(self.found)

    def table(self) -> pl.DataFrame:
        """How each policy that was tried did."""
        scores = self.scores
        columns = {
            "candidate": [each.name for each in self.tried],
            "efficiency": scores.efficiency,
            "throughput": scores.throughput,
            "worst_blocking": scores.blocking.mean.max(axis=1),
        }
        return pl.DataFrame(columns)

    def finalists(self, solution: LimitSolution, adjusting: bool) -> list[Policy]:
        """PAS, `priced`, the best in each way, and with `adjusting` the best one improved."""
        scores = self.scores
        standings = self.rule.standings(scores)
        best = near_ties(standings, NEAR_TIE / 10)[0]
        fairest = min(near_ties(standings), key=lambda place: scores.blocking.mean[place].max())
        carrier = self._carrier(standings, best)
        places = {PAS, PRICED, best, fairest, carrier}
        # Those near a limit may all fail on a longer run, and PAS must not then win by default.
        for margin in SAFE_MARGINS:
            safely = Rule(self.limits, CAUTIOUS, margin).standings(scores)
            places.add(near_ties(safely, NEAR_TIE / 10)[0])
        for within in (SURELY_SAME_ENERGY, MAYBE_SAME_ENERGY):
            places.add(self._fastest(near_ties(standings, within)))
        finalists = [self.tried[place] for place in sorted(places)]

        nothing_to_gain = (
            scores.efficiency[best] >= (1 - NEAR_TIE) * solution.opt_max_throughput
            and scores.throughput[best] >= (1 - THROUGHPUT_SLACK) * solution.max_throughput
            and not self.rule.over_limits(scores, MEAN)[best].any()
        )
        if adjusting and not nothing_to_gain:
            finalists += self._adjusted(best, carrier)
        return finalists

    def _try_depths(self) -> None:
        """Bisect on how deep a group fills before the next is used, from `no-wait` to the buffer.

        At depth d the cheapest group takes d jobs for each core, and every other group as many as
        make a job there take as long.
        """
        farm = self.farm
        cores = np.array([curves.cores(group) for group in farm.groups])
        has_room = farm.buffers > cores
        if len(farm.groups) == 1 or not has_room.any():
            return
        rates = farm.capacities / farm.servers
        cheapest = np.where(has_room, farm.costs, np.inf).argmin()
        jobs_at_1 = cores[cheapest] * rates / rates[cheapest]
        deepest = (farm.buffers / jobs_at_1)[has_room].max()

        def try_depth(depth: float) -> int:
            jobs = np.clip(depth * jobs_at_1, cores, farm.buffers)
            return self._try(filled_to(farm, jobs, f"cheapest first, depth {depth:.3g}"))

        def misses(place: int) -> bool:
            rule = Rule(self.limits, CAUTIOUS)
            return bool(rule.over_limits(self.scores, CAUTIOUS)[place].any())

        def deep_enough(place: int) -> bool:
            """Whether going deeper would save little, or would only miss a limit by more."""
            efficiency = self.found.efficiency
            return misses(place) or efficiency[full] <= efficiency[place] * (1 + NEAR_TIE)

        shallow = self._try(no_wait(farm))
        full = try_depth(deepest)
        if deep_enough(shallow):
            return
        # The depths at which the cheapest group holds a whole number of jobs a server.
        whole = np.unique(np.ceil(DEPTHS * cores[cheapest])) / cores[cheapest]
        depths = [1, *whole[whole < deepest], deepest]
        at = bisect_left(
            depths, True, 1, len(depths) - 1, key=lambda depth: deep_enough(try_depth(depth))
        )
        if misses(try_depth(depths[at])):
            try_depth((depths[at - 1] + depths[at]) / 2)

    def _try_repairs(self) -> None:
        """Where a promising candidate fails a job type, try it again with that type spared."""
        for _ in range(MOST_REPAIRS):
            scores = self.scores
            count = len(self.tried)
            over = self.rule.over_limits(scores, HOPEFUL) + self.rule.over_default(scores)
            for place in (int(scores.efficiency.argmax()), self.rule.best(scores)):
                if over[place].any():
                    failed = self.farm.jobs[over[place].argmax()]
                    self._try_all(sparing(self.tried[place], failed))
            if len(self.tried) == count:
                break

    def _try(self, policy: Policy) -> int:
        """The position of a policy among those tried. It is run only if it is new."""
        self._try_all([policy])
        return [_nameless(each) for each in self.tried].index(_nameless(policy))

    def _try_all(self, policies: Iterable[Policy]) -> None:
        new = _distinct([*self.tried, *policies])[len(self.tried) :]
        if not new:
            return
        later = self._screen(new, self.arrivals, self.seed, self.found.warm_up)
        by_policy = [name for name in Screening._fields if np.ndim(getattr(later, name))]
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(self.found, name), getattr(later, name)])
            for name in by_policy
        }
        self.found = self.found._replace(**joined)
        self.tried += new

    def _carrier(self, standings: list[Standing], best: int) -> int:
        """Of the policies as fair as `best`, one that carries clearly more jobs; or else `best`."""
        throughput = self.found.throughput
        as_fair = [
            place
            for place, each in enumerate(standings)
            if (each.limits, each.blocking) == (standings[best].limits, standings[best].blocking)
        ]
        most = max(as_fair, key=lambda place: throughput[place])
        return most if throughput[most] >= throughput[best] * (1 + THROUGHPUT_SLACK / 5) else best

    def _fastest(self, places: list[int]) -> int:
        """The first of these whose mean response time is about the shortest."""
        times = self.found.response_time
        enough = times[places].min() * (1 + CLEARLY_SHORTER / 2)
        return next((place for place in places if times[place] <= enough), places[0])

    def _adjusted(self, start: int, carrier: int) -> list[Policy]:
        """The last two steps of a local search, since the last may have gone too near a limit."""
        references = [self.tried[place] for place in sorted({PAS, carrier})]
        warm_up = self.found.warm_up

        def judge(policies: list[Policy], arrivals: int) -> list[Standing]:
            found = self._screen([*references, *policies], arrivals, self.seed.spawn(1)[0], warm_up)
            return self.rule.standings(Scores.of_screening(found))[len(references) :]

        steps = list(adjust(self.tried[start], judge, warm_up, np.random.default_rng(self.seed)))
        return [replace(each, name=f"{each.name}, adjusted") for each in steps[-2:]]

    def _screen(
        self,
        policies: list[Policy],
        arrivals: int,
        seed: np.random.SeedSequence,
        warm_up: int | None,
    ) -> Screening:
        timed = self.limits.needs_percentiles
        return screen(
            self.farm, policies, arrivals, seed, self.workers, percentiles=timed, warm_up=warm_up
        )


def _nameless(policy: Policy) -> tuple[object, ...]:
    return policy.ranks, policy.ties, policy.holds


def _distinct(policies: Iterable[Policy]) -> list[Policy]:
    """The first of each kind, whatever its name."""
    kinds: dict[object, Policy] = {}
    for each in policies:
        kinds.setdefault(_nameless(each), each)
    return list(kinds.values())
