"""Questions that take both the relaxation and the simulator."""

from rmab_farm.studies.comparison import Comparison, compare
from rmab_farm.studies.planning import Plan, plan

__all__ = ["Comparison", "Plan", "compare", "plan"]
