"""Each group's indices and power curve."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from rmab_farm.errors import InputError
from rmab_farm.farm import Farm, Floats
from rmab_farm.relaxation import whittle_indices
from rmab_farm.report.plots import style
from rmab_farm.report.plots.lettering import labels
from rmab_farm.report.plots.style import BLUE, COLOURS, GREY, MARKERS, PALE, RED

INDEX = "Whittle index (higher goes first)"
NO_GAIN = "−∞: adds power only"
EDGE = 0.015  # where −∞ is marked, as a share of the axis
EXTREMES = 3  # of many power curves, this many at each end of PAS's order are named
WIDE = 100  # past this ratio of peak powers, the lower curves would lie flat on a linear axis


def indices(farm: Farm, table: pl.DataFrame | None = None, *, ax: Axes | None = None) -> Axes:
    """The `table` of `relaxation.whittle_indices`, by default that of the limit.

    A few groups with load curves get a line each, against the jobs held. Otherwise each group
    gets a row, from the index of an empty server to that of its last slot.
    """
    table = whittle_indices(farm) if table is None else table
    names = [group.name for group in farm.groups]
    if table["group"].to_list() != np.repeat(np.array(names, object), farm.buffers).tolist():
        raise InputError(f"the table is not the indices of farm {farm.name!r}; leave it out")
    steps = np.split(table["index"].to_numpy(), np.cumsum(farm.buffers)[:-1])
    texts = labels(names)
    if len(names) <= len(COLOURS) and any(each[0] != each[-1] for each in steps):
        # In the order of `power_curves`, so that a group has the same colour in both.
        return _index_lines(style.axes(ax), {texts[k]: steps[k] for k in style.pas_order(farm)})
    ranked = dict(sorted(zip(texts, steps, strict=True), key=lambda row: -row[1][0]))
    return _index_rows(style.axes(ax, height=style.height_for(len(names))), ranked)


def power_curves(farm: Farm, *, ax: Axes | None = None) -> Axes:
    """One server's power against its rate, from empty to full, with the groups in PAS's order.

    Of many groups, only the first and last few in that order are coloured and named.
    """
    ax = style.axes(ax)
    order = style.pas_order(farm)
    texts = labels([group.name for group in farm.groups])
    others = order[EXTREMES:-EXTREMES] if len(order) > len(COLOURS) else order[:0]
    entries: list[style.Entry] = []
    for k, colour, marker in zip(order[~np.isin(order, others)], COLOURS, MARKERS, strict=False):
        group = farm.groups[k]
        (line,) = ax.plot(group.rates, group.powers, color=colour, marker=marker, markersize=4)
        entries.append((line, texts[k]))
    if len(others):
        points = [np.column_stack([farm.groups[k].rates, farm.groups[k].powers]) for k in others]
        rest = LineCollection(points, colors=PALE, linewidths=0.8, zorder=1)
        ax.add_collection(rest)
        ax.autoscale_view()
        entries.insert(EXTREMES, (rest, f"{len(others):,} groups in between"))
    style.legend(ax, entries, title="in PAS's order", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel="service rate of one server (jobs per unit time)", ylabel="power of one server")
    peaks = [np.max(group.powers) for group in farm.groups]
    if max(peaks) > WIDE * min(peaks):
        # An idle power of zero runs off the bottom.
        ax.set(yscale="log", ylabel="power of one server (log scale)")
    else:
        ax.set_ylim(bottom=0)
    ax.grid(alpha=0.3)
    return ax


def _index_lines(ax: Axes, ranked: dict[str, Floats]) -> Axes:
    entries: list[style.Entry] = []
    for (text, steps), colour, marker in zip(ranked.items(), COLOURS, MARKERS, strict=False):
        every = max(1, len(steps) // 20)
        (line,) = ax.plot(
            steps, drawstyle="steps-mid", color=colour, marker=marker, ms=4, markevery=every
        )
        entries.append((line, text))
        if len(endless := np.flatnonzero(np.isneginf(steps))):
            edge = np.full(len(endless), EDGE)
            ax.plot(endless, edge, "x", color=colour, transform=ax.get_xaxis_transform())
    if any(np.isneginf(steps[-1]) for steps in ranked.values()):
        entries.append((ax.plot([], [], "x", color=GREY)[0], NO_GAIN))
    style.legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel="jobs that the server already holds", ylabel=INDEX)
    ax.set_xlim(-0.5, max(map(len, ranked.values())) - 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    return ax


def _index_rows(ax: Axes, ranked: dict[str, Floats]) -> Axes:
    rows = np.arange(len(ranked))
    first = np.array([steps[0] for steps in ranked.values()])
    last = np.array([steps[np.isfinite(steps)].min(initial=steps[0]) for steps in ranked.values()])
    endless = rows[[bool(np.isneginf(steps[-1])) for steps in ranked.values()]]
    size = float(np.clip(0.6 * style.points_high(ax) / len(rows), 1.5, 7))
    ax.axvline(0, color=GREY, linewidth=0.8)
    (dots,) = ax.plot(first, rows, "o", color=BLUE, markersize=size, zorder=3)
    entries: list[style.Entry] = [(dots, "empty server")]
    if (falls := last < first).any():
        ax.hlines(rows[falls], last[falls], first[falls], color=PALE, linewidth=size / 3)
        (ends,) = ax.plot(last[falls], rows[falls], "s", color=RED, markersize=0.8 * size)
        entries.append((ends, "last slot that adds rate"))
    if len(endless):
        edge, frame = np.full(len(endless), EDGE), ax.get_yaxis_transform()
        (marks,) = ax.plot(edge, endless, "x", color=RED, markersize=size, transform=frame)
        entries.append((marks, NO_GAIN))
    if len(entries) > 1:
        style.legend(
            ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, markerscale=6 / size
        )
    ax.set(xlabel=INDEX, ylabel="group" + style.name_rows(ax, ax.yaxis, rows, list(ranked)))
    margin = max(0.5, len(rows) / 100)
    ax.set_ylim(len(rows) - 1 + margin, -margin)
    ax.grid(alpha=0.3)
    return ax
