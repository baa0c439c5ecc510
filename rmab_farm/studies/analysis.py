"""The main question in one call: what is possible on this farm, and how near does PAS come?"""

from dataclasses import replace

import numpy as np

from rmab_farm._base.seeds import Seed, seed_of
from rmab_farm.errors import LimitError
from rmab_farm.farm.model import Farm
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.operations.planning.plan import Plan
from rmab_farm.operations.planning.planner import ARRIVALS, plan
from rmab_farm.operations.planning.rule import clearly_faster
from rmab_farm.operations.service_limits import CLEARLY_SHORTER
from rmab_farm.policy.bands import check_size
from rmab_farm.relaxation.indices import operating_levels, whittle_indices
from rmab_farm.relaxation.load_check import heavy_traffic
from rmab_farm.relaxation.solution import solve
from rmab_farm.simulate import entry
from rmab_farm.simulate.poisson import MIN_STAYS
from rmab_farm.simulate.results import Run
from rmab_farm.simulate.steady_state import PRECISION
from rmab_farm.studies.analysis_report import Analysis, deviation, verdict, worth_planning

LONG_WARM_UP = 2_000_000  # arrivals; past this, a plan takes more than seconds
LONG_RUN = 25_000_000  # arrivals; past this, the default precision is not worth the wait
ROUGH = 0.005  # the precision that then serves


def analyze(
    farm: FarmLike, *, precision: float | None = None, rng: Seed = None, workers: int | None = None
) -> Analysis:
    """Check, solve and simulate a farm, and plan it if PAS leaves something to gain.

    Parameters
    ----------
    farm : Farm, path or name of an example
    precision : float or None
        The half-width of each simulated efficiency over its mean. By default it is 0.001, or
        0.005 on a farm so noisy that 0.001 would take over 25 million arrivals.
    rng : int, Generator or None
        The seed.
    workers : int or None
        The number of threads, by default one for each core. It does not change the result.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> import rmab_farm as rf
    >>> farm = rf.Farm([rf.ServerGroup("g", 20, 1.0, 2.0, 0.5, 2)], [rf.JobType("j", 5.0)])
    >>> result = analyze(farm, precision=0.003, rng=1)
    >>> round(result.solution.opt, 4), result.plan.chosen  # as efficient as PAS, and faster
    (0.2857, 'priced')
    """
    return simulated(theory(resolve_farm(farm)), precision, rng, workers)


def theory(farm: Farm) -> Analysis:
    """The part of an analysis that needs no simulation, without a verdict."""
    check = heavy_traffic(farm)
    solution = solve(farm)
    indices = whittle_indices(farm, opt=solution.opt)
    return Analysis(farm, check, solution, indices, operating_levels(farm), verdict=())


def simulated(
    result: Analysis, precision: float | None, rng: Seed, workers: int | None
) -> Analysis:
    """The theory with its runs, its plan and its verdict."""
    farm = result.farm
    seed = seed_of(rng)
    if not _can_simulate(farm):
        return replace(result, verdict=verdict(result))

    def run(policy: str) -> Run:
        return _run(farm, policy, precision, seed, workers)

    pas = run("pas")
    least = pas.efficiency.mean - pas.efficiency.half_width
    result = replace(
        result,
        run=pas,
        deviation=deviation(pas.efficiency, result.solution.opt),
        headroom=max(0, result.solution.upper_bound / least - 1),
        whittle=None if farm.two_mode else run("whittle"),
    )

    quick = pas.warm_up <= LONG_WARM_UP
    wanted = worth_planning(result)
    if quick and wanted:
        result = replace(result, plan=plan(farm, rng=seed, workers=workers))
    elif quick and pas.response_time.mean > (1 + CLEARLY_SHORTER) * _least_response_time(farm):
        result = replace(result, plan=_faster_plan(farm, seed, workers))
    if quick or wanted:
        known = _priced_run(result.plan, precision or PRECISION)
        result = replace(result, priced=known or run("priced"))
    return replace(result, verdict=verdict(result))


def may_be_slow(farm: Farm) -> bool:
    """Whether the arrivals in a few of the longest response times make for a long warm-up."""
    when_full = (farm.servers * farm.buffers / farm.capacities)[farm.edges.group] * farm.work
    warm_up = MIN_STAYS * when_full.max() * farm.arrival_rates.sum()
    return _can_simulate(farm) and warm_up > LONG_WARM_UP


def _run(farm: Farm, policy: str, precision: float | None, seed: int, workers: int | None) -> Run:
    """A run to `precision`. Without one, a rough run shows whether the default is affordable."""
    goal = ROUGH if precision is None else precision
    first = entry.run(farm, policy, precision=goal, rng=seed, workers=workers)
    if precision is not None:
        return first
    shortfall = first.efficiency.half_width / (PRECISION * first.efficiency.mean)
    if shortfall <= 1 or first.arrivals * shortfall**2 > LONG_RUN:
        return first
    return entry.run(farm, policy, precision=PRECISION, rng=seed, workers=workers)


def _least_response_time(farm: Farm) -> float:
    """The mean response time if each job ran alone on the fastest server that it may use."""
    job, group = farm.edges
    shares = [each.rates[1:] / np.arange(1, each.buffer + 1) for each in farm.groups]
    fastest = np.array([share.max() for share in shares])
    least = np.full(len(farm.jobs), np.inf)
    np.minimum.at(least, job, farm.work / fastest[group])
    return float(np.average(least, weights=farm.arrival_rates))


def _faster_plan(farm: Farm, seed: int, workers: int | None) -> Plan | None:
    """A plan with a clearly shorter p99 than PAS. There is no energy to gain, so it is brief."""
    found = plan(farm, arrivals=ARRIVALS // 2, rng=seed, workers=workers)
    return found if clearly_faster(found.run, found.pas_run) else None


def _priced_run(found: Plan | None, precision: float) -> Run | None:
    """The plan's own run, if the plan is `priced` and that run is precise enough."""
    if found is None or found.chosen != "priced":
        return None
    if found.run.efficiency.half_width > precision * found.run.efficiency.mean:
        return None
    return replace(found.run, policy="priced")


def _can_simulate(farm: Farm) -> bool:
    try:
        check_size(farm)
    except LimitError:
        return False
    return True
