"""A farm from a table of groups and a table of job types."""

import io
import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import polars as pl

from rmab_farm._base import limits
from rmab_farm._base.spelling import name_finder
from rmab_farm.errors import InputError, suggest
from rmab_farm.farm.members import CORE_KEYS, JobType, ServerGroup, from_fields
from rmab_farm.farm.model import Farm
from rmab_farm.files.optional_columns import (
    other_columns,
    read_optional,
    read_speeds,
    split_times,
)
from rmab_farm.files.streams import at, warn, warn_if_guessed
from rmab_farm.files.tables.cells import Table, is_number, read_numbers, split_units
from rmab_farm.files.tables.headers import (
    Column,
    check_alike,
    counts_single_jobs,
    folded,
    near_miss,
    time_unit_of,
    unit_of,
    with_units,
)
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.files.tables.table_reader import Source, read_table

_TOTAL = r"(?i)^((grand |sub-?)?total[es]?|sum(me|a)?|somme|gesamt|totaal|итого|合[計计])\W*$"
_SUMMED = r"(?i)\b(all|alle|overall|totals?|sum|gesamt|combined)\b"
_TOTALS_ROW = "looks like a row of totals; remove it, or rename it"
_ADD = "a table of groups needs it"
_GROUPS = {
    "name": Column(["name", "group", "group_name"], _ADD),
    "servers": Column(["servers"], _ADD),
    "service_rate": Column(["service_rate"], f"{_ADD}, or 'cores' and 'service_time'", lists=True),
    "busy_power": Column(["busy_power"], _ADD, lists=True),
    "idle_power": Column(["idle_power"], _ADD),
    "buffer": Column(["buffer"], _ADD),
    "cores": Column(
        ["cores", "cores_per_server", "cores_per_node", "cpu_cores", "vcpus"], incidental=True
    ),
    "service_time": Column(["service_time", *with_units("service_time")], incidental=True),
}
_GROUPS_WITH_CORES = (
    _GROUPS
    | {key: _GROUPS[key]._replace(remedy=None) for key in ("service_rate", "buffer")}
    | {key: _GROUPS[key]._replace(incidental=False) for key in CORE_KEYS}
)
_SWITCHING = {
    key: Column([key, *others], incidental=True)
    for key, others in {
        "off_power": ["power_off", "standby_power"],
        "boot_time": ["boot", *with_units("boot_time", "boot"), "startup_time"],
        "yearly_cost": ["annual_cost", "cost_per_year"],
    }.items()
}
_SIZES = [
    f"{mean} {size}"
    for mean in ("", "mean", "average", "avg", "relative")
    for size in ("size", "job size")
]
_JOBS = {
    "name": Column(["name", "job", "job_type", "job_name"], "a table of job types needs it"),
    "arrival_rate": Column(["arrival_rate"], "name the table of job types with `jobs`"),
    "groups": Column(["groups", "group", "server_groups", "allowed_groups"], lists=True),
    "size": Column([*_SIZES, *with_units("size")], incidental=True),
    "other": Column((), doubles=True),  # speeds, or what may have been meant as the groups
}


def read_inventory(groups: Source, jobs: Source | None, options: TableOptions, name: str) -> Farm:
    """The farm in two tables. Without `jobs`, both are sheets of one workbook."""
    group_table, job_table = _tables(groups, jobs, options)
    for table in (group_table, job_table):
        _check_cells(table)
    headings = group_table.headings
    arrivals = job_table.headings["arrival_rate"]
    with at(group_table.place):
        check_alike(headings["busy_power"], headings["idle_power"], power=True)
        if "service_rate" in headings:
            check_alike(headings["service_rate"], arrivals)
    if all(key in headings and group_table.cells[key].count() for key in CORE_KEYS):
        _check_cores(group_table, job_table)
    made = _groups(group_table, headings.get("service_rate", arrivals))
    types = _jobs(job_table, [group.name for group in made], headings.get("service_rate", ""))
    with at(f"{group_table.place} and {job_table.place}"):
        return Farm(made, types, name)


def read_jobs_of(
    groups: Sequence[ServerGroup], jobs: Source, options: TableOptions, name: str
) -> Farm:
    """The farm of these groups and a table of job types."""
    table = read_table(jobs, _JOBS, options, limits.JOB_TYPES, "jobs")
    _check_cells(table)
    types = _jobs(table, [group.name for group in groups])
    with at(table.place):
        return Farm(groups, types, name)


