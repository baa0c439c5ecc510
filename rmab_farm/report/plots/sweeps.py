"""Deviation from OPT against scale, and distributions over a sweep."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from rmab_farm.errors import InputError, one_of
from rmab_farm.report.plots import style
from rmab_farm.report.plots.lettering import labels, literal
from rmab_farm.report.plots.style import BLUE, COLOURS, GREEN, GREY, RED

if TYPE_CHECKING:
    from rmab_farm.studies import Scaling

DEVIATION = "deviation from OPT"
LAWS = {"exponential": "exponential decay", "power": "power law", "plateau": "plateau"}
SETTINGS = ("scale", "policy", "discipline", "sizes")
DASHES = ("-", "--", ":", "-.")


def scaling(result: Scaling, *, ax: Axes | None = None) -> Axes:
    """The measured deviations, the law that fits them, the target and the scale that meets it.

    The vertical axis is logarithmic, unless an interval reaches zero or the points are level.
    """
    ax = style.axes(ax)
    columns = ("scale", "deviation", "deviation_low", "deviation_high")
    scale, mean, low, high = result.scales.select(columns).to_numpy().astype(float).T
    errors = np.abs([mean - low, high - mean])
    points = ax.errorbar(scale, mean, errors, fmt="o", color=BLUE, capsize=3, markersize=5)
    entries: list[style.Entry] = [(points, "simulated, with 95% interval")]
    smallest = result.smallest_scale
    if result.law is None:
        entries.append((ax.plot([], [], " ")[0], "the data do not single out a law"))
    else:
        grid = np.geomspace(scale.min(), max(scale.max(), smallest or 0), 200)
        (fit,) = ax.plot(grid, result.predict(grid), color=RED, zorder=1)
        entries.append((fit, f"fit: {LAWS[result.law]}"))
    if result.target is not None:
        line = ax.axhline(result.target, color=GREY, linewidth=1, linestyle="--")
        entries.append((line, f"target: {style.percent(result.target)}"))
    if smallest is not None:
        line = ax.axvline(smallest, color=GREEN, linewidth=1.2, linestyle=":")
        entries.append((line, f"smallest scale that meets it: {smallest:,.10g}"))

    ax.set(xscale="log", xlabel="scale h", ylabel=DEVIATION)
    if np.fmin(mean, low).min() > 0 and mean.max() > 3 * mean.min():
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
    style.legend(ax, entries, loc="best")
    ax.grid(alpha=0.3)
    return ax


def distribution(
    frame: pl.DataFrame,
    *,
    value: str = "deviation",
    by: str | Sequence[str] = "scale",
    ax: Axes | None = None,
) -> Axes:
    """The empirical distribution of a sweep's column, with a curve for each value of `by`.

    Rows that differ in scale, policy, discipline or sizes are never pooled. Each band holds the
    whole true distribution with 95% confidence (Dvoretzky, Kiefer and Wolfowitz), if the farms
    were drawn independently. The legend counts the failed cells, which are left out.
    """
    parts = _parts(frame, value, [by] if isinstance(by, str) else list(by))
    ax = style.axes(ax, 7.0 if len(parts) <= 4 else 9.0)
    entries: list[style.Entry] = []
    for i, (text, column) in enumerate(parts):
        values = column.filter(column.is_finite()).sort().to_numpy()
        count, failed = len(values), len(column) - len(values)
        x = np.append(values[:1], values)
        share = np.arange(len(x)) / max(count, 1)
        margin = math.sqrt(math.log(2 / 0.05) / (2 * max(count, 1)))
        low, high = np.clip([share - margin, share + margin], 0, 1)
        colour = COLOURS[i % len(COLOURS)]
        ax.fill_between(x, low, high, step="post", color=colour, alpha=0.15, linewidth=0)
        (line,) = ax.step(x, share, where="post", color=colour, linestyle=DASHES[i % len(DASHES)])
        entries.append((line, f"{text} (n = {count:,}{f', {failed:,} failed' if failed else ''})"))
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    style.legend(ax, entries, **({"loc": "lower right"} if len(parts) <= 4 else beside))
    title = DEVIATION if value == "deviation" else labels([value])[0]
    ax.set_xlabel(title, **literal([title]))
    ax.set(ylabel="share of farms at or below, with 95% band", ylim=(0, 1.02))
    style.in_percent(ax.yaxis)
    if value in ("deviation", "blocking"):
        style.in_percent(ax.xaxis)
    ax.grid(alpha=0.3)
    return ax


def _parts(frame: pl.DataFrame, value: str, by: list[str]) -> list[tuple[str, pl.Series]]:
    """The label and the values of each curve."""
    for name in (value, *by):
        one_of("column", name, frame.columns)
    if frame[value].null_count() == len(frame):
        raise InputError(f"column {value!r} holds no value, so there is nothing to plot")
    if not frame[value].dtype.is_numeric():
        raise InputError(f"column {value!r} does not hold numbers; choose another as value")
    varied = [name for name in SETTINGS if name in frame.columns and frame[name].n_unique() > 1]
    if not (keys := list(dict.fromkeys([*by, *varied]))):
        return [("all", frame[value].cast(pl.Float64))]
    # Colours and dashes cycle together, so each pair of them comes once in this many curves.
    if (count := frame.n_unique(keys)) > (most := len(COLOURS) * len(DASHES)):
        raise InputError(
            f"{count:,} curves, one for each {' and '.join(keys)}, are more than the {most} "
            "that can be told apart; filter the frame first"
        )
    parts = frame.sort(keys).partition_by(keys, as_dict=True)
    texts = [", ".join(map(_setting, keys, key)) for key in parts]
    columns = [part[value].cast(pl.Float64) for part in parts.values()]
    return list(zip(labels(texts, 60), columns, strict=True))


def _setting(name: str, value: object) -> str:
    if isinstance(value, str):
        return value
    shown = f"{value:.10g}" if isinstance(value, float) else value
    return f"{'h' if name == 'scale' else name} = {shown}"
