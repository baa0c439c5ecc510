"""Which rows and columns of a trace file are its arrivals, and the signs that they are misread.

For each block of a file, a format's reader gives the arrivals, and counts the other rows by reason.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from rmab_farm._base.layout import count
from rmab_farm.farm.model import Floats
from rmab_farm.files.streams import warn
from rmab_farm.files.tables.cells import Table, read_numbers
from rmab_farm.files.tables.headers import Column, folded, timed_columns, with_units
from rmab_farm.files.tables.layouts import Layout
from rmab_farm.files.tables.options import Asked, TableOptions
from rmab_farm.files.tables.table_reader import Source, read_blocks
from rmab_farm.files.traces.parts import DURATION_HEADING, Part

Arrivals = Iterator[tuple[Table, dict[str, int]]]

# Unless asked for, these headings give the job types only to a farm that has several.
CLASS_HEADINGS = ("scheduling_class", "class", "type")
_TIME_HEADINGS = (
    "time",
    "arrival_time",
    "submit_time",
    "arrival",
    "timestamp",
    "date_time",
    "submit",
)
_HEADINGS = {
    "time": [*_TIME_HEADINGS, *with_units(*_TIME_HEADINGS)],
    "job": ["job", "job_type", "job_class", *CLASS_HEADINGS],
    "size": ["size", "job_size", "sizes"],
}
_ID_HEADINGS = (
    *("job_id", "job_id_raw", "request_id", "req_id", "task_id", "collection_id", "query_id"),
    *("invocation_id", "vm_id", "uuid", "id"),
)
_NO_TIME = "give its name or its position from 1 as `time_column`, or the file's `format`"
_GOOGLE_FIELDS = (
    *("time", "missing_info", "job_id", "event_type", "user", "scheduling_class"),
    *("job_name", "logical_job_name"),
)
_SWF_FIELDS = (
    *("job_number", "submit_time", "wait_time", "run_time", "processors", "cpu_time", "memory"),
    *("requested_processors", "requested_time", "requested_memory", "status", "user", "group"),
    *("executable", "queue", "partition", "preceding_job", "think_time"),
)
_SLURM_JOB = r"^[0-9]+(?:_[0-9]+|_\[.*|\+[0-9]+)?"  # alone, in an array, or in a heterogeneous set
_SLURM_STEP = rf"{_SLURM_JOB}\.(?:[0-9+]+|(?:ba|ex|in)[a-z]*\+?|b\+|e\+)$"  # "+" ends a cut name
_NAMED_STEP = rf"{_SLURM_JOB}\.(?:batch|extern)"
_SACCT_HEADINGS = {
    *("submit", "eligible", "start", "end", "elapsed", "elapsedraw", "timelimit", "timelimitraw"),
    *("jobname", "partition", "state", "exitcode", "alloccpus", "ncpus", "cputime", "cputimeraw"),
}
_NEVER = ("Unknown", "None")
_NO_SIZE = (*_NEVER, "INVALID", "UNLIMITED", "Partition_Limit")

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


def _plain(source: Source, asked: Asked, options: TableOptions) -> Arrivals:
    columns = timed_columns(asked, _HEADINGS, _NO_TIME) | {
        "date": Column(["date", "day"]),
        "id": Column(_ID_HEADINGS, incidental=True, telltale=_NAMED_STEP),
        "started": Column(["start", "state"], incidental=True),
        "ended": Column(["state", "end"], incidental=True),
    }
    place = ""
    log = None
    sacct_doubts: Counter[str] = Counter()
    for table in read_blocks(source, columns, options):
        # The first block shows the trace's columns, and each file's first shows its kind.
        if not place:
            for doubt in _column_doubts(table, asked):
                warn(table.place, doubt)
        if table.place != place:
            place = table.place
            log = "sacct" if _is_sacct(table) else table.log

        arrivals, skipped = replace(table, log=log).without(_not_jobs(table, log))
        if log == "sacct":
            sacct_doubts.update(_sacct_doubts(arrivals))
        yield arrivals, skipped
    for doubt, rows in (+sacct_doubts).items():
        warn(place, f"{doubt} ({count(rows, 'row')})")


def _is_sacct(table: Table) -> bool:
    """Whether a file's first block is from Slurm's sacct. Others have dots in jobs' own ids."""
    if "id" not in table.headings or table.cells["id"].dtype not in (pl.String, pl.Int64):
        return False
    ids = table.texts("id")
    if ids.str.contains(_NAMED_STEP).any():
        return True
    headings = {heading.lower() for heading in (*table.headings.values(), *table.unused)}
    has_headings = table.headings["id"].lower() in ("jobid", "jobidraw") and (
        not headings.isdisjoint(_SACCT_HEADINGS)
    )
    return has_headings and ids.str.contains(rf"{_SLURM_JOB}\+?$").any()


