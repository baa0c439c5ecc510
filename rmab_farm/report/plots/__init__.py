"""Plots of farms and results. They need the `plot` extra.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes. Intervals and bands
are at 95%. None changes matplotlib's settings. Names are drawn as plain text, and long ones are
shortened. Where rows outnumber the names that fit, the axis says how many are named.
"""

from rmab_farm.errors import import_extra

import_extra("matplotlib", "plot")

from rmab_farm.report.plots.deviations import scaling  # noqa: E402
from rmab_farm.report.plots.flow_graph import flows  # noqa: E402
from rmab_farm.report.plots.runs import comparison, replay  # noqa: E402
from rmab_farm.report.plots.servers import indices, power_curves  # noqa: E402
from rmab_farm.report.plots.sweep_frames import distribution, sweep  # noqa: E402

__all__ = [
    "comparison",
    "distribution",
    "flows",
    "indices",
    "power_curves",
    "replay",
    "scaling",
    "sweep",
]
