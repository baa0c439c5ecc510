"""The result of savings, and its report. The HTML page is made of the same parts."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rmab_farm._base.layout import (
    amount,
    count,
    duration,
    names,
    page,
    paragraph,
    safe,
    share,
    table,
)
from rmab_farm._base.reports import Printable, Report, fields
from rmab_farm.demand.profile import Profile, size_doubts
from rmab_farm.demand.schedule import Schedule
from rmab_farm.farm.model import Farm, heading
from rmab_farm.operations.autoscaler import Autoscaler
from rmab_farm.operations.capacity.backtest import (
    FEWEST_DAYS,
    FIXED_TARGET,
    Backtest,
    Strategy,
    fixed_target,
)
from rmab_farm.operations.capacity.scenarios import Scenario
from rmab_farm.operations.capacity.shortages import Shortage
from rmab_farm.operations.service_limits import SAME_ENERGY, limits_in_words

ANY_SOURCE = ("FARM", "--profile", "RECENT")  # the words of a command, where the files are unknown
_MOST_SHORTAGES = 10
_OWNING = "in ownership cost"
_METHODS = {
    "steady": "Arrivals are Poisson, sizes exponential, and each window is simulated as a steady "
    "state. Real traffic may come in worse bursts; a trace would show them.",
    "played": "Arrivals are Poisson and sizes exponential. Jobs last long beside a window, so they "
    "are played through the windows in order.",
    "trace": "The trace is replayed from an empty farm, with its bursts. If it has no sizes, they "
    "are exponential.",
}
_Row = tuple[str, str, Callable[[Any], object]]  # a label, the field that it shows, and its format
_SCENARIO_ROWS: Sequence[_Row] = (
    ("cost (a year)", "cost_per_year", amount),
    ("CO2 (tonnes a year)", "tonnes_per_year", amount),
    ("peak utilisation", "peak_utilization", share),
    ("jobs lost in all", "blocking", share),
    ("jobs left unfinished", "unfinished", share),
    ("worst blocking", "worst_blocking", share),
    ("the same at 10% more load", "worst_blocking_at_more_load", share),
    ("worst p99", "worst_p99", duration),
    ("meets the limits", "meets", bool),
)
_STRATEGY_ROWS: Sequence[_Row] = (
    ("cost (a year)", "cost_per_year", amount),
    ("peak utilisation", "peak_utilization", share),
    ("jobs lost, of the worst type", "blocking", share),
    ("p99, of the worst type", "jobs", lambda jobs: duration(jobs["p99"].max())),
    ("meets the limits", "meets", bool),
    ("windows over a limit", "windows", lambda windows: windows["over"].sum()),
    ("worst blocking in a window", "worst_blocking", share),
    ("worst p99 in a window", "worst_p99", duration),
)


@dataclass(frozen=True, eq=False)
class Savings(Printable):
    """What routing, retiring and switching off would save in a year, and at what risk.

    Attributes
    ----------
    scenarios : tuple of Scenario
        "baseline", "routed", "retired" and "scheduled", in that order.
    best : str or None
        The cheapest scenario that meets the limits, or None if none does. Of those within 1%, it
        is the one with a clearly shorter p99, or else the first.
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
        the `fallback` if there is one and otherwise under that of "routed".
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
        A policy that meets the limits with every server on, where the `policy` given misses them.
    backtest : Backtest or None
        An autoscaler that was chosen on the first half of the load, and judged on the second. Its
        fields are `start`, `floor_kwh_per_year`, `autoscaler`, `schedule` and `strategies`. None
        for a load of under four days.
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
    backtest: Backtest | None = None
    _notes: tuple[str, ...] = field(default=(), repr=False)

    def _report(self) -> Report:
        return report(self)


def report(result: Savings, *closing: str, source: Sequence[str] = ANY_SOURCE) -> Report:
    """The answer, the tables and the assumptions. It exits with 1 if nothing meets the limits.

    `source` has the words that name the farm and the load on a command line.
    """
    tested = result.backtest
    answer = verdict(result)
    blocks = [heading(result.farm), *map(paragraph, answer)]
    if tested:
        command = autoscale_command(result, source)
        answer.append(command)
        blocks += [safe(command), strategy_table(tested), paragraph(*strategy_key(tested))]
        blocks += map(paragraph, hindsight(result))
    text = page(
        *blocks,
        *map(paragraph, doubts(result)),
        scenario_table(result),
        paragraph(*scenario_key(result)),
        server_table(result),
        paragraph(*assumptions(result)),
        *map(paragraph, closing),
    )
    data = fields(result, "profile") | {
        "scenarios": [fields(each, "windows") for each in result.scenarios],
        "schedule": _rows(result.schedule),
        "backtest": tested and _backtest_data(tested),
        "duration": result.profile.edges[-1],
        "verdict": answer,
        "notes": list(doubts(result)),
    }
    return Report(text, data, exit_code=int(advised(result) is None))


