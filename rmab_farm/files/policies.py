"""Policy files, and the one place where a name or a path becomes a policy."""

import os

from rmab_farm.farm import Farm
from rmab_farm.policy import NAMED, Policy

PolicyLike = Policy | str | os.PathLike[str]


def resolve_policy(farm: Farm, policy: PolicyLike) -> Policy:
    """A policy that fits `farm`, from itself, its name or its file."""
    if not isinstance(policy, Policy):
        return NAMED[str(policy)](farm)
    policy.check(farm)
    return policy
