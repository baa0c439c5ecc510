"""The report of savings. The HTML page is made of the same parts."""

import math
import shlex
from collections.abc import Iterator, Mapping

from rmab_farm._base.layout import count, names, page, paragraph, share, table
from rmab_farm._base.reports import Report, fields
from rmab_farm.farm.model import heading
from rmab_farm.operations.capacity.scenarios import Savings, Scenario
from rmab_farm.operations.capacity.shortages import Shortage
from rmab_farm.simulate.by_window.replay_doubts import of_sizes

_MOST_SHORTAGES = 10
_OWNING = "in ownership cost"
_METHODS = {
    "steady": "Arrivals are Poisson, sizes exponential, and each window is simulated as a steady "
    "state. Real traffic may come in worse bursts; a trace would show them.",
    "played": "Arrivals are Poisson and sizes exponential. Jobs stay long beside a window, so they "
    "are played through the windows in order.",
    "trace": "The trace is replayed from an empty farm, with its bursts. If it has no sizes, they "
    "are exponential.",
}


def savings(result: Savings, *closing: str) -> Report:
    """The answer, the scenarios, the risk and the assumptions. It exits with 1 if none meets."""
    text = page(
        heading(result.farm),
        *map(paragraph, verdict(result)),
        *map(paragraph, doubts(result)),
        scenario_table(result),
        paragraph(*key(result)),
        server_table(result),
        paragraph(*assumptions(result)),
        *map(paragraph, closing),
    )
    data = fields(result, "profile", "farm") | {
        "scenarios": [fields(each, "windows") for each in result.scenarios],
        "schedule": result.schedule.to_frame(),
        "duration": result.profile.edges[-1],
        "verdict": verdict(result),
        "notes": list(doubts(result)),
    }
    return Report(text, data, exit_code=int(result.best is None))


