"""From a farm and its load to four scenarios with hindsight, and a backtest without it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from rmab_farm._base import progress
from rmab_farm._base.layout import count, duration, share
from rmab_farm._base.seeds import Seed, seed_of
from rmab_farm.demand.profile import Profile, how_read, rewindowed, windows_of
from rmab_farm.demand.schedule import schedule_for
from rmab_farm.demand.timeline import DAY
from rmab_farm.demand.trace import Trace
from rmab_farm.errors import FarmWarning, InputError, LimitError, finite, not_negative, whole
from rmab_farm.farm.model import Farm, Floats
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.files.prices import with_prices
from rmab_farm.files.profiles import finest_profile
from rmab_farm.operations.autoscaler import with_sizes
from rmab_farm.operations.capacity.backtest import backtest
from rmab_farm.operations.capacity.load import Load
from rmab_farm.operations.capacity.measurement import MOST_STEPS, QUICK, Simulator
from rmab_farm.operations.capacity.savings_report import Savings
from rmab_farm.operations.capacity.scenarios import Option, Scenario, floor_kwh_per_year, preferred
from rmab_farm.operations.capacity.search import Search
from rmab_farm.operations.capacity.shortages import shortages
from rmab_farm.operations.provisioning import short_of_spares
from rmab_farm.operations.service_limits import Limit, service_limits
from rmab_farm.policy.ranks import Policy
from rmab_farm.resolve import PolicyLike, resolve_policy
from rmab_farm.simulate.by_window import windows
from rmab_farm.simulate.by_window.poisson_windows import longest_stay
from rmab_farm.simulate.replications import worker_count

if TYPE_CHECKING:
    from rmab_farm.files.tables.table_reader import Source

SCENARIOS = ("baseline", "routed", "retired", "scheduled")
DEFAULT_BLOCKING = 0.001
MORE_LOAD = 1.1
FEWER_STEPS = 40  # that a scenario is simulated in, beside a backtest
MOST_HEADROOM = 3
MOST_PLAYED = 100_000_000  # jobs in a profile that must be played whole, some thirty times


def savings(
    farm: FarmLike,
    profile: Profile | Trace | Source,
    *,
    baseline: PolicyLike = "least-connections",
    policy: PolicyLike | None = None,
    max_blocking: Limit = None,
    max_p99: Limit = None,
    headroom: float = 0.0,
    price: float | Source | None = None,
    carbon: float | Source | None = None,
    pue: float = 1.0,
    window: float | str | None = None,
    speedup: float = 1.0,
    rng: Seed = None,
    workers: int | None = None,
    spare: int = 0,
) -> Savings:
    """What better routing, fewer servers and switching servers off would save in a year.

    The four scenarios have hindsight: their servers are fitted to the load that they are measured
    on. With four days of load or more there is also a backtest, which chooses an `Autoscaler` on
    the first half and judges it on the second. Rates must be per second and power in watts.

    Parameters
    ----------
    farm : Farm, path or name of an example
        Its arrival rates play no part. A group's `servers` (R_k) is the most that may be owned.
    profile : Profile, Trace, table or name of an example
        The load. A table holds rates, as for `load_profile`. A trace is replayed with its bursts.
    baseline, policy : Policy, name or path
        Today's policy, and the one to change to. By default that is chosen with the servers, from
        today's, "weighted-least-connections", "least-connections", "no-wait" and "priced".
    max_blocking, max_p99 : float, or mapping by job name
        The largest share of a type's jobs that may be lost (0.001 for a type that is given
        none), and the longest 99th percentile of its response time, in seconds.
    headroom : float
        Meet the limits at this much more load: 0.1 is 10%.
    price, carbon : float or table
        The price of a kWh, and its grams of CO2: one number, or a table of them by time. Each
        replaces the profile's column. With a price, the scenarios' servers are chosen for the least
        money, `yearly_cost` included.
    pue : float
        The energy of the whole building over that of its servers.
    window : float or str
        How often servers may switch, such as "1h". By default a profile keeps its windows, and a
        trace has 24, or one for each hour if it lasts over a day. A profile's own windows are
        still the ones that are judged.
    speedup : float
        Divides the load's times, and so multiplies its rates.
    rng : int or numpy.random.Generator
        Seeds the random numbers.
    workers : int
        The cores to use; all by default. They do not change the result.
    spare : int
        The servers that are on must still carry the load after any `spare` of them have failed.

    Returns
    -------
    Savings

    Examples
    --------
    >>> import rmab_farm as rf
    >>> farm = rf.Farm([rf.ServerGroup("rack", 20, 10, 300, 100, 8)], [rf.JobType("web", 1)])
    >>> day = rf.Profile([0, 43_200, 86_400], {"web": [0, 25]})
    >>> result = savings(farm, day, policy="jsq", rng=0)
    >>> result.best, result.schedule.servers["rack"].tolist()
    ('scheduled', [0, 4])
    """
    given = resolve_farm(farm)
    limits = service_limits(given, max_blocking, max_p99, DEFAULT_BLOCKING)
    headroom = _headroom(headroom)
    pue = _pue(pue)
    spare = whole("`spare`", spare, least=0)
    seed = seed_of(rng)
    today = resolve_policy(given, baseline)
    others = [name for name in policy_names(given) if name != baseline]
    named = [today, *(resolve_policy(given, name) for name in others)]
    policies = named if policy is None else [resolve_policy(given, policy)]

    averaged, load = read_load(given, profile, window, speedup, price, carbon)
    simulator = Simulator(limits, np.random.SeedSequence(seed), worker_count(workers), MOST_STEPS)
    search = Search(load, averaged.edges, policies, simulator, headroom, spare, pue)
    with progress.task("comparing scenarios", 5) as advance:
        tested = backtest(search, averaged, today)
        if tested and len(load) > MOST_STEPS:  # the answer is then the backtest's
            search = replace(search, simulator=replace(simulator, most_steps=FEWER_STEPS))
        advance(1)

        first = search.all_on(today)
        options = [first, _routed(search, first)]
        advance(1)
        for switching in (False, True):
            options.append(_fewer_servers(search, options[-1], switching))
            advance(1)
        scenarios = _scenarios(search, options)

        # Where every server is not enough, the fault is the policy's, or else the farm's.
        planned = search.all_on(options[1].policy, headroom) if headroom else options[1]
        safest = planned if planned.meets else _safest(search, planned, named)
        retiring_mends_it = options[2].meets and not options[1].meets
        missing = () if retiring_mends_it else tuple(shortages(search, safest))
        advance(1)

    best = preferred(options)
    outcome = options[-1].outcome
    for doubt in [*outcome.doubts, *_missing_spares(search)]:
        warnings.warn(doubt, FarmWarning, stacklevel=2)
    too_few = (outcome.offered > 0) & (outcome.sampled * limits.blocking < 1) & (load.trace is None)
    on = options[-1].on[load.steps_at(averaged.edges[:-1])]
    return Savings(
        scenarios=scenarios,
        best=SCENARIOS[best] if options[best].meets else None,
        floor_kwh_per_year=floor_kwh_per_year(load, pue),
        floor_with_blocking_kwh_per_year=floor_kwh_per_year(load, pue, 1 - limits.blocking),
        schedule=schedule_for(averaged, {g.name: on[:, k] for k, g in enumerate(given.groups)}),
        offered=len(load.trace) if load.trace else averaged.offered,
        shortages=missing,
        max_blocking=dict(zip(limits.jobs, limits.blocking.tolist(), strict=True)),
        max_p99=dict(zip(limits.jobs, limits.p99.tolist(), strict=True)),
        headroom=headroom,
        pue=pue,
        method="trace" if load.trace else "steady" if load.steady else "played",
        unresolved=tuple(limits.jobs[j] for j in np.flatnonzero(too_few.any(axis=0))),
        approximated=tuple(limits.jobs[j] for j in np.flatnonzero(outcome.approximated)),
        seed=seed,
        profile=averaged,
        farm=given,
        fallback=None if safest is planned else safest.policy.name,
        backtest=tested,
        _notes=(*how_read(averaged), *_notes(search, options[-1])),
    )


def _headroom(given: float) -> float:
    headroom = not_negative("`headroom`", given)
    if headroom > MOST_HEADROOM:
        raise InputError(
            f"`headroom` is a share up to {MOST_HEADROOM}, such as 0.1 for 10% more load, "
            f"not {headroom:g}"
        )
    return headroom


def _pue(given: float) -> float:
    pue = finite("`pue`", given)
    if pue < 1:
        raise InputError(
            f"`pue` is the building's energy over its servers', so it is at least 1, not {pue:g}"
        )
    return pue


def policy_names(farm: Farm) -> list[str]:
    """The policies to choose from, from the simplest to run."""
    if len(farm.groups) == 1 and farm.two_mode:  # they would all take the shortest queue
        return ["least-connections"]
    return ["weighted-least-connections", "least-connections", "no-wait", "priced"]


def read_load(
    farm: Farm,
    source: Profile | Trace | Source,
    window: float | str | None = None,
    speedup: float = 1,
    price: float | Source | None = None,
    carbon: float | Source | None = None,
) -> tuple[Profile, Load]:
    """The load in the windows at which servers may switch, and in the finest steps that it has."""
    trace = None
    if isinstance(source, Trace):
        if window is None and source.times[-1] > DAY:
            window = 3600
        averaged = with_prices(Profile.from_trace(source, window, speedup), price, carbon)
        fine = averaged
        farm = with_sizes(farm, fine)
        rates = windows_of(farm, source, window, speedup).rates
        trace = replace(source, times=source.times / speedup)
        short_stays = windows.is_steady(farm, fine.lengths[: max(1, len(fine) - 1)])
    else:
        fine = with_prices(finest_profile(source, window=window), price, carbon)
        averaged = rewindowed(fine, window, speedup)
        farm = with_sizes(farm, fine)
        fine = _playable(farm, rewindowed(fine, None, speedup), averaged)
        rates = fine.rates_for(farm)
        short_stays = windows.is_steady(farm, fine.lengths)
    if not rates.any():
        raise InputError("the profile has no jobs in any window, so there is nothing to plan for")
    jobs = fine.lengths @ rates
    load = Load(
        farm, fine.edges, rates, fine.price, fine.carbon, trace, short_stays, jobs / jobs.sum()
    )
    return averaged, load.split_at(averaged.edges)


def _playable(farm: Farm, fine: Profile, averaged: Profile) -> Profile:
    """`fine`, or if that has too many jobs to play whole, in the shortest windows to sample."""
    if windows.is_steady(farm, fine.lengths) or fine.offered <= MOST_PLAYED:
        return fine
    if windows.is_steady(farm, averaged.lengths):
        parts = int(averaged.lengths[0] / (windows.STEADY_STAYS * longest_stay(farm)))
        joined = rewindowed(fine, float(averaged.lengths[0] / parts), 1)
        return joined if windows.is_steady(farm, joined.lengths) else averaged
    raise LimitError(
        f"a window of {averaged.lengths.min():g} s is short beside a job's response time, so all "
        f"of the profile's {fine.offered:,.0f} jobs would have to be played, past the limit of "
        f"{MOST_PLAYED:,}; join the windows into longer ones with `window`"
    )


def _routed(search: Search, today: Option) -> Option:
    """Every server on, under the first of the best policies that meets the limits throughout."""
    tried = []
    for policy in search.ranked:
        tried.append(today if policy is today.policy else search.all_on(policy))
        if tried[-1].meets:
            break
    return tried[preferred(tried)]


def _fewer_servers(search: Search, before: Option, switching: bool) -> Option:
    """The fewest servers, or else those of the scenario `before`, which this one may copy."""
    found = search.fewest_servers(switching=switching)
    if found.policy is before.policy and (found.on == before.on).all():
        return before
    if not before.meets:
        return found
    if not found.meets:
        return before
    # To own fewer servers is no worse for saving no energy, but switching has to pay.
    if switching and found.burden > before.burden:
        return before
    return found


def _safest(search: Search, planned: Option, policies: Sequence[Policy]) -> Option:
    """Another policy that meets the limits with every server on, if `planned` is not the best."""
    other = replace(search, policies=policies).ranked[0]
    if other == planned.policy:
        return planned
    option = search.all_on(other, search.headroom)
    return option if option.meets else planned


def _scenarios(search: Search, options: Sequence[Option]) -> tuple[Scenario, ...]:
    scenarios: list[Scenario] = []
    for place, (name, option) in enumerate(zip(SCENARIOS, options, strict=True)):
        if place and option is options[place - 1]:
            scenarios.append(replace(scenarios[-1], name=name))
        else:
            scenarios.append(_scenario(search, name, option))
    return tuple(scenarios)


def _scenario(search: Search, name: str, option: Option) -> Scenario:
    load = search.load
    outcome = option.outcome
    simulator = replace(search.simulator, percentiles=False, effort=QUICK)
    if len(load) > MOST_STEPS:  # a window near its capacity is slow to settle
        simulator = replace(simulator, most_steps=simulator.most_steps // 2)
    at_more_load = simulator.measure(load.faster(MORE_LOAD), option.policy, option.on)
    risks = {
        "worst_blocking": outcome.blocking,
        "worst_p99": outcome.p99,
        "worst_blocking_at_more_load": at_more_load.blocking,
    }

    def worst_by_window(by_step: Floats) -> Floats:
        return np.fmax.reduceat(by_step, load.steps_at(search.edges[:-1]))

    by_job = {key: np.fmax.reduce(values, axis=0) for key, values in risks.items()}
    by_window = {key: worst_by_window(np.fmax.reduce(each, axis=1)) for key, each in risks.items()}
    by_window["utilization"] = worst_by_window(outcome.utilization)
    jobs = [job.name for job in load.farm.jobs]
    return Scenario(
        name=name,
        policy=option.policy.name,
        kwh_per_year=option.kwh_per_year,
        cost_per_year=option.cost_per_year,
        tonnes_per_year=option.tonnes_per_year,
        worst_blocking=float(outcome.blocking.max()),
        worst_p99=option.worst_p99,
        meets=option.meets,
        servers={g.name: int(y) for g, y in zip(load.farm.groups, option.owned, strict=True)},
        blocking=float((outcome.blocking * outcome.offered).sum() / outcome.offered.sum()),
        worst_blocking_at_more_load=float(at_more_load.blocking.max()),
        unfinished=outcome.unfinished if load.trace else None,
        jobs=pl.DataFrame({"name": jobs, **by_job}, nan_to_null=True),
        windows=pl.DataFrame(option.windows(search.edges) | by_window, nan_to_null=True),
        peak_utilization=float(outcome.utilization.max()),
    )


def _missing_spares(search: Search) -> Iterator[str]:
    load = search.load
    short = short_of_spares(load.farm, load.demand() * (1 + search.headroom), search.spare)
    if short.any():
        yield (
            f"in {count(int(short.sum()), 'window')}, even every server may not carry the load "
            f"after {count(search.spare, 'failure')}, as `spare` asks"
        )


def _notes(search: Search, scheduled: Option) -> Iterator[str]:
    """What the report says of the method, beyond what the result's fields show."""
    load = search.load
    if len(load) >= len(search.edges):
        yield f"The limits are judged on finer data, in windows of {duration(load.lengths.max())}."
    if load.steady and len(load) > MOST_STEPS:
        yield (
            f"Each column is simulated in up to {MOST_STEPS} windows, half of them the tightest. "
            "Every other window takes its figures from the most alike of those."
        )
    if load.trace:
        simulator = replace(search.simulator, percentiles=False, searching=True)
        other = simulator.measure(load, scheduled.policy, scheduled.on)
        yield (
            "The scenarios' servers were chosen on other arrivals, drawn at the trace's rates. On "
            f"fresh such draws, scheduled loses {share(other.pooled_blocking.max())} of the worst "
            "type's jobs."
        )
    if search.spare:
        yield f"As far as the farm allows, there are servers for {count(search.spare, 'failure')}."
