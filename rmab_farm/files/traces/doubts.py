"""Signs that a trace is misread: a column that was meant, or rows that are not one job each."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from rmab_farm.farm.model import Floats
from rmab_farm.files.tables.cells import Table
from rmab_farm.files.tables.headers import Asked, folded
from rmab_farm.files.traces.job_sizes import DURATION_HEADING
from rmab_farm.files.traces.parts import Part

_COUNT_HEADINGS = ("count", "arrivals", "requests")
_AS_PROFILE = "read the file as a `profile`, with `counts` if they are counts"
# Headings that are too doubtful to use unasked, and too likely to pass over in silence.
_LIKELY = {"job": "^(jobs|jbo|job(type|class|kind).*)$", "size": f"size|szie|{DURATION_HEADING}"}
# Headings of numbers that describe one job, and of numbers that describe a window of time.
_OF_A_JOB = (
    rf"{DURATION_HEADING}|^((job)?sizes?|user(id)?|status|priority|(end|finish)(time)?|deadline)$"
)
_OF_A_WINDOW = r"rate|[rqt]p[smh]$|^(value|(num|total)?(requests|hits|arrivals|jobs|count))"
_OF_A_REQUEST = "latency|(request|response|serve)(time|duration)|timetaken"
_LONGEST_REQUEST = 10  # seconds, at the median
_LONGEST_JOB = 86_400
_FEWEST_STEPS = 3
_MANY_STEPS = 20
_MOST_ROWS = 100_000


def about_columns(table: Table, asked: Asked, time_headings: Sequence[str]) -> Iterator[str]:
    """What is worth saying about columns that are not used and may have been meant."""
    headings = {*table.headings.values(), *table.unused}
    like_sacct = headings & {"Submit", "Eligible"} and headings & {
        "Elapsed",
        "ElapsedRaw",
        "JobName",
    }
    if like_sacct and "id" not in table.headings:
        yield (
            "this looks like Slurm's sacct without JobID, so any steps count as jobs; "
            "add JobID to its fields"
        )
    unfilled = [key for key in _LIKELY if asked[key] is None and key not in table.headings]
    for heading in table.unused:
        for key in unfilled:
            if re.search(_LIKELY[key], folded(heading)):
                option = f"`{key}_column`"
                yield (
                    f"column {heading!r} is not used; "
                    f"give {option} {heading!r} to use it, or {option} '' not to"
                )
        if asked["time"] is None and folded(heading) in map(folded, time_headings):
            used = table.headings["time"]
            yield f"times are taken from {used!r}, not {heading!r}; choose one with `time_column`"
        if folded(heading) in _COUNT_HEADINGS:
            yield f"each row is one arrival, whatever {heading!r} says; else {_AS_PROFILE}"


def about_rows(parts: Sequence[Part], times: Floats) -> Iterator[str]:
    """What is worth saying about the rows of a whole trace, whose sorted times these are."""
    named = [part for part in parts if part.ids is not None]
    if named:
        ids = np.sort(np.concatenate([part.ids for part in named]))
        repeats = np.count_nonzero(ids[1:] == ids[:-1])
        if repeats:
            yield (
                f"{repeats:,} of {len(times):,} rows repeat an id in {named[0].headings['id']!r}, "
                "and each counts as an arrival; if they are events in the life of one job, "
                "keep only the submissions"
            )
    total = sum(part.times.values.sum(dtype=float) for part in parts)
    if len(times) > 5 and abs(2.0 * parts[-1].times.values[-1] - total) < 1e-9 * total:
        yield "the last row's time is the sum of the others; if it is a row of totals, remove it"
    sized = parts[0].sizes is not None
    amounts = [heading for heading in parts[0].numeric if _may_count_jobs(folded(heading), sized)]
    if amounts and _evenly_spaced(times):
        yield (
            f"the rows are evenly spaced, so the numbers under {amounts[0]!r} look like counts or "
            f"rates, but each row is taken as one arrival; if they are, {_AS_PROFILE}"
        )


def about_sizes(first: Part, sizes: Floats) -> Iterator[str]:
    """What is worth saying about durations that were taken as seconds for want of a unit."""
    heading = first.headings["size"]
    if not first.seconds_assumed or first.log == "sacct" or heading == "bytes":
        return
    typical = float(np.median(sizes[:_MOST_ROWS]))
    if first.log or re.search(_OF_A_REQUEST, folded(heading)):
        in_whole_units = typical >= 1 and not (sizes[:_MOST_ROWS] % 1).any()
        implausible = typical > _LONGEST_REQUEST or bool(first.log and in_whole_units)
    else:
        implausible = typical > _LONGEST_JOB and bool(re.match(DURATION_HEADING, folded(heading)))
    if implausible:
        yield (
            f"the sizes in column {heading!r} are taken as seconds, and half are {typical:,.6g} or "
            "more; Apache's %D is in microseconds, and many logs are in milliseconds; "
            "state the unit with `size_unit`"
        )


def _may_count_jobs(heading: str, sized: bool) -> bool:
    """Rows with sizes are taken for jobs unless a heading speaks against it."""
    if heading in _COUNT_HEADINGS:  # `about_columns` has said so
        return False
    return bool(re.search(_OF_A_WINDOW, heading)) if sized else not re.match(_OF_A_JOB, heading)


def _evenly_spaced(times: Floats) -> bool:
    """Whether sorted times keep one step, with as many rows at each.

    A long series may lack many rows, as exports leave out the zeros. A busy log that is rounded to
    seconds keeps one step too, but few of its instants have the greatest number of rows.
    """
    instants, rows = np.unique(times[:_MOST_ROWS], return_counts=True)
    steps = np.diff(instants)
    if len(steps) < _FEWEST_STEPS:
        return False
    if _share_alike(steps) >= 0.75 and (rows == np.median(rows)).mean() >= 0.75:
        return True
    full = (rows == rows.max()).mean()
    return len(steps) >= _MANY_STEPS and min(_share_alike(steps), float(full)) >= 0.45


def _share_alike(steps: Floats) -> float:
    """The share within a tenth of the median, which allows for late scrapes and for months."""
    return float(np.isclose(steps, np.quantile(steps, 0.5, method="lower"), 0.1, 0).mean())
