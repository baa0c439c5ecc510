"""The export to HAProxy: a farm, a policy and addresses in, a configuration out."""

import os
import re
import reprlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain, count
from typing import Literal

import numpy as np

from rmab_farm._base import layout
from rmab_farm._base.frozen import FrozenDict
from rmab_farm.deploy.sections import HEADER, Sections
from rmab_farm.errors import FarmWarning, InputError, one_of, suggest, whole
from rmab_farm.farm import curves
from rmab_farm.farm.model import Farm
from rmab_farm.files.addresses import (
    LOOPBACK,
    Address,
    AddressesLike,
    parse_address,
    read_addresses,
)
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.files.streams import at
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.policy.bands import check_size
from rmab_farm.resolve import PolicyLike, resolve_policy

Listen = str | int | Mapping[str, str | int] | None

_FIRST_PORT = 8000
_LONGEST_SOCKET_PATH = 97  # bytes; HAProxy adds to it while it binds
_MOST_JOBS_OF_ONE_CORE = 50  # a second; a server that does more probably has several cores
_SLOW_STEPS = 250  # rules and servers read for a job, at which HAProxy's CPU time about doubles


@dataclass(frozen=True)
class Configuration:
    """A load balancer's configuration. `str` gives its text.

    Attributes
    ----------
    text : str
        The whole file, to be saved as UTF-8.
    policy : str
        The name of the policy.
    mode : str
        "tcp" or "http".
    listeners : mapping
        The address at which each job type arrives.
    differences : tuple of str
        Where the balancer will not do just what `Dispatcher` does. The file states them too.
    """

    text: str = field(repr=False)
    policy: str
    mode: str
    listeners: Mapping[str, str]
    differences: tuple[str, ...]

    def __str__(self) -> str:
        return self.text

    def _summary(self) -> str:
        """Where the job types arrive, and how the balancer differs from the policy."""
        job = "request" if self.mode == "http" else "connection"
        sentences = [f"HAProxy will follow {self.policy}, and take each {job} as one job."]
        if len(set(self.listeners.values())) < len(self.listeners):
            sentences.append(f"At a shared address, the header {HEADER} must name the job type.")
        sentences += self.differences
        sentences.append(
            "An instance counts just the jobs that it has placed, so run only as many as "
            "`instances` says."
        )
        table = layout.table(["job", "arrives at"], self.listeners.items())
        return layout.page(table, layout.paragraph(*sentences))


def haproxy(
    farm: FarmLike,
    policy: PolicyLike = "priced",
    *,
    addresses: AddressesLike,
    listen: Listen = None,
    mode: Literal["tcp", "http"] = "tcp",
    table: TableOptions | None = None,
    instances: int = 1,
    stats_socket: str | os.PathLike[str] | None = None,
) -> Configuration:
    """A whole HAProxy configuration that sends each job to the group that `Dispatcher` would.

    A job with no room is refused at once. Servers have health checks, and one that is down or
    drained counts as a disabled one does in `Dispatcher`. Each job is logged to standard output.

    Parameters
    ----------
    farm : Farm, path or name of an example
    policy : Policy, name or path
        Its ties must go by "queue"; or by "label", if no rank falls as a server fills; or at
        random, if every rank rises.
    addresses : path, frame or mapping
        A table with the columns `group` and `address`, or a list of addresses for each group.
        Each server has one "HOST:PORT", in the order of its label.
    listen : mapping, str or int, optional
        "HOST:PORT" by job type, or one for them all. A port alone is on loopback, and so is a job
        type that is left out, from port 8000 up. In HTTP mode types may share an address, and
        a request names its type in the header X-Job-Type.
    mode : {"tcp", "http"}
        Whether a job is a connection or a request.
    table : TableOptions, optional
        How to read the table of addresses.
    instances : int
        How many balancers will run this file side by side. Each gets its part of every buffer.
    stats_socket : path, optional
        Where HAProxy opens a Unix socket for its runtime API, which only its owner may use.

    Returns
    -------
    Configuration

    Warns
    -----
    FarmWarning
        If a group seems to have many cores that the farm does not describe, or if the
        configuration would be slow.

    Examples
    --------
    >>> servers = {"g1": ["10.0.0.1:80"], "g2": ["10.0.0.2:80"], "g3": ["10.0.0.3:80"]}
    >>> made = haproxy("trap", "pas", addresses=servers, listen=8080, mode="http")
    >>> "use_backend g0_g1 if j0_j1 { be_conn_free(g0_g1) gt 0 }" in made.text
    True
    """
    farm = resolve_farm(farm)
    one_of("`mode`", mode, ("tcp", "http"))
    instances = whole("`instances`", instances)
    socket_path = None if stats_socket is None else _socket_path(stats_socket)
    check_size(farm)
    servers = read_addresses(farm, addresses, table or TableOptions())
    listeners = _listeners(farm, listen, mode, list(chain(*servers)))

    sections = Sections(farm, resolve_policy(farm, policy), mode, instances)
    _warn_of_undescribed_cores(farm)
    _warn_if_slow(sections, listeners)
    return Configuration(
        sections.text(listeners, servers, socket_path),
        sections.policy.name,
        mode,
        FrozenDict((job, str(address)) for address, jobs in listeners.items() for job in jobs),
        sections.differences(),
    )


