"""The farm: its model, its availability graph, its checks and its load curves."""

from rmab_farm.farm.model import Farm, JobType, ServerGroup

__all__ = ["Farm", "JobType", "ServerGroup"]