def advised(result: Savings) -> Scenario | Strategy | None:
    """What to do. It comes from the backtest if there is one."""
    if result.backtest is None:
        return _best_scenario(result)
    always_on, usual, repeated, autoscaled = result.backtest.strategies
    meeting = [each for each in (always_on, usual, autoscaled) if each.meets]
    if not meeting:
        return repeated if repeated.meets else None

    # They all own every server, so only the energy differs. Of those that tie, take the simplest.
    price = result.profile.price
    if price is None or not price.any():
        burdens = [each.kwh_per_year for each in meeting]
    else:
        owning = sum(group.yearly_cost * group.servers for group in result.farm.groups)
        burdens = [(each.cost_per_year or 0) - owning for each in meeting]
    near_least = min(burdens) + SAME_ENERGY * abs(min(burdens))
    return next(each for each, own in zip(meeting, burdens, strict=True) if own <= near_least)


def verdict(result: Savings) -> list[str]:
    """The answer, as paragraphs. With a backtest, `autoscale_command` follows them."""
    first, *rest = _tested(result, result.backtest) if result.backtest else hindsight(result)
    best = advised(result)
    if best and best.policy == "priced" and not result.farm.two_mode:
        first += (
            " On servers with cores or load curves, priced reads every server for each job, which "
            "is too slow for a busy HAProxy; for that, run again with `policy` no-wait."
        )
    # Sizes in the wrong unit make every figure wrong, so that is said before any.
    return [" ".join([*size_doubts(result.farm, result.profile), first]), *rest]


def _tested(result: Savings, tested: Backtest) -> list[str]:
    always_on, usual, _, autoscaled = tested.strategies
    best = advised(result)
    days = f"the last {duration(result.profile.edges[-1] - tested.start)}"
    if best is autoscaled:
        advice = f"{_routing(autoscaled, always_on)}, and switch servers by a rule."
    elif best is usual:
        advice = (
            f"{_routing(usual, always_on)}, and switch servers for a fixed target of "
            f"{share(FIXED_TARGET)}: a rule that was chosen for this load did no better."
        )
    elif best is always_on:
        advice = f"Keep {always_on.policy} on every server: no autoscaler met the limits for less."
    elif best is not None:
        advice = f"Only the first half's schedule met the limits in {days}, and no autoscaler did."
    else:
        closest = min(reversed(tested.strategies), key=lambda each: _times_over(result, each))
        advice = (
            f"Nothing meets the limits in {days}. The closest is {closest.name}, under "
            f"{closest.policy}, which misses them for {_misses(result, closest)}."
        )
    figures = (
        f"The rule was chosen on the first {duration(tested.start)}, and tested on {days}, which "
        f"it had not seen. There it used {amount(autoscaled.kwh_per_year)} kWh a year: "
        f"{_against(autoscaled, always_on)} {always_on.policy} on every server, and "
        f"{_against(autoscaled, usual)} an autoscaler with a fixed target of {share(FIXED_TARGET)}"
    )
    figures += "." if usual.meets else ", which missed the limits."
    if best is autoscaled:
        figures += f" In a year, against today, that {_changes(result, autoscaled)}."
    if autoscaled.meets:
        limits = (
            f"It met the limits, and lost {share(autoscaled.blocking)} of the worst type's jobs."
        )
    else:
        limits = (
            f"It missed the limits for {_misses(result, autoscaled)}; `headroom` and `spare` give "
            "a more cautious rule."
        )
    lead_in = "The fixed target's command" if best is usual else "The rule's command"
    return [
        f"{advice} {figures}",
        f"{limits} {_windows_over(result, tested)} {lead_in}, to run on the latest load before "
        "each window, is:",
    ]


