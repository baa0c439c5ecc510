"""A way to run the farm, the accounts that give its totals for a year, and which to prefer."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from rmab_farm.farm.model import Floats, Ints
from rmab_farm.operations.capacity.load import Load
from rmab_farm.operations.capacity.measurement import Outcome
from rmab_farm.operations.provisioning import Tariff, boot_energies, least_energy
from rmab_farm.operations.service_limits import CLEARLY_SHORTER, SAME_ENERGY
from rmab_farm.policy.ranks import Policy

YEAR = 365 * 86_400  # seconds
KWH = 3.6e6  # joules


@dataclass(frozen=True, eq=False)
class Scenario:
    """One way to run the farm, measured on jobs that played no part in choosing it.

    Attributes
    ----------
    name : str
        "baseline" (all servers, today's policy), "routed" (all servers, the best policy),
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
        `start`, `end`, `kw` (the mean power, times the PUE), `worst_blocking`, `worst_p99`,
        `worst_blocking_at_more_load` and `utilization` by window.
    peak_utilization : float
        In the fullest window, the work done over what the servers that are on could do.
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
    peak_utilization: float | None = None

    @property
    def burden(self) -> float:
        """What `savings` minimises: `cost_per_year`, or `kwh_per_year` if there is no price."""
        return self.kwh_per_year if self.cost_per_year is None else self.cost_per_year


class Option(NamedTuple):
    """A policy and the servers on in each step of a load, as measured."""

    load: Load
    policy: Policy
    on: Ints
    outcome: Outcome
    owned: Ints
    pue: float
    over: float  # the worst metric over its limit; above 1, a limit is missed

    @property
    def meets(self) -> bool:
        return self.over <= 1

    @property
    def worst_p99(self) -> float:
        return float(np.fmax.reduce(self.outcome.p99, axis=None))

    @property
    def kwh_per_year(self) -> float:
        return self._yearly(np.ones(len(self.load)))

    @property
    def cost_per_year(self) -> float | None:
        if self.load.price is None:
            return None
        return self._yearly(self.load.price) + float(self.owned @ _yearly_costs(self.load))

    @property
    def burden(self) -> float:
        cost = self.cost_per_year
        return self.kwh_per_year if cost is None else cost

    @property
    def tonnes_per_year(self) -> float | None:
        return None if self.load.carbon is None else self._yearly(self.load.carbon) / 1e6

    def windows(self, edges: Floats) -> dict[str, Floats]:
        """`start`, `end` and `kw` of windows that are made of whole steps."""
        boots = np.roll(self._boots(np.ones(len(self.load))), -1)  # shown just before their end
        joules = np.add.reduceat(self._joules + boots, self.load.steps_at(edges[:-1]))
        kw = joules * self.pue / np.diff(edges) / 1000
        return {"start": edges[:-1], "end": edges[1:], "kw": kw}

    @property
    def _joules(self) -> Floats:
        """By step, with no boots, and with nothing for the servers that are not owned."""
        farm = self.load.farm
        not_owned = (farm.servers - self.owned) @ [group.off_power for group in farm.groups]
        return np.asarray((self.outcome.power - not_owned) * self.load.lengths)

    def _boots(self, per_joule: Floats) -> Floats:
        booted = (self.on - np.roll(self.on, 1, axis=0)).clip(0)
        if self.load.trace is not None:  # it is played once, and its first servers are on already
            booted[0] = 0
        each = boot_energies(self.load.farm, self.load.lengths, per_joule)
        return np.asarray((booted * each).sum(axis=1))

    def _yearly(self, per_kwh: Floats) -> float:
        joules = self._joules @ per_kwh + self._boots(per_kwh).sum()
        return _yearly_kwh(self.load, self.pue, joules)


def preferred(options: Sequence[Option]) -> int:
    """The place of the option to advise. A difference that may be noise decides nothing.

    Of those that meet the limits, or else come closest: the cheapest, then the least energy, then
    the shortest p99, each to within a tolerance. The first of those that are left is the simplest.
    """
    places = [place for place, option in enumerate(options) if option.meets]
    measures: list[tuple[Callable[[Option], float], float]] = [
        (lambda option: option.over if not option.meets else 0, CLEARLY_SHORTER),
        (lambda option: option.cost_per_year or 0, SAME_ENERGY),
        (lambda option: option.kwh_per_year, SAME_ENERGY),
        (lambda option: np.nan_to_num(option.worst_p99), CLEARLY_SHORTER),
    ]
    places = places or list(range(len(options)))
    for measure, tolerance in measures:
        values = {place: measure(options[place]) for place in places}
        least = min(values.values())
        places = [place for place in places if values[place] <= least + tolerance * abs(least)]
    return places[0]


def ranking(options: Sequence[Option]) -> list[int]:
    """The place of the preferred option, and then those of any others that meet the limits."""
    left = list(range(len(options)))
    found: list[int] = []
    while not found or any(options[place].meets for place in left):
        found.append(left.pop(preferred([options[place] for place in left])))
    return found


def tariff(load: Load, edges: Floats, pue: float) -> Tariff:
    """What to minimise in the windows with these edges: money if there is a price, or energy."""
    if load.price is None:
        return Tariff(np.ones(len(edges) - 1), np.zeros(len(load.farm.groups)))
    paid = np.add.reduceat(load.price * load.lengths, load.steps_at(edges[:-1]))
    prices = paid / np.diff(edges)
    if not prices.any():  # energy is then the second concern, after the cost of owning
        prices = prices + 1e-4
    return Tariff(prices * pue / KWH, _yearly_costs(load) * load.edges[-1] / YEAR)


def floor_kwh_per_year(load: Load, pue: float, kept: Floats | float = 1) -> float | None:
    """The least energy that carries the share `kept` of each job type, or None if none can."""
    lengths, rates = load.lengths, load.rates * kept
    if not load.short_stays:  # work may wait for another step, so only its total binds
        rates = np.average(rates, axis=0, weights=lengths, keepdims=True)
        lengths = lengths.sum(keepdims=True)
    joules = least_energy(load.farm, lengths, rates)
    return None if joules is None else _yearly_kwh(load, pue, joules)


def _yearly_kwh(load: Load, pue: float, joules: float) -> float:
    return float(joules * pue / KWH * YEAR / load.edges[-1])


def _yearly_costs(load: Load) -> Floats:
    return np.array([group.yearly_cost for group in load.farm.groups])
