"""The export to HAProxy: a farm, a policy and addresses in, a configuration out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Literal

from rmab_farm._base.frozen import FrozenDict
from rmab_farm.deploy.listeners import Listen, listeners
from rmab_farm.deploy.sections import Sections
from rmab_farm.errors import one_of
from rmab_farm.files.addresses import AddressesLike, read_addresses
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.policy.bands import check_size
from rmab_farm.resolve import PolicyLike, resolve_policy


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

    Examples
    --------
    >>> servers = {"g1": ["10.0.0.1:80"], "g2": ["10.0.0.2:80"], "g3": ["10.0.0.3:80"]}
    >>> haproxy("trap", "pas", addresses=servers).listeners["j2"]
    '127.0.0.1:8001'
    """

    text: str = field(repr=False)
    policy: str
    mode: str
    listeners: Mapping[str, str]
    differences: tuple[str, ...]

    def __str__(self) -> str:
        return self.text


def haproxy(
    farm: FarmLike,
    policy: PolicyLike = "priced",
    *,
    addresses: AddressesLike,
    listen: Listen = None,
    mode: Literal["tcp", "http"] = "tcp",
    table: TableOptions | None = None,
) -> Configuration:
    """A whole HAProxy configuration that sends each job to the group that `Dispatcher` would.

    A job with no room is refused at once. Servers have health checks, and one that is down counts
    as a disabled one does in `Dispatcher`.

    Parameters
    ----------
    farm : Farm, path or name of an example
    policy : Policy, name or path
        Its ties must go by "queue", or by "label" if no rank falls as a server fills.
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

    Returns
    -------
    Configuration

    Examples
    --------
    >>> servers = {"g1": ["10.0.0.1:80"], "g2": ["10.0.0.2:80"], "g3": ["10.0.0.3:80"]}
    >>> made = haproxy("trap", "pas", addresses=servers, listen=8080, mode="http")
    >>> "use_backend g0_g1 if j0_j1 { be_conn_free(g0_g1) gt 0 }" in made.text
    True
    """
    farm = resolve_farm(farm)
    one_of("`mode`", mode, ("tcp", "http"))
    check_size(farm)
    servers = read_addresses(farm, addresses, table or TableOptions())
    arrive = listeners(farm, listen, mode, list(chain(*servers)))
    sections = Sections(farm, resolve_policy(farm, policy), mode)
    by_job = FrozenDict((job, str(address)) for address, jobs in arrive.items() for job in jobs)
    text = sections.text(arrive, servers)
    return Configuration(text, sections.policy.name, mode, by_job, sections.differences())
