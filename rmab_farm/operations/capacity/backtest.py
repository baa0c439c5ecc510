"""The autoscaler, chosen on the first half of a load and judged on the second."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from rmab_farm.demand.profile import Profile
from rmab_farm.demand.schedule import Schedule
from rmab_farm.demand.timeline import DAY
from rmab_farm.farm.model import Floats, Ints
from rmab_farm.operations.autoscaler import Autoscaler, highest_between, provided_rates
from rmab_farm.operations.capacity.load import Load, containing
from rmab_farm.operations.capacity.measurement import QUICK, Simulator, over_limits, ratio
from rmab_farm.operations.capacity.scenarios import Option, floor_kwh_per_year, preferred, tariff
from rmab_farm.operations.capacity.search import Search
from rmab_farm.operations.provisioning import (
    carried,
    servers_for_each,
    whole_servers,
    without_slivers,
)
from rmab_farm.operations.service_limits import SAME_ENERGY, ServiceLimits
from rmab_farm.policy.named import weighted_least_connections
from rmab_farm.policy.ranks import Policy

FEWEST_DAYS = 4
FIXED_TARGET = 0.65  # the utilisation that the usual autoscaler aims at
REPEATED_HEADROOM = 0.1
MEMORIES = (3600, 3 * 3600)
MOST_DAYS = 7
MARGINS = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.75, 1, 1.5, 2, 3)
# The cheapest rule that just passes is overfitted. So it must pass at more load, and by some way.
SURPRISE = 0.1
SAFE_BLOCKING, SAFE_P99 = 0.25, 0.97  # shares of the limits
_LEAD_IN = 5  # times a job's time on an idle server: a trace's jobs from so long before still run
_CHOICE_STEPS = 16  # that are simulated for each policy and margin
_CHOICE, _JUDGEMENT = 100, 101  # each has its own random numbers


@dataclass(frozen=True, eq=False)
class Strategy:
    """One way to switch servers, as it fared on the second half. It owns every server.

    Attributes
    ----------
    name : str
        "always-on" (today's policy), "fixed-target" (the usual autoscaler, at 65% of the last
        hour's peak), "repeated" (the servers that the first half needed, with 10% headroom) or
        "autoscaled".
    policy : str
        The name of the policy that routes the jobs.
    kwh_per_year, cost_per_year, tonnes_per_year : float or None
        As for a `Scenario`.
    blocking : float
        The largest share of a job type's jobs that is lost over the whole half.
    worst_blocking, worst_p99, peak_utilization : float
        As for a `Scenario`: those of the worst window.
    meets : bool
        Whether every job type is within its limits over the whole half.
    jobs : polars.DataFrame
        `name`, `blocking` and `p99` by job type, over the whole half.
    windows : polars.DataFrame
        `start` and `end` (from the beginning of the half), `kw`, `worst_blocking`, `worst_p99`,
        `utilization` and `over` (whether a job type is over a limit) by window.
    """

    name: str
    policy: str
    kwh_per_year: float
    cost_per_year: float | None
    tonnes_per_year: float | None
    blocking: float
    worst_blocking: float
    worst_p99: float
    peak_utilization: float
    meets: bool
    jobs: pl.DataFrame = field(repr=False)
    windows: pl.DataFrame = field(repr=False)


@dataclass(frozen=True, eq=False)
class Backtest:
    """How an autoscaler that was chosen on the first half of a load fared on the second.

    Attributes
    ----------
    start : float
        When the second half begins, in seconds from the beginning of the load.
    floor_kwh_per_year : float or None
        That of the second half. None if no schedule can carry every job.
    autoscaler : Autoscaler
        The rule that was chosen.
    schedule : Schedule
        The servers that it had ready. Its times are from the beginning of the second half.
    strategies : tuple of Strategy
        "always-on", "fixed-target", "repeated" and "autoscaled", in that order.
    """

    start: float
    floor_kwh_per_year: float | None
    autoscaler: Autoscaler
    schedule: Schedule
    strategies: tuple[Strategy, ...]


def backtest(search: Search, history: Profile, today: Policy) -> Backtest | None:
    """None if the load is too short. `history` is that load in the windows that the rule reads."""
    edges = history.edges
    middle = int(np.abs(edges - edges[-1] / 2).argmin())
    after_a_day = int(np.searchsorted(edges, DAY * (1 - 1e-9)))
    # A trace ends at its last arrival, a little short of its last day.
    if edges[-1] < 0.99 * FEWEST_DAYS * DAY or not after_a_day < middle < len(history):
        return None
    # The first day has no day before it, so it is only read, and no rule is judged by it.
    first = _Stretch.of(search, history, after_a_day, middle)
    second = _Stretch.of(search, history, middle, len(history))
    if not (first.load.rates.any() and second.load.rates.any()):
        return None

    rule, policy = _choose(first)
    # The servers are counted with each type where it runs fast, which weights alone cannot follow.
    farm = search.load.farm
    balancer = policy if (farm.speeds != 1).any() else weighted_least_connections(farm)
    autoscaled = second.run(rule)
    thorough = search.simulator.fresh(_JUDGEMENT)
    lighter = replace(thorough, most_steps=thorough.most_steps // 2)
    strategies = (
        second.strategy("always-on", lighter, today, second.load, second.load.all_on),
        second.strategy("fixed-target", thorough, balancer, *second.run(fixed_target(rule.spare))),
        second.strategy("repeated", lighter, policy, second.load, second.repeat_the_past()),
        second.strategy("autoscaled", thorough, policy, *autoscaled),
    )

    # The schedule has a row for each window, and for each boot that ends within one.
    load, on = autoscaled
    changes = np.flatnonzero(np.diff(on, axis=0).any(axis=1)) + 1
    rows = np.union1d(load.steps_at(second.edges[:-1]), changes)
    names = [group.name for group in load.farm.groups]
    return Backtest(
        start=float(edges[middle]),
        floor_kwh_per_year=floor_kwh_per_year(second.load, search.pue),
        autoscaler=rule,
        schedule=Schedule(load.edges[rows], dict(zip(names, on[rows].T, strict=True))),
        strategies=strategies,
    )


def fixed_target(spare: int) -> Autoscaler:
    """The usual autoscaler, which follows the last hour's peak."""
    return Autoscaler(memory=3600, days=0, margin=round(1 / FIXED_TARGET - 1, 3), spare=spare)


def _choose(first: _Stretch) -> tuple[Autoscaler, Policy]:
    """The fluid model chooses the rule. Simulation chooses the policy, and may raise the margin."""
    search = first.search
    days = min(MOST_DAYS, int(first.history.edges[-1] / DAY))
    rules = [_least_margin(first, Autoscaler(each, days, 0, search.spare)) for each in MEMORIES]
    rule = min(rules, key=lambda rule: np.sum(first.provided_rates(rule) @ first.load.farm.sizes))

    policies = search.policies
    limits = search.simulator.limits
    stricter = replace(limits, blocking=SAFE_BLOCKING * limits.blocking, p99=SAFE_P99 * limits.p99)
    simulator = replace(search.simulator, most_steps=_CHOICE_STEPS, effort=QUICK)
    tried: list[tuple[Autoscaler, Option]] = []
    for margin in MARGINS[MARGINS.index(rule.margin) :]:
        rule = replace(rule, margin=margin)
        load, on = first.run(rule)
        load = load.faster(1 + search.headroom)
        options = [
            first.measure(simulator.fresh(_CHOICE), stricter, each, load, on) for each in policies
        ]
        tried += [(rule, option) for option in options]

        # A policy that misses goes on to a wider margin, as long as it could still be the cheapest.
        least = min((option.burden for _, option in tried if option.meets), default=np.inf)
        policies = [
            option.policy
            for option in options
            if not option.meets and option.burden + SAME_ENERGY * abs(option.burden) < least
        ]
        if not policies or (on == load.farm.servers).all():
            break
    rule, option = tried[preferred([option for _, option in tried])]
    return rule, option.policy


def _least_margin(first: _Stretch, rule: Autoscaler) -> Autoscaler:
    """The rule with the least margin that loses little more than every server would, as a fluid."""
    search = first.search
    more = (1 + search.headroom) * (1 + SURPRISE)

    def lost(load: Load, on: Ints | None) -> Floats:
        demand = more * load.demand()
        overflow = demand - carried(load.farm, demand, on)
        return ratio(load.lengths @ overflow, load.lengths @ demand)

    # Which type loses what no servers could carry is a matter of routing.
    allowed = lost(first.load, None).sum() + SAFE_BLOCKING * search.simulator.limits.blocking
    for margin in MARGINS:
        rule = replace(rule, margin=margin)
        if (lost(*first.run(rule)) <= allowed + 1e-7).all():
            break
    return rule


@dataclass(frozen=True, eq=False)
class _Stretch:
    """Some `windows` of the history, and the same stretch of the load, with its times from 0."""

    search: Search
    history: Profile
    windows: Ints
    edges: Floats
    load: Load

    @classmethod
    def of(cls, search: Search, history: Profile, first: int, after: int) -> _Stretch:
        edges = history.edges[first : after + 1]
        farm = search.load.farm
        idle_stays = farm.work / np.array([each.rates[1] for each in farm.groups])[farm.edges.group]
        steps = search.load.steps_at(edges)
        load = search.load.part(steps[0], steps[-1], lead_in=_LEAD_IN * idle_stays.max())
        return cls(search, history, np.arange(first, after), edges - edges[0], load)

    def provided_rates(self, rule: Autoscaler) -> Floats:
        whole = self.search.load
        counted = self.history.rates_for(whole.farm)
        rates = provided_rates(rule, whole.farm, self.history.edges, counted, self.windows)
        if whole.trace is None:
            return rates
        # The farm has the mean sizes of the whole trace, and the rule knows only those so far.
        lengths = whole.lengths[:, None]
        sizes = ratio(np.cumsum(whole.rates * lengths, 0), np.cumsum(counted * lengths, 0))
        return np.asarray(rates * sizes[self.windows - 1])

    def run(self, rule: Autoscaler) -> tuple[Load, Ints]:
        """The load, with a step from the end of each boot, and the servers ready in each step."""
        farm = self.load.farm
        asked = servers_for_each(farm, self.provided_rates(rule), rule.spare)
        boot_times = np.array([group.boot_time for group in farm.groups])
        windows, groups = np.nonzero(np.diff(asked, axis=0) > 0)
        load = self.load.split_at(self.edges[windows + 1] + boot_times[groups])

        # A server is ready if it has been asked for without a break since `boot_time` ago.
        ready = np.empty((len(load), len(farm.groups)), dtype=np.int64)
        middles = load.edges[:-1] + load.lengths / 2
        for k, boot_time in enumerate(boot_times):
            off = farm.servers[k] - asked[:, [k]]
            most_off = highest_between(self.edges, off, middles - boot_time, load.edges[1:])
            ready[:, k] = farm.servers[k] - most_off[:, 0]
        return load, ready

    def repeat_the_past(self) -> Ints:
        """By step, the servers that the last whole weeks needed, or else the last whole days."""
        whole = self.search.load
        now = self.history.edges[self.windows[0]]
        days = int(now / DAY + 1e-6)
        period = DAY * (days if days < 7 else days - days % 7)
        first = int(containing(self.history.edges, np.array(max(now - period, 0))))
        edges = self.history.edges[first : self.windows[0] + 1]

        steps = whole.steps_at(edges)
        past = whole.part(steps[0], steps[-1])
        demand = (1 + REPEATED_HEADROOM) * np.maximum.reduceat(past.demand(), steps[:-1] - steps[0])
        prices = tariff(past, edges - edges[0], self.search.pue)
        on = whole_servers(
            whole.farm,
            np.diff(edges),
            carried(whole.farm, without_slivers(whole.farm, demand)),
            prices._replace(owning=0 * prices.owning),
            switching=True,
            spare=self.search.spare,
        )
        then = now - period + self.edges[:-1] % period
        by_window = on[containing(edges, then)]
        return by_window[containing(self.edges, self.load.edges[:-1])]

    def measure(
        self, simulator: Simulator, limits: ServiceLimits, policy: Policy, load: Load, on: Ints
    ) -> Option:
        """With the limits judged over the whole stretch."""
        outcome = simulator.measure(load, policy, on)
        over = over_limits(limits, outcome.pooled_blocking, outcome.pooled_p99).max()
        return Option(load, policy, on, outcome, load.farm.servers, self.search.pue, float(over))

    def strategy(
        self, name: str, simulator: Simulator, policy: Policy, load: Load, on: Ints
    ) -> Strategy:
        option = self.measure(simulator, simulator.limits, policy, load, on)

        # Join the steps that the boots have split.
        outcome = option.outcome
        firsts = option.load.steps_at(self.load.edges[:-1])
        lost = np.add.reduceat(outcome.blocking * outcome.offered, firsts)
        blocking = ratio(lost, np.add.reduceat(outcome.offered, firsts))
        p99 = np.fmax.reduceat(outcome.p99, firsts)
        utilization = np.maximum.reduceat(outcome.utilization, firsts)

        jobs = {
            "name": [job.name for job in self.load.farm.jobs],
            "blocking": outcome.pooled_blocking,
            "p99": outcome.pooled_p99,
        }
        windows = option.windows(self.load.edges) | {
            "worst_blocking": blocking.max(axis=1),
            "worst_p99": np.fmax.reduce(p99, axis=1),
            "utilization": utilization,
            "over": (over_limits(self.search.simulator.limits, blocking, p99) > 1).any(axis=1),
        }
        return Strategy(
            name=name,
            policy=option.policy.name,
            kwh_per_year=option.kwh_per_year,
            cost_per_year=option.cost_per_year,
            tonnes_per_year=option.tonnes_per_year,
            blocking=float(outcome.pooled_blocking.max()),
            worst_blocking=float(blocking.max()),
            worst_p99=option.worst_p99,
            peak_utilization=float(utilization.max()),
            meets=option.meets,
            jobs=pl.DataFrame(jobs, nan_to_null=True),
            windows=pl.DataFrame(windows, nan_to_null=True),
        )
