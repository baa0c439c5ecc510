"""The farm: its model, its availability graph, its checks and its load curves."""

from rmab_farm.farm.members import JobType, ServerGroup
from rmab_farm.farm.model import Farm

__all__ = ["Farm", "JobType", "ServerGroup"]