def _tables(groups: Source, jobs: Source | None, options: TableOptions) -> tuple[Table, Table]:
    """Both tables. `sheet` is for the one that it fits, and the other is found by its columns."""

    def read_groups(options: TableOptions) -> Table:
        table = _table_of_groups(groups, options)
        if jobs is None and table.sheet is None:
            raise InputError(
                f"{table.place}: a table of groups needs a table of job types; "
                "name one with `jobs`, with the columns name, arrival_rate and groups"
            )
        return table

    def read_jobs(options: TableOptions) -> Table:
        source = _again(groups if jobs is None else jobs)
        return read_table(source, _JOBS, options, limits.JOB_TYPES, "jobs")

    if options.sheet is not None:
        anywhere = replace(options, sheet=None)
        named: list[Table | None] = [None, None]
        for k, read in enumerate((read_groups, read_jobs)):
            with suppress(InputError):
                named[k] = read(options)
        if any(table and table.sheet for table in named):
            return named[0] or read_groups(anywhere), named[1] or read_jobs(anywhere)
    return read_groups(options), read_jobs(options)


def _table_of_groups(source: Source, options: TableOptions) -> Table:
    """A table with service rates or, failing that, one with cores."""
    try:
        return read_table(_again(source), _GROUPS | _SWITCHING, options, limits.GROUPS)
    except InputError as error:
        if isinstance(source, Path) and not source.is_file():  # a pipe cannot be read again
            raise
        without_rates = error
    table = read_table(_again(source), _GROUPS_WITH_CORES | _SWITCHING, options, limits.GROUPS)
    if not all(key in table.headings for key in CORE_KEYS):
        raise without_rates
    return table


def _again(source: Source) -> Source:
    """`load` keeps a stream in memory, so that a workbook can be read once for each table."""
    return io.BytesIO(source.getvalue()) if isinstance(source, io.BytesIO) else source


def _check_cells(table: Table) -> None:
    names = table.texts("name")
    table.refuse_any("name", names.is_null(), "needs a name; fill it in, or remove the row")
    table.refuse_any("name", ~names.is_first_distinct(), "is a duplicate; each must appear once")
    totals = names.str.contains(_TOTAL) & (len(names) > 1)
    table.refuse_any("name", totals, _TOTALS_ROW)
    warn_if_guessed(table.place, names, table.evidence.guessed)
    for key in table.headings:
        overflow = f"{key} overflow"
        if overflow in table.headings:
            problem = (
                "is followed by a cell that has no heading; put a list in one cell, "
                "with semicolons between its items, or give the next column a heading"
            )
            table.refuse_any(key, table.cells[overflow].is_not_null(), problem)


def _check_cores(groups: Table, jobs: Table) -> None:
    """Refuse or warn of headings under which cores and a service time may mean something else."""
    if "service_rate" in groups.headings and not groups.cells["service_rate"].has_nulls():
        return  # the cores are not used
    cores = groups.headings["cores"]
    sockets = [heading for heading in groups.unused if re.search("(?i)socket|^cpus$", heading)]
    if sockets or re.search("(?i)total|all|socket|cpu", unit_of(cores) or ""):
        warn(groups.place, f"column {cores!r} is taken as all the cores of one server")

    time = groups.headings["service_time"]
    arrivals = jobs.headings["arrival_rate"]
    if not _has_time_unit(groups, "service_time"):
        if "service_rate" not in groups.headings:  # that heading would tell the unit
            with at(groups.place):
                check_alike(time, arrivals)
    elif not counts_single_jobs(arrivals):
        raise InputError(
            f"{jobs.place}: column {arrivals!r} must count single jobs per second, minute, hour "
            f"or day, as {time!r} has a unit; convert it"
        )
    if "size" in jobs.headings and _has_time_unit(jobs, "size"):
        warn(
            jobs.place,
            f"a job takes its {jobs.headings['size']!r} times the {time!r}; if both are "
            "durations, give sizes as factors, with 1 for a job that takes the service time",
        )


def _has_time_unit(table: Table, key: str) -> bool:
    """Whether a column states a unit of time, in its heading or in every cell."""
    cells_with_units = split_units(table, key)[1].count()
    return 0 < cells_with_units == table.cells[key].count() or bool(
        time_unit_of(table.headings[key])
    )


def _refuse_sums(table: Table, amounts: pl.Series) -> None:
    """A row with a name such as "All servers", whose amount is that of the others together."""
    amounts = amounts.cast(pl.Float64)
    is_sum = ((2 * amounts - amounts.sum()).abs() <= 1e-3 * amounts) & (len(amounts) > 2)
    table.refuse_any("name", is_sum & table.texts("name").str.contains(_SUMMED), _TOTALS_ROW)


