"""A policy as data, and the policies that have a name."""

from rmab_farm.policy.named import (
    jsq,
    least_connections,
    pas,
    pas_sqtb,
    random,
    round_robin,
    whittle,
)
from rmab_farm.policy.ranks import Hold, Policy

# The functions are those that the releases had at this path.
__all__ = [
    "Hold",
    "Policy",
    "jsq",
    "least_connections",
    "pas",
    "pas_sqtb",
    "random",
    "round_robin",
    "whittle",
]
