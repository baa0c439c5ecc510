"""The planned policy: search, confirm on fresh random numbers, and try at other rates."""

from dataclasses import replace

import numpy as np
import polars as pl

from rmab_farm._base.seeds import Seed, seed_of
from rmab_farm.errors import whole
from rmab_farm.farm.model import Farm
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.operations.planning.local_search import tidied
from rmab_farm.operations.planning.plan import (
    Plan,
    by_job,
    missed_limits,
    unconfirmed_limits,
    verdict,
)
from rmab_farm.operations.planning.rule import (
    CAUTIOUS,
    HOPEFUL,
    MEAN,
    NEAR_TIE,
    Rule,
    Scores,
    clearly_faster,
    near_ties,
)
from rmab_farm.operations.planning.shortlist import PAS, Search
from rmab_farm.operations.service_limits import SAME_ENERGY, Limit, ServiceLimits, service_limits
from rmab_farm.policy.bands import check_size
from rmab_farm.policy.ranks import Policy
from rmab_farm.relaxation.dinkelbach import solve_limit
from rmab_farm.simulate.replications import screen, worker_count
from rmab_farm.simulate.results import Run, gain
from rmab_farm.simulate.steady_state import run_together

ARRIVALS = 1_000_000
FACTORS = (0.5, 1.25)  # on the arrival rates
SAME_ELSEWHERE = 0.003  # a lead at other rates that one run cannot show


