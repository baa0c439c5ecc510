"""Reports of check, solve, indices and exact."""

from __future__ import annotations

from collections.abc import Callable
from itertools import groupby
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from rmab_farm._base.layout import count, names, page, paragraph, share, show, table
from rmab_farm._base.reports import Report, fields
from rmab_farm.farm.model import Farm, heading
from rmab_farm.relaxation.dinkelbach import LimitSolution
from rmab_farm.relaxation.load_check import HeavyTraffic
from rmab_farm.relaxation.solution import Solution

if TYPE_CHECKING:
    import polars as pl


_AVAILABILITY = (
    "A_j counts the servers with room that type j would see if each group were offered all the "
    "traffic that may use it. The condition alone does not make PAS (Priorities accounting for "
    "Available Servers) optimal; `analyze` measures its gap."
)


def check(result: HeavyTraffic) -> Report:
    """The condition and overload at the farm's own arrival rates."""
    farm = result.farm
    columns = result.availability, result.availability_limit, result.job_loads
    rows = list(zip([job.name for job in farm.jobs], *(c.tolist() for c in columns), strict=True))
    keys = "name", "availability", "availability_limit", "load"
    data = {
        "heavy_traffic": result.holds,
        "heavy_traffic_limit": result.holds_in_limit,
        "jobs": [dict(zip(keys, row, strict=True)) for row in rows],
        **fields(result, "holds", "holds_in_limit", *keys[1:3], "job_loads", "farm"),
    }
    text = page(
        heading(farm),
        table(("job", "A_j", "A_j in the limit", "offered load"), rows),
        paragraph(*condition(result), _AVAILABILITY),
    )
    return Report(text, data)


def check_by_window(
    result: HeavyTraffic,
    windows: pl.DataFrame,
    time_label: Callable[[float], str] = show,
    trace_jobs: pl.DataFrame | None = None,
) -> Report:
    """The verdicts of each window. Those at the farm's own rates could mislead, and go to JSON."""
    windows = windows.rename({"holds": "heavy_traffic", "holds_in_limit": "heavy_traffic_limit"})
    verdicts = "overloaded", "heavy_traffic", "heavy_traffic_limit"
    overloaded, holds, holds_in_limit = windows.select(verdicts).sum().row(0)
    every = count(windows.height, "window")
    runs = []
    for shared, group in groupby(windows.to_dicts(), lambda w: [w[key] for key in verdicts]):
        run = list(group)
        span = time_label(run[0]["start"]), time_label(run[-1]["end"])
        runs.append((*span, len(run), *shared, max(w["load"] for w in run)))
    overload = f"The farm is not overloaded in any of {every}."
    if overloaded:
        first = time_label(windows.filter("overloaded")["start"][0])
        overload = (
            f"The farm is overloaded in {overloaded:,} of {every}, the first from {first}: some "
            "job types offer more work there than the groups open to them can carry."
        )
    header = "from", "to", "windows", "overloaded", "heavy traffic", "in the limit", "highest load"
    blocks = [
        heading(result.farm),
        paragraph(
            overload,
            f"The heavy-traffic condition (every A_j ≤ 1) holds in {holds:,} of {every}, and in "
            f"{holds_in_limit:,} in the limit. These runs of windows share their verdicts:",
        ),
        table(header, runs),
    ]
    data = {**check(result).data, "windows": windows}
    if trace_jobs is not None:
        header_of_jobs = "job", "arrivals", "arrival rate", "mean size"
        blocks += ["The trace's job types:", table(header_of_jobs, trace_jobs.rows())]
        data["trace_jobs"] = trace_jobs
    return Report(page(*blocks, paragraph(_AVAILABILITY)), data)


def condition(result: HeavyTraffic) -> list[str]:
    """The two verdicts and the real load, in plain words."""
    verdict = {
        (True, True): "holds, at this size and in the limit",
        (True, False): "holds at this size, but not in the limit",
        (False, True): "holds in the limit, but not at this size",
        (False, False): "does not hold, at this size or in the limit",
    }[result.holds, result.holds_in_limit]
    offered = float(result.farm.arrival_rates.sum())
    speeds = "" if (result.farm.speeds == 1).all() else ", with each type at its mean speed"
    load = (
        f"The farm is overloaded, and can carry {show(result.max_throughput)} of the "
        f"{show(offered)} offered: jobs {names(result.bottleneck_jobs)} exceed the capacity of "
        f"groups {names(result.bottleneck_groups)}."
        if result.overloaded
        else f"The farm is not overloaded; its offered load is {result.load:.3g}{speeds}."
    )
    return [
        f"The heavy-traffic condition (every A_j ≤ 1) {verdict}.",
        f"It starts to hold at {result.factor:.4g} times these arrival rates."
        * (result.factor > 0),
        load,
    ]