def autoscale_command(result: Savings, source: Sequence[str] = ANY_SOURCE) -> str:
    """The command for the backtest's rule, or for the fixed target if that is advised."""
    assert result.backtest is not None
    rule: Autoscaler = result.backtest.autoscaler
    if advised(result) is result.backtest.strategies[1]:
        rule = fixed_target(rule.spare)
    numbers = {
        "--memory": f"{rule.memory / 3600:g}h",
        "--days": rule.days,
        "--margin": f"{rule.margin:.6g}",
        "--spare": rule.spare,
    }
    options = " ".join(f"{flag} {value}" for flag, value in numbers.items())
    return f"rmab-farm autoscale {shlex.join(source)} {options}"


def hindsight(result: Savings) -> list[str]:
    """What the scenarios come to, as paragraphs."""
    today = result.scenarios[0]
    best = _best_scenario(result)
    faults = [_fallback(result)] if result.fallback else []
    faults += [_shortage(result, each) for each in result.shortages[:_MOST_SHORTAGES]]
    if len(result.shortages) > _MOST_SHORTAGES:
        faults.append(f"In all, {len(result.shortages):,} job types miss a limit.")

    if result.backtest:
        opening = "The scenarios below have hindsight: they know the whole load ahead."
        caveat = ""
    else:
        opening = ""
        caveat = (
            "This is hindsight, untested on other days: the servers are fitted to the very load "
            f"that they are measured on. Give {FEWEST_DAYS} days of load or more for a backtest."
        )
    if best is None:
        answer = (
            "No scenario meets the limits in every window, even with every server on. Their "
            "figures are those of a farm that loses or delays jobs, and no saving to count on."
        )
    elif best is today:
        answer = f"Keep {today.policy}: no other scenario meets the limits for less."
    else:
        answer = _scenario_advice(result, best)
    first = " ".join(filter(None, [opening, answer, caveat]))
    if best is None or best is today or result.backtest:
        return [first, *faults]

    meets = "It meets the limits in every window"
    meets += "." if today.meets else f", which {today.policy} does not."
    fullest = ""
    if best.peak_utilization is not None:
        fullest = f"Its servers run at up to {share(best.peak_utilization)} of their capacity."
    service = " ".join(filter(None, [meets, fullest, *_worse(today, best)]))
    return [first, service, _at_more_load(result, best), *faults]


def saved(result: Savings, option: Scenario | Strategy) -> dict[str, float]:
    """What a scenario or a strategy saves in a year against today, by unit."""
    today: Scenario | Strategy = result.scenarios[0]
    owning = 0.0
    if isinstance(option, Scenario):
        for group in result.farm.groups:
            owning += group.yearly_cost * (group.servers - option.servers[group.name])
    elif result.backtest:
        today = result.backtest.strategies[0]
    found = {"kWh": today.kwh_per_year - option.kwh_per_year}
    if today.cost_per_year is not None and option.cost_per_year is not None:
        found["in energy cost"] = today.cost_per_year - option.cost_per_year - owning
        if owning:
            found[_OWNING] = owning
    if today.tonnes_per_year is not None and option.tonnes_per_year is not None:
        found["tonnes of CO2"] = today.tonnes_per_year - option.tonnes_per_year
    return found


def strategy_table(tested: Backtest) -> str:
    """A column for each strategy and one for the floor."""
    return _table("second half", tested.strategies, tested.floor_kwh_per_year, _STRATEGY_ROWS)


def scenario_table(result: Savings) -> str:
    """A column for each scenario and one for the floor."""
    return _table("with hindsight", result.scenarios, result.floor_kwh_per_year, _SCENARIO_ROWS)


def server_table(result: Savings) -> str:
    """The servers of each group that each scenario owns, and the fewest that are on."""
    on = result.schedule.servers
    rows = [
        [name, *(each.servers[name] for each in result.scenarios), int(on[name].min())]
        for name in on
    ]
    fewest = result.schedule.servers_for(result.farm).sum(axis=1).min()
    total = ["all groups", *(sum(each.servers.values()) for each in result.scenarios), int(fewest)]
    header = ["servers owned", *(each.name for each in result.scenarios), "fewest on"]
    return table(header, [total, *rows] if len(rows) > 1 else rows)


