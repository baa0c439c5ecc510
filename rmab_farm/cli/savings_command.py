"""The command savings."""

import dataclasses
import warnings
from itertools import combinations
from pathlib import Path
from typing import Annotated

from rmab_farm._base.reports import Report
from rmab_farm.cli.app import command
from rmab_farm.cli.flags import POLICIES, FarmFlags, LimitFlags, Plot, Seed, Workers, option
from rmab_farm.cli.load_flags import LoadFlags
from rmab_farm.demand.profile import Profile
from rmab_farm.errors import FarmWarning, InputError
from rmab_farm.files.output import write_atomically, write_table


@command
def savings(
    source: FarmFlags,
    recorded: LoadFlags,
    limits: LimitFlags,
    baseline: Annotated[
        str, option("NAME", f"Today's policy, by default least-connections: {POLICIES}.")
    ] = "least-connections",
    policy: Annotated[
        str | None,
        option("NAME", "The policy to change to; by default it is chosen with the servers."),
    ] = None,
    headroom: Annotated[
        float, option("SHARE", "Meet the limits at this much more load: 0.1 is 10%.")
    ] = 0,
    spare: Annotated[int, option("N", "Carry the load after any N servers fail.")] = 0,
    price: Annotated[
        str | None, option("MONEY|FILE", "The price of a kWh, or a table of it by time.")
    ] = None,
    carbon: Annotated[
        str | None, option("GRAMS|FILE", "The CO2 of a kWh, or a table of it by time.")
    ] = None,
    pue: Annotated[
        float, option("X", "The building's energy over its servers'; 1 by default.")
    ] = 1,
    seed: Seed = None,
    workers: Workers = None,
    out: Annotated[Path | None, option("SCHEDULE", "Write the schedule as CSV or Parquet.")] = None,
    html: Annotated[Path | None, option("FILE", "Write the report as one web page.")] = None,
    plot: Plot = None,
) -> Report:
    """Find what routing, retiring and switching off servers would save in a year.

    Rates must be per second and power in watts. By default no job type may lose over 0.1% of its
    jobs. With four days of load or more, it chooses an autoscaler on the first half and tests it on
    the second. It exits with 1 if nothing meets the limits.
    """
    inputs: list[str | Path] = [baseline, *filter(None, [policy, price, carbon]), *recorded.files]
    source.guard(out, *inputs)
    source.guard(html, *inputs)
    source.guard_plot(plot, *inputs)
    if out and out.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{out}: a schedule is written as .csv or .parquet; use one of the two")
    for one, other in combinations(filter(None, (out, html, plot)), 2):
        if one.resolve() == other.resolve():
            raise InputError(f"{one}: two outputs have this name; give each its own")
    farm = source.load()
    load = recorded.load(source.table, joined=False)
    if load is None:
        raise InputError(
            "savings needs the load over time; add --profile FILE or --trace FILE, "
            "or try: rmab-farm savings racks --profile racks-fortnight"
        )
    from rmab_farm import studies
    from rmab_farm.files.prices import with_prices
    from rmab_farm.operations.capacity import savings_report
    from rmab_farm.report import savings_charts, savings_page

    if isinstance(load, Profile):  # so that the options for tables reach those of the prices
        load = with_prices(load, price, carbon, table=source.table, fill=recorded.fill)
        price = carbon = None
    result = studies.savings(
        farm,
        load,
        baseline=baseline,
        policy=policy,
        max_blocking=limits.blocking(farm),
        max_p99=limits.p99(farm),
        headroom=headroom,
        price=price,
        carbon=carbon,
        pue=pue,
        window=recorded.window,
        speedup=recorded.speedup,
        rng=seed,
        workers=workers,
        spare=spare,
    )
    if recorded.trace and recorded.window is None:
        recorded = dataclasses.replace(recorded, window="1h")  # as any trace with a backtest has
    words = [source.farm, *_words(source), *_words(recorded)]
    closing = [savings_report.replay(result, str(out), baseline, policy)] if out else []
    if out:
        write_table(result.schedule.to_frame(), out)
        for doubt in savings_report.schedule_doubts(result):
            warnings.warn(f"{out}: {doubt}", FarmWarning, stacklevel=1)
    if html:
        write_atomically(html, savings_page.page(result, *closing, source=words))
    if plot:
        savings_charts.save_plot(result, plot)
    return savings_report.report(result, *closing, source=words)


def _words(flags: FarmFlags | LoadFlags) -> list[str]:
    """The options that were given, as a command line has them."""
    words = []
    for each in dataclasses.fields(flags):
        value = getattr(flags, each.name)
        flag = f"--{each.name.replace('_', '-')}"
        if each.default is dataclasses.MISSING or value == each.default:
            continue
        if value is True:
            words.append(flag)
            continue
        for item in value if isinstance(value, list) else [value]:
            words += [flag, str(item)]
    return words
