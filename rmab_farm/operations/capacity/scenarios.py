"""What `savings` returns, and the accounts that turn a simulation into a year's totals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from rmab_farm._base.reports import Printable, Report
from rmab_farm.demand.profile import Profile
from rmab_farm.demand.schedule import Schedule
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.operations.capacity.rehearsal import Rehearsal, blocking
from rmab_farm.operations.capacity.shortages import Shortage
from rmab_farm.operations.provisioning import Tariff
from rmab_farm.simulate.by_window.window_totals import WindowTotals

YEAR = 365 * 86_400  # seconds
KWH = 3.6e6  # joules
MORE_LOAD = 1.1


@dataclass(frozen=True, eq=False)
class Scenario:
    """One way to run the farm, measured on random numbers that played no part in choosing it.

    Attributes
    ----------
    name : str
        "baseline" (all servers, today's policy), "routed" (all servers, the new policy),
        "retired" (the fewest servers to own, always on) or "scheduled" (switched by window).
    policy : str
        The name of the policy that routes the jobs.
    kwh_per_year : float
        The energy of 365 days, times the PUE.
    cost_per_year, tonnes_per_year : float or None
        The price of that energy plus the `yearly_cost` of the servers owned, and its CO2. None
        without a price, or without the carbon of a kWh.
    worst_blocking, worst_p99 : float
        The largest share of jobs lost, and the longest 99th percentile of the response time in
        seconds, of any job type in any window.
    meets : bool
        Whether every job type is within its limits in every window.
    servers : mapping of str to int
        y_k: the servers owned, by group.
    blocking : float
        The share of all jobs that is lost.
    worst_blocking_at_more_load : float
        `worst_blocking` with the same servers and 10% more load.
    unfinished : float or None
        The share of a trace's jobs that are still in the farm at its end. Their remaining work is
        not in the energy. None for a profile, which has no end.
    jobs : polars.DataFrame
        `name`, `worst_blocking`, `worst_p99` and `worst_blocking_at_more_load` by job type.
    windows : polars.DataFrame
        `start`, `end`, `kw` (the mean power, times the PUE), `worst_blocking`, `worst_p99` and
        `worst_blocking_at_more_load` by window. In a long profile on servers that never change,
        the last is measured only in the busiest windows, and is null in the others.

    Examples
    --------
    >>> import polars as pl, rmab_farm as rf
    >>> from rmab_farm.files.traces import read_trace
    >>> from rmab_farm.studies import savings
    >>> farm = rf.Farm([rf.ServerGroup("rack", 5, 1, 300, 100, 1)], [rf.JobType("web", 1)])
    >>> log = read_trace(pl.DataFrame({"time": [0, 0, 600, 1200], "size": [9, 9, 9, 9]}))
    >>> retired = savings(farm, log, window=600).scenarios[2]
    >>> retired.servers, retired.meets
    ({'rack': 2}, True)
    """

    name: str
    policy: str
    kwh_per_year: float
    cost_per_year: float | None
    tonnes_per_year: float | None
    worst_blocking: float
    worst_p99: float
    meets: bool
    servers: Mapping[str, int]
    blocking: float
    worst_blocking_at_more_load: float
    unfinished: float | None
    jobs: pl.DataFrame = field(repr=False)
    windows: pl.DataFrame = field(repr=False)

    @property
    def burden(self) -> float:
        """What `savings` minimises: `cost_per_year`, or `kwh_per_year` if nothing costs money."""
        return self.cost_per_year or self.kwh_per_year


@dataclass(frozen=True, eq=False)
class Savings(Printable):
    """What routing, retiring and switching off would save in a year, and at what risk.

    Attributes
    ----------
    scenarios : tuple of Scenario
        "baseline", "routed", "retired" and "scheduled", in that order.
    best : str or None
        The cheapest scenario that meets the limits, or None if none does. A later one must be
        cheaper by 0.5% to displace an earlier one.
    floor_kwh_per_year : float or None
        No schedule and policy that carries every job uses less. None if none can carry them.
    floor_with_blocking_kwh_per_year : float or None
        Likewise, for one that loses as many jobs as the limits allow.
    schedule : Schedule
        x_kt: the servers that are on in "scheduled". `simulate.replay` plays it.
    offered : float
        The jobs in the profile or trace.
    shortages : tuple of Shortage
        The job types that miss a limit with every server on, at the load with its headroom, under
        the `fallback` if there is one and otherwise under the new policy.
    max_blocking, max_p99 : mapping of str to float
        The limits by job type, infinite where there is none.
    headroom, pue : float
        As given.
    method : str
        "steady" (each window simulated as a steady state), "played" (Poisson arrivals played
        through the windows in order) or "trace" (the recorded arrivals replayed).
    unresolved : tuple of str
        The job types with so few arrivals in some window's sample that one loss is over the limit.
    approximated : tuple of str
        The job types that share servers and are too rare to sample in some window. They were
        measured there as more and smaller jobs of the same load, which gives rough metrics.
    seed : int
        Repeats the result when given as `rng`.
    profile : Profile
        The rates by window, with the price and carbon that were used.
    farm : Farm
        The farm that was studied.
    fallback : str or None
        A policy that meets the limits with every server on, where that of "routed" misses them:
        the baseline, or else least-connections. Unless a `policy` was given, "retired" and
        "scheduled" use it.

    Examples
    --------
    >>> import polars as pl, rmab_farm as rf
    >>> from rmab_farm.files.traces import read_trace
    >>> from rmab_farm.studies import savings
    >>> farm = rf.Farm([rf.ServerGroup("rack", 5, 1, 300, 100, 1)], [rf.JobType("web", 1)])
    >>> log = read_trace(pl.DataFrame({"time": [0, 0, 600, 1200], "size": [9, 9, 9, 9]}))
    >>> [each.name for each in savings(farm, log, window=600).scenarios]
    ['baseline', 'routed', 'retired', 'scheduled']
    """

    scenarios: tuple[Scenario, ...]
    best: str | None
    floor_kwh_per_year: float | None
    floor_with_blocking_kwh_per_year: float | None
    schedule: Schedule
    offered: float
    shortages: tuple[Shortage, ...]
    max_blocking: Mapping[str, float]
    max_p99: Mapping[str, float]
    headroom: float
    pue: float
    method: str
    unresolved: tuple[str, ...]
    approximated: tuple[str, ...]
    seed: int
    profile: Profile
    farm: Farm
    fallback: str | None = None

    def _report(self) -> Report:
        from rmab_farm.operations.capacity import savings_report

        return savings_report.savings(self)


class Accounts(NamedTuple):
    """The profile has the price and the carbon of a kWh."""

    farm: Farm
    profile: Profile
    pue: float

    @property
    def turns(self) -> float:
        """Of the profile in a year."""
        return float(YEAR / self.profile.edges[-1])

    @property
    def yearly_costs(self) -> Floats:
        return np.array([group.yearly_cost for group in self.farm.groups])

    @property
    def tariff(self) -> Tariff:
        """What to minimise: money if energy has a price, and otherwise energy."""
        if (price := self.profile.price) is None:
            return Tariff(np.ones(len(self.profile)), np.zeros(len(self.farm.groups)))
        # Energy that is free should still not be wasted.
        price = np.maximum(price, 1e-3 * (price.mean() or 1))
        return Tariff(price * self.pue / KWH, self.yearly_costs / self.turns)

    def yearly_kwh(self, joules: Floats | float) -> Floats:
        return np.asarray(joules * self.pue * self.turns / KWH)

    def scenario(self, name: str, rehearsal: Rehearsal, on: Ints, totals: WindowTotals) -> Scenario:
        """The scenario with these servers on, of which `totals` is the measurement."""
        farm, profile, owned = self.farm, self.profile, on.max(axis=0)
        not_owned = (farm.servers - owned) @ [group.off_power for group in farm.groups]
        joules = totals.energy - not_owned * profile.lengths
        kwh = self.yearly_kwh(joules)
        price, carbon, owning = profile.price, profile.carbon, owned @ self.yearly_costs
        held = totals.arrivals.sum() - totals.blocked.sum() - totals.tally.completed.sum()
        risks = {
            "worst_blocking": blocking(totals),
            "worst_p99": totals.p99,
            "worst_blocking_at_more_load": rehearsal.blocking_at(on, MORE_LOAD),
        }
        jobs = {"name": [job.name for job in farm.jobs]}
        windows = {
            "start": profile.edges[:-1],
            "end": profile.edges[1:],
            "kw": joules * self.pue / profile.lengths / 1000,
        }

        def with_worst(columns: Mapping[str, object], axis: int) -> pl.DataFrame:
            worst = {key: np.fmax.reduce(values, axis) for key, values in risks.items()}
            return pl.DataFrame({**columns, **worst}, nan_to_null=True)

        return Scenario(
            name=name,
            policy=rehearsal.policy.name,
            kwh_per_year=float(kwh.sum()),
            cost_per_year=None if price is None else float(kwh @ price + owning),
            tonnes_per_year=None if carbon is None else float(kwh @ carbon / 1e6),
            meets=not rehearsal.missed(totals).any(),
            servers={group.name: int(y) for group, y in zip(farm.groups, owned, strict=True)},
            blocking=float(totals.blocked.sum() / totals.arrivals.sum()),
            unfinished=float(held / len(rehearsal.trace)) if rehearsal.trace else None,
            jobs=with_worst(jobs, axis=0),
            windows=with_worst(windows, axis=1),
            **{key: float(np.fmax.reduce(values, None)) for key, values in risks.items()},
        )