def _not_jobs(table: Table, log: str | None) -> dict[str, pl.Series]:
    """The rows to leave out of a log of this kind, by reason."""
    if log == "haproxy":
        return {"not a request": table.cells["time"].is_null()}
    if log != "sacct":
        return {}
    ids = table.texts("id")
    rules = {
        "a step of a Slurm job": ids.str.contains(_SLURM_STEP),
        "array tasks that had not started": ids.str.contains("_[", literal=True),
        "time unknown": _is_among(table, "time", _NEVER),
    }
    if "size" in table.headings:
        never_started = _is_among(table, "started", (*_NEVER, "PENDING"))
        if "started" in table.headings:  # without Start, only the time used shows it
            is_cancelled = table.texts("started").str.starts_with("CANCELLED")
            never_started |= is_cancelled & table.texts("size").is_in(["0", "00:00", "00:00:00"])
        rules["size unknown"] = _is_among(table, "size", _NO_SIZE)
        rules["never started, so its size is unknown"] = never_started
    return rules


def _sacct_doubts(jobs: Table) -> dict[str, int]:
    """What is worth saying about sacct's jobs, and about how many of them."""
    cut = (
        "ids are cut short with a '+', so a step cannot be told from a job, and counts as one; "
        "print the fields whole with `sacct -P`"
    )
    found = {cut: int(jobs.texts("id").str.ends_with("+").sum())}
    if "size" in jobs.headings and not folded(jobs.headings["size"]).startswith("timelimit"):
        running = (
            f"a job that was still running has only its {jobs.headings['size']!r} so far as its "
            "size; export the log when all have ended"
        )
        found[running] = int(_is_among(jobs, "ended", ("RUNNING", "SUSPENDED", "Unknown")).sum())
    return found


def _is_among(table: Table, key: str, words: Sequence[str]) -> pl.Series:
    """Which rows have one of these words in a column that may be absent."""
    if key not in table.headings or table.cells[key].dtype != pl.String:
        return pl.repeat(False, table.cells.height, eager=True)
    return table.cells[key].is_in(words)


def _google(source: Source, asked: Asked, options: TableOptions) -> Arrivals:
    columns = timed_columns(asked, {"time": ["time"], "job": ["scheduling_class"]}, _NO_TIME)
    columns["event"] = Column(["event_type"])
    layout = Layout(_google_as_csv, _GOOGLE_FIELDS)
    for table in read_blocks(source, columns, options, layout=layout):
        time, event = read_numbers(dict.fromkeys(("time", "event"), table)).values()
        table.refuse_any("time", time < 0, "is below zero; is this a part of job_events?")
        rules = {
            "not a submission": event != 0,
            "submitted before the trace began": time == 0,
            "submitted after the trace ended": time >= 2**63 - 1,
        }
        yield table.without(rules)


def _swf(source: Source, asked: Asked, options: TableOptions) -> Arrivals:
    columns = timed_columns(asked, {"time": ["submit_time"], "size": ["run_time"]}, _NO_TIME)
    columns |= {"status": Column(["status"]), "last": Column([_SWF_FIELDS[-1]])}
    keys = [key for key in ("time", "status", "size") if key in columns]
    short = f"ends a short line; the format has {len(_SWF_FIELDS)} fields, with -1 for unknown"
    for table in read_blocks(source, columns, options, layout=Layout(_swf_as_csv, _SWF_FIELDS)):
        table.refuse_any("last", table.cells["last"].is_null(), short)
        numbers = read_numbers(dict.fromkeys(keys, table))
        rules = {
            # A job that was swapped out has a line for each stretch, besides its own.
            "part of a job that has its own line": numbers["status"].is_between(2, 4),
            "submit time unknown": numbers["time"] < 0,
        }
        if "size" in numbers:
            size = table.headings["size"].replace("_", " ")
            rules[f"{size} unknown or zero"] = numbers["size"] <= 0
        yield table.without(rules)


# Each format's reader, and its unit of time if it has one.
FORMATS: dict[str, tuple[Callable[[Source, Asked, TableOptions], Arrivals], str | None]] = {
    "table": (_plain, None),
    "google2011": (_google, "us"),
    "swf": (_swf, "s"),
}


def _google_as_csv(block: str) -> str:
    return block.replace(";", ",").replace("\t", ",")


def _swf_as_csv(block: str) -> str:
    lines = re.sub(";.*", "", block).split("\n")  # a semicolon begins a comment
    return "\n".join(",".join(line.split()) for line in lines)


def _column_doubts(table: Table, asked: Asked) -> Iterator[str]:
    """What is worth saying about columns that are not used and may have been meant."""
    headings = {*table.headings.values(), *table.unused}
    has_submissions = headings & {"Submit", "Eligible"}
    if (
        has_submissions
        and headings & {"Elapsed", "ElapsedRaw", "JobName"}
        and "id" not in table.headings
    ):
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
        if asked["time"] is None and folded(heading) in map(folded, _HEADINGS["time"]):
            used = table.headings["time"]
            yield f"times are taken from {used!r}, not {heading!r}; choose one with `time_column`"
        if folded(heading) in _COUNT_HEADINGS:
            yield f"each row is one arrival, whatever {heading!r} says; else {_AS_PROFILE}"


def row_doubts(parts: Sequence[Part], times: Floats) -> Iterator[str]:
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


def size_doubts(first: Part, sizes: Floats) -> Iterator[str]:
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
    if heading in _COUNT_HEADINGS:  # `_column_doubts` has said so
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
