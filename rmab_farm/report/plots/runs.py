"""Simulated figures: policies side by side, and a replay over time."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rmab_farm.errors import one_of
from rmab_farm.report.plots import style
from rmab_farm.report.plots.lettering import labels
from rmab_farm.report.plots.style import BLUE, GREY
from rmab_farm.simulate import Replay
from rmab_farm.simulate.estimates import PERCENTILES, RATIOS
from rmab_farm.studies import Comparison

TITLES = {
    "efficiency": "efficiency (jobs per unit energy)",
    "throughput": "throughput (jobs per unit time)",
    "power": "power",
    "blocking": "share of jobs blocked",
    "response_time": "mean response time",
    "arrivals": "arrivals per unit time",
    **{name: f"response time, {rank:g}th percentile" for name, rank in PERCENTILES.items()},
}


def comparison(result: Comparison, figure: str = "efficiency", *, ax: Axes | None = None) -> Axes:
    """One figure of each policy with its interval, and its paired difference from the first.

    Two policies can differ for certain although their own intervals overlap.
    """
    chosen = pl.col("figure") == one_of("figure", figure, [*RATIOS, *PERCENTILES])
    own, paired = result.figures.filter(chosen), result.differences.filter(chosen)
    ax = style.axes(ax, height=style.height_for(2 * len(own)))
    rows, texts = np.arange(len(own)), labels(own["policy"].to_list())
    mean, low, high = own.select("mean", "low", "high").to_numpy().T
    ax.axvline(mean[0], color=GREY, linewidth=0.8, linestyle="--")
    ax.errorbar(mean, rows, xerr=np.abs([mean - low, high - mean]), fmt="o", color=BLUE, capsize=4)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_ylabel("policy" + style.name_rows(ax, ax.yaxis, rows, texts))
    interval = "one run, no interval" if np.isnan(low).all() else "with 95% interval"
    ax.set_xlabel(f"{TITLES[figure]}\n{interval}")
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.ticklabel_format(axis="x", useOffset=False)
    if figure == "blocking":
        most = np.fmax(mean, high).max() or 0.01
        ax.set_xlim(-0.05 * most, 1.05 * most)
        style.in_percent(ax.xaxis)
    ax.grid(alpha=0.3)
    if len(paired):
        # Blocking is often zero, so its differences are not taken as shares of the baseline's.
        unit = 1.0 if figure == "blocking" else mean[0]
        changes = [_change(row["mean"], row["high"], unit) for row in paired.to_dicts()]
        right = ax.secondary_yaxis("right")
        right.spines["right"].set_visible(False)
        style.name_rows(ax, right.yaxis, rows, ["baseline", *changes])
        points = ", in points" if figure == "blocking" else ""
        right.set_ylabel(f"paired difference{points}")
    return ax


def replay(result: Replay, figure: str = "efficiency", *, ax: Axes | None = None) -> Axes:
    """One figure in each window, and over the whole replay. A single replay has no interval.

    `figure` may also be "arrivals". They are drawn as a rate, since the last window may be short.
    """
    one_of("figure", figure, [*RATIOS, "arrivals"])
    ax = style.axes(ax, 8.0, 3.5)
    windows = result.windows
    edges = np.append(windows["start"], windows["end"][-1])
    if figure == "arrivals":
        values = windows[figure].to_numpy() / np.diff(edges)
        whole = result.arrivals / result.duration
    else:
        values, whole = windows[figure].to_numpy(), getattr(result, figure).mean
    # Both ends of each window, so that one between two empty windows still shows.
    (line,) = ax.plot(np.repeat(edges, 2)[1:-1], np.repeat(values, 2), color=BLUE, linewidth=1.2)
    level = ax.axhline(whole, color=GREY, linewidth=1, linestyle="--")
    overall = style.percent(whole) if figure == "blocking" else style.number(whole)
    (policy,) = labels([result.policy])
    entries = [(line, "in each window" if figure == "arrivals" else f"{policy}, in each window")]
    if not np.isnan(whole):
        entries.append((level, f"whole replay: {overall}"))
    style.legend(ax, entries, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    ax.set(xlabel="replay time since the first arrival", xlim=(edges[0], edges[-1]))
    ax.set_ylabel(TITLES[figure].replace(" (", "\n("))
    most = np.nanmax(values, initial=0) or (0.01 if figure == "blocking" else 1)
    ax.set_ylim(-0.03 * most, 1.05 * most)
    if figure == "blocking":
        style.in_percent(ax.yaxis)
    ax.grid(alpha=0.3)
    return ax


def _change(mean: float | None, high: float | None, unit: float) -> str:
    if mean is None or not unit > 0:
        return "unknown"
    if mean == 0 and not high:
        return "none seen"
    text = "+" * (mean > 0) + style.percent(mean / unit)
    return text if high is None else f"{text} ± {style.percent((high - mean) / unit, 2)}"
