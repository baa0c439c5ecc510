"""What `plan` returns, and its report."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from rmab_farm._base.layout import count, lines, page, paragraph, rounded, share, show, table
from rmab_farm._base.reports import Printable, Report, fields
from rmab_farm.farm.model import Farm, heading
from rmab_farm.files.policies import policy_document
from rmab_farm.operations.planning.rule import clearly_faster
from rmab_farm.operations.service_limits import Miss, ServiceLimits, limits_in_words
from rmab_farm.policy.named import NAMED
from rmab_farm.policy.ranks import Policy
from rmab_farm.simulate.estimates import Estimate, percent
from rmab_farm.simulate.results import LABELS, Run

ABOUT_PAS = (
    "PAS (Priorities accounting for Available Servers) sends each job to the server with room that "
    "spends the least energy on it."
)
LIMIT_MISSED = 1  # the exit code
LONGEST_ORDER = 70  # characters, after which a job type's order is cut short
# Changes, as shares of PAS's.
NEGLIGIBLE = 0.0005
WORTH_A_WORD = 0.01
NOISY = 0.05  # a figure whose interval reaches further down than this share of it
TIES = {"label": "the lowest label", "queue": "the shortest queue", "random": "any server"}
METRICS = {
    "blocking": "blocking",
    "response_time": "mean response time",
    "response_p99": "99th percentile of response time",
}
# A metric is worse by more than this (in points for blocking, or else in proportion), if that is
# beyond the noise; and by more than the second even if it is not.
WORSE = {"blocking": (0, 0.005), "response_time": (0.02, 0.25), "response_p99": (0.05, np.inf)}


@dataclass(frozen=True, eq=False)
class Plan(Printable):
    """A policy for one farm, and how it does against PAS.

    Attributes
    ----------
    policy : Policy
        The plan, named "planned". Other farms refuse it.
    chosen : str
        The candidate that it comes from, and whether the local search adjusted that.
    gain, throughput_gain : Estimate
        The change in efficiency and in throughput, as shares of PAS's. The gain can be negative
        where the plan carries more jobs, keeps to limits that PAS misses, or is much faster.
    opt_max_throughput : float
        The best efficiency of an ever larger farm that carries all that it can.
    notes : tuple of str
        What to know before using the plan: each limit missed, each job type that does worse than
        under PAS, and each other rate at which it does worse.
    seed : int
        As `rng`, it repeats the plan.
    run, pas_run : Run
        The plan and PAS, on random numbers that played no part in the search.
    candidates : DataFrame
        candidate, efficiency, throughput and worst_blocking, from one run of each.
    meets : bool
        Whether `run` keeps to `max_blocking` and `max_p99`, up to the end of each 95% interval.
        If not, the plan is the closest found, and `misses` or `unconfirmed` says why.
    misses : tuple of Miss
        The limits that it misses beyond the noise, each with job, metric, limit and measured.
    unconfirmed : tuple of str
        The job types for which `run` shows neither a miss nor that they keep to their limits, or
        to the default rule: they are too near a limit, or too few of their jobs came.
    other_rates : DataFrame
        With the arrival rates times `factor`: the `gain` and `throughput_gain` over PAS, and the
        `worst_blocking` and `pas_worst_blocking` of any job type. Each comes from one run.
    jobs : DataFrame
        For each `job` and `metric` (blocking, response_time and response_p99):
        its value under `pas` and `planned`, and whether the plan's is `worse`.
    limits : ServiceLimits
        The limits that were given, by job type.
    farm : Farm
        The farm that was planned.
    """

    policy: Policy = field(repr=False)
    chosen: str
    gain: Estimate
    throughput_gain: Estimate
    opt_max_throughput: float
    notes: tuple[str, ...]
    seed: int = field(repr=False)
    run: Run = field(repr=False)
    pas_run: Run = field(repr=False)
    candidates: pl.DataFrame = field(repr=False)
    meets: bool = True
    misses: tuple[Miss, ...] = ()
    unconfirmed: tuple[str, ...] = field(default=(), repr=False)
    other_rates: pl.DataFrame = field(default_factory=pl.DataFrame, repr=False)
    jobs: pl.DataFrame = field(default_factory=pl.DataFrame, repr=False)
    limits: ServiceLimits | None = field(default=None, repr=False)
    farm: Farm | None = field(default=None, repr=False)

    def _report(self) -> Report:
        """The answer and its caveats, the policy, and how it does here and at other rates."""
        metrics = [
            (label, getattr(self.pas_run, name), getattr(self.run, name))
            for name, label in LABELS.items()
            if getattr(self.run, name)
        ]
        gap = 1 - self.run.efficiency.mean / self.opt_max_throughput
        text = page(
            heading(self.farm) if self.farm else "",
            lines(*map(paragraph, (_answer(self), *self.notes))),
            _routing(self),
            table(("", "PAS", "planned"), metrics),
            _jobs(self.jobs),
            _other_rates(self.other_rates),
            paragraph(
                ABOUT_PAS,
                "Efficiency is jobs per unit of energy. As the farm grows, the best that carries "
                f"all it can is {show(self.opt_max_throughput)}, and the plan is {abs(gap):.2%} "
                f"{'below' if gap > 0 else 'above'} that. Seed {self.seed}.",
            ),
            *map(paragraph, self.run.notes),
        )
        data = {**fields(self), "policy": policy_document(self.policy)}
        return Report(text, data, 0 if self.meets else LIMIT_MISSED)


def by_job(pas_run: Run, run: Run) -> pl.DataFrame:
    """The table `Plan.jobs`."""
    parts = []
    for metric, (least, surely) in WORSE.items():
        pas = pas_run.jobs[metric]
        planned = run.jobs[metric]
        rise = (planned - pas).to_numpy()
        noise = np.hypot(pas_run.jobs[f"{metric}_high"] - pas, run.jobs[f"{metric}_high"] - planned)
        scale = 1 if metric == "blocking" else pas.to_numpy()
        worse = (rise > np.maximum(np.asarray(noise), least * scale)) | (rise > surely * scale)
        columns = {"metric": metric, "pas": pas, "planned": planned, "worse": worse}
        parts.append(pl.DataFrame({"job": run.jobs["name"], **columns}))
    return pl.concat(parts).drop_nulls()


def missed_limits(limits: ServiceLimits, run: Run) -> tuple[Miss, ...]:
    """The limits that a run misses by more than its noise."""
    surely = {(each.job, each.metric) for each in _over(limits, run, "_low", unseen=0)}
    measured = _over(limits, run, "", unseen=0)
    return tuple(each for each in measured if (each.job, each.metric) in surely)


def unconfirmed_limits(limits: ServiceLimits, run: Run) -> tuple[Miss, ...]:
    """The limits that lie inside a run's intervals.

    The upper end is given as `measured`. It is infinite where too few jobs came to put any on it.
    """
    missed = {(each.job, each.metric) for each in missed_limits(limits, run)}
    possible = _over(limits, run, "_high", unseen=math.inf)
    return tuple(each for each in possible if (each.job, each.metric) not in missed)


def _over(limits: ServiceLimits, run: Run, end: str, unseen: float) -> tuple[Miss, ...]:
    """The limits that one end of the intervals is over. A type that never came has `unseen`."""
    blocking = run.jobs[f"blocking{end}"].fill_null(unseen)
    p99 = run.jobs[f"response_p99{end}"].fill_null(unseen)
    return limits.misses(blocking.to_numpy(), p99.to_numpy())


def outcome(result: Plan) -> str:
    """The plan against PAS: in efficiency, in energy, in jobs carried, and in p99 if shorter."""
    gain = result.gain
    carried = result.throughput_gain
    jobs = f"{_size(carried)} {'more' if carried.mean > 0 else 'fewer'} jobs"
    if abs(carried.mean) <= max(carried.half_width, NEGLIGIBLE):
        jobs = "as many jobs"
    if abs(gain.mean) <= max(gain.half_width, NEGLIGIBLE):
        text = f"It is as efficient as PAS, and it carries {jobs}."
    elif gain.mean > 0:
        text = (
            f"It is {_size(gain)} more efficient than PAS, which saves "
            f"{gain.mean / (1 + gain.mean):.1%} of the energy per job, and it carries {jobs}."
        )
    elif carried.mean > max(carried.half_width, WORTH_A_WORD / 4):
        text = f"It is {_size(gain)} less efficient than PAS because it carries {jobs}."
    else:
        text = f"It is {_size(gain)} less efficient than PAS, and it carries {jobs}."
    p99 = result.run.response_p99
    pas_p99 = result.pas_run.response_p99
    if p99 and pas_p99 and clearly_faster(result.run, result.pas_run):
        text += f" Its p99 is {rounded(p99.mean)}, where PAS gives {rounded(pas_p99.mean)}."
    return text


def _worse_than_pas(jobs: pl.DataFrame) -> Iterator[str]:
    """A sentence for each job type that is blocked more, or is slower, in a table from `by_job`."""
    slower = set()
    for job, metric, pas, planned, _ in jobs.filter("worse").rows():
        if metric == "blocking":
            yield f"The plan blocks {share(planned)} of {job!r}, where PAS blocks {share(pas)}."
        elif job not in slower:
            slower.add(job)
            yield (
                f"{job!r} is slower under the plan: its {METRICS[metric]} is {rounded(planned)}, "
                f"where PAS gives {rounded(pas)}."
            )


def verdict(result: Plan) -> Iterator[str]:
    """What to know before using the plan."""
    for miss in result.misses:
        yield _missed(miss, result.run)
    doubts = unconfirmed_limits(result.limits, result.run) if result.limits else ()
    yield from map(_not_confirmed, doubts)

    yield from _worse_than_pas(result.jobs)
    unseen = result.run.jobs.filter(pl.col("blocking").is_null())["name"].to_list()
    for job in result.unconfirmed:
        if job not in unseen and job not in (doubt.job for doubt in doubts):
            yield f"The runs are too short to show that {job!r} is blocked little enough."
    for job in unseen:
        yield f"No job of {job!r} came in the runs, so nothing shows how the plan serves it."
    if result.chosen != "pas" and not (result.jobs["worse"].any() or unseen or result.unconfirmed):
        yield "No job type does worse than under PAS."

    for factor, gain, carried, *_ in result.other_rates.rows():
        if min(gain, carried) < -WORTH_A_WORD:
            jobs = f"{abs(carried):.1%} {'more' if carried > 0 else 'fewer'}"
            yield (
                f"At {factor:g} times these arrival rates the plan is {abs(gain):.1%} "
                f"{'more' if gain > 0 else 'less'} efficient than PAS, and carries "
                f"{jobs if abs(carried) > WORTH_A_WORD / 2 else 'about as many'} jobs."
            )


def _limit(miss: Miss) -> str:
    if miss.metric == "blocking":
        return f"its limit of {share(miss.limit)} on blocking"
    return f"its limit of {rounded(miss.limit)} on {METRICS['response_p99']}"


def _missed(miss: Miss, run: Run) -> str:
    row = run.jobs.row(by_predicate=pl.col("name") == miss.job, named=True)
    if miss.metric == "blocking":
        amounts = f"{rounded(100 * miss.excess)} points, at {share(miss.measured)}"
        low = row["blocking_low"]
        least = share(low)
    else:
        amounts = f"{rounded(miss.excess)}, at {rounded(miss.measured)}"
        low = row["response_p99_low"]
        least = rounded(low)
    if low < (1 - NOISY) * miss.measured:
        amounts += f"; that figure is noisy, and may be as low as {least}"
    return f"{miss.job!r} misses {_limit(miss)} by {amounts}."


def _not_confirmed(doubt: Miss) -> str:
    if math.isinf(doubt.measured):
        reason = "too few of its jobs came"
    elif doubt.metric == "blocking":
        reason = f"it may be up to {share(doubt.measured)}"
    else:
        reason = f"it may be up to {rounded(doubt.measured)}"
    return f"The runs cannot confirm that {doubt.job!r} keeps to {_limit(doubt)}: {reason}."


def _answer(result: Plan) -> str:
    if result.chosen == "pas":
        answer = "No policy found does materially better than PAS, so the plan is PAS."
    else:
        remark = ", which needs no arrival rates" if result.chosen in NAMED else ""
        answer = f'The plan is "{result.chosen}"{remark}. {outcome(result)}'
    if result.misses:
        return f"No policy found meets the limits; this is the closest. {answer}"
    if not result.meets:
        return f"The limits are not confirmed for any policy found. {answer}"
    limits = result.limits
    if limits and limits.given:
        stated = limits_in_words(limits.jobs, limits.blocking, limits.p99, rounded)
        return f"{answer} It meets the limits. {stated}"
    return answer


def _size(change: Estimate) -> str:
    return percent(change).removeprefix("-")


def _jobs(jobs: pl.DataFrame) -> str:
    """One row for each job type, and a pair of values for each metric."""
    if jobs.is_empty():  # as in a plan that release 0.1.0 stored
        return ""
    rows: dict[str, dict[str, str]] = {}
    for job, metric, pas, planned, _ in jobs.rows():
        value = share if metric == "blocking" else rounded
        rows.setdefault(job, {})[metric] = f"{value(pas)} → {value(planned)}"
    measured = [metric for metric in METRICS if metric in jobs["metric"]]
    cells = ([job, *map(row.get, measured)] for job, row in rows.items())
    return table(("PAS → planned", *(METRICS[metric] for metric in measured)), cells)


def _other_rates(other_rates: pl.DataFrame) -> str:
    if other_rates.is_empty():
        return ""
    rows = [
        (f"× {factor:g}", f"{gain:+z.1%}", f"{carried:+z.1%}", *map(share, worst))
        for factor, gain, carried, *worst in other_rates.rows()
    ]
    return lines(
        table(("rates", "efficiency", "throughput", "worst blocking", "under PAS"), rows),
        paragraph("At other rates, efficiency and throughput are against PAS's there."),
    )


class Step(NamedTuple):
    """A place in a job type's order: a group's servers up to so many `jobs`, or 0 for the rest."""

    rank: float
    group: str
    jobs: int
    text: str


def _routing(result: Plan) -> str:
    """The order in which each job type tries the groups, and how to read it."""
    orders = dict(_orders(result.policy))
    legend = []
    if any("*" in order for order in orders.values()):
        legend.append("A group marked * falls behind those after it, step by step, as it fills.")
    if ", depth " in result.chosen:
        legend.append("The depth is the jobs for each core that the cheapest group takes first.")
    legend.append(f"Ties go to {TIES[result.policy.ties]}.")
    return page(table(("job", "tries, in order"), orders.items()), paragraph(*legend))


def _orders(policy: Policy) -> Iterator[tuple[str, str]]:
    for job, groups in policy.ranks.items():
        every = sorted(step for group in groups for step in _steps(policy, job, group))
        # Of one group's steps in a row, the one that fills its servers furthest says it all.
        runs = groupby(every, lambda step: (step.group, step.jobs == 0))
        steps = [max(run, key=lambda step: step.jobs) for _, run in runs]
        text = steps[0].text
        for before, step in pairwise(steps):
            if len(text) > LONGEST_ORDER:
                text += " > ..."
                break
            text += f" {'=' if step.rank == before.rank else '>'} {step.text}"
        yield job, text


def _steps(policy: Policy, job: str, group: str) -> Iterator[Step]:
    """The ranks at which a job type meets a group. A climb over many holds is only marked."""
    rank = policy.ranks[job][group]
    ranks = list(rank) if isinstance(rank, Sequence) else [rank]
    holds = policy.holds_on(job, group) if len(policy.ranks[job]) > 1 else ()
    for jobs, each in enumerate(ranks, 1):
        held = bool(holds) and holds[-1].rank > each
        text = f"{group}*" if held and len(holds) > 1 else group
        if jobs < len(ranks):
            text += f" to {count(jobs, 'job')}"
        elif held and len(holds) == 1:
            text += f" (leaving {count(holds[0].slots, 'slot')})"
            yield Step(holds[0].rank, group, 0, f"the rest of {group}")
        yield Step(each, group, jobs, text)
