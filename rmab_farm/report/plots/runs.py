"""Simulated metrics: policies side by side, and a replay over time."""

from itertools import cycle

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from rmab_farm._base.layout import rounded
from rmab_farm.errors import InputError, check_type, one_of
from rmab_farm.report.plots import style
from rmab_farm.report.plots.lettering import labels
from rmab_farm.report.plots.style import BLUE, COLOURS, GREY
from rmab_farm.simulate.estimates import PERCENTILES, RATIOS
from rmab_farm.simulate.results import Replay
from rmab_farm.studies.comparison import Comparison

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
    """One metric of each policy with its interval, and its paired difference from the first.

    Two policies can differ for certain although their own intervals overlap.

    Parameters
    ----------
    result : Comparison
    figure : str
        The metric: efficiency, throughput, power, blocking, response_time, or a percentile such
        as response_p99.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from rmab_farm import studies
    >>> from rmab_farm.report import plots
    >>> ax = plots.comparison(studies.compare("trap", arrivals=1000), "power")
    """
    check_type("`result`", result, Comparison, "studies.compare")
    chosen = pl.col("figure") == one_of("figure", figure, [*RATIOS, *PERCENTILES])
    own = result.figures.filter(chosen)
    paired = result.differences.filter(chosen)
    ax = style.axes(ax, height=style.height_for(2 * len(own)))
    rows = np.arange(len(own))
    texts = labels(own["policy"].to_list())
    mean, low, high = own.select("mean", "low", "high").to_numpy().T
    unbounded = np.isposinf(high)  # a percentile of too few jobs
    high = np.where(unbounded, mean, high)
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
    elif np.ptp(ax.get_xlim()) < 1e-6 * mean[0]:  # they differ by rounding alone
        ax.set_xlim(0.99 * mean[0], 1.01 * mean[0])
    if unbounded.any():
        _, edge = ax.get_xlim()
        ax.hlines(rows[unbounded], mean[unbounded], 1.2 * edge, color=BLUE, linestyle=":")
        ax.plot(np.full(unbounded.sum(), 1.2 * edge), rows[unbounded], ">", color=BLUE)
    ax.grid(alpha=0.3)

    # The differences, as text on the right.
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


def replay(
    result: Replay | Comparison, figure: str = "efficiency", *, ax: Axes | None = None
) -> Axes:
    """One metric in each window of a trace or a profile.

    Parameters
    ----------
    result : Replay, or a Comparison of replays
        A comparison has a line for each policy.
    figure : str
        The metric: efficiency, throughput, power, blocking, response_time, response_p99, or
        arrivals, which are drawn as a rate.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    one_of("figure", figure, [*RATIOS, "response_p99", "arrivals"])
    runs = result.runs if isinstance(result, Comparison) else [result]
    replays = [run for run in runs if isinstance(run, Replay)]
    if not replays:
        raise InputError("`result` has no windows; it must come from a trace or a profile")
    ax = style.axes(ax, 8.0, 3.5)
    first = replays[0]
    edges = np.append(first.windows["start"], first.duration)

    # The values by window, and that of the whole replay if there is only one line.
    if figure == "arrivals":
        series = {"in each window": first.windows[figure].to_numpy() / np.diff(edges)}
        whole = first.arrivals / first.duration
    elif len(replays) == 1:
        (name,) = labels([first.policy])
        series = {f"{name}, in each window": first.windows[figure].to_numpy()}
        whole = getattr(first, figure).mean
    else:
        names = labels([each.policy for each in replays])
        columns = [each.windows[figure].to_numpy() for each in replays]
        series = dict(zip(names, columns, strict=True))
        whole = np.nan

    unit, unit_name = _time_unit(first)
    entries: list[style.Entry] = []
    for (text, values), colour in zip(series.items(), cycle(COLOURS)):
        # Both ends of each window, so that one between two empty windows still shows.
        x = np.repeat(edges / unit, 2)[1:-1]
        y = np.repeat(values, 2)
        (line,) = ax.plot(x, y, color=GREY if figure == "arrivals" else colour, lw=1.2)
        entries.append((line, text))
    if not np.isnan(whole):
        overall = style.percent(whole) if figure == "blocking" else rounded(whole, 4)
        level = ax.axhline(whole, color=GREY, linewidth=1, linestyle="--")
        entries.append((level, f"whole replay: {overall}"))
    style.legend(ax, entries, loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0)
    ax.set(xlabel=unit_name, xlim=(0, edges[-1] / unit))
    ax.set_ylabel(TITLES[figure].replace(" (", "\n(").replace(", ", ",\n"))
    most = np.nanmax(list(series.values()), initial=0) or (0.01 if figure == "blocking" else 1)
    ax.set_ylim(-0.03 * most, 1.05 * most)
    if figure == "blocking":
        style.in_percent(ax.yaxis)
    ax.grid(alpha=0.3)
    return ax


def _time_unit(result: Replay) -> tuple[float, str]:
    """The longest unit of which the replay lasts a few, and the label of an axis in it."""
    is_trace = result.method == "trace"
    start = "the first arrival" if is_trace else result.windows[0, "time"]
    for name, seconds in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if result.duration >= 4 * seconds:
            # A trace of bare numbers is in the farm's unit, which need not be the second.
            remark = " (the farm's time in seconds)" if is_trace else ""
            return seconds, f"{name} since {start}{remark}"
    return 1, f"{'time' if is_trace else 'seconds'} since {start}"


def _change(mean: float | None, high: float | None, unit: float) -> str:
    if mean is None or high == np.inf or not unit > 0:
        return "unknown"
    if mean == 0 and not high:
        return "none seen"
    sign = "+" if mean > 0 else ""
    text = sign + style.percent(mean / unit)
    return text if high is None else f"{text} ± {style.percent((high - mean) / unit, 2)}"
