"""A farm from a table of groups and a table of job types."""

import io
import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import polars as pl

from rmab_farm._base import limits
from rmab_farm._base.spelling import name_finder
from rmab_farm.errors import InputError, suggest
from rmab_farm.farm.model import Farm, JobType, ServerGroup
from rmab_farm.files.optional_columns import other_columns, read_optional, read_speeds
from rmab_farm.files.streams import at, warn_if_guessed
from rmab_farm.files.tables.cells import Table
from rmab_farm.files.tables.headers import Column, folded, near_miss
from rmab_farm.files.tables.numerals import is_number, read_numbers
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.files.tables.table_reader import Source, read_table
from rmab_farm.files.tables.units import check_alike, with_units

_TOTAL = r"(?i)^((grand |sub-?)?total[es]?|sum(me|a)?|somme|gesamt|totaal|итого|合[計计])\W*$"
_SUMMED = r"(?i)\b(all|alle|overall|totals?|sum|gesamt|combined)\b"
_TOTALS_ROW = "looks like a row of totals; remove it, or rename it"
_ADD = "a table of groups needs it"
_GROUPS = {
    "name": Column(["name", "group", "group_name"], _ADD),
    "servers": Column(["servers"], _ADD),
    "service_rate": Column(["service_rate"], _ADD, lists=True),
    "busy_power": Column(["busy_power"], _ADD, lists=True),
    "idle_power": Column(["idle_power"], _ADD),
    "buffer": Column(["buffer"], _ADD),
}
_SWITCHING = {
    "off_power": Column(["off_power", "power_off", "standby_power"]),
    "boot_time": Column(["boot_time", "boot", *with_units("boot_time", "boot"), "startup_time"]),
    "yearly_cost": Column(["yearly_cost", "annual_cost", "cost_per_year"]),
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
    "size": Column([*_SIZES, *with_units("size")]),
    "other": Column((), doubles=True),  # speeds, or what may have been meant as the groups
}


def read_inventory(groups: Source, jobs: Source | None, options: TableOptions, name: str) -> Farm:
    """The farm in two tables. Without `jobs`, both are sheets of one workbook."""
    group_table, job_table = _tables(groups, jobs, options)
    for table in (group_table, job_table):
        _check_cells(table)
    with at(group_table.place):
        for key in filter(group_table.headings.__contains__, ("idle_power", "off_power")):
            check_alike(group_table.headings["busy_power"], group_table.headings[key], power=True)
        check_alike(group_table.headings["service_rate"], job_table.headings["arrival_rate"])
    made = _groups(group_table)
    types = _jobs(job_table, [group.name for group in made])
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
        table = read_table(_again(groups), _GROUPS | _SWITCHING, options, limits.GROUPS)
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
        if (overflow := f"{key} overflow") in table.headings:
            problem = (
                "is followed by a cell that has no heading; put a list in one cell, "
                "with semicolons between its items, or give the next column a heading"
            )
            table.refuse_any(key, table.cells[overflow].is_not_null(), problem)


def _refuse_sums(table: Table, amounts: pl.Series) -> None:
    """A row with a name such as "All servers", whose amount is that of the others together."""
    amounts = amounts.cast(pl.Float64)
    is_sum = ((2 * amounts - amounts.sum()).abs() <= 1e-3 * amounts) & (len(amounts) > 2)
    table.refuse_any("name", is_sum & table.texts("name").str.contains(_SUMMED), _TOTALS_ROW)


