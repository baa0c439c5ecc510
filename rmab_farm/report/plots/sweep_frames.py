"""The frame of a sweep: one metric against a parameter, or its distribution over farms."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from rmab_farm.errors import InputError, check_type, one_of
from rmab_farm.report.plots import style
from rmab_farm.report.plots.deviations import DEVIATION
from rmab_farm.report.plots.lettering import labels, literal
from rmab_farm.report.plots.runs import TITLES
from rmab_farm.report.plots.style import COLOURS, GREY, MARKERS

SETTINGS = ("scale", "policy", "discipline", "sizes")
DASHES = ("-", "--", ":", "-.")
SHARES = ("deviation", "blocking")


def sweep(
    frame: pl.DataFrame, parameter: str, value: str = "efficiency", *, ax: Axes | None = None
) -> Axes:
    """One metric of a sweep against its parameter, with a line for each policy or other setting.

    Parameters
    ----------
    frame : polars.DataFrame
        From `studies.sweep`.
    parameter : str
        The numeric column to run along, such as the sweep's `parameter`, or "scale".
    value : str
        The metric. The efficiency is drawn beside the best of a very large farm.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import rmab_farm as rf
    >>> from rmab_farm.report import plots
    >>> farms = {load: rf.example("trap").with_rates(load) for load in (0.5, 1)}
    >>> frame = rf.studies.sweep(farms, parameter="load", arrivals=1000, workers=1)
    >>> ax = plots.sweep(frame, "load")
    """
    _check_numbers(frame, parameter)
    several = "farm" in frame and frame.n_unique([parameter, "farm"]) > frame[parameter].n_unique()
    parts = _parts(frame, value, ["policy", "farm"] if several else ["policy"], along=parameter)
    ax = style.axes(ax)
    entries: list[style.Entry] = []
    for i, (text, part) in enumerate(parts):
        part = part.sort(parameter)
        colour = COLOURS[i % len(COLOURS)]
        look = {"marker": MARKERS[i % len(MARKERS)], "ls": DASHES[i // len(COLOURS)], "ms": 4}
        (line,) = ax.plot(part[parameter], part[value].to_numpy(), color=colour, **look)  # type: ignore[arg-type]
        if f"{value}_low" in part:
            low, high = part.select(f"{value}_low", f"{value}_high").to_numpy().T
            ax.fill_between(part[parameter], low, high, color=colour, alpha=0.2, linewidth=0)
        failed = part[value].null_count()
        entries.append((line, f"{text} ({failed:,} failed)" if failed else text))
    if value == "efficiency" and "opt" in frame and not several:
        best = frame.drop_nulls("opt").unique(parameter).sort(parameter)
        limits = {"opt": "OPT", "opt_max_throughput": "OPT, dropping no job that fits"}
        for (name, text), dashes in zip(limits.items(), (":", "--"), strict=True):
            (line,) = ax.plot(best[parameter], best[name], dashes, color=GREY, lw=1)
            entries.append((line, text))
    style.legend(ax, entries, loc="best")
    (across,) = labels([parameter])
    up = _title(value)
    ax.set_xlabel(across, **literal([across]))
    ax.set_ylabel(up, **literal([up]))
    if value in SHARES:
        style.in_percent(ax.yaxis)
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

    Parameters
    ----------
    frame : polars.DataFrame
        From `studies.sweep`.
    value : str
    by : str or list of str
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    parts = _parts(frame, value, [by] if isinstance(by, str) else list(by))
    ax = style.axes(ax, 7.0 if len(parts) <= 4 else 9.0)
    entries: list[style.Entry] = []
    for i, (text, part) in enumerate(parts):
        column = part[value].cast(pl.Float64)
        values = column.filter(column.is_finite()).sort().to_numpy()
        count = len(values)
        failed = len(column) - count
        x = np.append(values[:1], values)
        share = np.arange(len(x)) / max(count, 1)
        margin = math.sqrt(math.log(2 / 0.05) / (2 * max(count, 1)))
        low, high = np.clip([share - margin, share + margin], 0, 1)
        colour = COLOURS[i % len(COLOURS)]
        ax.fill_between(x, low, high, step="post", color=colour, alpha=0.15, linewidth=0)
        (line,) = ax.step(x, share, where="post", color=colour, linestyle=DASHES[i % len(DASHES)])
        counted = f"n = {count:,}, {failed:,} failed" if failed else f"n = {count:,}"
        entries.append((line, f"{text} ({counted})"))
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    style.legend(ax, entries, **({"loc": "lower right"} if len(parts) <= 4 else beside))
    title = _title(value)
    ax.set_xlabel(title, **literal([title]))
    ax.set(ylabel="share of farms at or below, with 95% band", ylim=(0, 1.02))
    style.in_percent(ax.yaxis)
    if value in SHARES:
        style.in_percent(ax.xaxis)
    ax.grid(alpha=0.3)
    return ax


def _title(value: str) -> str:
    return (TITLES | {"deviation": DEVIATION}).get(value) or labels([value])[0]


def _check_numbers(frame: pl.DataFrame, name: str) -> None:
    check_type("`frame`", frame, pl.DataFrame, "studies.sweep")
    if frame[one_of("column", name, frame.columns)].null_count() == len(frame):
        raise InputError(f"column {name!r} holds no value, so there is nothing to plot")
    if not frame[name].dtype.is_numeric():
        raise InputError(f"column {name!r} does not hold numbers; choose another")


def _parts(
    frame: pl.DataFrame, value: str, by: list[str], along: str | None = None
) -> list[tuple[str, pl.DataFrame]]:
    """The label and the rows of each curve."""
    _check_numbers(frame, value)
    for name in by:
        one_of("column", name, frame.columns)
    varied = [name for name in SETTINGS if name in frame.columns and frame[name].n_unique() > 1]
    keys = [name for name in dict.fromkeys([*by, *varied]) if name != along]
    if not keys:
        return [("all", frame)]
    # Colours and dashes cycle together, so each pair of them comes once in this many curves.
    most = len(COLOURS) * len(DASHES)
    count = frame.n_unique(keys)
    if count > most:
        raise InputError(
            f"{count:,} curves, one for each {' and '.join(keys)}, are more than the {most} "
            "that can be told apart; filter the frame first"
        )
    parts = frame.sort(keys).partition_by(keys, as_dict=True)
    texts = [", ".join(map(_setting, keys, key)) for key in parts]
    return list(zip(labels(texts, 60), parts.values(), strict=True))


def _setting(name: str, value: object) -> str:
    if isinstance(value, str):
        return value
    shown = f"{value:.10g}" if isinstance(value, float) else value
    return f"{'h' if name == 'scale' else name} = {shown}"