def amount(value: float | None) -> str:
    """Whole units, or three digits of a small amount."""
    if value is None or math.isnan(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def duration(seconds: float | None) -> str:
    """A time in the unit that suits it."""
    if seconds is None or math.isnan(seconds):
        return "-"
    units = ("days", 86_400, 3), ("h", 3600, 1), ("min", 60, 2), ("s", 1, 1), ("ms", 1e-3, 0)
    unit, size = next((name, size) for name, size, least in units if seconds >= least * size)
    return f"{amount(seconds / size)} {unit}"


def chosen(result: Savings) -> Scenario | None:
    """The scenario that is advised."""
    return next((each for each in result.scenarios if each.name == result.best), None)


def saved(result: Savings, scenario: Scenario) -> dict[str, float]:
    """What a scenario saves in a year against the baseline, by unit."""
    today = result.scenarios[0]
    found = {"kWh": today.kwh_per_year - scenario.kwh_per_year}
    if today.cost_per_year is not None and scenario.cost_per_year is not None:
        cost = today.cost_per_year - scenario.cost_per_year
        owning = sum(
            group.yearly_cost * (group.servers - scenario.servers[group.name])
            for group in result.farm.groups
        )
        found |= {"in energy cost": cost - owning, _OWNING: owning} if owning else {"in cost": cost}
    if today.tonnes_per_year is not None and scenario.tonnes_per_year is not None:
        found["tonnes of CO2"] = today.tonnes_per_year - scenario.tonnes_per_year
    return found


def verdict(result: Savings) -> list[str]:
    """The answer, as paragraphs."""
    today, best = result.scenarios[0], chosen(result)
    short = [_fallback(result)] if result.fallback else []
    short += [_shortage(result, each) for each in result.shortages[:_MOST_SHORTAGES]]
    if len(result.shortages) > _MOST_SHORTAGES:
        short.append(f"In all, {len(result.shortages):,} job types miss a limit.")
    if best is None:
        return [
            "No scenario meets the limits, even with every server on. The figures below are those "
            "of a farm that loses or delays jobs, and are no saving to count on.",
            *short,
        ]
    if best is today:
        return [f"Keep {today.policy}: no other scenario meets the limits for less.", *short]
    owned, servers = sum(best.servers.values()), sum(today.servers.values())
    verb = "Keep routing" if best.policy == today.policy else "Route"
    steps = [f"{verb} jobs by the policy {best.policy}"]
    if owned < servers:
        steps.append(f"own {owned:,} of the {servers:,} servers")
    if best.name == "scheduled":
        on = result.schedule.servers_for(result.farm).sum(axis=1)
        steps.append(f"have between {on.min():,} and {on.max():,} on as the load changes")
    changes = [
        f"{'saves' if value >= 0 else 'adds'} {amount(abs(value))} {unit}"
        + f" ({share(abs(value) / (today.kwh_per_year or 1))})" * (unit == "kWh")
        for unit, value in saved(result, best).items()
    ]
    if all(each.startswith("saves") for each in changes):
        changes[1:] = [each.removeprefix("saves ") for each in changes[1:]]
    unbought = (
        " The baseline owns and powers every server listed. If some are not bought yet, their "
        "yearly_cost and energy are no saving on today; for that, run without them."
    )
    todays = "" if today.meets else f", which {today.policy} does not"
    return [
        f"{_listed(steps)} (scenario {best.name}). In a year, against {today.policy} on every "
        f"server, that {_listed(changes)}." + unbought * (_OWNING in saved(result, best)),
        " ".join([f"It meets the limits in every window{todays}.", *_worse(today, best)]),
        _at_more_load(result, best),
        *short,
    ]


def scenario_table(result: Savings) -> str:
    """A column for each scenario and one for the floor."""
    every, today, floor = result.scenarios, result.scenarios[0], result.floor_kwh_per_year

    def saving(kwh: float | None) -> str:
        return "-" if kwh is None or not today.kwh_per_year else share(1 - kwh / today.kwh_per_year)

    # What is saved by failing the jobs is not shown as a saving.
    savings = [saving(each.kwh_per_year) if each.meets else "misses" for each in every[1:]]
    rows: list[list[object]] = [
        ["energy (kWh a year)", *(amount(each.kwh_per_year) for each in every), amount(floor)],
        ["energy saved", "-", *savings, saving(floor)],
    ]
    for label, name, write in (
        ("cost (a year)", "cost_per_year", amount),
        ("CO2 (tonnes a year)", "tonnes_per_year", amount),
        ("jobs lost in all", "blocking", share),
        ("jobs left unfinished", "unfinished", share),
        ("worst blocking", "worst_blocking", share),
        ("the same at 10% more load", "worst_blocking_at_more_load", share),
        ("worst p99", "worst_p99", duration),
        ("meets the limits", "meets", bool),
    ):
        if getattr(today, name) is not None:
            rows.append([label, *(write(getattr(each, name)) for each in every), ""])
    return table(["", *(each.name for each in every), "floor"], rows)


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


def key(result: Savings) -> Iterator[str]:
    """What the table's columns and rows mean."""
    today, routed = result.scenarios[:2]
    yield (
        f"baseline routes jobs by the policy {today.policy}, and routed by {routed.policy}, both "
        "with every server on. retired owns only the servers needed and keeps them on, and "
        "scheduled switches them by window. Blocking is the share of a job type's jobs that is "
        "lost, p99 the time within which 99% of them end, and worst that of any type and window."
    )
    if (floor := result.floor_kwh_per_year) is None:
        yield "There is no floor, since no schedule can carry every job."
        return
    yield "The floor is the least energy of any schedule that carries every job."
    if below := [each.name for each in result.scenarios if each.kwh_per_year < floor]:
        yield (
            f"A scenario can fall below it ({names(below)}) by the jobs that it loses or leaves "
            "unfinished, or by the luck of its sample. With all the blocking that the limits "
            f"allow, the floor is {amount(result.floor_with_blocking_kwh_per_year)} kWh a year."
        )


def doubts(result: Savings) -> Iterator[str]:
    """Where the measurement itself is weak, as paragraphs."""
    farm, profile = result.farm, result.profile
    jobs = profile.lengths @ profile.rates_for(farm)
    yield from of_sizes(farm, float(jobs @ profile.sizes_for(farm) / (jobs @ farm.sizes)))
    if (unfinished := (chosen(result) or result.scenarios[-1]).unfinished or 0) > 0.02:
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
    today, scheduled = result.scenarios[0], result.scenarios[-1]
    policy = policy or (baseline if result.fallback == today.policy else scheduled.policy)
    return (
        "To replay the schedule, with the same farm and load: rmab-farm simulate ... "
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
    profile, groups = result.profile, result.farm.groups
    yield (
        "Rates are per second and power is in watts."
        + f" Energy is multiplied by a PUE of {result.pue:g}." * (result.pue != 1)
    )
    yield (
        f"The load is {amount(result.offered)} jobs in {count(len(profile), 'window')} over "
        f"{duration(profile.edges[-1])}, repeated for 365 days."
    )
    yield _METHODS[result.method]
    blocking = _limits({job: share(limit) for job, limit in result.max_blocking.items()})
    p99 = {job: duration(x) if x < math.inf else "none" for job, x in result.max_p99.items()}
    yield f"The limit in each window is {blocking} on blocking, and {_limits(p99)} on p99."
    for column, sentence in ((profile.price, "costs {}"), (profile.carbon, "emits {} g of CO2")):
        if column is not None:
            span = " to ".join(dict.fromkeys(f"{each:g}" for each in (min(column), max(column))))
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
    known = f"This takes the load as known ahead, with {planned}. At 10% more load,"
    if not over:
        return f"{known} blocking stays within its limit."
    return (
        f"{known} up to {share(best.worst_blocking_at_more_load)} of a type's jobs are lost in a "
        f"window, over the limit for {names(over)}."
        + " `headroom` 0.1 plans for that."
        * (result.headroom < 0.1)
    )


def _fallback(result: Savings) -> str:
    routed, scheduled = result.scenarios[1], result.scenarios[-1]
    fault = f"misses the limits with {share(result.headroom)} of headroom"
    if not routed.meets:
        over = [
            f"{job} ({share(lost)} lost, p99 {duration(p99)})"
            for job, lost, p99, _ in routed.jobs.rows()
            if lost > result.max_blocking[job] or (p99 or 0) > result.max_p99[job]
        ]
        fault = f"misses the limits for {names(over)} at worst"
    way_on = (
        f"To retire and schedule under {result.fallback}, give it as `policy`."
        if scheduled.policy == routed.policy
        else f"So retired and scheduled fall back to {result.fallback}."
    )
    return (
        f"With every server on, {routed.policy} {fault}. The cause is the policy, since "
        f"{result.fallback} meets them on the same servers. {way_on}"
    )


def _shortage(result: Savings, short: Shortage) -> str:
    load = f" and {share(result.headroom)} of headroom" if result.headroom else ""
    faults = []
    if short.blocking > (limit := result.max_blocking[short.job]):
        faults.append(
            f"loses {share(short.blocking)} of its jobs (the limit is {share(limit)}), or "
            f"{amount(short.missing_rate)} a second"
        )
    if short.p99 > (limit := result.max_p99[short.job]):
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
        f"misses a limit in {count(short.windows, 'window')}. In the worst, from time "
        f"{result.profile.time_label(short.start)}, it {_listed(faults)}. {remedy}"
    )


def _limits(by_job: Mapping[str, str]) -> str:
    if len(distinct := set(by_job.values())) == 1:
        return distinct.pop()
    return names([f"{limit} for {job}" for job, limit in by_job.items()])


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
