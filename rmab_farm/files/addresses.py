"""Network addresses, and the table that gives one to each server."""

from __future__ import annotations

import ipaddress
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from rmab_farm._base import limits
from rmab_farm._base.spelling import name_finder
from rmab_farm.errors import InputError, suggest
from rmab_farm.farm.model import Farm
from rmab_farm.files.streams import at
from rmab_farm.files.tables.headers import Column
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.files.tables.table_reader import Source, read_table

AddressesLike = Source | Mapping[str, Sequence[str]]

LOOPBACK = "127.0.0.1"
_NEEDED = "a table of addresses has the columns group and address, and a row for each server"
_COLUMNS = {
    "group": Column(["group", "group_name", "server_group"], _NEEDED),
    "address": Column(["address", "server_address", "host_port"], _NEEDED),
}
# Only these letters pass, so an address can be nothing else in a configuration. A name's last part
# starts with a letter, or resolvers would read "10.1" and "0x7f" as numbers.
_ADDRESS = re.compile(
    r"(?:\[(?P<v6>[0-9a-f.]*:[0-9a-f:.]*)\]|(?P<v4>[0-9.]+)"
    r"|(?P<name>(?:\w[\w-]{0,62}\.){0,20}[a-z][\w-]{0,62}\.?)):(?P<port>[0-9]{1,5})",
    re.ASCII | re.IGNORECASE,
)


class Address(NamedTuple):
    """A host and a port, each in one spelling, so that duplicates compare equal."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        """Whether it stands for every address of a machine."""
        return self.host in ("0.0.0.0", "::")

    @property
    def socket(self) -> Address:
        """The same for two addresses that are known to name one socket."""
        host = self.host.removesuffix(".")
        return Address(LOOPBACK if host == "localhost" else host, self.port)


def parse_address(text: object) -> Address:
    """The address in "10.0.0.7:80", "[fd00::7]:80" or "web7.example.org:80"."""
    found = _ADDRESS.fullmatch(text.strip()) if isinstance(text, str) else None
    if not found:
        raise InputError(
            f"{reprlib.repr(text)} is not an address; write HOST:PORT, "
            "as in 10.0.0.7:80, [fd00::7]:80 or web7.example.org:80"
        )
    port = int(found["port"])
    if not 1 <= port <= 65535:
        raise InputError(f"{found[0]!r} has port {port}; ports run from 1 to 65535")
    if found["name"]:
        return Address(found["name"].lower(), port)
    try:
        return Address(str(ipaddress.ip_address(found["v4"] or found["v6"])), port)
    except ValueError:
        raise InputError(f"{found[0]!r} does not start with a valid IP address") from None


def read_addresses(farm: Farm, source: AddressesLike, options: TableOptions) -> list[list[Address]]:
    """For each group, the addresses of its servers in the order of their labels."""
    if isinstance(source, Mapping):
        place = "`addresses`"
        rows = _listed(source)
    else:
        table = read_table(source, _COLUMNS, options, limits.TRACKED_SERVERS, "addresses")
        for key in _COLUMNS:
            table.refuse_any(key, table.texts(key).is_null(), f"needs the server's {key}")
        place = table.place
        row_names = (f"row {row}" for row in table.cells["row"])
        rows = zip(row_names, table.texts("group"), table.texts("address"), strict=True)
    with at(place):
        return _by_group(farm, rows)


def hosts_on(servers: list[list[Address]], on: list[int]) -> dict[str, bool]:
    """Whether each host must be on, for the first `on[k]` servers of each group k to run."""
    hosts: dict[str, bool] = {}
    for addresses, count in zip(servers, on, strict=True):
        for position, address in enumerate(addresses):
            host = address.socket.host
            hosts[host] = hosts.get(host, False) or position < count
    return hosts


def _listed(source: Mapping[str, Sequence[str]]) -> Iterator[tuple[str, str, str]]:
    for group, addresses in source.items():
        if not isinstance(addresses, list | tuple):
            raise InputError(
                f"group {group!r} needs a list of addresses, not {reprlib.repr(addresses)}"
            )
        for item, address in enumerate(addresses):
            yield f"group {group!r}, item {item}", str(group), address


def _by_group(farm: Farm, rows: Iterable[tuple[str, str, str]]) -> list[list[Address]]:
    by_group: dict[str, list[Address]] = {group.name: [] for group in farm.groups}
    find = name_finder(by_group)
    seen: dict[Address, str] = {}
    for place, name, text in rows:
        with at(place):
            group = find(name)
            if group is None:
                raise InputError(
                    f"the farm has no group {reprlib.repr(name)}; {suggest(name, by_group)}"
                )
            address = parse_address(text)
            if address.is_wildcard:
                raise InputError(f"{address} names no one machine; give the server's own address")
            first = seen.setdefault(address.socket, place)
            if first != place:
                raise InputError(f"{address} is a duplicate of {first}; each server needs its own")
        by_group[group].append(address)
    for each in farm.groups:
        count = len(by_group[each.name])
        if count != each.servers:
            raise InputError(
                f"group {each.name!r} needs one address for each of its servers, "
                f"which is {each.servers:,}, and has {count:,}"
            )
    return list(by_group.values())