def _groups(table: Table, rates: str) -> list[ServerGroup]:
    """`rates` is the heading that tells the farm's unit of time."""
    # Read all the numbers together, since they share a decimal mark.
    columns = _needed_cells(table)
    items = {
        key: _curve_cells(column, key) if _GROUPS[key].lists else column
        for key, column in columns.items()
    }
    factors: list[Fraction] = []
    if "service_time" in items:
        items["service_time"], factors = split_times(items["service_time"], "service_time", rates)
    numbers = read_numbers(items)
    _refuse_sums(table, numbers["servers"])

    # Gather each row's keys, as a farm file has them.
    entries: dict[int, dict[str, Any]] = {row: {} for row in table.cells["row"]}
    for key, column in items.items():
        lists = column.cells.select("row", item=numbers[key]).group_by("row").agg("item")
        for row, values in lists.iter_rows():
            entries[row][key] = values if len(values) > 1 else values[0]
    for key in ("service_rate", "busy_power"):
        if key in columns:
            _refuse_run_together(columns[key], key, entries)
    timed = [entry for entry in entries.values() if "service_time" in entry]
    for entry, factor in zip(timed, factors, strict=True):
        entry["service_time"] = float(Fraction(entry["service_time"]) * factor)

    idle = numbers["idle_power"].to_list()
    switching = {
        key: read_optional(table, key, 0, rates, most=idle if key == "off_power" else ())
        for key in _SWITCHING
    }
    groups = []
    for index, (name, entry) in enumerate(zip(table.texts("name"), entries.values(), strict=True)):
        entry |= {key: values[index] for key, values in switching.items()}
        with at(table.where(index)):
            groups.append(from_fields(ServerGroup, {"name": name, **entry}, f"group {name!r}"))
    return groups


def _needed_cells(table: Table) -> dict[str, Table]:
    """For each column of numbers, the rows that need it: a group has a service rate, or cores."""

    def filled(key: str) -> pl.Series:
        if key not in table.headings:
            return pl.repeat(False, table.cells.height, eager=True)
        return table.cells[key].is_not_null()

    by_cores = ~filled("service_rate") & all(key in table.headings for key in CORE_KEYS)
    unused = [table.headings[key] for key in CORE_KEYS if (filled(key) & ~by_cores).any()]
    if unused:
        warn(
            table.place,
            f"column {unused[0]!r} is not used beside a service rate, so a server counts as one "
            "processor; give 'cores' with 'service_time' in place of the service rate",
        )
    every = pl.repeat(True, table.cells.height, eager=True)
    rows = {
        "servers": every,
        "service_rate": ~by_cores,
        "busy_power": every,
        "idle_power": every,
        "buffer": ~by_cores | filled("buffer"),
        "cores": by_cores,
        "service_time": by_cores,
    }
    return {
        key: table.filtered(needed)
        for key, needed in rows.items()
        if key in table.headings and needed.any()
    }


def _curve_cells(table: Table, key: str) -> Table:
    """The table with a row for each item of the lists in one column."""
    column = table.cells[key]
    if column.dtype == pl.String:
        marks = column.str.count_matches(r"[;|,\s]+").sum()
        limits.LEVELS.check(float(marks), f"{table.place}: column {table.headings[key]!r}")
        column = pl.Series(key, map(_items, column), pl.List(pl.String))
    if column.dtype not in (pl.List, pl.Array):
        return table
    column = column.cast(pl.List(column.dtype.inner))  # type: ignore[attr-defined]
    lengths = column.list.len().fill_null(0)
    limits.LEVELS.check(float(lengths.sum()), f"{table.place}: column {table.headings[key]!r}")
    table.refuse_any(key, lengths == 0, "holds no number; fill it in, or remove the row")
    return replace(table, cells=table.cells.with_columns(column).explode(key))


def _items(cell: str | None) -> list[str]:
    """The numbers in a cell. Commas and spaces part them only if nothing else does."""
    if cell is None or is_number(cell):
        return [cell] if cell else []
    inner = _unbracketed(cell)
    parting = next((p for p in (r"[;|]", r",\s", r"\s", ",") if re.search(p, inner)), ";")
    items = [item.strip() for item in re.split(rf"(?:{parting})\s*", inner.rstrip(";|,"))]
    return items if all(map(is_number, items)) else [cell]


