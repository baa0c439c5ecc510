"""The availability graph, with the flows that reach OPT."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from rmab_farm._base.layout import rounded
from rmab_farm.errors import InputError, check_type
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.relaxation.dinkelbach import LimitSolution, solve_limit
from rmab_farm.report.plots import style
from rmab_farm.report.plots.lettering import labels
from rmab_farm.report.plots.style import GREY, PALE

BAR = 0.25  # the length of a node's bar; edges run from 0 to 1
MOST_NUMBERED = 14  # ribbons that have their rate written on them
DROPPED: dict[str, Any] = {"facecolor": "white", "edgecolor": GREY, "hatch": "////"}
MOST_UNUSED = 1_000  # more unused edges than this would be a grey wall
ALONG = np.linspace(0, 1, 33)
CURVE = ALONG**2 * (3 - 2 * ALONG)


def flows(farm: FarmLike, solution: LimitSolution | None = None, *, ax: Axes | None = None) -> Axes:
    """Job types on the left and groups on the right, joined by the flows that reach OPT.

    A ribbon is as wide as its rate, and has the colour of its group. The bars show the share of
    each job type that is carried or dropped, and the share of each group's capacity in use.

    Parameters
    ----------
    farm : Farm, graph, path or name of an example
    solution : LimitSolution, optional
        From `relaxation.solve_limit`, which is called if it is left out.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from rmab_farm.report import plots
    >>> ax = plots.flows("fleet")
    """
    farm = resolve_farm(farm)
    solution = solve_limit(farm) if solution is None else solution
    check_type("`solution`", solution, LimitSolution, "relaxation.solve")
    job_names = [job.name for job in farm.jobs]
    group_names = [group.name for group in farm.groups]
    solved = solution.jobs["name"].to_list(), solution.groups["name"].to_list()
    if solved != (job_names, group_names) or len(solution.flows) != len(farm.edges.job):
        raise InputError(f"the solution is not that of farm {farm.name!r}; leave it out")
    rows = max(len(job_names), len(group_names))
    ax = style.axes(ax, 9.0, style.height_for(rows, least=4.5))
    rate = solution.flows["rate"].to_numpy()
    dropped = solution.jobs["dropped"].to_numpy()
    job_y, group_y = _places(farm, rate)

    job, group = farm.edges
    sent = np.bincount(job, rate)
    received = np.bincount(group, rate, len(group_y))
    # The height of a unit of rate, such that the fullest node of either side fits its row.
    unit = min(0.2 / sent.max(), *(0.75 / (len(each) * each.max()) for each in (sent, received)))

    # A bar for each job type and each group.
    job_height = np.maximum(unit * sent, min(0.015, 0.4 / len(sent)))
    group_height = np.maximum(unit * received, min(0.015, 0.4 / len(received)))
    colours = style.group_colours(farm)
    in_use = solution.groups["utilization"].to_numpy()
    _bars(ax, job_y, job_height, -BAR, dropped, **DROPPED)
    _bars(ax, job_y, job_height, 0, dropped - 1, facecolor=GREY)
    _bars(ax, group_y, group_height, 1, np.ones(len(group_y)), facecolor=PALE)
    _bars(ax, group_y, group_height, 1, in_use, facecolor=colours)

    # A ribbon for each edge in use, and a dashed line for each other.
    left = job_y[job] + _stacked(job, group_y[group], unit * rate)
    right = group_y[group] + _stacked(group, job_y[job], unit * rate)
    used = rate > 0
    _ribbons(ax, left[used], right[used], rate[used], unit, colours[group[used]])
    entries = _unused(ax, job_y[job[~used]], group_y[group[~used]])
    lost = np.average(dropped, weights=farm.arrival_rates)
    if lost:
        entries.append(
            (Patch(linewidth=0, **DROPPED), f"dropped: {style.percent(lost)} of all jobs")
        )
    entries.append((Patch(color=PALE), "spare capacity"))
    style.legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)

    # The names, on both sides.
    job_texts = [
        f"{text} ({style.percent(share)} dropped)" if share else text
        for text, share in zip(labels(job_names, 24), dropped, strict=True)
    ]
    right_side = ax.secondary_yaxis("right")
    for side, y, texts, title in [
        (ax, job_y, job_texts, "job types"),
        (right_side, group_y, labels(group_names, 24), "groups, cheapest first"),
    ]:
        order = np.argsort(y)
        remark = style.name_rows(ax, side.yaxis, y[order], [texts[i] for i in order])
        side.set_ylabel(title + remark)
        side.spines[["left", "right"]].set_visible(False)
    ax.set_xticks([-BAR, 0, 1, 1 + BAR], ["0", "100%"] * 2, fontsize="small")
    ax.set_xticks([-BAR / 2, 1 + BAR / 2], ["arrivals", "capacity"], minor=True)
    ax.tick_params(axis="x", which="minor", length=0, pad=20)
    ax.spines["bottom"].set_visible(False)
    ax.set(xlim=(-BAR, 1 + BAR), ylim=(1, 0))
    ax.set_xlabel(
        f"flows that reach OPT, {solution.opt:.4g} jobs per unit energy\n"
        f"a ribbon is as wide as its rate, up to {rounded(rate.max(), 4)} jobs per unit time"
    )
    return ax


def _places(farm: Farm, rate: Floats) -> tuple[Floats, Floats]:
    """Heights from 0 to 1. A job type sits opposite its flows, so that few of them cross."""

    def spread(keys: NDArray[Any]) -> Floats:
        return (np.argsort(np.argsort(keys, kind="stable")) + 0.5) / len(keys)

    job, group = farm.edges
    group_y = spread(np.argsort(style.pas_order(farm)))
    weight = rate + 1e-9 * farm.arrival_rates[job]  # a type may be dropped whole
    return spread(np.bincount(job, weight * group_y[group]) / np.bincount(job, weight)), group_y


def _bars(ax: Axes, y: Floats, height: Floats, start: float, share: Floats, **look: Any) -> None:
    top = y - height / 2
    bottom = y + height / 2
    end = start + BAR * share
    corners = np.broadcast_arrays(start, top, end, top, end, bottom, start, bottom)
    boxes = np.stack(corners, axis=1).reshape(-1, 4, 2)
    ax.add_collection(PolyCollection(list(boxes), linewidth=0, antialiased=False, **look))


def _stacked(node: Ints, far_end: Floats, width: Floats) -> Floats:
    """Each ribbon's middle, from that of its node. They lie in the order of their far ends."""
    order = np.lexsort((far_end, node))
    totals = np.bincount(node, width)
    middle = np.empty(len(node))
    middle[order] = np.cumsum(width[order]) - width[order] / 2
    return np.asarray(middle - (np.cumsum(totals) - totals / 2)[node])


