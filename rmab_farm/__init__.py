"""Energy-efficient job assignment in server farms.

The farm, policies and their files are here. The methods are in `relaxation`, `simulate`, `exact`
and `studies`, which load their solvers and compilers only when first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rmab_farm import moved as moved  # first, so that it sees every other import
from rmab_farm._base.progress import progress_bar
from rmab_farm.demand.profile import Profile
from rmab_farm.demand.schedule import Schedule
from rmab_farm.dispatcher import Dispatcher
from rmab_farm.errors import (
    FarmError,
    FarmWarning,
    InputError,
    LimitError,
    MissingExtraError,
    SolverError,
)
from rmab_farm.farm.members import JobType, ServerGroup
from rmab_farm.farm.model import Farm
from rmab_farm.files.farms import example, examples, load
from rmab_farm.files.policies import load_policy
from rmab_farm.files.profiles import load_profile, load_schedule
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.policy.ranks import Hold, Policy
from rmab_farm.resolve import index_policy, save, save_policy

if TYPE_CHECKING:
    from rmab_farm.operations.autoscaler import Autoscaler

__version__ = "0.3.0"
__all__ = [
    "Autoscaler",
    "Dispatcher",
    "Farm",
    "FarmError",
    "FarmWarning",
    "Hold",
    "InputError",
    "JobType",
    "LimitError",
    "MissingExtraError",
    "Policy",
    "Profile",
    "Schedule",
    "ServerGroup",
    "SolverError",
    "TableOptions",
    "example",
    "examples",
    "index_policy",
    "load",
    "load_policy",
    "load_profile",
    "load_schedule",
    "progress_bar",
    "save",
    "save_policy",
]


def __getattr__(name: str) -> Any:
    if name in ("deploy", "exact", "relaxation", "simulate", "studies"):
        return importlib.import_module(f"rmab_farm.{name}")
    if name == "Autoscaler":
        return importlib.import_module("rmab_farm.operations.autoscaler").Autoscaler
    raise AttributeError(f"module 'rmab_farm' has no attribute {name!r}")
