"""Reports of simulate and compare."""

from collections.abc import Iterator, Sequence
from typing import Any

from rmab_farm._base.layout import count, page, paragraph, safe, share, show, table
from rmab_farm._base.reports import Report, fields
from rmab_farm.farm.model import heading
from rmab_farm.simulate.estimates import Estimate
from rmab_farm.simulate.results import Replay, Run

JSQ = (
    "jsq breaks ties by label, so its results depend on the order of the farm's groups. "
    "For a baseline that does not, use least-connections."
)
MOST_WINDOWS, MOST_GROUP_COLUMNS = 48, 8
LABELS = {
    "efficiency": "efficiency",
    "throughput": "throughput",
    "power": "power",
    "blocking": "blocking",
    "response_time": "response time",
    "response_p50": "  median",
    "response_p95": "  95th percentile",
    "response_p99": "  99th percentile",
}


def simulate(run: Run | Replay, show_windows: bool = False) -> Report:
    metrics = [(label, getattr(run, name)) for name, label in LABELS.items() if getattr(run, name)]
    by_job = {"blocking": "blocking"}
    if "response_p99" in run.jobs:
        by_job |= {"response_time": "response time", "response_p99": "99th percentile"}
    blocks = [
        _heading(run, f"{run.policy}, "),
        table((), metrics),
        table(
            ("job", *by_job.values()),
            ((row["name"], *(column(row, name) for name in by_job)) for row in run.jobs.to_dicts()),
        ),
        table(
            ("group", "utilization", "throughput", "power", "mean jobs"),
            ((row[0], estimate(*row[1:4]), *row[4:]) for row in run.groups.rows()),
        ),
        *_windows(run, show_windows),
    ]
    return Report(page(*blocks, method(run), *_notes([run])), data(run))


def data(run: Run | Replay) -> dict[str, Any]:
    return fields(run, "farm")


def blocking_by_job(runs: Sequence[Run | Replay]) -> str:
    """Each policy's losses, for the job types that have any. The total can hide a small type."""
    return _by_job(runs, "blocking", "blocking of")


def column(row: dict[str, Any], name: str) -> Estimate | None:
    """The estimate in a row's columns `name`, `name`_low and `name`_high."""
    return estimate(row[name], row[f"{name}_low"], row[f"{name}_high"])


def estimate(mean: float | None, low: float | None, high: float | None) -> Estimate | None:
    """The estimate in three columns of a frame."""
    return None if mean is None else Estimate(mean, low, high)


def method(run: Run | Replay) -> str:
    repeats = run.replications.height
    intervals = f"Intervals are 95%, over {repeats} replications." * (repeats > 1)
    if isinstance(run, Run):
        return paragraph(
            intervals,
            f"{run.arrivals:,} arrivals were measured on the {run.kernel} kernel, after a warm-up "
            f"of {run.warm_up:,} in each. Seed {run.seed}.",
        )
    if run.method != "trace":
        assert run.job_windows is not None
        how = {
            "steady": "Each window is long beside a job's stay, and was measured as a steady state",
            "played": "The profile was played round and round, as jobs can outlast a window",
        }
        return paragraph(
            f"The profile offers {count(run.arrivals, 'job')} in {show(run.duration)} seconds.",
            f"Under {run.policy}, expect {run.blocked:,} blocked and energy {show(run.energy)}.",
            f"{how[run.method]}, on {run.job_windows['measured'].sum():,} arrivals in all.",
            intervals,
            f"Seed {run.seed}.",
        )
    return paragraph(
        f"{count(run.arrivals, 'arrival')} over a time of {show(run.duration)}.",
        f"Under {run.policy}: {run.completed:,} completed, {run.blocked:,} blocked, "
        f"{run.unfinished:,} unfinished at the last arrival, energy {show(run.energy)}.",
        *(f"Left out: {count(rows, 'row')} ({reason})." for reason, rows in run.skipped.items()),
        intervals,
        f"Seed {run.seed}.",
    )


def _heading(run: Run | Replay, policy: str = "") -> str:
    setting = safe(f"{policy}{run.discipline}, {run.sizes} sizes")
    return f"{heading(run.farm)}\n{setting}" if run.farm else setting


def _notes(runs: Sequence[Run | Replay]) -> list[str]:
    notes = [note for run in runs for note in run.notes]
    notes += [JSQ for run in runs if run.policy == "jsq"]
    return list(map(paragraph, dict.fromkeys(notes)))


def _by_job(runs: Sequence[Run | Replay], name: str, title: str) -> str:
    rows = [
        (each[0]["name"], *(column(row, name) for row in each))
        for each in zip(*(run.jobs.to_dicts() for run in runs), strict=True)
        if len(runs[0].jobs) > 1 and any(row[name] for row in each)
    ]
    return table((title, *(run.policy for run in runs)), rows) if rows else ""


def _windows(run: Run | Replay, asked: bool) -> Iterator[str]:
    """The worst window, which a mean can hide; and all of them, for a profile or if asked."""
    if not isinstance(run, Replay) or run.job_windows is None:
        return
    windows, when = run.windows, "time" if "time" in run.windows else "start"
    worst = run.job_windows.sort("blocking", descending=True, nulls_last=True).row(0, named=True)
    if worst["blocking"]:
        start = windows.filter(start=worst["start"])[0, when]
        yield paragraph(
            f"At its worst, {run.policy} blocks {share(worst['blocking'])} of {worst['job']!r}, "
            f"in the window from {show(start)}."
        )
    if overloaded := "overloaded" in windows and int(windows["overloaded"].sum()):
        yield paragraph(
            f"In {overloaded:,} of {count(windows.height, 'window')} the farm is overloaded, so "
            "that no policy can carry every job at those rates."
        )
    if not asked and run.method == "trace":
        return
    columns = {"from": windows[when], "arrivals": windows["arrivals"]}
    columns |= {"overloaded": windows["overloaded"]} if overloaded else {}
    columns |= {"power": windows["power"], "p99": windows["response_p99"]}
    shown = {name: values.to_list() for name, values in columns.items()}
    shown["blocking"] = list(map(share, windows["blocking"]))
    for name in run.groups["name"][:MOST_GROUP_COLUMNS]:
        shown[f"{name} "] = list(map(share, windows[f"utilization_{name}"]))
    yield paragraph(f"{run.policy} by window, with the share of each group's servers that is busy:")
    yield table(list(shown), zip(*shown.values(), strict=True), MOST_WINDOWS)
