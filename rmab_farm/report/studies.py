"""Reports of analyze, plan and scaling."""

from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from rmab_farm.farm import Farm
from rmab_farm.files.policies import policy_document
from rmab_farm.policy import Policy
from rmab_farm.report import runs, theory
from rmab_farm.report.document import Report, fields
from rmab_farm.report.layout import count, heading, page, paragraph, share, show, table
from rmab_farm.studies import Analysis, Plan, Scaling
from rmab_farm.studies.analysis import percent

ONE_SCREEN = 12  # rows of each table in an analysis


def analyze(result: Analysis) -> Report:
    farm, solution, run = result.farm, result.solution, result.run
    jobs: dict[str, Sequence[Any]] = {
        "job": [job.name for job in farm.jobs],
        "A_j": result.check.availability.tolist(),
        "in the limit": result.check.availability_limit.tolist(),
        "OPT drops": list(map(share, solution.jobs["dropped"])),
    }
    first = result.indices.filter(pl.col("occupancy") == 0)
    groups: dict[str, Sequence[Any]] = {
        "group": first["group"].to_list(),
        "priority": first["priority"].to_list(),
        "index" if farm.two_mode else "index when empty": first["index"].to_list(),
        "load at OPT": list(map(share, solution.groups["utilization"])),
    }
    if not farm.two_mode:
        groups["most efficient at"] = [
            f"{level} of {count(group.buffer, 'job')}"
            for group, level in zip(farm.groups, result.operating_levels["level"], strict=True)
        ]
    figures: list[tuple[str, Any, str]] = [*theory.optima(solution)]
    if run:
        jobs["PAS blocks"] = list(map(share, run.jobs["blocking"]))
        groups["busy under PAS"] = list(map(share, run.groups["utilization"]))
    planned = result.plan.run if result.plan and result.plan.chosen != "pas" else None
    if planned:
        jobs["plan blocks"] = list(map(share, planned.jobs["blocking"]))
    for name, each in {"PAS": run, "whittle": result.whittle, "planned": planned}.items():
        if each:
            price = f"throughput {show(each.throughput.mean)}, response time "
            figures.append(
                (f"{name}, simulated", each.efficiency, price + f"{each.response_time.mean:.3g}")
            )
    by_priority = sorted(zip(*groups.values(), strict=True), key=lambda row: row[1])
    text = page(
        heading(farm),
        paragraph(*theory.condition(result.check)),
        table(list(jobs), zip(*jobs.values(), strict=True), ONE_SCREEN),
        table(list(groups), by_priority, ONE_SCREEN),
        table(("", "efficiency", ""), figures),
        "\n".join(map(paragraph, result.verdict)),
    )
    data = {
        "check": theory.check(result.check).data,
        "solve": solution,
        "indices": theory.indices(farm, result.indices, finite=False).data,
        "simulate": run,
        "plan": result.plan and plan(farm, result.plan).data,
        **fields(result, "farm", "check", "solution", "indices", "run", "plan"),
    }
    return Report(text, data)


def plan(farm: Farm, result: Plan) -> Report:
    both = result.pas_run, result.run
    figures = [
        (label, *(getattr(run, name) for run in both))
        for name, label in runs.LABELS.items()
        if all(getattr(run, name) for run in both)
    ]
    gap = 1 - result.run.efficiency.mean / result.opt_max_throughput
    passed = ", which a farm that loses jobs can pass" * (gap < -0.001)
    outcome = (
        "No candidate beat PAS while keeping 99% of its throughput, so the plan is PAS."
        if result.chosen == "pas"
        else f"The plan ({result.chosen}) gains {percent(result.gain)} over PAS on fresh random "
        f"numbers, and changes throughput by {percent(result.throughput_gain)}."
    )
    ties = {"label": "the lowest label", "queue": "the shortest queue"}[result.policy.ties]
    text = page(
        heading(farm),
        table(("job", "tries, in order"), _orders(farm, result.policy)),
        table(("", "pas", "planned"), figures),
        runs.blocking_by_job(both),
        paragraph(
            outcome,
            f"It is {share(abs(gap))} {'below' if gap > 0 else 'above'} the limit at most "
            f"throughput, {show(result.opt_max_throughput)}{passed}. Ties go to {ties}. "
            f"Seed {result.seed}.",
        ),
        *map(paragraph, (*result.notes, *result.run.notes)),
    )
    return Report(text, {**fields(result), "policy": policy_document(result.policy)})


def _orders(farm: Farm, policy: Policy) -> Iterator[tuple[str, str]]:
    for job in farm.jobs:
        steps = []
        for group, rank in policy.ranks[job.name].items():
            ranks = list(rank) if isinstance(rank, Sequence) else [rank]
            hold = policy.holds.get(job.name, {}).get(group)
            for each in dict.fromkeys(ranks):
                upto = f" to {count(ranks.index(each) + ranks.count(each), 'job')}"
                step = group + upto * (len(ranks) > 1)
                if hold and hold.rank > each:
                    step += f" (leaving {count(hold.slots, 'slot')})"
                steps.append((each, step))
            if hold:
                steps.append((hold.rank, f"the rest of {group}"))
        order = [step for _, step in sorted(steps, key=lambda step: step[0])]
        yield job.name, " > ".join(order[:8]) + " > ..." * (len(order) > 8)


def scaling(farm: Farm, result: Scaling) -> Report:
    asked, probes = _points(result.scales), _points(result.probes)
    rows = [
        (row["scale"], percent(row["deviation"]), row["efficiency"], note)
        for points, note in ((asked, ""), (probes, "added"))
        for row in points
    ]
    text = page(
        heading(farm),
        table(("scale", "below OPT", "efficiency", ""), sorted(rows, key=lambda row: row[0]), None),
        table(result.fits.columns, result.fits.rows()),
        paragraph(result.verdict, f"Seed {result.seed}."),
    )
    return Report(text, {**fields(result), "scales": asked, "probes": probes})


def _points(frame: pl.DataFrame) -> list[dict[str, Any]]:
    rows = frame.to_dicts()
    for row in rows:
        for name in ("deviation", "efficiency"):
            row[name] = runs.estimate(row[name], row.pop(f"{name}_low"), row.pop(f"{name}_high"))
    return rows
