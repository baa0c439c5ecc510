"""OPT: the best efficiency of the relaxation as the farm grows, by Dinkelbach's iteration.

Maximise throughput − e·power, set e to the efficiency reached, and repeat until the maximum is
zero. The last e is OPT, which stands for the paper's e*. The first step, at e = 0, carries all that
it can at the least power, so it gives `opt_max_throughput`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rmab_farm._base import progress
from rmab_farm._base.layout import page, paragraph, share, show, table
from rmab_farm._base.reports import Printable, Report, fields
from rmab_farm.farm.curves import ROUNDING
from rmab_farm.farm.model import Farm, Floats, heading
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.relaxation.flow_lp import FlowLP
from rmab_farm.relaxation.network import Flow, Network, Objective
from rmab_farm.relaxation.traffic_condition import (
    availability_limit,
    offered,
    sum_by_group,
    sum_by_job,
    totals,
)

if TYPE_CHECKING:
    import polars as pl


class Step(NamedTuple):
    """A trial efficiency e, and the flow with the most throughput − e·power."""

    trial: float
    flow: Flow
    throughput: float
    power: float

    @property
    def efficiency(self) -> float:
        return self.throughput / self.power


def dinkelbach(program: FlowLP) -> list[Step]:
    """The steps from e = 0 up to OPT. The last one finds nothing better than its trial."""
    steps: list[Step] = []
    trial = 0.0
    flow = None
    while True:
        flow = program.maximize(trial, guess=flow)
        step = Step(trial, flow, float(flow.edge.sum()), program.power(flow))
        steps.append(step)
        if step.efficiency <= trial:
            return steps
        trial = step.efficiency


@dataclass(frozen=True, eq=False)
class LimitSolution(Printable):
    """OPT, with the flows that reach it and their fees. Efficiency is jobs per unit of energy.

    Attributes
    ----------
    opt : float
        OPT, the best efficiency of the relaxation as the farm grows. It may drop costly jobs.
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
        the fee ν_j, what one more carried job adds to throughput − OPT·power. It is a pure number,
        and is negative for a type that is carried only because it must be.
    groups : polars.DataFrame
        name, carried (jobs), utilization (work over capacity), price (what one more unit of
        capacity adds to throughput − OPT·power) and server_worth (dOPT/dR_k, counting a server's
        idle power and the jobs that it obliges the farm to carry).
    history : polars.DataFrame
        Dinkelbach's steps: iteration, trial (e), surplus (the most of throughput − e·power, which
        ends at zero but for rounding) and efficiency.
    farm : Farm
        The farm that was solved.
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
        """The efficiencies, then the flows that reach OPT and their fees."""
        jobs = [
            (job["name"], job["carried"], share(job["dropped"]), job["price"])
            for job in self.jobs.to_dicts()
        ]
        groups = self.groups.select("name", "carried", "utilization", "price", "server_worth")
        flows = self.flows.with_columns(most=self.flows_max_throughput["rate"])
        used = flows.filter((flows["rate"] > 0) | (flows["most"] > 0))
        history = ", ".join(map(show, self.history["efficiency"]))
        text = page(
            heading(self.farm) if self.farm else "",
            table(("", "efficiency", ""), self._efficiencies()),
            paragraph(*self._explanation()),
            table(("job", "carried", "dropped by OPT", "fee"), jobs),
            table(("group", "carried", "utilization", "fee", "dOPT/dservers"), groups.rows()),
            table(("job", "group", "rate at OPT", "rate when carrying all it can"), used.rows()),
            paragraph(
                "A fee is what one more job, or one more unit of capacity, adds to throughput − "
                f"OPT × power. Dinkelbach's iteration: {history}."
            ),
        )
        return Report(text, fields(self))

    def _efficiencies(self) -> list[tuple[str, float | None, str]]:
        """Each one's title, value and meaning."""
        return [
            ("OPT", self.opt, "the relaxation's best as the farm grows; it may drop costly jobs"),
            ("OPT carrying all it can", self.opt_max_throughput, "the same, with the most jobs"),
        ]

    def _explanation(self) -> list[str]:
        return [
            "Efficiency is jobs per unit of energy. The relaxation asks only that each group keep "
            "within its capacity on average. PAS (Priorities accounting for Available Servers) "
            "sends a job to the free slot where it adds the least energy."
        ]


def solve_limit(farm: FarmLike) -> LimitSolution:
    """OPT and `opt_max_throughput`, with their flows and fees.

    Parameters
    ----------
    farm : Farm, path or name of an example
        It may have load curves, job sizes and speeds.

    Returns
    -------
    LimitSolution
        Its efficiencies and fees are the same at any scale of the farm.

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
    fullest = steps[0]
    best = steps[-1]

    job_fee, capacity_fee, server_gain = _fees(program, best.flow, best.efficiency)
    jobs = {
        "name": [job.name for job in farm.jobs],
        "carried": sum_by_job(farm, best.flow.edge),
        "dropped": _dropped(farm, best.flow),
        "dropped_max_throughput": _dropped(farm, fullest.flow),
        "price": job_fee,
    }
    groups = {
        "name": [group.name for group in farm.groups],
        "carried": sum_by_group(farm, best.flow.edge),
        "utilization": np.minimum(1, program.work(best.flow.edge) / farm.capacities),
        "price": capacity_fee,
        "server_worth": server_gain / best.power,
    }
    history = {
        "iteration": range(1, len(steps) + 1),
        "trial": [step.trial for step in steps],
        "surplus": [step.throughput - step.trial * step.power for step in steps],
        "efficiency": [step.efficiency for step in steps],
    }
    return LimitSolution(
        opt=best.efficiency,
        opt_max_throughput=fullest.efficiency,
        throughput=best.throughput,
        power=best.power,
        max_throughput=fullest.throughput,
        flows=_flow_table(farm, best.flow),
        flows_max_throughput=_flow_table(farm, fullest.flow),
        jobs=pl.DataFrame(jobs),
        groups=pl.DataFrame(groups),
        history=pl.DataFrame(history),
        farm=farm,
    )


def _fees(network: Network, flow: Flow, opt: float) -> tuple[Floats, Floats, Floats]:
    """What a job, a unit of capacity and a whole server add to throughput − OPT·power."""
    farm = network.farm
    segments = network.segments
    job, group = farm.edges
    charge = opt * segments.cost
    job_cost, group_cost = network.marginal_costs(flow, Objective(1.0, charge))
    job_fee = _difference(np.ones(len(job_cost)), job_cost)

    # A segment gains what its work would cost at the margin, less its own charge.
    saving = np.maximum(0, _difference(group_cost[segments.group], charge))
    gain = totals(segments.group, segments.width * saving, len(farm.groups))
    capacity_fee = gain / farm.capacities

    # A larger group raises A_j, and with it the share that a type below 1 must have carried.
    loss = np.where(availability_limit(farm) < 1 - ROUNDING, np.minimum(0, job_fee), 0)
    jobs_per_capacity = farm.arrival_rates[job] / offered(farm)[group]
    gain += farm.capacities * sum_by_group(farm, loss[job] * jobs_per_capacity)
    server_gain = _difference(gain / farm.servers, opt * farm.idle_powers)
    return job_fee, capacity_fee, server_gain


def _difference(one: Floats, other: Floats) -> Floats:
    """one − other, and zero where they differ by rounding alone."""
    return np.where(np.isclose(one, other, rtol=ROUNDING, atol=0), 0.0, one - other)


def _dropped(farm: Farm, flow: Flow) -> Floats:
    """The share of each type that the flow does not carry."""
    carried = sum_by_job(farm, flow.edge)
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