def _ribbons(
    ax: Axes, left: Floats, right: Floats, rate: Floats, unit: float, colours: NDArray[np.str_]
) -> None:
    middle = left[:, None] + np.outer(right - left, CURVE)
    half = unit * rate[:, None] / 2
    # Along the top, and back along the bottom.
    x = np.append(ALONG, ALONG[::-1])
    y = np.hstack([middle - half, (middle + half)[:, ::-1]])
    outlines = list(np.stack(np.broadcast_arrays(x, y), axis=2))
    # The outline keeps the thinnest ribbon in sight.
    ax.add_collection(PolyCollection(outlines, color=colours, alpha=0.55, linewidth=0.3))
    if len(rate) <= MOST_NUMBERED:
        for y_left, each in zip(left, rate, strict=True):
            if unit * each * style.points_high(ax) > style.SMALLEST_TYPE:
                ax.text(0.012, y_left, rounded(each, 4), va="center", fontsize="small")


def _unused(ax: Axes, left: Floats, right: Floats) -> list[style.Entry]:
    """Draw the edges that carry nothing, and return their entry for the legend."""
    if len(left) > MOST_UNUSED:
        return [(Line2D([], [], linewidth=0), f"{len(left):,} unused edges not drawn")]
    if not len(left):
        return []
    y = left[:, None] + np.outer(right - left, CURVE)
    lines = LineCollection(list(np.stack(np.broadcast_arrays(ALONG, y), axis=2)), zorder=0.9)
    lines.set(
        color=GREY, alpha=min(0.7, 3 / len(left) ** 0.5), linewidth=0.6, linestyle=(0, (4, 3))
    )
    ax.add_collection(lines)
    return [(Line2D([], [], color=GREY, linewidth=0.6, ls="--"), "allowed, not used")]
