"""The command savings."""

import warnings
from itertools import combinations
from pathlib import Path
from typing import Annotated

from rmab_farm._base.reports import Report
from rmab_farm.cli.app import command
from rmab_farm.cli.flags import POLICIES, FarmFlags, Plot, Seed, Workers, option
from rmab_farm.cli.limit_flags import LimitFlags
from rmab_farm.cli.load_flags import LoadFlags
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
        option("NAME", "The policy to change to; by default priced, unless it misses the limits."),
    ] = None,
    headroom: Annotated[
        float, option("SHARE", "Meet the limits at this much more load: 0.1 is 10%.")
    ] = 0,
    price: Annotated[float | None, option("MONEY", "The price of a kWh.")] = None,
    carbon: Annotated[float | None, option("GRAMS", "The CO2 of a kWh.")] = None,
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
    jobs in any window. It exits with 1 if no scenario meets the limits.
    """
    inputs: list[str | Path] = [baseline, *filter(None, [policy]), *recorded.files]
    source.guard(out, *inputs)
    source.guard(html, *inputs)
    source.guard_plot(plot, *inputs)
    if out and out.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{out}: a schedule is written as .csv or .parquet; use one of the two")
    for one, other in combinations(filter(None, (out, html, plot)), 2):
        if one.resolve() == other.resolve():
            raise InputError(f"{one}: two outputs have this name; give each its own")
    farm, load = source.load(), recorded.load(source.table)
    if load is None:
        raise InputError(
            "savings needs the load over time; add --profile FILE or --trace FILE, "
            "or try: rmab-farm savings fleet --profile fleet-day"
        )
    from rmab_farm import studies
    from rmab_farm.operations.capacity import savings_report
    from rmab_farm.report.html import savings_page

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
        window=recorded.window if recorded.trace else None,  # a profile was read with its own
        speedup=recorded.speedup,
        rng=seed,
        workers=workers,
    )
    closing = [savings_report.replay(result, str(out), baseline, policy)] if out else []
    if out:
        write_table(result.schedule.to_frame(), out)
        for doubt in savings_report.schedule_doubts(result):
            warnings.warn(f"{out}: {doubt}", FarmWarning, stacklevel=1)
    if html:
        write_atomically(html, savings_page.page(result, *closing))
    if plot:
        from rmab_farm.report.plots import savings_plot

        savings_plot.save(result, plot)
    return savings_report.savings(result, *closing)