def _groups(table: Table) -> list[ServerGroup]:
    columns = {key: table for key in _GROUPS if key != "name"}
    curves = {key: _curve_cells(table, key) for key in columns if _GROUPS[key].lists}
    numbers = read_numbers(columns | curves)
    _refuse_sums(table, numbers["servers"])
    values: dict[str, list[Any]] = {key: numbers[key].to_list() for key in columns}
    for key, items in curves.items():
        lists = items.cells.select("row", item=numbers[key]).group_by("row", maintain_order=True)
        values[key] = [
            each if each[1:] else each[0] for each in lists.agg("item")["item"].to_list()
        ]
        _refuse_run_together(table, key, values[key], values["buffer"])
    values |= {key: read_optional(table, key, 0) for key in _SWITCHING}
    groups = []
    for index, name in enumerate(table.texts("name")):
        with at(table.where(index)):
            groups.append(ServerGroup(name, **{key: values[key][index] for key in values}))
    return groups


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


def _refuse_run_together(table: Table, key: str, values: list[Any], buffers: list[Any]) -> None:
    """With a buffer of 3, 120,150,180 is likelier a list than the number that it spells."""
    if table.cells[key].dtype != pl.String:
        return
    decimal_comma = table.options.decimal == "," or table.separator == ";"
    for index, (cell, value) in enumerate(zip(table.cells[key], values, strict=True)):
        items = re.split(" " if decimal_comma else "[, ]", cell)
        if isinstance(value, list) or not 1 < len(items) == buffers[index]:
            continue
        if all(re.fullmatch(r"[1-9][0-9]*(\.[0-9]*)?", item) for item in items) and (
            max(map(float, items)) < 10 * len(items) * min(map(float, items))
        ):
            problem = "write a list with semicolons, or a number without separators"
            table.refuse(key, index, f"is ambiguous: it may be one number or a list; {problem}")


def _jobs(table: Table, groups: list[str]) -> list[JobType]:
    rates = read_numbers({"arrival_rate": table})["arrival_rate"]
    _refuse_sums(table, rates)
    cells: Iterable[Any] = [None] * len(rates)
    if "groups" not in table.headings:
        _refuse_unread_groups(table, groups)
    elif (cells := table.cells["groups"]).dtype not in (pl.List, pl.Array):
        cells = table.texts("groups")
    sizes, speeds = read_optional(table, "size", 1), read_speeds(table, groups)
    if "groups" in table.headings and "merged" in table.cells:
        problem = "is in a row of merged cells; unmerge them, and fill in each row"
        table.refuse_any("groups", table.cells["groups"].is_null() & table.cells["merged"], problem)
    find, jobs, edges = name_finder(groups), [], 0
    for index, (name, rate, cell) in enumerate(zip(table.texts("name"), rates, cells, strict=True)):
        listed = _names(cell, find) if isinstance(cell, str) else cell
        reach = None if listed is None else [find(str(each)) or str(each) for each in listed]
        limits.EDGES.check(edges := edges + len(reach or groups), table.where(index))
        for each in reach or ():
            if find(each) is None:
                advice = f"{suggest(each, groups)} (an empty cell means every group)"
                problem = f"names the unknown group {each[:60]!r}; {advice}"
                table.refuse("groups", index, problem)
        with at(table.where(index)):
            if closed := [each for each in speeds[index] if each not in (reach or groups)]:
                raise InputError(
                    f"job {name!r} has a speed on {closed[0]!r}, which it may not use; "
                    "add that to its groups, or remove the speed"
                )
            jobs.append(JobType(name, rate, reach, sizes[index], speeds[index]))
    return jobs


def _refuse_unread_groups(table: Table, groups: Sequence[str]) -> None:
    """Without the column every job may go anywhere, so a column meant as it must not pass."""
    names, find = set(map(folded, groups)), name_finder(groups)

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
        if isinstance(listed := json.loads(cell), list):
            return listed
    for parting in (";", r"\|", "\n", ",", r"[;|,\s]", r"[;|,\n]"):
        parts = (part.strip() for part in re.split(parting, _unbracketed(cell)))
        names = [part if find(part) else part.strip("'\"") for part in parts if part]
        if all(map(find, names)):
            break
    return names


def _unbracketed(cell: str) -> str:
    return cell[1:-1].strip() if cell[0] + cell[-1] in ("[]", "()", "{}") else cell
