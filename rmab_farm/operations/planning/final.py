"""The final: the shortlist runs on fresh random numbers, and the rule picks among it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from rmab_farm.farm.model import Farm
from rmab_farm.operations.planning.rule import BLOCKING_SLACK, NEAR_TIE, Rule, Scores, near_ties
from rmab_farm.operations.service_limits import ServiceLimits
from rmab_farm.policy.ranks import Policy
from rmab_farm.simulate.results import Run, gain
from rmab_farm.simulate.steady_state import run_together, screen

LENGTHS = (1, 6)  # a close call is run again, this many times as long as at first
FACTORS = (0.5, 1.25)
SAME_ELSEWHERE = 0.003  # a lead at other rates that one run cannot show
# A metric is worse by more than this (in points for blocking, or else in proportion), if that is
# beyond the noise; and by more than the second even if it is not.
WORSE = {"blocking": (0, 0.005), "response_time": (0.02, 0.25), "response_p99": (0.05, np.inf)}


class Final(NamedTuple):
    """The finalists and their runs, with PAS first."""

    policies: list[Policy]
    runs: list[Run]
    scores: Scores
    limits: ServiceLimits

    def near_ties(self) -> list[int]:
        """The positions of the best finalist and of those nearly as efficient."""
        # A type too rare to settle must show no real harm, but cannot veto every policy.
        noise = np.minimum(self.scores.blocking_noise, BLOCKING_SLACK / 2)
        scores = self.scores._replace(blocking_noise=noise)
        ties = near_ties(Rule(self.limits, caution=1).standings(scores))
        # While PAS itself is among them, there is no call to be less efficient than it.
        return [
            p for p in ties if 0 not in ties or (gain(self.runs[p], self.runs[0]).high or 0) >= 0
        ]

    def unconfirmed(self, place: int) -> tuple[str, ...]:
        """The job types that this finalist serves well enough, but not beyond the noise."""
        rule, scores = Rule(self.limits, caution=1), self.scores
        doubtful = rule.over_limits(scores, caution=1) + rule.over_default(scores)
        failed = rule.over_limits(scores, caution=0) + Rule(self.limits, 0).over_default(scores)
        close = (doubtful[place] > 0) & (failed[place] == 0)
        return tuple(self.limits.jobs[job] for job in np.flatnonzero(close))


def confirm(
    farm: Farm,
    policies: list[Policy],
    limits: ServiceLimits,
    arrivals: int,
    seed: np.random.SeedSequence,
    workers: int,
    thorough: bool,
) -> Final:
    """Run the finalists, and if `thorough` run them longer while noise decides among them."""
    for length in LENGTHS:
        runs = run_together(
            farm,
            policies,
            arrivals=length * arrivals,
            percentiles=limits.needs_percentiles,
            rng=seed.spawn(1)[0],
            workers=workers,
        )
        final = Final(policies, runs, Scores.of_runs(runs), limits)
        sure, hopeful = (Rule(limits, caution).best(final.scores) for caution in (1, -1))
        both = final.scores.efficiency[[sure, hopeful]], final.scores.throughput[[sure, hopeful]]
        if not thorough or all(np.ptp(pair) <= NEAR_TIE * pair.max() for pair in both):
            break
        standings = Rule(limits, caution=-1).standings(final.scores)
        kept = {0, sure} | {place for place, each in enumerate(standings) if each.sound}
        policies = [policies[place] for place in sorted(kept | {hopeful})]
    return final


def choose(
    farm: Farm, final: Final, arrivals: int, seed: np.random.SeedSequence, workers: int
) -> tuple[int, pl.DataFrame]:
    """Of the near ties, the one that holds up best at other rates; and how it does there.

    To hold up is to stay efficient, to carry the jobs, and to fail no job type. Where that is a tie
    too, the earlier finalist wins, since PAS and `priced` come first and depend on no rates.
    """
    ties = final.near_ties()
    places = sorted({0, *ties})
    policies = [final.policies[place] for place in places]
    runs = [screen(farm.with_rates(f), policies, arrivals, seed, workers) for f in FACTORS]
    # By factor, and then by policy.
    gains = np.array([run.efficiency / run.efficiency[0] - 1 for run in runs])
    carried = np.array([run.throughput / run.throughput[0] - 1 for run in runs])
    worst = np.array([Scores.of_screening(run).blocking.max(axis=1) for run in runs])
    here = final.scores.efficiency[places] / final.scores.efficiency[0]
    merit = dict(zip(places, here + (gains + carried - worst / 4).sum(axis=0), strict=True))
    most = max(merit[place] for place in ties)
    winner = next(place for place in ties if merit[place] >= most - SAME_ELSEWHERE)
    column = places.index(winner)
    table = {
        "factor": FACTORS,
        "gain": gains[:, column],
        "throughput_gain": carried[:, column],
        "worst_blocking": worst[:, column],
        "pas_worst_blocking": worst[:, 0],
    }
    return winner, pl.DataFrame(table)


def by_job(runs: Sequence[Run], timed: Sequence[Run]) -> pl.DataFrame:
    """Each job type under PAS and the plan. Response times come from the `timed` pair of runs."""
    parts = []
    for metric, (least, surely) in WORSE.items():
        pair = [run.jobs for run in (runs if metric == "blocking" else timed)]
        if metric not in pair[0].columns:
            continue
        pas, planned = (jobs[metric] for jobs in pair)
        noise = np.hypot(*((jobs[f"{metric}_high"] - jobs[metric]).to_numpy() for jobs in pair))
        rise, scale = (planned - pas).to_numpy(), 1 if metric == "blocking" else pas.to_numpy()
        worse = (rise > np.maximum(noise, least * scale)) | (rise > surely * scale)
        columns = {"metric": metric, "pas": pas, "planned": planned, "worse": worse}
        parts.append(pl.DataFrame({"job": pair[0]["name"], **columns}))
    return pl.concat(parts).drop_nulls()
