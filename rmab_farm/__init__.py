"""Energy-efficient job assignment in server farms."""

from rmab_farm.errors import (
    FarmError,
    FarmWarning,
    InputError,
    LimitError,
    MissingExtraError,
    SolverError,
)
from rmab_farm.farm import Farm, JobType, ServerGroup
from rmab_farm.files.farms import example, load
from rmab_farm.policy import Hold, Policy