def plan(
    farm: FarmLike,
    *,
    arrivals: int = ARRIVALS,
    rng: Seed = None,
    workers: int | None = None,
    max_blocking: Limit = None,
    max_p99: Limit = None,
) -> Plan:
    """Find the most efficient policy that serves every job type well.

    By default no job type may be blocked over one point more than the worst-served type is under
    PAS, and the plan carries within 0.5% of the most jobs that any such policy found does. Within
    1% in energy it prefers a clearly shorter p99, and then the policy that holds up best at 0.5
    and 1.25 times the arrival rates.

    Parameters
    ----------
    farm : Farm, path or name of an example
        Its arrivals are taken to be Poisson, and its sizes exponential.
    arrivals : int
        The effort. Each candidate is tried on a quarter as many arrivals, and so are the best
        few again. A close call gets twice as many, and then twelve times. Below a million there
        is no local search, and no run of twelve times.
    rng : int, Generator or None
        The seed.
    workers : int or None
        The number of threads, by default one for each core. It does not change the result.
    max_blocking : float, or mapping by job name
        The largest share of a type's jobs that may be lost. A type without one stays under the
        default rule.
    max_p99 : float, or mapping by job name
        The longest that the 99th percentile of a type's response time may be.

    Returns
    -------
    Plan
        If the runs show no policy to keep to the limits, the closest, with `meets` False.

    Examples
    --------
    >>> found = plan("trap", max_blocking={"j2": 1e-6}, arrivals=10_000, rng=1)
    >>> found.meets, found.misses[0].job
    (False, 'j2')
    """
    farm = resolve_farm(farm)
    check_size(farm)
    limits = service_limits(farm, max_blocking, max_p99)
    arrivals = whole("arrivals", arrivals, least=100)
    seed = seed_of(rng)
    searching, confirming, choosing = np.random.SeedSequence(seed).spawn(3)
    threads = worker_count(workers)
    solution = solve_limit(farm)

    search = Search(farm, limits, arrivals // 4, searching, threads)
    finalists = search.finalists(solution, adjusting=arrivals >= ARRIVALS)
    lengths = _lengths(arrivals, search.found.warm_up)
    final = _confirm(farm, finalists, limits, lengths, confirming, threads)
    winner, other_rates = _choose(farm, final, arrivals // 4, choosing, threads)

    policy = final.policies[winner]
    run = final.runs[winner]
    pas_run = final.runs[PAS]
    misses = missed_limits(limits, run)
    result = Plan(
        policy=replace(tidied(policy, farm), name="planned", farm=farm),
        chosen=policy.name,
        gain=gain(run, pas_run),
        throughput_gain=gain(run, pas_run, "throughput"),
        opt_max_throughput=solution.opt_max_throughput,
        notes=(),
        seed=seed,
        run=replace(run, policy="planned"),
        pas_run=pas_run,
        candidates=search.table(),
        meets=not misses and not unconfirmed_limits(limits, run),
        misses=misses,
        unconfirmed=final.unconfirmed(winner),
        other_rates=other_rates,
        jobs=by_job(pas_run, run),
        limits=limits,
        farm=farm,
    )
    return replace(result, notes=tuple(verdict(result)))


class Final:
    """The finalists and their runs on the same fresh random numbers, with PAS first."""

    def __init__(self, policies: list[Policy], runs: list[Run], limits: ServiceLimits) -> None:
        self.policies = policies
        self.runs = runs
        self.limits = limits
        self.scores = Scores.of_runs(runs)

    def preferred(self) -> list[int]:
        """The positions of the finalists that the rule leaves to choose from."""
        runs = self.runs
        standings = Rule(self.limits, CAUTIOUS).standings(self.scores)
        same_energy = near_ties(standings, SAME_ENERGY)
        fast = [
            place
            for place in same_energy
            if not any(clearly_faster(runs[other], runs[place]) for other in same_energy)
        ]
        ties = [fast[at] for at in near_ties([standings[place] for place in fast])]
        if PAS not in ties:
            return ties
        # While PAS itself is among them, there is no call to be less efficient than it.
        return [place for place in ties if (gain(runs[place], runs[PAS]).high or 0) >= 0]

    def unconfirmed(self, place: int) -> tuple[str, ...]:
        """The job types that this finalist may serve well enough, but not beyond the noise."""
        jobs = np.array(self.limits.jobs)
        maybe_over = Rule(self.limits, CAUTIOUS).maybe_over_default(self.scores)[place]
        over = Rule(self.limits, MEAN).over_default(self.scores)[place]
        doubtful = {*jobs[(maybe_over > 0) & (over == 0)]}
        doubtful |= {each.job for each in unconfirmed_limits(self.limits, self.runs[place])}
        return tuple(job for job in self.limits.jobs if job in doubtful)

    def is_rough(self) -> bool:
        """Whether the favourite's efficiency, against any other's, is too noisy for a near tie."""
        favourite = self.runs[self.preferred()[0]]
        return any(gain(run, favourite).half_width > NEAR_TIE / 2 for run in self.runs)

    def is_close_call(self) -> bool:
        """Whether a longer run might show that a finalist does, or does not, serve a job type."""
        favourite = self.preferred()[0]
        came = self.runs[favourite].jobs.drop_nulls("blocking")["name"]
        if any(job in came for job in self.unconfirmed(favourite)):
            return True
        both = [Rule(self.limits, caution).best(self.scores) for caution in (CAUTIOUS, HOPEFUL)]
        pairs = self.scores.efficiency[both], self.scores.throughput[both]
        return any(np.ptp(pair) > NEAR_TIE * pair.max() for pair in pairs)

    def contenders(self) -> list[Policy]:
        """PAS, and the finalists that a longer run might yet pick."""
        hopeful = Rule(self.limits, HOPEFUL).standings(self.scores)
        places = {PAS, hopeful.index(min(hopeful)), *self.preferred()}
        places |= {place for place, standing in enumerate(hopeful) if standing.sound}
        return [self.policies[place] for place in sorted(places)]


def _lengths(arrivals: int, warm_up: int) -> list[int]:
    """The arrivals of each final run that may be needed. Each run pays for its own warm-up."""
    lengths = [2 * arrivals, 12 * arrivals] if arrivals >= ARRIVALS else [2 * arrivals]
    if warm_up < arrivals:
        lengths.insert(0, max(100, arrivals // 4))
    return lengths


def _confirm(
    farm: Farm,
    policies: list[Policy],
    limits: ServiceLimits,
    lengths: list[int],
    seed: np.random.SeedSequence,
    workers: int,
) -> Final:
    """Run the finalists, and run them longer only while noise decides among them."""
    for length in lengths:
        fresh = seed.spawn(1)[0]
        runs = run_together(
            farm, policies, arrivals=length, percentiles=True, rng=fresh, workers=workers
        )
        final = Final(policies, runs, limits)
        # Only a job type in doubt is worth the longest run.
        if not (final.is_close_call() or (length < 2 * ARRIVALS and final.is_rough())):
            break
        policies = final.contenders()
    return final


def _choose(
    farm: Farm, final: Final, arrivals: int, seed: np.random.SeedSequence, workers: int
) -> tuple[int, pl.DataFrame]:
    """Of the preferred finalists, the one that holds up best at other rates; and how it does there.

    To hold up is to stay efficient, to carry the jobs, and to fail no job type. Where that is a tie
    too, the earlier finalist wins, since the first few depend on no rates.
    """
    preferred = final.preferred()
    places = sorted({PAS, *preferred})
    policies = [final.policies[place] for place in places]
    runs = [screen(farm.with_rates(f), policies, arrivals, seed, workers) for f in FACTORS]

    # These are by factor, and then by policy.
    gains = np.array([run.efficiency / run.efficiency[PAS] - 1 for run in runs])
    carried = np.array([run.throughput / run.throughput[PAS] - 1 for run in runs])
    worst = np.array([Scores.of_screening(run).blocking.mean.max(axis=1) for run in runs])

    here = final.scores.efficiency[places] / final.scores.efficiency[PAS]
    elsewhere = (gains + carried - worst / 4).sum(axis=0)
    merit = dict(zip(places, here + elsewhere, strict=True))
    most = max(merit[place] for place in preferred)
    winner = next(place for place in preferred if merit[place] >= most - SAME_ELSEWHERE)

    column = places.index(winner)
    table = {
        "factor": FACTORS,
        "gain": gains[:, column],
        "throughput_gain": carried[:, column],
        "worst_blocking": worst[:, column],
        "pas_worst_blocking": worst[:, PAS],
    }
    return winner, pl.DataFrame(table)
