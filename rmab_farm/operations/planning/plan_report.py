"""The report of plan."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from rmab_farm._base.layout import count, lines, page, paragraph, share, show, table
from rmab_farm._base.reports import Report, fields
from rmab_farm.farm.model import heading
from rmab_farm.files.policies import policy_document
from rmab_farm.operations.planning.planner import Plan
from rmab_farm.policy.ranks import Policy
from rmab_farm.simulate import run_reports
from rmab_farm.simulate.estimates import Estimate, percent

PAS = (
    "PAS (Priorities accounting for Available Servers) sends each job to the server with room that "
    "spends the least energy on it."
)
LIMIT_MISSED = 1  # the exit code
MOST_STEPS = 8
NEGLIGIBLE, WORTH_A_WORD = 0.0005, 0.01  # changes, as shares of PAS's
TIES = {"label": "the lowest label", "queue": "the shortest queue", "random": "any server"}
METRICS = {
    "blocking": "blocking",
    "response_time": "mean response time",
    "response_p99": "99th percentile of response time",
}


class Step(NamedTuple):
    """A place in a job type's order: a group's servers up to so many `jobs`, or 0 for the rest."""

    rank: float
    group: str
    jobs: int
    text: str


def plan(result: Plan) -> Report:
    """The answer and its caveats, the policy, and how it does here and at other rates."""
    both = result.pas_run, result.run
    metrics = [
        (label, *(getattr(run, name) for run in both))
        for name, label in run_reports.LABELS.items()
        if all(getattr(run, name) for run in both)
    ]
    orders = list(_orders(result.policy))
    climbing = any("*" in order for _, order in orders)
    elsewhere = [
        (f"× {factor:g}", f"{gain:+z.1%}", f"{carried:+z.1%}", *map(share, worst))
        for factor, gain, carried, *worst in result.other_rates.rows()
    ]
    gap = 1 - result.run.efficiency.mean / result.opt_max_throughput
    text = page(
        heading(result.farm) if result.farm else "",
        lines(*map(paragraph, (_answer(result), *result.notes))),
        table(("job", "tries, in order"), orders),
        paragraph(
            "A group marked * falls behind those after it, step by step, as it fills." * climbing,
            f"Ties go to {TIES[result.policy.ties]}.",
        ),
        table(("", "PAS", "planned"), metrics),
        _by_job(result),
        table(("rates", "efficiency", "throughput", "worst blocking", "under PAS"), elsewhere),
        paragraph(
            "At other rates, efficiency and throughput are against PAS's there.",
            PAS,
            "Efficiency is jobs per unit of energy. As the farm grows, the best that carries all "
            f"it can is {show(result.opt_max_throughput)}, and the plan is {abs(gap):.2%} "
            f"{'below' if gap > 0 else 'above'} that. Seed {result.seed}.",
        ),
        *map(paragraph, result.run.notes),
    )
    data = {**fields(result), "policy": policy_document(result.policy)}
    return Report(text, data, 0 if result.meets else LIMIT_MISSED)


def outcome(result: Plan) -> str:
    """The plan against PAS, in efficiency, in energy and in jobs carried."""
    gain, carried = result.gain, result.throughput_gain
    jobs = f"{_size(carried)} {'more' if carried.mean > 0 else 'fewer'} jobs"
    if abs(carried.mean) <= max(carried.half_width, NEGLIGIBLE):
        jobs = "as many jobs"
    if abs(gain.mean) <= max(gain.half_width, NEGLIGIBLE):
        return f"It is as efficient as PAS, and it carries {jobs}."
    if gain.mean > 0:
        return (
            f"It is {_size(gain)} more efficient than PAS, which saves "
            f"{gain.mean / (1 + gain.mean):.1%} of the energy per job, and it carries {jobs}."
        )
    if carried.mean > max(carried.half_width, WORTH_A_WORD / 4):
        return f"It is {_size(gain)} less efficient than PAS because it carries {jobs}."
    return f"It is {_size(gain)} less efficient than PAS, and it carries {jobs}."


def verdict(result: Plan) -> list[str]:
    """What to know before using the plan."""
    found = []
    for miss in result.misses:
        value, name = (share, "blocking") if miss.metric == "blocking" else (_time, "response_p99")
        points = f"{100 * miss.excess:.3g} points" if value is share else _time(miss.excess)
        found.append(
            f"{miss.job!r} misses its limit of {value(miss.limit)} on {METRICS[name]} by {points}, "
            f"at {value(miss.measured)}."
        )
    worse = result.jobs.filter("worse").rows()
    for job, metric, pas, planned, _ in worse:
        if metric == "blocking":
            found.append(
                f"The plan blocks {share(planned)} of {job!r}, where PAS blocks {share(pas)}."
            )
        elif metric == "response_time" or (job, "response_time") not in (row[:2] for row in worse):
            found.append(
                f"{job!r} is slower under the plan: its {METRICS[metric]} is {_time(planned)}, "
                f"where PAS gives {_time(pas)}."
            )
    if result.chosen != "pas" and "response_time" not in result.jobs["metric"]:
        found.append("Response times by job type were not measured; `compare` gives them.")
    elif result.chosen != "pas" and not worse and not _unseen(result):
        found.append("No job type does worse than under PAS.")
    for job in _unseen(result):
        found.append(
            f"No job of {job!r} came in the runs, so nothing shows how the plan serves it."
        )
    found += [f"{job!r} keeps to its limit by less than the noise." for job in result.unconfirmed]
    for factor, gain, carried, *_ in result.other_rates.rows():
        if min(gain, carried) < -WORTH_A_WORD:
            jobs = f"{abs(carried):.1%} {'more' if carried > 0 else 'fewer'}"
            found.append(
                f"At {factor:g} times these arrival rates the plan is {abs(gain):.1%} "
                f"{'more' if gain > 0 else 'less'} efficient than PAS, and carries "
                f"{jobs if abs(carried) > WORTH_A_WORD / 2 else 'about as many'} jobs."
            )
    return found


def _answer(result: Plan) -> str:
    if result.chosen == "pas":
        found = "No policy found does materially better than PAS, so the plan is PAS."
    else:
        free = ", which needs no arrival rates" * (result.chosen == "priced")
        found = f'The plan is "{result.chosen}"{free}. {outcome(result)}'
    if not result.meets:
        return f"No policy found meets the limits; this is the closest. {found}"
    if not (result.limits and result.limits.given):
        return found
    doubtful = bool(result.unconfirmed or _unseen(result))
    return f"{found} It meets the limits{', as far as the runs show' * doubtful}."


def _unseen(result: Plan) -> list[str]:
    return [name for name, lost in result.run.jobs["name", "blocking"].rows() if lost is None]


def _by_job(result: Plan) -> str:
    """One row for each job type, and a pair of values for each metric."""
    rows: dict[str, dict[str, str]] = {}
    for job, metric, pas, planned, _ in result.jobs.rows():
        value = share if metric == "blocking" else _time
        rows.setdefault(job, {})[metric] = f"{value(pas)} → {value(planned)}"
    measured = [metric for metric in METRICS if metric in result.jobs["metric"]]
    cells = ([job, *map(row.get, measured)] for job, row in rows.items())
    return table(("PAS → planned", *map(METRICS.__getitem__, measured)), cells)


def _orders(policy: Policy) -> Iterator[tuple[str, str]]:
    for job in policy.ranks:
        every = sorted(step for group in policy.ranks[job] for step in _steps(policy, job, group))
        # Of one group's steps in a row, the one that fills its servers furthest says it all.
        runs = groupby(every, lambda step: (step.group, step.jobs == 0))
        steps = [max(run, key=lambda step: step.jobs) for _, run in runs]
        text = steps[0].text
        for before, step in pairwise(steps[:MOST_STEPS]):
            text += f" {'=' if step.rank == before.rank else '>'} {step.text}"
        yield job, text + " > ..." * (len(steps) > MOST_STEPS)


def _steps(policy: Policy, job: str, group: str) -> Iterator[Step]:
    """The ranks at which a job type meets a group. A climb over many holds is only marked."""
    rank = policy.ranks[job][group]
    ranks = list(rank) if isinstance(rank, Sequence) else [rank]
    holds = policy.holds_on(job, group) if len(policy.ranks[job]) > 1 else ()
    for jobs, each in enumerate(ranks, 1):
        held = bool(holds) and holds[-1].rank > each
        text = group + "*" * (held and len(holds) > 1)
        if jobs < len(ranks):
            text += f" to {count(jobs, 'job')}"
        elif held and len(holds) == 1:
            text += f" (leaving {count(holds[0].slots, 'slot')})"
            yield Step(holds[0].rank, group, 0, f"the rest of {group}")
        yield Step(each, group, jobs, text)


def _size(change: Estimate) -> str:
    return percent(change).removeprefix("-")


def _time(value: float) -> str:
    return show(float(f"{value:.3g}"))
