"""Each group's indices and power curve."""

from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from rmab_farm.errors import InputError
from rmab_farm.farm.model import Floats
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.relaxation.indices import whittle_indices
from rmab_farm.report.plots import style
from rmab_farm.report.plots.lettering import labels
from rmab_farm.report.plots.style import COLOURS, DULL, GREY, MARKERS, PALE

INDEX = "Whittle index (higher goes first)"
NO_GAIN = "−∞: adds power only"
EDGE = 0.015  # where −∞ is marked, as a share of the axis
WIDE = 100  # past this ratio of peak powers, the lower curves would lie flat on a linear axis


class _Row(NamedTuple):
    text: str
    steps: Floats
    colour: str


def indices(farm: FarmLike, table: pl.DataFrame | None = None, *, ax: Axes | None = None) -> Axes:
    """The Whittle index of each group, and of each job type on it where they differ.

    A few groups with load curves get a line each, against the jobs held. Otherwise each gets a
    row, from the index of an empty server to that of its last slot.

    Parameters
    ----------
    farm : Farm, graph, path or name of an example
    table : polars.DataFrame, optional
        From `relaxation.whittle_indices`; by default those of the limit.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    farm = resolve_farm(farm)
    table = whittle_indices(farm) if table is None else table
    names = np.array([group.name for group in farm.groups], dtype=object)
    owner = farm.edges.group if "job" in table else np.arange(len(names))
    if table["group"].to_list() != np.repeat(names[owner], farm.buffers[owner]).tolist():
        raise InputError(f"the table is not the indices of farm {farm.name!r}; leave it out")
    if "job" in table:
        names = np.array([f"{job.name} on {k}" for job in farm.jobs for k in job.groups or ()])
    steps = np.split(table["index"].to_numpy(), np.cumsum(farm.buffers[owner])[:-1])
    rows = map(_Row, labels(names.tolist()), steps, style.group_colours(farm)[owner])
    ranked = sorted(rows, key=lambda row: -row.steps[0])
    if "job" not in table and len(names) <= len(COLOURS) and any(s[0] != s[-1] for s in steps):
        return _index_lines(style.axes(ax), ranked)
    title = "job type on group" if "job" in table else "group"
    return _index_rows(style.axes(ax, height=style.height_for(len(names))), ranked, title)


def power_curves(farm: FarmLike, *, ax: Axes | None = None) -> Axes:
    """One server's power against its rate, from empty to full, with the groups in PAS's order.

    Of many groups, only the first and last few in that order are coloured and named.

    Parameters
    ----------
    farm : Farm, graph, path or name of an example
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes
    """
    farm = resolve_farm(farm)
    ax = style.axes(ax)
    order = style.pas_order(farm)
    colours = style.group_colours(farm)
    texts = labels([group.name for group in farm.groups])
    named = order[colours[order] != DULL]
    others = order[colours[order] == DULL]
    entries: list[style.Entry] = []
    for k, colour, marker in zip(named, colours[named], MARKERS, strict=False):
        group = farm.groups[k]
        (line,) = ax.plot(group.rates, group.powers, color=colour, marker=marker, markersize=4)
        entries.append((line, texts[k]))
    if len(others):
        points = [np.column_stack([farm.groups[k].rates, farm.groups[k].powers]) for k in others]
        rest = LineCollection(points, colors=DULL, linewidths=0.5, zorder=1)
        ax.add_collection(rest)
        ax.autoscale_view()
        entries.insert(style.EXTREMES, (rest, f"{len(others):,} groups in between"))
    style.legend(ax, entries, title="in PAS's order", loc="upper left", bbox_to_anchor=(1, 1))
    done = "jobs" if farm.unit_work else "work"
    ax.set(
        xlabel=f"service rate of one server ({done} per unit time)", ylabel="power of one server"
    )
    peaks = [np.max(group.powers) for group in farm.groups]
    if max(peaks) > WIDE * min(peaks):
        # An idle power of zero runs off the bottom.
        ax.set(yscale="log", ylabel="power of one server (log scale)")
    else:
        ax.set_ylim(bottom=0)
    ax.grid(alpha=0.3)
    return ax


def _index_lines(ax: Axes, ranked: list[_Row]) -> Axes:
    entries: list[style.Entry] = []
    for text, steps, colour in ranked:
        marker = MARKERS[COLOURS.index(colour)]
        every = max(1, len(steps) // 20)
        (line,) = ax.plot(
            steps, drawstyle="steps-mid", color=colour, marker=marker, ms=4, markevery=every
        )
        entries.append((line, text))
        infinite = np.flatnonzero(np.isneginf(steps))
        if len(infinite):
            edge = np.full(len(infinite), EDGE)
            ax.plot(infinite, edge, "x", color=colour, transform=ax.get_xaxis_transform())
    if any(np.isneginf(steps[-1]) for _, steps, _ in ranked):
        entries.append((ax.plot([], [], "x", color=GREY)[0], NO_GAIN))
    style.legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel="jobs that the server already holds", ylabel=INDEX)
    ax.set_xlim(-0.5, max(len(row.steps) for row in ranked) - 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    return ax


def _index_rows(ax: Axes, ranked: list[_Row], title: str) -> Axes:
    rows = np.arange(len(ranked))
    first = np.array([steps[0] for _, steps, _ in ranked])
    last = np.array([steps[np.isfinite(steps)].min(initial=steps[0]) for _, steps, _ in ranked])
    infinite = rows[[bool(np.isneginf(steps[-1])) for _, steps, _ in ranked]]
    size = float(np.clip(0.6 * style.points_high(ax) / len(rows), 1.5, 7))
    ax.axvline(0, color=GREY, linewidth=0.8)
    colours = np.array([row.colour for row in ranked])
    ax.scatter(first, rows, size**2, colours, zorder=3)
    entries: list[style.Entry] = [(ax.plot([], [], "o", color=GREY, ms=size)[0], "empty server")]
    falls = last < first
    if falls.any():
        ax.hlines(rows[falls], last[falls], first[falls], color=PALE, linewidth=size / 3)
        ax.scatter(last[falls], rows[falls], 0.6 * size**2, colours[falls], marker="s", zorder=3)
        entries.append((ax.plot([], [], "s", color=GREY, ms=size)[0], "last slot that adds rate"))
    if len(infinite):
        edge = np.full(len(infinite), EDGE)
        frame = ax.get_yaxis_transform()
        (marks,) = ax.plot(edge, infinite, "x", color=GREY, markersize=size, transform=frame)
        entries.append((marks, NO_GAIN))
    if len(entries) > 1:
        style.legend(
            ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, markerscale=6 / size
        )
    ax.set(
        xlabel=INDEX,
        ylabel=title + style.name_rows(ax, ax.yaxis, rows, [row.text for row in ranked]),
    )
    margin = max(0.5, len(rows) / 100)
    ax.set_ylim(len(rows) - 1 + margin, -margin)
    ax.grid(alpha=0.3)
    return ax
