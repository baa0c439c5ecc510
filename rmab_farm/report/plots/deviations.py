"""The deviation from OPT against scale."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from numpy.typing import NDArray

from rmab_farm.errors import check_type
from rmab_farm.report.plots import style
from rmab_farm.report.plots.style import BLUE, GREEN, GREY, RED
from rmab_farm.studies.scaling_laws.study import Scaling

DEVIATION = "deviation from OPT"
LAWS = {"exponential": "exponential decay", "power": "power law", "plateau": "plateau"}


def scaling(result: Scaling, *, ax: Axes | None = None) -> Axes:
    """The measured deviations, the law that fits them, the target and the scale that meets it.

    The probes are drawn too, since the fit rests on them, and the fit only from its first scale.
    The vertical axis is logarithmic, unless a deviation is clearly negative or all are level. On
    it, an interval that reaches zero is drawn as its upper end.

    Parameters
    ----------
    result : Scaling
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    check_type("`result`", result, Scaling, "studies.scaling")
    ax = style.axes(ax)
    points = pl.concat(
        [result.scales.with_columns(probe=False), result.probes.with_columns(probe=True)],
        how="vertical_relaxed",
    )
    columns = ("scale", "deviation", "deviation_low", "deviation_high")
    scale, mean, low, high = (points[name].cast(pl.Float64).to_numpy() for name in columns)
    probe = points["probe"].to_numpy()
    settled = points["converged"].to_numpy()
    heights = np.where(low > 0, mean, high)
    log = heights.min() > 0 and (low > 0).any() and mean.max() > 3 * heights.min()
    capped = log & (low <= 0)

    # The measured points.
    entries: list[style.Entry] = []
    kinds: list[tuple[NDArray[np.bool_], str, dict[str, Any]]] = [
        (settled & ~probe, "simulated, with 95% interval", {"fmt": "o", "color": BLUE}),
        (settled & probe, "added scales", {"fmt": "o", "color": BLUE, "mfc": "white"}),
        (~settled, "not settled, and not fitted", {"fmt": "x", "color": GREY}),
    ]
    for kind, text, look in kinds:
        which = kind & ~capped
        if which.any():
            errors = np.abs([mean - low, high - mean])[:, which]
            drawn = ax.errorbar(scale[which], mean[which], errors, capsize=3, ms=5, **look)
            entries.append((drawn, text))
    if capped.any():
        (marks,) = ax.plot(scale[capped], high[capped], "v", color=BLUE, markersize=6)
        entries.append((marks, "at most this, and may be zero"))

    # The fit, the target, and the scale that meets it.
    smallest = result.smallest_scale
    floor = min(heights.min(), result.target) / 2 if log else -np.inf
    entries += _law(ax, result, max(scale.max(), smallest or 0), floor)
    line = ax.axhline(result.target, color=GREY, linewidth=1, linestyle="--")
    entries.append((line, f"target: {style.percent(result.target)}"))
    if smallest is not None:
        line = ax.axvline(smallest, color=GREEN, linewidth=1.2, linestyle=":")
        entries.append((line, f"smallest scale that meets it: {smallest:,.10g}"))

    _set_axes(ax, bool(log))
    style.legend(ax, entries, loc="best")
    ax.grid(alpha=0.3)
    return ax


def _set_axes(ax: Axes, log: bool) -> None:
    ax.set(xscale="log", xlabel="scale h", ylabel=DEVIATION)
    if log:
        ax.set_yscale("log")
    else:
        ax.axhline(0, color="black", linewidth=0.6)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "log":
            start, end = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if end < 2000 * start else (1,)))
            axis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    style.in_percent(ax.yaxis)


def _law(ax: Axes, result: Scaling, end: float, floor: float) -> list[style.Entry]:
    """Draw the fit up to the scale `end` and down to `floor`, and return its legend entries."""
    if result.law is None:
        return [(ax.plot([], [], " ")[0], "the data do not single out a law")]
    fit = result.fits.row(by_predicate=pl.col("law") == result.law, named=True)
    entries: list[style.Entry] = []
    if fit["start"] is not None:
        grid = np.geomspace(fit["start"], end, 200)
        values = result.predict(grid)
        (line,) = ax.plot(grid[values > floor], values[values > floor], color=RED, zorder=1)
        entries.append((line, f"fit: {LAWS[result.law]}"))
    if result.law == "plateau":
        line = ax.axhline(fit["limit"], color=RED, linewidth=0.8, linestyle="-.")
        entries.append((line, f"limit: {style.percent(fit['limit'])}"))
    return entries
