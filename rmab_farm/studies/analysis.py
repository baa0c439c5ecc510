"""The main question in one call: what is possible on this farm, and how near does PAS come?"""

from dataclasses import dataclass, field, replace
from functools import partial

import polars as pl

from rmab_farm import relaxation, simulate
from rmab_farm._base.reports import Printable, Report
from rmab_farm._base.seeds import Seed, seed_of
from rmab_farm.errors import LimitError
from rmab_farm.farm.model import Farm
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.operations.planning.planner import Plan, plan
from rmab_farm.operations.planning.rule import THROUGHPUT_SLACK
from rmab_farm.policy.bands import check_size
from rmab_farm.relaxation.load_check import HeavyTraffic
from rmab_farm.relaxation.solution import Solution
from rmab_farm.simulate.estimates import Estimate
from rmab_farm.simulate.poisson import MIN_STAYS
from rmab_farm.simulate.results import Run
from rmab_farm.simulate.steady_state import PRECISION

MATERIAL = 0.01  # a share of efficiency that is worth a plan
LONG_WARM_UP = 2_000_000  # arrivals; past this, a plan takes more than seconds
LONG_RUN = 25_000_000  # arrivals; past this, the default precision is not worth the wait
ROUGH = MATERIAL / 2  # the precision that then serves


@dataclass(frozen=True, eq=False)
class Analysis(Printable):
    """What the theory says of a farm, beside how PAS and its rivals do on it.

    Attributes
    ----------
    farm : Farm
    check : HeavyTraffic
        The heavy-traffic condition, and the load.
    solution : Solution
        OPT, the other optima and the upper bound.
    indices, operating_levels : DataFrame
        As from `relaxation.whittle_indices` and `relaxation.operating_levels`.
    verdict : tuple of str
        The findings in plain sentences, and then the advice.
    deviation : Estimate or None
        (OPT − PAS) / OPT, which can be negative. This and all below are None on a farm too large
        to simulate.
    headroom : float or None
        The most that a policy can gain in efficiency, as a share of PAS's, if it never rejects a
        job while there is room and no server looks at a job's size.
    run : Run or None
        PAS.
    whittle : Run or None
        The whittle policy, where the farm has load curves.
    plan : Plan or None
        Made where the headroom is above 1%, or PAS loses jobs that the farm has room for; but not
        where a run is slow.
    priced : Run or None
        The priced policy, unless a run is slow and there is nothing to gain.

    Examples
    --------
    >>> import rmab_farm as rf
    >>> farm = rf.Farm([rf.ServerGroup("g", 20, 1.0, 2.0, 0.5, 2)], [rf.JobType("j", 5.0)])
    >>> result = analyze(farm, precision=0.003, rng=1)
    >>> round(result.solution.opt, 4), result.plan
    (0.2857, None)
    """

    farm: Farm
    check: HeavyTraffic = field(repr=False)
    solution: Solution = field(repr=False)
    indices: pl.DataFrame = field(repr=False)
    operating_levels: pl.DataFrame = field(repr=False)
    verdict: tuple[str, ...]
    deviation: Estimate | None = None
    headroom: float | None = None
    run: Run | None = field(default=None, repr=False)
    whittle: Run | None = field(default=None, repr=False)
    plan: Plan | None = field(default=None, repr=False)
    priced: Run | None = field(default=None, repr=False)

    def _report(self) -> Report:
        from rmab_farm.studies import analysis_report

        return analysis_report.analyze(self)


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
    >>> analyze(farm, precision=0.003, rng=1).verdict[-1].startswith("Keep PAS")
    True
    """
    return simulated(theory(resolve_farm(farm)), precision, rng, workers)


def theory(farm: Farm) -> Analysis:
    """The part of an analysis that needs no simulation, without a verdict."""
    check, solution = relaxation.heavy_traffic(farm), relaxation.solve(farm)
    indices = relaxation.whittle_indices(farm, opt=solution.opt)
    return Analysis(farm, check, solution, indices, relaxation.operating_levels(farm), ())


def simulated(
    result: Analysis, precision: float | None, rng: Seed, workers: int | None
) -> Analysis:
    """The theory with its runs, its plan and its verdict."""
    farm, seed = result.farm, seed_of(rng)
    if _can_simulate(farm):
        run = partial(_run, farm, precision, seed, workers)
        pas = run("pas")
        least = pas.efficiency.mean - pas.efficiency.half_width
        result = replace(
            result,
            run=pas,
            deviation=deviation(pas.efficiency, result.solution.opt),
            headroom=max(0, result.solution.upper_bound / least - 1),
            whittle=None if farm.two_mode else run("whittle"),
        )
        quick, wanted = pas.warm_up <= LONG_WARM_UP, worth_planning(result)
        result = replace(
            result,
            priced=run("priced") if quick or wanted else None,
            plan=plan(farm, rng=seed, workers=workers) if quick and wanted else None,
        )
    from rmab_farm.studies import analysis_report

    return replace(result, verdict=tuple(analysis_report.verdict(result)))


def worth_planning(result: Analysis) -> bool:
    """Whether PAS may be wasting energy, or loses jobs that the farm has room for."""
    if result.run is None or result.headroom is None:
        return False
    carried = result.farm.arrival_rates.sum() * (1 - result.run.blocking.mean)
    wasteful = result.headroom > MATERIAL
    return wasteful or bool(carried < (1 - THROUGHPUT_SLACK) * result.solution.max_throughput)


def may_be_slow(farm: Farm) -> bool:
    """Whether the arrivals in a few of a job's longest stays make for a long warm-up."""
    stays = (farm.servers * farm.buffers / farm.capacities)[farm.edges.group] * farm.work
    return _can_simulate(farm) and MIN_STAYS * stays.max() * farm.arrival_rates.sum() > LONG_WARM_UP


def deviation(efficiency: Estimate, opt: float) -> Estimate:
    """(OPT − efficiency) / OPT."""
    mean, half_width = 1 - efficiency.mean / opt, efficiency.half_width / opt
    return Estimate(mean, mean - half_width, mean + half_width)


def _run(farm: Farm, precision: float | None, seed: int, workers: int | None, policy: str) -> Run:
    run = partial(simulate.run, farm, policy, rng=seed, workers=workers)
    if precision is not None:
        return run(precision=precision)
    rough = run(precision=ROUGH)
    shortfall = rough.efficiency.half_width / (PRECISION * rough.efficiency.mean)
    affordable = rough.arrivals * shortfall**2 <= LONG_RUN
    return run(precision=PRECISION) if shortfall > 1 and affordable else rough


def _can_simulate(farm: Farm) -> bool:
    try:
        check_size(farm)
    except LimitError:
        return False
    return True
