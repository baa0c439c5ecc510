"""The commands export and autoscale."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, cast

from rmab_farm._base import layout
from rmab_farm._base.reports import Report, fields
from rmab_farm.cli.app import command
from rmab_farm.cli.flags import FarmFlags, by_job, option
from rmab_farm.cli.load_flags import LoadFlags
from rmab_farm.demand.profile import Profile, how_read, size_doubts
from rmab_farm.errors import InputError, one_of
from rmab_farm.farm.model import Farm
from rmab_farm.files.output import write_atomically
from rmab_farm.files.tables.options import TableOptions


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

    result = deploy.haproxy(
        farm,
        policy,
        addresses=addresses,
        listen=by_job("--listen", listen, farm),
        mode=cast(Literal["tcp", "http"], mode),
        table=source.table,
        instances=instances,
        stats_socket=stats_socket,
    )
    if not out:
        return Report(result.text.rstrip(), fields(result))
    write_atomically(out, result.text)
    return Report(result._summary(), fields(result))


@command
def autoscale(
    source: FarmFlags,
    recorded: LoadFlags,
    memory: Annotated[
        str, option("TIME", "Provide for the highest load of this long; 1h by default.")
    ] = "1h",
    days: Annotated[
        int, option("N", "And for this time of day on the last N days; 7 by default.")
    ] = 7,
    margin: Annotated[
        float, option("SHARE", "Provide for this much more; by default 0.1, which is 10%.")
    ] = 0.1,
    spare: Annotated[int, option("N", "Carry that load after any N servers fail.")] = 0,
    addresses: Annotated[
        Path | None, option("TABLE", "As for export. Print the servers themselves.")
    ] = None,
    to: Annotated[
        str | None,
        option(
            "hosts|haproxy",
            "With --addresses: the hosts to have on and off (the default), or commands for the "
            "stats socket of an export.",
        ),
    ] = None,
) -> Report:
    """Print the servers to have on next, from the load up to now.

    It keeps no state and switches nothing, so cron can run it. `savings` chooses the numbers.
    """
    if to is not None:
        one_of("`to`", to, ["hosts", "haproxy"])
        if addresses is None:
            raise InputError(f"--to {to} needs the servers' addresses; add --addresses TABLE")
    from rmab_farm.deploy.sections import runtime_commands
    from rmab_farm.files.addresses import hosts_on, read_addresses
    from rmab_farm.operations.autoscaler import Autoscaler

    rule = Autoscaler(cast(float, memory), days, margin, spare)
    farm = source.load()
    history = _history(farm, recorded, source.table)
    on = rule.servers(farm, history)

    if addresses is None:
        rows = [(group.name, on[group.name], group.servers) for group in farm.groups]
        table = layout.table(["group", "on", "of"], rows)
        return Report(layout.page(table, layout.paragraph(*how_read(history))), {"servers": on})
    servers = read_addresses(farm, addresses, source.table)
    if to == "haproxy":
        lines = runtime_commands(farm, on)
    else:
        hosts = hosts_on(servers, [on[group.name] for group in farm.groups])
        lines = [f"on {host}" for host in hosts if hosts[host]]
        lines += [f"off {host}" for host in hosts if not hosts[host]]
    return Report("\n".join(lines), {"servers": on})


def _history(farm: Farm, recorded: LoadFlags, table: TableOptions) -> Profile:
    """The load as a profile. Nobody may read what cron prints, so a doubtful trace is refused."""
    if recorded.trace and recorded.window is None:
        raise InputError(
            "a trace needs --window here; give the time from one run to the next, such as 5min"
        )
    load = recorded.load(table)
    if load is None:
        raise InputError("autoscale needs the load up to now; add --profile FILE or --trace FILE")
    if isinstance(load, Profile):
        return load

    if recorded.size_column is None and not recorded.normalize_sizes:
        if load._sizes_are_times:
            load = replace(load, sizes=None)
        doubts = size_doubts(farm, load)
        if doubts:
            raise InputError(f"{doubts[0]} To use them as they are, name their column.")
    return Profile.from_trace(load, recorded.window, recorded.speedup)
