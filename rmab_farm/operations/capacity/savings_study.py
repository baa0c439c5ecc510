"""From a farm and its load to four scenarios: today's, routed, retired and scheduled."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rmab_farm._base import progress
from rmab_farm._base.seeds import Seed, seed_of
from rmab_farm.demand.profile import Profile
from rmab_farm.demand.trace import Trace
from rmab_farm.errors import FarmWarning, InputError, LimitError, finite, not_negative
from rmab_farm.farm.model import Farm, Floats
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.files.profiles import load_profile
from rmab_farm.operations.capacity.margins import capped, fewest_servers
from rmab_farm.operations.capacity.rehearsal import Rehearsal
from rmab_farm.operations.capacity.scenarios import Accounts, Savings, Scenario
from rmab_farm.operations.capacity.shortages import shortages
from rmab_farm.operations.provisioning import least_energy
from rmab_farm.operations.service_limits import Limit, service_limits
from rmab_farm.policy.ranks import least_connections
from rmab_farm.resolve import PolicyLike, resolve_policy
from rmab_farm.simulate.by_window import windows
from rmab_farm.simulate.by_window.window_totals import WindowTotals
from rmab_farm.simulate.replications import worker_count

if TYPE_CHECKING:
    from rmab_farm.files.tables.table_reader import Source

DEFAULT_BLOCKING = 0.001
MOST_HEADROOM = 3
MOST_PLAYED = 100_000_000  # jobs in a profile that must be played whole, some thirty times
WORTH_CHANGING = 0.005  # a smaller saving may be the simulation's noise


def savings(
    farm: FarmLike,
    profile: Profile | Trace | Source,
    *,
    baseline: PolicyLike = "least-connections",
    policy: PolicyLike | None = None,
    max_blocking: Limit = None,
    max_p99: Limit = None,
    headroom: float = 0.0,
    price: float | None = None,
    carbon: float | None = None,
    pue: float = 1.0,
    window: float | str | None = None,
    speedup: float = 1.0,
    rng: Seed = None,
    workers: int | None = None,
) -> Savings:
    """What better routing, fewer servers and switching servers off would save in a year.

    A linear program proposes the servers, and simulation checks the limits for each job type in
    each window. Rates must be per second and power in watts. The load repeats all year.

    Parameters
    ----------
    farm : Farm, path or name of an example
        Its arrival rates play no part. A group's `servers` (R_k) is the most that may be owned.
    profile : Profile, Trace, table or name of an example
        The load. A table holds rates, as for `load_profile`. A trace is replayed with its bursts.
    baseline, policy : Policy, name or path
        Today's policy, and the one to change to. That is "priced" by default, or the result's
        `fallback` if "priced" misses the limits with every server on.
    max_blocking, max_p99 : float, or mapping by job name
        The largest share of a type's jobs that a window may lose (0.001 for a type that is given
        none), and the longest 99th percentile of its response time, in seconds.
    headroom : float
        Meet the limits at this much more load: 0.1 is 10%.
    price, carbon : float
        The price of a kWh, and its grams of CO2. Each replaces the profile's column. With a
        price, the servers are chosen for the least money, `yearly_cost` included.
    pue : float
        The energy of the whole building over that of its servers.
    window : float or str
        How often servers may switch, such as "1h". By default a profile keeps its windows, and a
        trace has 24, or one for each hour if it lasts over a day.
    speedup : float
        Divides the load's times, and so multiplies its rates.
    rng : int or numpy.random.Generator
        Seeds the random numbers.
    workers : int
        The cores to use; all by default. They do not change the result.

    Returns
    -------
    Savings

    Examples
    --------
    >>> import polars as pl, rmab_farm as rf
    >>> from rmab_farm.files.traces import read_trace
    >>> farm = rf.Farm([rf.ServerGroup("rack", 5, 1, 300, 100, 1)], [rf.JobType("web", 1)])
    >>> log = read_trace(pl.DataFrame({"time": [0, 0, 600, 1200], "size": [9, 9, 9, 9]}))
    >>> result = savings(farm, log, window=600)
    >>> result.best, result.schedule.servers["rack"].tolist()
    ('scheduled', [2, 1])
    """
    given = resolve_farm(farm)
    limits = service_limits(given, max_blocking, max_p99, DEFAULT_BLOCKING)
    headroom, pue, seed = _headroom(headroom), _pue(pue), seed_of(rng)
    trace = profile if isinstance(profile, Trace) else None
    if trace and window is None and trace.times[-1] > 86_400:
        window = 3600
    load = _priced(load_profile(profile, window=window, speedup=speedup), price, carbon)
    todays = resolve_policy(given, baseline)
    new = resolve_policy(given, "priced" if policy is None else policy)
    sized, seeds = _with_sizes(given, load), np.random.SeedSequence(seed)
    rehearsal = Rehearsal(
        sized, new, load, trace, window, speedup, limits, seeds, worker_count(workers)
    )
    _check_load(rehearsal)
    accounts, all_on = Accounts(sized, load, pue), rehearsal.all_on

    with progress.task("comparing scenarios", 8) as advance:
        today = _all_on("baseline", replace(rehearsal, policy=todays), accounts, headroom)
        advance(1)
        routed = _all_on("routed", rehearsal, accounts, headroom)
        safest = min(routed, today, key=_AllOn.misses)
        if any(safest.misses()) and (even := least_connections(given)) not in (todays, new):
            spread = _all_on("routed", replace(rehearsal, policy=even), accounts, headroom)
            safest = min(safest, spread, key=_AllOn.misses)
        advance(1)
        scenarios = [today.scenario, routed.scenario]
        rehearsal, last, totals, planned_for = safest if policy is None else routed
        on, hopeless = all_on, rehearsal.missed(planned_for) > 0
        for name, switching in (("retired", False), ("scheduled", True)):
            fewer, measured = fewest_servers(
                rehearsal, accounts.tariff, 1 + headroom, hopeless, switching=switching
            )
            if switching:
                fewer, measured = capped(rehearsal, fewer, measured, on, 1 + headroom)
            found = accounts.scenario(name, rehearsal, fewer, measured)
            # Each may do as the one before. But fewer servers are no worse for saving no energy.
            worse = _beats(last, found) and (switching or not found.meets)
            if worse or (fewer == on).all():
                found = replace(last, name=name)
            else:
                on, totals = fewer, measured
            scenarios.append(last := found)
            advance(2.5)
        floor, floor_with_blocking = _floors(rehearsal, accounts)
        missing = tuple(shortages(safest.rehearsal, safest.planned_for, 1 + headroom))

    needed = 0 if trace else windows.arrivals_for_energy(sized, load)
    for doubt in windows.shortfalls([totals], needed):
        warnings.warn(doubt, FarmWarning, stacklevel=2)
    too_few = (totals.arrivals > 0) & (totals.measured * limits.blocking < 1) & (trace is None)
    fallback = None if safest.rehearsal.policy == new else safest.scenario.policy
    return Savings(
        scenarios=tuple(scenarios),
        best=_best([each for each in scenarios if not (fallback and each is routed.scenario)]),
        floor_kwh_per_year=floor,
        floor_with_blocking_kwh_per_year=floor_with_blocking,
        schedule=rehearsal.schedule(on),
        offered=len(trace) if trace else load.offered,
        shortages=missing,
        max_blocking=dict(zip(limits.jobs, limits.blocking.tolist(), strict=True)),
        max_p99=dict(zip(limits.jobs, limits.p99.tolist(), strict=True)),
        headroom=headroom,
        pue=pue,
        method="trace" if trace else "steady" if rehearsal.steady else "played",
        unresolved=tuple(limits.jobs[j] for j in np.flatnonzero(too_few.any(axis=0))),
        approximated=tuple(limits.jobs[j] for j in np.flatnonzero(rehearsal.approximated)),
        seed=seed,
        profile=load,
        farm=given,
        fallback=fallback,
    )


class _AllOn(NamedTuple):
    """A policy with every server on, measured at the load given and with the headroom."""

    rehearsal: Rehearsal
    scenario: Scenario
    totals: WindowTotals
    planned_for: WindowTotals

    def misses(self) -> tuple[bool, bool]:
        return not self.scenario.meets, bool(self.rehearsal.missed(self.planned_for).any())


def _all_on(name: str, rehearsal: Rehearsal, accounts: Accounts, headroom: float) -> _AllOn:
    totals = rehearsal.measure(rehearsal.all_on)
    scenario = accounts.scenario(name, rehearsal, rehearsal.all_on, totals)
    planned_for = rehearsal.measure(rehearsal.all_on, 1 + headroom) if headroom else totals
    return _AllOn(rehearsal, scenario, totals, planned_for)


def _headroom(given: float) -> float:
    if (headroom := not_negative("`headroom`", given)) > MOST_HEADROOM:
        raise InputError(
            f"`headroom` is a share up to {MOST_HEADROOM}, such as 0.1 for 10% more load, "
            f"not {headroom:g}"
        )
    return headroom


def _pue(given: float) -> float:
    if (pue := finite("`pue`", given)) < 1:
        raise InputError(
            f"`pue` is the building's energy over its servers', so it is at least 1, not {pue:g}"
        )
    return pue


def _priced(profile: Profile, price: float | None, carbon: float | None) -> Profile:
    def by_window(what: str, given: float | None, column: Floats | None) -> Floats | None:
        return column if given is None else np.full(len(profile), not_negative(what, given))

    return replace(
        profile,
        price=by_window("`price`", price, profile.price),
        carbon=by_window("`carbon`", carbon, profile.carbon),
    )


def _with_sizes(farm: Farm, profile: Profile) -> Farm:
    """The farm with the mean sizes of the trace, if that has sizes."""
    sizes = zip(farm.jobs, profile.sizes_for(farm), strict=True)
    return Farm(farm.groups, [replace(job, size=size or job.size) for job, size in sizes])


def _check_load(rehearsal: Rehearsal) -> None:
    offered = rehearsal.profile.offered
    if not offered:
        raise InputError("the profile has no jobs in any window, so there is nothing to plan for")
    if rehearsal.trace is None and not rehearsal.steady and offered > MOST_PLAYED:
        raise LimitError(
            f"a window of {rehearsal.profile.lengths.min():g} s is short beside a job's stay, so "
            f"all of the profile's {offered:,.0f} jobs would have to be played, past the limit of "
            f"{MOST_PLAYED:,}; join the windows into longer ones with `window`"
        )


def _floors(rehearsal: Rehearsal, accounts: Accounts) -> Iterator[float | None]:
    """In kWh a year: with every job carried, and with as many lost as the limits allow."""
    lengths, rates = rehearsal.profile.lengths, rehearsal.rates
    if not rehearsal.short_stays:  # work may wait for another window, so only its total binds
        lengths, rates = lengths.sum(keepdims=True), np.average(rates, 0, lengths, keepdims=True)
    for kept in (1, 1 - rehearsal.limits.blocking):
        joules = least_energy(rehearsal.farm, lengths, rates * kept)
        yield None if joules is None else float(accounts.yearly_kwh(joules))


def _beats(one: Scenario, other: Scenario) -> bool:
    """Of two that miss the limits neither beats the other: the cheaper may only be losing more."""
    return one.meets and (not other.meets or one.burden < other.burden * (1 - WORTH_CHANGING))


def _best(scenarios: list[Scenario]) -> str | None:
    best = reduce(lambda best, each: each if _beats(each, best) else best, scenarios)
    return best.name if best.meets else None