def solve(solution: LimitSolution) -> Report:
    """The optima, then the flows that reach OPT and their prices."""
    jobs = solution.jobs.select("name", "carried", "dropped", "price").rows()
    groups = solution.groups.select("name", "carried", "utilization", "price", "server_worth")
    flows = solution.flows.with_columns(most=solution.flows_max_throughput["rate"]).rows()
    history = solution.history["efficiency"].to_list()
    text = page(
        heading(solution.farm) if solution.farm else "",
        table(("", "efficiency", ""), optima(solution)),
        paragraph(
            "Efficiency is jobs per unit of energy. The relaxation asks only that each group keep "
            "within its capacity on average. PAS (Priorities accounting for Available Servers) "
            "sends a job to the free slot where it adds the least energy.",
            "The bound does not cover a discipline that sees job sizes, such as srpt."
            * isinstance(solution, Solution),
        ),
        table(
            ("job", "carried", "dropped by OPT", "price"),
            ((name, carried, share(dropped), price) for name, carried, dropped, price in jobs),
        ),
        table(("group", "carried", "utilization", "price", "dOPT/dservers"), groups.rows()),
        table(
            ("job", "group", "rate at OPT", "rate when carrying all it can"),
            (row for row in flows if row[2] or row[3]),
        ),
        paragraph(
            "A price is what one more job, or one more unit of capacity, adds to throughput − "
            f"OPT × power. Dinkelbach's iteration: {', '.join(map(show, history))}."
        ),
    )
    return Report(text, fields(solution, "farm"))


def optima(solution: LimitSolution) -> list[tuple[str, float | None, str]]:
    """The efficiencies of a solution, each with its meaning, or with why it is left out."""
    rows: list[tuple[str, float | None, str]] = [
        ("OPT", solution.opt, "the relaxation's best as the farm grows; it may drop dear jobs"),
        ("OPT carrying all it can", solution.opt_max_throughput, "the same, with the most jobs"),
    ]
    if not isinstance(solution, Solution):
        return rows
    estimate = "" if solution.opt_finite_exact else ", estimated from above"
    exact = "exact" if solution.pas_fluid_exact else "an approximation"
    meanings = {
        "opt_finite": f"the relaxation here{estimate}; not a bound",
        "upper_bound": "at this size, on policies that neither reject nor see job sizes",
        "pas_fluid": f"PAS as the farm grows; {exact}",
    } | {key: f"{key} cannot honour job sizes and speeds" for key in solution.left_out}
    titles = "OPT at this size", "upper bound", "PAS's fluid point"
    return rows + [
        (title, getattr(solution, key), meaning)
        for title, (key, meaning) in zip(titles, meanings.items(), strict=True)
    ]


def indices(farm: Farm, frame: pl.DataFrame, finite: bool) -> Report:
    """The table of `whittle_indices` in order of priority, by job type if it has that column."""
    job = ["job"] * ("job" in frame.columns)
    shared = itemgetter(*job, "priority", "group")
    position = {each.name: j for j, each in enumerate(farm.jobs)}
    rows: list[tuple[Any, ...]] = []
    for (place, pooled), steps in groupby(frame.to_dicts(), lambda r: (shared(r), r["pooled"])):
        run = list(steps)
        first, last = run[0]["occupancy"], run[-1]["occupancy"]
        held = f"{first}" + f" to {last}" * (last > first)
        rows.append((*place, held, run[0]["index"], "pooled" * pooled))
    rows.sort(key=lambda row: (position[row[0]], row[1]) if job else row[0])
    text = page(
        heading(farm),
        table((*job, "priority", "group", "jobs held", "index", ""), rows, most=None),
        paragraph(
            f"Whittle indices {'at this traffic' if finite else 'in the limit'}, per accepted job.",
            "A job goes to the highest index open to it. A full server has none.",
            "A pooled step shares one index with its neighbours, since its own would rise."
            * bool(frame["pooled"].any()),
        ),
    )
    return Report(text, {"finite": finite, "indices": frame})
