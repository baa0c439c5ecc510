"""What can be said of a farm without simulating it. docs/model.md has the mathematics."""

from rmab_farm.relaxation.dinkelbach import LimitSolution, solve_limit
from rmab_farm.relaxation.fluid import FluidPoint, pas_fluid
from rmab_farm.relaxation.indices import operating_levels, whittle_indices
from rmab_farm.relaxation.load_check import (
    HeavyTraffic,
    heavy_traffic,
    heavy_traffic_by_window,
)
from rmab_farm.relaxation.solution import Solution, solve

__all__ = [
    "FluidPoint",
    "HeavyTraffic",
    "LimitSolution",
    "Solution",
    "heavy_traffic",
    "heavy_traffic_by_window",
    "operating_levels",
    "pas_fluid",
    "solve",
    "solve_limit",
    "whittle_indices",
]