def strategy_key(tested: Backtest) -> Iterator[str]:
    """What the columns of the backtest mean."""
    always_on, usual, _, autoscaled = tested.strategies
    yield (
        f"always-on routes jobs by the policy {always_on.policy}, fixed-target by {usual.policy}, "
        f"and the others by {autoscaled.policy}. fixed-target has servers for the last hour's peak "
        f"at {share(FIXED_TARGET)} of their capacity. repeated runs the first half's schedule, "
        "with 10% headroom. Here the limits are judged for each job type over the whole half."
    )


def scenario_key(result: Savings) -> Iterator[str]:
    """What the columns and rows of the scenarios mean."""
    by_policy: dict[str, list[str]] = {}
    for each in result.scenarios:
        by_policy.setdefault(each.policy, []).append(each.name)
    policies = [f"{policy} in {_listed(users)}" for policy, users in by_policy.items()]
    yield (
        f"The policy is {'; '.join(policies)}. baseline and routed have every server on. retired "
        "owns only the servers needed and keeps them on, and scheduled switches them by window. "
        "Utilisation is the work done over the capacity that is on. Blocking is the share of a job "
        "type's jobs that is lost, p99 the time within which 99% of them end, and worst that of "
        "any type and window."
    )
    floor = result.floor_kwh_per_year
    if floor is None:
        yield "There is no floor, since no schedule can carry every job."
        return
    yield "The floor is the least energy of any schedule that carries every job."
    below = [each.name for each in result.scenarios if each.kwh_per_year < floor]
    if below:
        yield (
            f"A scenario can fall below it ({names(below)}) by the jobs that it loses or leaves "
            "unfinished, or by the luck of its sample. With all the blocking that the limits "
            f"allow, the floor is {amount(result.floor_with_blocking_kwh_per_year)} kWh a year."
        )


def doubts(result: Savings) -> Iterator[str]:
    """Where the measurement itself is weak, as paragraphs."""
    unfinished = (_best_scenario(result) or result.scenarios[-1]).unfinished or 0
    if unfinished > 0.02:
        yield (
            f"{share(unfinished)} of the jobs are unfinished when the trace ends, so it is "
            "too short for this farm. Energy, blocking and p99 come out low, and savings too high."
        )
    if result.unresolved:
        yield (
            f"In some windows the simulation had too few jobs of {names(result.unresolved)} to "
            "measure blocking as low as the limit. There it shows only whether any was lost."
        )
    if result.approximated:
        yield (
            f"In some windows {names(result.approximated)} had too few jobs to sample, and was "
            "simulated as more and smaller jobs of the same load. Its blocking and p99 are rough."
        )


def replay(result: Savings, file: str, baseline: str, policy: str | None) -> str:
    """How to play the schedule in `file`. The policies are as the user spelt them."""
    today, *_, scheduled = result.scenarios
    policy = policy or (baseline if scheduled.policy == today.policy else scheduled.policy)
    return (
        "To replay the schedule of scheduled, with the same farm and load: rmab-farm simulate ... "
        + shlex.join(["--schedule", file, "--policy", policy])
    )


def schedule_doubts(result: Savings) -> Iterator[str]:
    """Why the schedule should not be put to use as it is."""
    scheduled = result.scenarios[-1]
    if not scheduled.meets:
        yield (
            "this schedule misses the limits, so do not run it as it is. At worst a job type loses "
            f"{share(scheduled.worst_blocking)} of its jobs in a window, and the worst p99 is "
            f"{duration(scheduled.worst_p99)}."
        )
    elif result.headroom and (result.shortages or result.fallback not in (None, scheduled.policy)):
        yield f"this schedule misses the limits with {share(result.headroom)} of headroom."


def assumptions(result: Savings) -> Iterator[str]:
    """What the figures rest on, as sentences."""
    profile = result.profile
    groups = result.farm.groups
    yield "Rates are per second and power is in watts."
    if result.pue != 1:
        yield f"Energy is multiplied by a PUE of {result.pue:g}."
    yield (
        f"The load is {amount(result.offered)} jobs in {count(len(profile), 'window')} over "
        f"{duration(profile.edges[-1])}, repeated for 365 days."
    )
    yield _METHODS[result.method]
    yield from result._notes
    blocking = result.max_blocking
    yield limits_in_words(blocking.keys(), blocking.values(), result.max_p99.values(), duration)
    for column, sentence in ((profile.price, "costs {}"), (profile.carbon, "emits {} g of CO2")):
        if column is not None:
            span = " to ".join(dict.fromkeys(f"{each:.4g}" for each in (min(column), max(column))))
            yield f"A kWh {sentence.format(span)}."
    if any(group.yearly_cost for group in groups):
        yield (
            "Without a `price` for energy, the yearly_cost of a server plays no part."
            if profile.price is None
            else "Cost includes each server's yearly_cost. baseline and routed own every server "
            "listed, bought or not."
        )
    elif profile.price is not None:
        yield "Cost is that of the energy alone, in the currency of its price."
    if not any(group.boot_time or group.off_power for group in groups):
        yield "No group has a boot_time or off_power, so a server starts at once, and off is free."
    yield f"Seed {result.seed}."


