from rmab_farm.simulate.results import LABELS
from rmab_farm.simulate.results import report as simulate

__all__ = ["LABELS", "simulate"]
