"""Recorded arrivals, from logs and tables."""

from rmab_farm.demand.trace import JobLabels, Trace
from rmab_farm.files.traces.trace_reader import read_trace

_Jobs = JobLabels  # its name in the traces that 0.1.0 pickled

__all__ = ["Trace", "read_trace"]
