"""OPT: the best efficiency of the relaxation as the farm grows, by Dinkelbach's iteration.

Maximise throughput − e·power, set e to the efficiency reached, and repeat until the maximum is
zero. The first step, at e = 0, carries all that it can at the least power, so it gives
`opt_max_throughput`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rmab_farm._base import progress
from rmab_farm._base.reports import Printable, Report
from rmab_farm.farm import curves
from rmab_farm.farm.model import Farm, Floats
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.relaxation.flow_lp import FlowLP
from rmab_farm.relaxation.network import Flow, Network, Objective
from rmab_farm.relaxation.traffic_condition import availability_limit, offered, totals

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, eq=False)
class LimitSolution(Printable):
    """OPT, with the flows that reach it and their prices. Efficiency is jobs per unit of energy.

    Attributes
    ----------
    opt : float
        OPT, the best efficiency of the relaxation as the farm grows. It may drop dear jobs.
    opt_max_throughput : float
        The best efficiency among the flows that carry the most jobs.
    throughput, power : float
        Those at OPT.
    max_throughput : float
        The throughput at `opt_max_throughput`. Each type keeps its share min(1, A_j), so with
        job sizes an overloaded farm could carry more: see `HeavyTraffic.max_throughput`.
    flows, flows_max_throughput : polars.DataFrame
        job, group and rate (f_jk, in jobs), with a row for each of `farm.edges`. The positive
        rates form a forest; with speeds, each of its trees may have one edge more.
    jobs : polars.DataFrame
        name, carried, dropped and dropped_max_throughput (shares of the arrivals), and price:
        ν_j, what one more carried job adds to throughput − OPT·power. It is a pure number, and is
        negative for a type that is carried only because it must be.
    groups : polars.DataFrame
        name, carried (jobs), utilization (work over capacity), price (what one more unit of
        capacity adds to throughput − OPT·power) and server_worth (dOPT/dR_k, counting a server's
        idle power and the jobs that it obliges the farm to carry).
    history : polars.DataFrame
        Dinkelbach's steps: iteration, trial (e), surplus (the most of throughput − e·power, which
        ends at zero but for rounding) and efficiency.
    farm : Farm
        The farm that was solved.

    Examples
    --------
    >>> from rmab_farm.relaxation import solve_limit
    >>> solve_limit("fleet").jobs["dropped"].round(2).to_list()
    [0.0, 0.0, 0.22]
    """

    opt: float
    opt_max_throughput: float
    throughput: float
    power: float
    max_throughput: float
    flows: pl.DataFrame = field(repr=False)
    flows_max_throughput: pl.DataFrame = field(repr=False)
    jobs: pl.DataFrame = field(repr=False)
    groups: pl.DataFrame = field(repr=False)
    history: pl.DataFrame = field(repr=False)
    farm: Farm | None = field(default=None, repr=False, kw_only=True)

    def _report(self) -> Report:
        from rmab_farm.relaxation import theory_reports

        return theory_reports.solve(self)


class Step(NamedTuple):
    """A trial efficiency e, and the flow with the most throughput − e·power."""

    trial: float
    flow: Flow
    throughput: float
    power: float


def dinkelbach(program: FlowLP) -> list[Step]:
    """The steps from e = 0 up to OPT. The last one finds nothing better than its trial."""
    steps: list[Step] = []
    trial, flow = 0.0, None
    while True:
        flow = program.maximize(trial, guess=flow)
        throughput, power = float(flow.edge.sum()), program.power(flow)
        steps.append(Step(trial, flow, throughput, power))
        if throughput / power <= trial:
            return steps
        trial = throughput / power


def solve_limit(farm: FarmLike) -> LimitSolution:
    """OPT and `opt_max_throughput`, with their flows and prices.

    Parameters
    ----------
    farm : Farm, path or name of an example
        It may have load curves, job sizes and speeds.

    Returns
    -------
    LimitSolution
        Its efficiencies and prices are the same at any scale of the farm.

    Raises
    ------
    SolverError
        If the farm has sizes or speeds, and no answer of the solver passes the checks.

    Examples
    --------
    >>> from rmab_farm.relaxation import solve_limit
    >>> solution = solve_limit("fleet-sizes")
    >>> round(solution.opt, 4), round(solution.opt_max_throughput, 4)
    (0.3247, 0.3158)
    """
    import polars as pl

    farm = resolve_farm(farm)
    program = FlowLP(farm)
    with progress.task("solving for OPT", None):
        steps = dinkelbach(program)
    fullest, best = steps[0], steps[-1]
    opt = best.throughput / best.power
    job_price, capacity_price, server_gain = _prices(program, best.flow, opt)
    work = program.by_group(farm.work * best.flow.edge)
    history = [
        (number, trial, throughput - trial * power, throughput / power)
        for number, (trial, _, throughput, power) in enumerate(steps, 1)
    ]
    return LimitSolution(
        opt=opt,
        opt_max_throughput=fullest.throughput / fullest.power,
        throughput=best.throughput,
        power=best.power,
        max_throughput=fullest.throughput,
        flows=_flow_table(farm, best.flow),
        flows_max_throughput=_flow_table(farm, fullest.flow),
        jobs=pl.DataFrame(
            {
                "name": [job.name for job in farm.jobs],
                "carried": program.by_job(best.flow.edge),
                "dropped": _dropped(farm, best.flow),
                "dropped_max_throughput": _dropped(farm, fullest.flow),
                "price": job_price,
            }
        ),
        groups=pl.DataFrame(
            {
                "name": [group.name for group in farm.groups],
                "carried": program.by_group(best.flow.edge),
                "utilization": np.minimum(1, work / farm.capacities),
                "price": capacity_price,
                "server_worth": server_gain / best.power,
            }
        ),
        history=pl.DataFrame(
            history, schema=["iteration", "trial", "surplus", "efficiency"], orient="row"
        ),
        farm=farm,
    )


def _prices(network: Network, flow: Flow, opt: float) -> tuple[Floats, Floats, Floats]:
    """What a job, a unit of capacity and a whole server add to throughput − OPT·power."""
    farm, segments, (job, group) = network.farm, network.segments, network.farm.edges
    charge = opt * segments.cost
    job_cost, group_cost = network.marginal_costs(flow, Objective(1.0, charge))
    job_price = _difference(np.ones(len(job_cost)), job_cost)
    rent = segments.width * np.maximum(0, _difference(group_cost[segments.group], charge))
    gain = totals(segments.group, rent, len(farm.groups))
    capacity_price = gain / farm.capacities
    # A larger group raises A_j, and with it the share that a type below 1 must have carried.
    obliged = np.where(availability_limit(farm) < 1 - curves.ROUNDING, np.minimum(0, job_price), 0)
    share = farm.arrival_rates[job] / offered(farm)[group]
    gain += farm.capacities * network.by_group(obliged[job] * share)
    return job_price, capacity_price, _difference(gain / farm.servers, opt * farm.idle_powers)


def _difference(one: Floats, other: Floats) -> Floats:
    """one − other, and zero where they differ by rounding alone."""
    return np.where(np.isclose(one, other, rtol=curves.ROUNDING, atol=0), 0.0, one - other)


def _dropped(farm: Farm, flow: Flow) -> Floats:
    carried = totals(farm.edges.job, flow.edge, len(farm.jobs))
    return np.maximum(0, _difference(farm.arrival_rates, carried)) / farm.arrival_rates


def _flow_table(farm: Farm, flow: Flow) -> pl.DataFrame:
    import polars as pl

    return pl.DataFrame(
        {
            "job": pl.Series([job.name for job in farm.jobs]).gather(farm.edges.job),
            "group": pl.Series([group.name for group in farm.groups]).gather(farm.edges.group),
            "rate": flow.edge,
        }
    )
