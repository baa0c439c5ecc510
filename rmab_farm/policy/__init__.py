"""A policy as data, and the policies that have a name."""

from rmab_farm.policy.ranks import Hold, Policy

__all__ = ["Hold", "Policy"]