def _refuse_run_together(table: Table, key: str, entries: Mapping[int, Mapping[str, Any]]) -> None:
    """With a buffer of 3, or with cores, 120,150,180 is likelier a list than one number."""
    if table.cells[key].dtype != pl.String:
        return
    decimal_comma = table.options.decimal == "," or table.separator == ";"
    for index, (row, cell) in enumerate(table.cells.select("row", key).iter_rows()):
        entry = entries[row]
        items = re.split(" " if decimal_comma else "[, ]", cell)
        fits_a_list = len(items) > 1 and ("cores" in entry or len(items) == entry.get("buffer"))
        if isinstance(entry[key], list) or not fits_a_list:
            continue
        if all(re.fullmatch(r"[1-9][0-9]*(\.[0-9]*)?", item) for item in items) and (
            max(map(float, items)) < 10 * len(items) * min(map(float, items))
        ):
            problem = "write a list with semicolons, or a number without separators"
            table.refuse(key, index, f"is ambiguous: it may be one number or a list; {problem}")


def _jobs(table: Table, groups: list[str], service_rates: str = "") -> list[JobType]:
    """`service_rates` is the heading that may tell the unit of work."""
    rates = read_numbers({"arrival_rate": table})["arrival_rate"]
    _refuse_sums(table, rates)
    reaches = _reaches(table, groups)
    sizes = read_optional(table, "size", 1, table.headings["arrival_rate"], work=service_rates)
    speeds = read_speeds(table, groups)
    jobs = []
    for index, (name, reach) in enumerate(zip(table.texts("name"), reaches, strict=True)):
        with at(table.where(index)):
            closed = [each for each in speeds[index] if each not in (reach or groups)]
            if closed:
                raise InputError(
                    f"job {name!r} has a speed on {closed[0]!r}, which it may not use; "
                    "add that to its groups, or remove the speed"
                )
            jobs.append(JobType(name, rates[index], reach, sizes[index], speeds[index]))
    return jobs


def _reaches(table: Table, groups: list[str]) -> list[list[str] | None]:
    """The groups that each job type may use, or None for all."""
    if "groups" not in table.headings:
        _refuse_unread_groups(table, groups)
        limits.EDGES.check(table.cells.height * len(groups), table.place)
        return [None] * table.cells.height
    cells = table.cells["groups"]
    if cells.dtype not in (pl.List, pl.Array):
        cells = table.texts("groups")
    if "merged" in table.cells:
        problem = "is in a row of merged cells; unmerge them, and fill in each row"
        table.refuse_any("groups", cells.is_null() & table.cells["merged"], problem)

    find = name_finder(groups)
    reaches = []
    edges = 0
    for index, cell in enumerate(cells):
        listed = _names(cell, find) if isinstance(cell, str) else cell
        reach = None if listed is None else [find(str(each)) or str(each) for each in listed]
        edges += len(reach or groups)
        limits.EDGES.check(edges, table.where(index))
        for each in reach or ():
            if find(each) is None:
                advice = f"{suggest(each, groups)} (an empty cell means every group)"
                table.refuse("groups", index, f"names the unknown group {each[:60]!r}; {advice}")
        reaches.append(reach)
    return reaches


def _refuse_unread_groups(table: Table, groups: Sequence[str]) -> None:
    """Without the column every job may go anywhere, so a column meant as it must not pass."""
    names = set(map(folded, groups))
    find = name_finder(groups)

    def names_a_group(cell: object) -> bool:
        listed = _names(cell, find) if isinstance(cell, str) else cell
        return isinstance(listed, list) and any(folded(str(each)) in names for each in listed)

    for key, heading in other_columns(table).items():
        if (
            near_miss("groups", [heading])
            or "group" in folded(heading)
            or folded(heading) in names
            or any(map(names_a_group, table.cells[key].head(1000).to_list()))
        ):
            raise InputError(
                f"{table.place}: there is a column {heading!r} but none named 'groups'; list each "
                "job type's groups under that name, or add it with empty cells to allow every group"
            )


def _names(cell: str, find: Callable[[str], str | None]) -> Iterable[object]:
    """The names in a cell, split so that all are known if that can be: a name may hold a comma."""
    if find(cell):
        return [cell]
    with suppress(ValueError, RecursionError):
        listed = json.loads(cell)
        if isinstance(listed, list):
            return listed
    for parting in (";", r"\|", "\n", ",", r"[;|,\s]", r"[;|,\n]"):
        parts = (part.strip() for part in re.split(parting, _unbracketed(cell)))
        names = [part if find(part) else part.strip("'\"") for part in parts if part]
        if all(map(find, names)):
            break
    return names


def _unbracketed(cell: str) -> str:
    return cell[1:-1].strip() if cell[0] + cell[-1] in ("[]", "()", "{}") else cell
