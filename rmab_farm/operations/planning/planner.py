"""The planned policy: search, confirm on fresh random numbers, and try at other rates."""

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from rmab_farm._base.reports import Printable, Report
from rmab_farm._base.seeds import Seed, seed_of
from rmab_farm.errors import whole
from rmab_farm.farm.model import Farm
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.operations.planning.final import by_job, choose, confirm
from rmab_farm.operations.planning.moves import tidied
from rmab_farm.operations.planning.shortlist import Search
from rmab_farm.operations.service_limits import Limit, Miss, ServiceLimits, service_limits
from rmab_farm.policy.bands import check_size
from rmab_farm.policy.ranks import Policy
from rmab_farm.relaxation.dinkelbach import solve_limit
from rmab_farm.simulate.estimates import Estimate
from rmab_farm.simulate.replications import worker_count
from rmab_farm.simulate.results import Run, gain
from rmab_farm.simulate.steady_state import run_together

ARRIVALS = 1_000_000
LONGEST_WARM_UP_TO_TIME = 0.25  # of `arrivals`; past it, a quick plan times no job


@dataclass(frozen=True, eq=False)
class Plan(Printable):
    """A policy for one farm, and how it does against PAS.

    Attributes
    ----------
    policy : Policy
        The plan, named "planned". Other farms refuse it.
    chosen : str
        The candidate that it comes from, and whether the local search adjusted that.
    gain, throughput_gain : Estimate
        The change in efficiency and in throughput, as shares of PAS's. The gain can be negative
        where the plan carries more jobs, or keeps to limits that PAS misses.
    opt_max_throughput : float
        The best efficiency of an ever larger farm that carries all that it can.
    notes : tuple of str
        What to know before using the plan: each limit missed, each job type that does worse than
        under PAS, and each other rate at which it does worse.
    seed : int
        As `rng`, it repeats the plan.
    run, pas_run : Run
        The plan and PAS, on random numbers that played no part in the search.
    candidates : DataFrame
        candidate, efficiency, throughput and worst_blocking, from one run of each.
    meets : bool
        Whether `run` keeps to `max_blocking` and `max_p99`. If not, the plan is the closest found.
    misses : tuple of Miss
        The limits that it misses, each with job, metric, limit and measured.
    unconfirmed : tuple of str
        The job types that keep to their limits by less than the noise of `run`.
    other_rates : DataFrame
        With the arrival rates times `factor`: the `gain` and `throughput_gain` over PAS, and the
        `worst_blocking` and `pas_worst_blocking` of any job type. Each comes from one run.
    jobs : DataFrame
        For each `job` and `metric` (blocking, and where measured response_time and response_p99):
        its value under `pas` and `planned`, and whether the plan's is `worse`.
    limits : ServiceLimits
        The limits that were given, by job type.
    farm : Farm
        The farm that was planned.

    Examples
    --------
    >>> found = plan("trap", arrivals=10_000, rng=1)
    >>> found.policy.name, found.meets
    ('planned', True)
    """

    policy: Policy = field(repr=False)
    chosen: str
    gain: Estimate
    throughput_gain: Estimate
    opt_max_throughput: float
    notes: tuple[str, ...]
    seed: int = field(repr=False)
    run: Run = field(repr=False)
    pas_run: Run = field(repr=False)
    candidates: pl.DataFrame = field(repr=False)
    meets: bool = True
    misses: tuple[Miss, ...] = ()
    unconfirmed: tuple[str, ...] = field(default=(), repr=False)
    other_rates: pl.DataFrame = field(default_factory=pl.DataFrame, repr=False)
    jobs: pl.DataFrame = field(default_factory=pl.DataFrame, repr=False)
    limits: ServiceLimits | None = field(default=None, repr=False)
    farm: Farm | None = field(default=None, repr=False)

    def _report(self) -> Report:
        from rmab_farm.operations.planning import plan_report

        return plan_report.plan(self)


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
    PAS, and the plan carries within 0.5% of the most jobs that any such policy found does. Of near
    ties it takes the one that holds up best at 0.5 and 1.25 times the arrival rates.

    Parameters
    ----------
    farm : Farm, path or name of an example
        Its arrivals are taken to be Poisson, and its sizes exponential.
    arrivals : int
        The effort. Each candidate is tried on half as many arrivals, and the best few on twice as
        many. Below a million there is no local search, and no longer run for a close call.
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
        If no policy found keeps to the limits, the closest, with `meets` False.

    Examples
    --------
    >>> found = plan("trap", max_blocking={"j2": 1e-6}, arrivals=10_000, rng=1)
    >>> found.meets, found.misses[0].job
    (False, 'j2')
    """
    farm = resolve_farm(farm)
    check_size(farm)
    limits = service_limits(farm, max_blocking, max_p99)
    arrivals, seed = whole("arrivals", arrivals, least=100), seed_of(rng)
    searching, confirming, choosing, timing = np.random.SeedSequence(seed).spawn(4)
    threads, thorough, solution = worker_count(workers), arrivals >= ARRIVALS, solve_limit(farm)

    search = Search(farm, limits, searching, threads)
    finalists, candidates = search.shortlist(solution, arrivals // 2, adjusting=thorough)
    final = confirm(farm, finalists, limits, 2 * arrivals, confirming, threads, thorough)
    winner, other_rates = choose(farm, final, arrivals // 2, choosing, threads)
    policy, baseline, run = final.policies[winner], final.runs[0], final.runs[winner]

    timed = [baseline, run]
    worth_timing = thorough or run.warm_up <= LONGEST_WARM_UP_TO_TIME * arrivals
    if winner and not run.response_p99 and worth_timing:
        timed = run_together(
            farm,
            [final.policies[0], policy],
            arrivals=max(100, arrivals // 2),
            percentiles=True,
            rng=timing,
            warn=False,
            workers=threads,
        )
    misses = limits.misses(final.scores.blocking[winner], final.scores.p99[winner])
    result = Plan(
        policy=replace(tidied(policy, farm), name="planned", farm=farm),
        chosen=policy.name,
        gain=gain(run, baseline),
        throughput_gain=gain(run, baseline, "throughput"),
        opt_max_throughput=solution.opt_max_throughput,
        notes=(),
        seed=seed,
        run=replace(run, policy="planned"),
        pas_run=baseline,
        candidates=candidates,
        meets=not misses,
        misses=misses,
        unconfirmed=final.unconfirmed(winner),
        other_rates=other_rates,
        jobs=by_job([baseline, run], timed),
        limits=limits,
        farm=farm,
    )
    from rmab_farm.operations.planning import plan_report

    return replace(result, notes=tuple(plan_report.verdict(result)))