def _best_scenario(result: Savings) -> Scenario | None:
    return next((each for each in result.scenarios if each.name == result.best), None)


def _rows(schedule: Schedule) -> object:
    return schedule.to_frame().select("start", "group", "servers")


def _backtest_data(tested: Backtest) -> dict[str, object]:
    strategies = [fields(each, "tonnes_per_year", "jobs", "windows") for each in tested.strategies]
    return fields(tested) | {"schedule": _rows(tested.schedule), "strategies": strategies}


def _table(
    title: str, options: Sequence[Scenario | Strategy], floor: float | None, more: Sequence[_Row]
) -> str:
    today = options[0]

    def saving(kwh: float | None) -> str:
        return "-" if kwh is None or not today.kwh_per_year else share(1 - kwh / today.kwh_per_year)

    # What is saved by failing the jobs is not shown as a saving.
    savings = [saving(each.kwh_per_year) if each.meets else "misses" for each in options[1:]]
    rows: list[list[object]] = [
        ["energy (kWh a year)", *(amount(each.kwh_per_year) for each in options), amount(floor)],
        ["energy saved", "-", *savings, saving(floor)],
    ]
    for label, name, write in more:
        if getattr(today, name) is not None:
            rows.append([label, *(write(getattr(each, name)) for each in options), ""])
    return table([title, *(each.name for each in options), "floor"], rows)


def _against(one: Strategy, other: Strategy) -> str:
    change = one.kwh_per_year / (other.kwh_per_year or 1) - 1
    return f"{share(abs(change))} {'more' if change > 0 else 'less'} than"


def _times_over(result: Savings, strategy: Strategy) -> float:
    return float(
        max(
            max(lost / (result.max_blocking[job] or 1e-12), (p99 or 0) / result.max_p99[job])
            for job, lost, p99 in strategy.jobs.rows()
        )
    )


def _misses(result: Savings, option: Scenario | Strategy) -> str:
    """The job types that are over a limit, with their figures."""
    return names(
        [
            f"{job} ({share(lost)} lost, p99 {duration(p99)})"
            for job, lost, p99, *_ in option.jobs.rows()
            if lost > result.max_blocking[job] or (p99 or 0) > result.max_p99[job]
        ]
    )


def _windows_over(result: Savings, tested: Backtest) -> str:
    autoscaled = tested.strategies[-1]
    windows = autoscaled.windows
    fullest = f"Its servers ran at up to {share(autoscaled.peak_utilization)} of their capacity"
    over = windows.filter("over").sort("worst_blocking", "worst_p99", nulls_last=False)
    if over.is_empty():
        return f"{fullest}, and none of the {len(windows):,} windows was over a limit."
    worst = over.row(-1, named=True)
    return (
        f"{fullest}, and it was over a limit in {len(over):,} of the {len(windows):,} windows. In "
        f"the worst, from {_when(result, tested.start + worst['start'])}, a job "
        f"type lost {share(worst['worst_blocking'])} and the longest p99 was "
        f"{duration(worst['worst_p99'])}."
    )


def _routing(best: Scenario | Strategy, today: Scenario | Strategy) -> str:
    verb = "Keep routing" if best.policy == today.policy else "Route"
    return f"{verb} jobs by the policy {best.policy}"


