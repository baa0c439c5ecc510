"""The policies that have a name."""

from collections.abc import Callable

from rmab_farm.farm.model import Farm
from rmab_farm.policy import ranks as policies
from rmab_farm.policy.priced import priced
from rmab_farm.policy.ranks import Policy

NAMED: dict[str, Callable[[Farm], Policy]] = {
    "pas": policies.pas,
    "pas-sqtb": policies.pas_sqtb,
    "priced": priced,
    "least-connections": policies.least_connections,
    "round-robin": policies.round_robin,
    "jsq": policies.jsq,
    "random": policies.random,
    "whittle": policies.whittle,
}
