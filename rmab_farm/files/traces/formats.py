"""Which rows and columns of a trace file are its arrivals, in each format.

For each block of a file, a reader gives the arrivals, and counts the other rows by reason.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import polars as pl

from rmab_farm._base.layout import count
from rmab_farm.files.streams import warn
from rmab_farm.files.tables.cells import Table
from rmab_farm.files.tables.headers import Asked, Column, folded, timed_columns
from rmab_farm.files.tables.layouts import Layout
from rmab_farm.files.tables.numerals import read_numbers
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.files.tables.table_reader import Source, read_blocks
from rmab_farm.files.tables.units import with_units
from rmab_farm.files.traces import doubts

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
            for doubt in doubts.about_columns(table, asked, _HEADINGS["time"]):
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
