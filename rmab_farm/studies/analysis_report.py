"""The report of analyze: the answer, and then the reasons for it."""

import math
from typing import Any

import polars as pl

from rmab_farm._base.layout import count, lines, page, paragraph, share, show, table
from rmab_farm._base.reports import Report, fields
from rmab_farm.farm.model import heading
from rmab_farm.operations.planning import plan_report
from rmab_farm.relaxation import theory_reports
from rmab_farm.simulate.estimates import Estimate, percent
from rmab_farm.simulate.results import Run
from rmab_farm.studies.analysis import MATERIAL, Analysis, deviation, worth_planning

ONE_SCREEN = 12  # rows of each table in an analysis
LARGE_GROUP = 20  # servers
NO_GAP = 1e-7  # the solvers' accuracy
STAYS = 0.8  # a gap of which less than this share stays, narrows
BOUNDED = "short of rejecting jobs while there is room, or of serving them by size as SRPT does"


def analyze(result: Analysis) -> Report:
    """The advice, the theory, and the policies side by side."""
    text = page(
        heading(result.farm),
        lines(*map(paragraph, _advice(result))),
        theory(result),
        _policies(result),
        lines(*map(paragraph, _findings(result))),
    )
    data = {
        "check": theory_reports.check(result.check).data,
        "solve": result.solution,
        "indices": theory_reports.indices(result.farm, result.indices, finite=False).data,
        "simulate": result.run,
        "plan": result.plan and plan_report.plan(result.plan).data,
        **fields(result, "farm", "check", "solution", "indices", "run", "plan"),
    }
    return Report(text, data)


def verdict(result: Analysis) -> list[str]:
    """The findings, and then the advice."""
    return [*_findings(result), *_advice(result)]


def theory(result: Analysis) -> str:
    """The part of the report that needs no simulation."""
    check, names = result.check, [job.name for job in result.farm.jobs]
    jobs = zip(names, check.availability.tolist(), check.availability_limit.tolist(), strict=True)
    return page(
        paragraph(
            plan_report.PAS,
            "The case for it rests on heavy traffic, measured by A_j: the servers with room that "
            "job type j would see if each group were offered all the jobs that may use it.",
        ),
        paragraph(*theory_reports.condition(check)),
        table(("job", "A_j", "as the farm grows"), jobs, ONE_SCREEN),
        paragraph(
            "Efficiency is jobs per unit of energy, and OPT is the best efficiency as the farm "
            f"grows: here {show(result.solution.opt)}. A group's Whittle index is what a job there "
            "is worth, 1 − OPT × its energy. Below 0, the job lowers the efficiency.",
        ),
        _indices(result),
    )


def _indices(result: Analysis) -> str:
    farm, empty = result.farm, result.indices.filter(pl.col("occupancy") == 0)
    keys = [name for name in ("priority", "job", "group") if name in empty.columns]
    rows = empty.sort("priority", maintain_order=True).select(*keys, "index").to_dicts()
    levels = zip(farm.groups, result.operating_levels["level"], strict=True)
    best = {group.name: f"{level} of {count(group.buffer, 'job')}" for group, level in levels}
    header = [*keys, "index"] if farm.two_mode else [*keys, "index when empty", "best holding"]
    cells = ([*row.values(), best[row["group"]]][: len(header)] for row in rows)
    return table(header, cells, ONE_SCREEN)


def _policies(result: Analysis) -> str:
    if not (pas := result.run):
        return ""
    runs = {"PAS": pas, "whittle": result.whittle, "priced": result.priced}
    if (plan := result.plan) and plan.chosen != "pas":
        name = f"{plan.chosen} (the plan)" if runs.pop(plan.chosen, None) else "the plan"
        runs[name] = plan.run

    def row(name: str, run: Run) -> list[Any]:
        job, lost = _worst_served(run)
        worst = f"{lost:.2%} of {job}" if round(lost, 4) else "-"
        means = run.power.mean, f"{run.blocking.mean:.2%}", worst, f"{run.response_time.mean:.3g}"
        return [name, run.efficiency, *means]

    header = "simulated", "efficiency", "power", "blocking", "at worst", "response time"
    return lines(
        table(header, (row(name, run) for name, run in runs.items() if run)),
        paragraph(
            "Under `priced`, a group's price climbs as it fills, and a job takes the cheapest."
        ),
    )


def _advice(result: Analysis) -> list[str]:
    plan = result.plan
    if result.run is None:
        return [
            f"No policy can be more efficient than {result.solution.upper_bound:.6g}, {BOUNDED}."
        ]
    if not worth_planning(result):
        near = f"Keep PAS: it is within {MATERIAL:.0%} of the best efficiency possible here."
        return [near + _if_delay_matters(result.run, result.priced)]
    if plan is None:
        return ["Run `rmab-farm plan` to look for a better policy. It is slow on this farm."]
    if not any(g.mean > max(MATERIAL / 2, g.half_width) for g in (plan.gain, plan.throughput_gain)):
        return [
            "Keep PAS: `rmab-farm plan` finds no material gain that serves every job type well."
        ]
    where = "from `rmab-farm plan`"
    if plan.chosen == "priced":
        where = "which here is simply `priced` and needs no arrival rates"
    return [f"Use the planned policy, {where}. {plan_report.outcome(plan)}", *plan.notes]