def _warn_of_undescribed_cores(farm: Farm) -> None:
    """A server with many cores, described as one fast processor, gets far too few slots."""
    least_work = np.full(len(farm.groups), np.inf)
    np.minimum.at(least_work, farm.edges.group, farm.work)
    rates = {
        group.name: group.rates[-1] / work
        for group, work in zip(farm.groups, least_work, strict=True)
        if curves.cores(group) == 1
    }
    fast = [name for name, rate in rates.items() if rate > _MOST_JOBS_OF_ONE_CORE]
    if fast:
        warnings.warn(
            f"the servers of {layout.names(fast)} serve one job at a time, at up to "
            f"{layout.show(max(rates.values()))} a second, which suggests many cores. If each "
            "job really takes longer, HAProxy will refuse jobs while cores stand idle; give such "
            "a group cores and service_time in place of service_rate",
            FarmWarning,
            stacklevel=3,
        )


def _warn_if_slow(sections: Sections, listeners: dict[Address, list[str]]) -> None:
    steps = max(sections.steps(jobs) for jobs in listeners.values())
    if steps <= _SLOW_STEPS:
        return
    message = (
        f"this configuration will be slow: under {sections.policy.name!r}, HAProxy reads up to "
        f"{steps:,} rules and servers for each job"
    )
    if sections.scanned:
        message += ", on one thread; the policy no-wait reads only each group's total"
    elif len(listeners) < len(sections.farm.jobs):
        message += "; it reads fewer if each job type has its own address in `listen`"
    warnings.warn(message, FarmWarning, stacklevel=3)


def _socket_path(given: object) -> str:
    path = os.fspath(given) if isinstance(given, os.PathLike) else given
    if not isinstance(path, str) or not path:
        raise InputError(f"`stats_socket` must be a path, not {reprlib.repr(given)}")
    if not path.isprintable() or "," in path or "$" in path:
        raise InputError(
            f"`stats_socket`: HAProxy would misread {path!r}; choose a path with no comma, "
            "dollar sign or control character"
        )
    if len(path.encode()) > _LONGEST_SOCKET_PATH:
        raise InputError(
            f"`stats_socket`: {path!r} is too long for a socket; choose a path of at most "
            f"{_LONGEST_SOCKET_PATH} bytes"
        )
    return path


def _listeners(
    farm: Farm, listen: Listen, mode: str, servers: list[Address]
) -> dict[Address, list[str]]:
    """The job types that arrive at each address."""
    # Read the addresses that are given.
    jobs = [job.name for job in farm.jobs]
    if not isinstance(listen, Mapping):
        listen = {} if listen is None else dict.fromkeys(jobs, listen)
    named = {}
    for job, given in listen.items():
        if job not in jobs:
            raise InputError(f"`listen`: unknown job {reprlib.repr(job)}; {suggest(job, jobs)}")
        with at(f"`listen`: job {job!r}"):
            port = re.fullmatch(r":?([0-9]+)", str(given))
            named[job] = parse_address(f"{LOOPBACK}:{port[1]}" if port else given).socket

    # Give each other job type a loopback port.
    taken = {address.port for address in (*named.values(), *servers)}
    spare = (Address(LOOPBACK, port) for port in count(_FIRST_PORT) if port not in taken)
    by_address: dict[Address, list[str]] = {}
    for job in jobs:
        by_address.setdefault(named.get(job) or next(spare), []).append(job)

    # Refuse an address that cannot work.
    sockets = {address.socket for address in servers}
    for address, sharing in by_address.items():
        local = Address(LOOPBACK, address.port) if address.is_wildcard else address
        if local in sockets:
            raise InputError(f"`listen`: {address} is a server's address too; choose another port")
        if len(sharing) > 1:
            _check_shared(address, sharing, mode)
    return by_address


def _check_shared(address: Address, jobs: list[str], mode: str) -> None:
    if mode != "http":
        raise InputError(
            f"`listen`: {address} is a duplicate, given to both {jobs[0]!r} and {jobs[1]!r}; give "
            f"each job type its own, or set `mode` to http, where the header {HEADER} names it"
        )
    for job in jobs:
        if not job.isprintable() or job != job.strip():
            raise InputError(
                f"`listen`: job {job!r} shares {address}, but its name cannot be sent in a "
                "header; rename it, or give it an address of its own"
            )
