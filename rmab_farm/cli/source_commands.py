"""The commands specpower and examples, which give a farm to start from."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, TypeVar

from typer import Argument, Option

from rmab_farm._base import layout
from rmab_farm._base.reports import Report, fields
from rmab_farm.cli.app import command
from rmab_farm.cli.flags import TableFlags, option
from rmab_farm.errors import InputError
from rmab_farm.farm.model import heading
from rmab_farm.files import farms
from rmab_farm.files.output import check_output, write_atomically
from rmab_farm.files.profiles import BUNDLED, load_profile

Value = TypeVar("Value")


@command
def specpower(
    file: Annotated[Path, Argument(help="spec.org's export of SPECpower_ssj2008, or a copy.")],
    reading: TableFlags,
    search: Annotated[str, option("WORDS", "List only the systems with these words.")] = "",
    system: Annotated[
        list[str] | None, option("NAME|'row N'", "Make a group of this system; repeatable.")
    ] = None,
    servers: Annotated[list[int] | None, option("N", "Its nodes; one for each --system.")] = None,
    name: Annotated[list[str] | None, option("NAME", "Its name; one for each, or none.")] = None,
    ops_per_job: Annotated[float | None, option("OPS", "The ssj_ops in a mean job.")] = None,
    curves: Annotated[bool, Option("--curves", help="Keep the load curves.")] = False,
    buffer: Annotated[
        list[int] | None,
        option("B", "Jobs that a server holds; 10, or twice its cores. One for each, or for all."),
    ] = None,
    out: Annotated[Path | None, option("FILE", "Write the groups as TOML.")] = None,
    service_time: Annotated[
        list[str] | None,
        option(
            "S", "A mean job's time on one of its cores, such as 50ms. One for each, or for all."
        ),
    ] = None,
) -> Report:
    """List SPECpower results, or make a farm's groups from them."""
    chosen = system or []
    counts = servers or []
    if not chosen and (counts or name or ops_per_job or curves or buffer or out or service_time):
        raise InputError("no system is chosen; add --system NAME, or only list with --search")
    has_speed = ops_per_job is not None or service_time
    if chosen and (not has_speed or {len(counts), len(name or chosen)} != {len(chosen)}):
        raise InputError(
            "give --ops-per-job or --service-time, and for each --system one --servers "
            "(and one --name, if any)"
        )
    buffers = _for_each("--buffer", buffer, len(chosen))
    service_times = _for_each("--service-time", service_time, len(chosen))
    if out:
        check_output(out, [file])
        if out.is_file() and re.search(rb"(?m)^\W*jobs\b", out.read_bytes()):
            raise InputError(f"{out}: it holds job types, which would be lost; choose another name")
    from rmab_farm.files.specpower import read_specpower, report  # imports polars

    results = read_specpower(file, table=reading.table)
    groups = [
        results.group(
            choice,
            counts[i],
            ops_per_job=ops_per_job,
            curves=curves,
            buffer=buffers[i],
            name=name[i] if name else None,
            service_time=service_times[i],
        )
        for i, choice in enumerate(chosen)
    ]
    if len({group.name for group in groups}) < len(groups):
        raise InputError("two chosen systems have one name; give each a --name of its own")
    if out:
        write_atomically(out, farms.groups_toml(groups))
    return report(results, search, groups)


def _for_each(flag: str, values: list[Value] | None, systems: int) -> Sequence[Value | None]:
    """An option's value for each system. One value serves them all."""
    if not values:
        return [None] * systems
    if len(values) not in (1, systems):
        raise InputError(f"give {flag} once, or once for each of the {systems} systems")
    return values * systems if len(values) == 1 else values


@command
def examples(
    name: Annotated[str | None, Argument(help="Print this one as a file.")] = None,
) -> Report:
    """List the bundled farms and profiles, or print one to start from."""
    if name is None:
        listed = farms.examples()
        text = layout.lines(
            *(heading(farms.example(each)) for each in listed),
            *(f"{each}: a profile of arrival rates, for --profile" for each in BUNDLED),
        )
        return Report(text, {"examples": listed, "profiles": list(BUNDLED)})
    if name in BUNDLED:
        return Report(BUNDLED[name].read_text("utf-8").rstrip(), fields(load_profile(name)))
    path = farms.example_path(name)
    return Report(path.read_text("utf-8").rstrip(), farms.to_document(farms.load(path)))