def _if_delay_matters(pas: Run, priced: Run | None) -> str:
    if not priced or priced.efficiency.mean < (1 - MATERIAL) * pas.efficiency.mean:
        return ""
    if (speed := pas.response_time.mean / priced.response_time.mean) < 1.5:
        return ""
    return (
        f" If delay matters, `priced` is about as efficient and answers {speed:.2g} times as fast; "
        "`compare` shows how each job type fares."
    )


def _findings(result: Analysis) -> list[str]:
    solution, run = result.solution, result.run
    if run is None or result.deviation is None or result.headroom is None:
        return [f"The farm is too large to simulate; {_outlook(result)}.", *_dropped(result)]
    found = [f"PAS is {_against_opt(result.deviation)}; {_outlook(result)}."]
    job, lost = _worst_served(run)
    if lost >= MATERIAL:  # efficiency alone does not show lost jobs
        worst = f", and {lost:.1%} of {job!r}" * (run.jobs.height > 1)
        room = "" if result.check.overloaded else ", though the farm has the capacity for them"
        found.append(f"PAS blocks {run.blocking.mean:.1%} of all jobs{worst}{room}.")
    found += _dropped(result)
    if result.whittle:
        theirs = _against_opt(deviation(result.whittle.efficiency, solution.opt))
        found.append(f"The whittle policy, which follows the load curves, is {theirs}.")
    most = math.ceil(1000 * result.headroom) / 10
    found.append(f"No policy can be over {most:g}% more efficient than PAS here, {BOUNDED}.")
    surely = (run.efficiency.mean - 3 * run.efficiency.half_width) * (1 - NO_GAP)
    if not run.converged or surely > solution.upper_bound:
        found.append("The simulation did not converge, so treat these numbers with care.")
    return found


def _worst_served(run: Run) -> tuple[str, float]:
    job, lost = run.jobs.drop_nulls("blocking").sort("blocking")["name", "blocking"].row(-1)
    return job, lost


def _against_opt(gap: Estimate) -> str:
    if abs(gap.mean) <= gap.half_width:
        return f"level with OPT within the noise (deviation {percent(gap)})"
    if gap.mean > 0:
        return f"{percent(gap)} below OPT"
    above = Estimate(-gap.mean, -gap.mean - gap.half_width, -gap.mean + gap.half_width)
    return f"{percent(above)} above OPT, which is a limit and does not bound a finite farm"


def _outlook(result: Analysis) -> str:
    """What becomes of the gap as the farm grows. The fluid point says, and not the condition."""
    solution, run, now = result.solution, result.run, result.deviation
    if solution.pas_fluid is None:
        return (
            "`scaling` can say what a larger farm does. The fluid point (pas_fluid) and OPT at "
            "this size (opt_finite) are left out, as they cannot honour job sizes and speeds"
        )
    gap = 1 - solution.pas_fluid / solution.opt
    size = f"{float(f'{100 * abs(gap):.{2 if abs(gap) < MATERIAL else 3}g}'):g}%"
    near = f"{size} {'below' if gap > 0 else 'above'} " * (abs(gap) > NO_GAP)
    if run and now and now.mean > now.half_width and gap > NO_GAP:
        if solution.pas_fluid_exact and gap > STAYS * now.mean:
            return f"a larger farm will not close this gap, which tends to {size}"
        if solution.pas_fluid_exact and gap < now.mean - now.half_width:
            return f"as the farm grows, the gap narrows to {size}"
        # An approximation counts only if the run bears it out, on groups near their limit.
        large = result.farm.servers[run.groups["utilization"].to_numpy() > 0] >= LARGE_GROUP
        if gap > MATERIAL and large.all() and abs(now.mean - gap) < gap / 3:
            return f"a larger farm will not close this gap, which an approximation puts at {size}"
    if solution.pas_fluid_exact:
        return f"as the farm grows, PAS tends to {near}OPT"
    return f"a rough fluid approximation puts a larger farm {near or 'at '}OPT; `scaling` can check"


def _dropped(result: Analysis) -> list[str]:
    solution = result.solution
    if solution.opt_max_throughput >= solution.opt * (1 - NO_GAP):
        return []
    lost = 1 - solution.throughput / solution.max_throughput
    return [
        f"OPT drops {share(lost)} of the jobs that the farm could carry; "
        f"carrying them all, the best is {solution.opt_max_throughput:.5g}."
    ]
