"""Recorded arrivals, from logs and tables."""

from rmab_farm.demand.trace import Trace
from rmab_farm.files.traces.trace_reader import read_trace

__all__ = ["Trace", "read_trace"]
