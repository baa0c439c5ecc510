"""Where each job type arrives."""

import re
import reprlib
from collections.abc import Mapping
from itertools import count

from rmab_farm.errors import InputError, suggest
from rmab_farm.farm.model import Farm
from rmab_farm.files.addresses import LOOPBACK, Address, parse_address
from rmab_farm.files.streams import at

Listen = str | int | Mapping[str, str | int] | None

HEADER = "X-Job-Type"
FIRST_PORT = 8000


def listeners(
    farm: Farm, listen: Listen, mode: str, servers: list[Address]
) -> dict[Address, list[str]]:
    """The job types that arrive at each address. One that is not named gets a loopback port."""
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

    taken = {address.port for address in (*named.values(), *servers)}
    spare = (Address(LOOPBACK, port) for port in count(FIRST_PORT) if port not in taken)
    by_address: dict[Address, list[str]] = {}
    for job in jobs:
        by_address.setdefault(named.get(job) or next(spare), []).append(job)

    sockets = {address.socket for address in servers}
    for address, sharing in by_address.items():
        if (Address(LOOPBACK, address.port) if address.is_wildcard else address) in sockets:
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
