"""The command export."""

from pathlib import Path
from typing import Annotated, Literal, cast

from rmab_farm._base.reports import Report, fields
from rmab_farm.cli.app import command
from rmab_farm.cli.flags import FarmFlags, option
from rmab_farm.errors import InputError, one_of
from rmab_farm.files.output import write_atomically


@command
def export(
    source: FarmFlags,
    addresses: Annotated[
        Path, option("TABLE", "The columns group and address, with a row for each server.")
    ],
    to: Annotated[str, option("haproxy", "The load balancer.")] = "haproxy",
    policy: Annotated[
        str, option("NAME|FILE", "priced (the default), no-wait, another name, or a plan's file.")
    ] = "priced",
    listen: Annotated[
        list[str] | None,
        option(
            "[JOB=]HOST:PORT",
            "Where a job type arrives; repeatable. By default, loopback ports from 8000 up.",
        ),
    ] = None,
    mode: Annotated[
        str, option("tcp|http", "Whether a job is a connection (the default) or a request.")
    ] = "tcp",
    instances: Annotated[
        int, option("N", "Balancers that will run the file side by side; 1 by default.")
    ] = 1,
    stats_socket: Annotated[
        str | None, option("PATH", "Open a Unix socket for the runtime API, as autoscale needs.")
    ] = None,
    out: Annotated[Path | None, option("FILE", "Write it here, and not to the screen.")] = None,
) -> Report:
    """Write a policy as the configuration of a load balancer."""
    one_of("`to`", to, ["haproxy"])
    source.guard(out, addresses, policy)
    farm = source.load()
    from rmab_farm import deploy

    by_job: dict[str, str] = {}
    for given in listen or ():
        job, _, address = given.rpartition("=")
        if job in by_job:
            raise InputError(f"--listen is given twice for {job or 'all jobs'}; give it once")
        by_job[job] = address
    if "" in by_job:  # an address with no job serves those not named
        by_job = dict.fromkeys((job.name for job in farm.jobs), by_job.pop("")) | by_job
    result = deploy.haproxy(
        farm,
        policy,
        addresses=addresses,
        listen=by_job,
        mode=cast(Literal["tcp", "http"], mode),
        table=source.table,
        instances=instances,
        stats_socket=stats_socket,
    )
    if not out:
        return Report(result.text.rstrip(), fields(result))
    write_atomically(out, result.text)
    return Report(result._summary(), fields(result))