def _scenario_advice(result: Savings, best: Scenario) -> str:
    today = result.scenarios[0]
    owned = sum(best.servers.values())
    servers = sum(today.servers.values())
    steps = [_routing(best, today)]
    if owned < servers:
        steps.append(f"own {owned:,} of the {servers:,} servers")
    if best.name == "scheduled":
        on = result.schedule.servers_for(result.farm).sum(axis=1)
        steps.append(f"have between {on.min():,} and {on.max():,} on as the load changes")
    advice = (
        f"{_listed(steps)} (scenario {best.name}). In a year, against {today.policy} on every "
        f"server, that {_changes(result, best)}."
    )
    if result.backtest:
        advice = f"At best, {advice[0].lower()}{advice[1:]}"
    if _OWNING in saved(result, best):
        advice += (
            " The baseline owns and powers every server listed. If some are not bought yet, their "
            "yearly_cost and energy are no saving on today; for that, run without them."
        )
    return advice


def _changes(result: Savings, option: Scenario | Strategy) -> str:
    """Such as "saves 900 kWh (30%) and 180 in energy cost"."""
    changes = []
    verb_before = ""
    for unit, value in saved(result, option).items():
        verb = "saves " if value >= 0 else "adds "
        change = f"{'' if verb == verb_before else verb}{amount(abs(value))} {unit}"
        if unit == "kWh" and isinstance(option, Scenario):
            change += f" ({share(abs(value) / (result.scenarios[0].kwh_per_year or 1))})"
        changes.append(change)
        verb_before = verb
    return _listed(changes)


def _worse(today: Scenario, best: Scenario) -> Iterator[str]:
    """Each job type that is served worse than it is today."""
    pairs = list(zip(today.jobs.to_dicts(), best.jobs.to_dicts(), strict=True))
    for name, label, write in ("worst_blocking", "blocking", share), ("worst_p99", "p99", duration):
        rises = [
            f"{old['name']} ({write(old[name])} to {write(new[name])})"
            for old, new in pairs
            if (new[name] or 0) > 1.1 * (old[name] or 0)
        ]
        if rises:
            yield f"The worst {label} rises for {names(rises)}."


def _at_more_load(result: Savings, best: Scenario) -> str:
    over = [
        job["name"]
        for job in best.jobs.to_dicts()
        if job["worst_blocking_at_more_load"] > result.max_blocking[job["name"]]
    ]
    planned = f"{share(result.headroom)} of headroom" if result.headroom else "no headroom"
    opening = f"It has {planned}. At 10% more load,"
    if not over:
        return f"{opening} blocking stays within its limit."
    remedy = " `headroom` 0.1 plans for that." if result.headroom < 0.1 else ""
    return (
        f"{opening} up to {share(best.worst_blocking_at_more_load)} of a type's jobs are lost in a "
        f"window, over the limit for {names(over)}.{remedy}"
    )


def _fallback(result: Savings) -> str:
    _, routed, _, scheduled = result.scenarios
    fault = f"misses the limits with {share(result.headroom)} of headroom"
    if not routed.meets:
        fault = f"misses the limits for {_misses(result, routed)} at worst"
    way_on = ""
    if scheduled.policy != result.fallback:
        way_on = f" To retire and schedule under {result.fallback}, give it as `policy`."
    return (
        f"With every server on, {routed.policy} {fault}. The cause is the policy, since "
        f"{result.fallback} meets them on the same servers.{way_on}"
    )


def _shortage(result: Savings, short: Shortage) -> str:
    load = f" and {share(result.headroom)} of headroom" if result.headroom else ""
    faults = []
    limit = result.max_blocking[short.job]
    if short.blocking > limit:
        faults.append(
            f"loses {share(short.blocking)} of its jobs (the limit is {share(limit)}), or "
            f"{amount(short.missing_rate)} a second"
        )
    limit = result.max_p99[short.job]
    if short.p99 > limit:
        faults.append(f"has a p99 of {duration(short.p99)} (the limit is {duration(limit)})")
    if short.missing_servers is None:
        remedy = f"No number of extra {short.group} servers was found that mends it."
    elif short.missing_servers:
        remedy = f"It needs about {count(short.missing_servers, 'more server')} in {short.group}."
    else:
        remedy = "It needs no servers beyond any named above."
    policy = result.fallback or result.scenarios[1].policy
    return (
        f"With every server on{load} under {policy}, job type {short.job} "
        f"misses a limit in {count(short.windows, 'window')}. In the worst, from "
        f"{_when(result, short.start)}, it {_listed(faults)}. {remedy}"
    )


def _when(result: Savings, seconds: float) -> str:
    label = result.profile.time_label(seconds)
    return f"time {label} s" if isinstance(result.profile.start, float) else label


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
