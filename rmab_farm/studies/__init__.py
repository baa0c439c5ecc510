"""Questions that take both the relaxation and the simulator."""

from rmab_farm.operations.capacity.savings_report import Savings
from rmab_farm.operations.capacity.savings_study import savings
from rmab_farm.operations.capacity.scenarios import Scenario
from rmab_farm.operations.planning.plan import Plan
from rmab_farm.operations.planning.planner import plan
from rmab_farm.studies.analysis import analyze
from rmab_farm.studies.analysis_report import Analysis
from rmab_farm.studies.comparison import Comparison, compare
from rmab_farm.studies.random_farms import random_farm
from rmab_farm.studies.scaling_laws.study import Scaling, scaling
from rmab_farm.studies.sweeps.executors import cluster
from rmab_farm.studies.sweeps.run import read_sweep, sweep

__all__ = [
    "Analysis",
    "Comparison",
    "Plan",
    "Savings",
    "Scaling",
    "Scenario",
    "analyze",
    "cluster",
    "compare",
    "plan",
    "random_farm",
    "read_sweep",
    "savings",
    "scaling",
    "sweep",
]
