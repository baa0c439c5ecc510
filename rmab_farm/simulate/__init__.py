"""Simulation under Poisson arrivals or a trace. docs/simulation.md has the method."""

from rmab_farm.simulate.entry import replay, run
from rmab_farm.simulate.estimates import Estimate
from rmab_farm.simulate.results import Replay, Run
from rmab_farm.simulate.trajectory import sample_path

__all__ = ["Estimate", "Replay", "Run", "replay", "run", "sample_path"]
