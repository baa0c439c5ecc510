"""What `analyze` returns, and its report: the answer, and then the reasons for it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from rmab_farm._base.layout import (
    count,
    lines,
    page,
    paragraph,
    round_up,
    rounded,
    share,
    show,
    table,
)
from rmab_farm._base.reports import Printable, Report, fields
from rmab_farm.farm.model import Farm, heading
from rmab_farm.operations.planning.plan import ABOUT_PAS, Plan, outcome
from rmab_farm.operations.planning.rule import THROUGHPUT_SLACK, clearly_faster
from rmab_farm.policy.named import NAMED
from rmab_farm.relaxation.indices import indices_report
from rmab_farm.relaxation.load_check import HeavyTraffic, condition_in_words
from rmab_farm.relaxation.solution import Solution
from rmab_farm.simulate.estimates import Estimate, percent
from rmab_farm.simulate.results import Run

MATERIAL = 0.01  # a share of efficiency that is worth a plan
ONE_SCREEN = 12  # rows of each table in an analysis
LARGE_GROUP = 20  # servers
NO_GAP = 1e-7  # the solvers' accuracy
REMAINS = 0.8  # a gap narrows if less than this share of it remains
BOUNDED = "short of rejecting jobs while there is room, or of serving them by size as SRPT does"


@dataclass(frozen=True, eq=False)
class Analysis(Printable):
    """What the theory says of a farm, beside how PAS and its rivals do on it.

    Attributes
    ----------
    farm : Farm
    check : HeavyTraffic
        The heavy-traffic condition, and the load.
    solution : Solution
        OPT, the other optima and the upper bound.
    indices, operating_levels : DataFrame
        As from `relaxation.whittle_indices` and `relaxation.operating_levels`.
    verdict : tuple of str
        The findings in plain sentences, and then the advice.
    deviation : Estimate or None
        (OPT − PAS) / OPT, which can be negative. This and all below are None on a farm too large
        to simulate.
    headroom : float or None
        The most that a policy can gain in efficiency, as a share of PAS's, if it never rejects a
        job while there is room and no server looks at a job's size.
    run : Run or None
        PAS.
    whittle : Run or None
        The whittle policy, where the farm has load curves.
    plan : Plan or None
        Made where the headroom is above 1%, or PAS loses jobs that the farm has room for, or a
        policy about as efficient has a clearly shorter p99; but not where a run is slow.
    priced : Run or None
        The priced policy, unless a run is slow and there is nothing to gain.
    """

    farm: Farm
    check: HeavyTraffic = field(repr=False)
    solution: Solution = field(repr=False)
    indices: pl.DataFrame = field(repr=False)
    operating_levels: pl.DataFrame = field(repr=False)
    verdict: tuple[str, ...]
    deviation: Estimate | None = None
    headroom: float | None = None
    run: Run | None = field(default=None, repr=False)
    whittle: Run | None = field(default=None, repr=False)
    plan: Plan | None = field(default=None, repr=False)
    priced: Run | None = field(default=None, repr=False)

    def _report(self) -> Report:
        """The advice, the theory, and the policies side by side."""
        text = page(
            heading(self.farm),
            lines(*map(paragraph, _advice(self))),
            theory(self),
            _policies(self),
            lines(*map(paragraph, _findings(self))),
        )
        data = {
            "check": self.check._report().data,
            "solve": self.solution,
            "indices": indices_report(self.farm, self.indices, finite=False).data,
            "simulate": self.run,
            "plan": self.plan._report().data if self.plan else None,
            **fields(self, "farm", "check", "solution", "indices", "run", "plan"),
        }
        return Report(text, data)


def worth_planning(result: Analysis) -> bool:
    """Whether PAS may be wasting energy, or loses jobs that the farm has room for."""
    if result.run is None or result.headroom is None:
        return False
    carried = result.farm.arrival_rates.sum() * (1 - result.run.blocking.mean)
    wasteful = result.headroom > MATERIAL
    return wasteful or bool(carried < (1 - THROUGHPUT_SLACK) * result.solution.max_throughput)


def deviation(efficiency: Estimate, opt: float) -> Estimate:
    """(OPT − efficiency) / OPT."""
    mean = 1 - efficiency.mean / opt
    half_width = efficiency.half_width / opt
    return Estimate(mean, mean - half_width, mean + half_width)


def verdict(result: Analysis) -> tuple[str, ...]:
    """The findings, and then the advice."""
    return (*_findings(result), *_advice(result))


def theory(result: Analysis) -> str:
    """The part of the report that needs no simulation."""
    check = result.check
    names = [job.name for job in result.farm.jobs]
    jobs = zip(names, check.availability.tolist(), check.availability_limit.tolist(), strict=True)
    return page(
        paragraph(
            ABOUT_PAS,
            "The case for it rests on heavy traffic, measured by A_j: the servers with room that "
            "job type j would see if each group were offered all the jobs that may use it.",
        ),
        paragraph(*condition_in_words(check)),
        table(("job", "A_j", "as the farm grows"), jobs, ONE_SCREEN),
        paragraph(
            "Efficiency is jobs per unit of energy, and OPT is the best efficiency as the farm "
            f"grows: here {show(result.solution.opt)}. A group's Whittle index is what a job there "
            "is worth, 1 − OPT × its energy. Below 0, the job lowers the efficiency.",
        ),
        _indices(result),
    )


def _indices(result: Analysis) -> str:
    farm = result.farm
    empty = result.indices.filter(pl.col("occupancy") == 0)
    keys = [name for name in ("priority", "job", "group") if name in empty.columns]
    rows = empty.sort("priority", maintain_order=True).select(*keys, "index").to_dicts()
    levels = zip(farm.groups, result.operating_levels["level"], strict=True)
    best = {group.name: f"{level} of {count(group.buffer, 'job')}" for group, level in levels}
    header = [*keys, "index"] if farm.two_mode else [*keys, "index when empty", "best holding"]
    cells = ([*row.values(), best[row["group"]]][: len(header)] for row in rows)
    return table(header, cells, ONE_SCREEN)


def _policies(result: Analysis) -> str:
    if not result.run:
        return ""
    runs = {"PAS": result.run, "whittle": result.whittle, "priced": result.priced}
    plan = result.plan
    if plan and plan.chosen != "pas":
        runs.pop(plan.chosen, None)
        runs[f"{plan.chosen} (the plan)" if plan.chosen in NAMED else "the plan"] = plan.run

    def row(name: str, run: Run) -> list[Any]:
        job, lost = _worst_served(run)
        worst = f"{lost:.2%} of {job}" if round(lost, 4) else "-"
        means = run.power.mean, f"{run.blocking.mean:.2%}", worst, f"{run.response_time.mean:.3g}"
        return [name, run.efficiency, *means]

    header = "simulated", "efficiency", "power", "blocking", "at worst", "response time"
    about_priced = (
        "Under `priced`, a group's cost climbs as it fills, and a job takes the cheapest."
    )
    return lines(
        table(header, (row(name, run) for name, run in runs.items() if run)),
        paragraph(about_priced if result.priced else ""),
    )


def _advice(result: Analysis) -> list[str]:
    if result.run is None:
        bound = round_up(result.solution.upper_bound, 6)
        return [f"No policy can be more efficient than {bound:.6g}, {BOUNDED}."]
    plan = result.plan
    if plan and _is_better(plan):
        use = f'Use "{plan.chosen}", from `rmab-farm plan`.'
        if plan.chosen in NAMED:
            use = f"Use `{plan.chosen}`, which needs no arrival rates."
        return [f"{use} {outcome(plan)}", *plan.notes]
    if not worth_planning(result):
        return [f"Keep PAS: it is within {MATERIAL:.0%} of the best efficiency possible here."]
    if plan is None:
        return ["Run `rmab-farm plan` to look for a better policy. It is slow on this farm."]
    return ["Keep PAS: `rmab-farm plan` finds no material gain that serves every job type well."]


def _is_better(plan: Plan) -> bool:
    """Whether a plan gains materially on PAS: in efficiency, in jobs carried, or in its p99."""
    gains = plan.gain, plan.throughput_gain
    material = any(gain.mean > max(MATERIAL / 2, gain.half_width) for gain in gains)
    return material or clearly_faster(plan.run, plan.pas_run)


def _findings(result: Analysis) -> list[str]:
    solution = result.solution
    run = result.run
    if run is None or result.deviation is None or result.headroom is None:
        return [f"The farm is too large to simulate; {_outlook(result)}.", *_dropped(result)]
    found = [f"PAS is {_against_opt(result.deviation)}; {_outlook(result)}."]

    # Efficiency alone does not show lost jobs.
    job, lost = _worst_served(run)
    if lost >= MATERIAL:
        worst = f", and {lost:.1%} of {job!r}" if run.jobs.height > 1 else ""
        room = "" if result.check.overloaded else ", though the farm has the capacity for them"
        found.append(f"PAS blocks {run.blocking.mean:.1%} of all jobs{worst}{room}.")
    found += _dropped(result)
    if result.whittle:
        theirs = _against_opt(deviation(result.whittle.efficiency, solution.opt))
        found.append(f"The whittle policy, which follows the load curves, is {theirs}.")

    # The bound is rounded up, and past the interval of the plan's gain, which other runs measured.
    most = result.headroom
    if result.plan:
        most = max(most, result.plan.gain.mean + result.plan.gain.half_width)
    most = math.ceil(1000 * most) / 1000
    found.append(f"No policy can be over {most:.1%} more efficient than PAS here, {BOUNDED}.")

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
    return f"{percent(above)} above OPT, which is for a very large farm and does not bound this one"


def _outlook(result: Analysis) -> str:
    """What becomes of the gap as the farm grows. The fluid point says, and not the condition."""
    solution = result.solution
    run = result.run
    now = result.deviation
    if solution.pas_fluid is None:
        return (
            "`scaling` can say what a larger farm does. The fluid point (pas_fluid) and OPT at "
            "this size (opt_finite) are left out, as they cannot honour job sizes and speeds"
        )
    gap = 1 - solution.pas_fluid / solution.opt
    size = f"{rounded(100 * abs(gap), 2 if abs(gap) < MATERIAL else 3)}%"
    near = ""
    if abs(gap) > NO_GAP:
        near = f"{size} {'below' if gap > 0 else 'above'} "
    if run and now and now.mean > now.half_width and gap > NO_GAP:
        if solution.pas_fluid_exact and gap > REMAINS * now.mean:
            return f"a larger farm will not close this gap, which tends to {size}"
        if solution.pas_fluid_exact and gap < now.mean - now.half_width:
            return f"as the farm grows, the gap narrows to {size}"
        # An approximation counts only if the run bears it out, on large groups.
        large = result.farm.servers[run.groups["utilization"].to_numpy() > 0] >= LARGE_GROUP
        borne_out = abs(now.mean - gap) + now.half_width < gap / 3
        if gap > MATERIAL and large.all() and borne_out:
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
