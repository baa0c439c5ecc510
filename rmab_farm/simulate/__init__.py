"""Simulation under Poisson arrivals or a trace. docs/simulation.md has the method."""

from rmab_farm.simulate.estimates import Estimate
from rmab_farm.simulate.path import sample_path
from rmab_farm.simulate.playback import replay
from rmab_farm.simulate.results import Replay, Run
from rmab_farm.simulate.steady import run

__all__ = ["Estimate", "Replay", "Run", "replay", "run", "sample_path"]
