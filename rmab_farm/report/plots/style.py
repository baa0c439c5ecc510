"""What the plots share: axes, colours, rows of names and legends."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.container import Container
from matplotlib.ticker import FuncFormatter
from numpy.typing import ArrayLike, NDArray

from rmab_farm._base.layout import rounded
from rmab_farm.farm import curves
from rmab_farm.farm.model import Farm, Ints
from rmab_farm.report.plots.lettering import literal

# Okabe and Ito's colours, which colour-blind readers can tell apart, less the faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREEN = COLOURS[:3]
GREY = "#666666"
DULL = "#A0A0A0"
PALE = "#DDDDDD"
EXTREMES = 3  # groups that are coloured at each end of PAS's order, where there are many
MARKERS = "os^Dv<>"
SMALLEST_TYPE = 7.0  # points

Entry = tuple[Artist | Container, str]  # of a legend


def axes(ax: Axes | None, width: float = 7.0, height: float = 4.5) -> Axes:
    """`ax`, or the axes of a new figure of this size in inches, with an open frame."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(width, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def pas_order(farm: Farm) -> Ints:
    """The groups' positions, from the one that PAS fills first."""
    return np.argsort(curves.dense_ranks(farm.costs), kind="stable")


def group_colours(farm: Farm) -> NDArray[np.str_]:
    """Each group's colour, the same in every plot of a farm.

    Of many groups, only the first and last few in PAS's order have their own. The rest are DULL.
    """
    order = pas_order(farm)
    colours = np.full(len(farm.groups), DULL)
    named = order if len(order) <= len(COLOURS) else np.append(order[:EXTREMES], order[-EXTREMES:])
    colours[named] = COLOURS[: len(named)]
    return colours


def height_for(rows: int, least: float = 3.0) -> float:
    """The inches that a figure needs to name each row, up to the length of a page."""
    return min(12.0, max(least, 2.0 + 0.16 * rows))


def points_high(ax: Axes) -> float:
    """The height of the axes, before any layout engine has widened it."""
    return float(ax.bbox.height * 72 / ax.figure.dpi)


def name_rows(ax: Axes, axis: Axis, places: ArrayLike, texts: Sequence[str]) -> str:
    """Name rows that span `ax`. If only some names fit, returns a remark for the axis label."""
    room = points_high(ax) / len(texts)
    step = 1 if room >= SMALLEST_TYPE else math.ceil(2 * SMALLEST_TYPE / room)
    shown = texts[::step]
    size = float(np.clip(0.75 * room * step, SMALLEST_TYPE, 10 if step == 1 else SMALLEST_TYPE))
    axis.set_ticks(np.asarray(places)[::step], shown, fontsize=size, **literal(shown))
    axis.set_tick_params(length=0 if step == 1 else 2)
    return "" if step == 1 else f" (1 in {step} of {len(texts):,} named)"


def legend(ax: Axes, entries: Sequence[Entry], **options: Any) -> None:
    """A legend that keeps every name, even one that starts with an underscore."""
    handles, texts = zip(*entries, strict=True)
    box = ax.legend(handles, [" "] * len(texts), fontsize="small", edgecolor="none", **options)
    for drawn, text in zip(box.get_texts(), texts, strict=True):
        drawn.set(text=text, **literal([text]))


def percent(share: float, digits: int = 3) -> str:
    """A share as a percentage with this many significant digits."""
    return f"{rounded(100 * share, digits)}%".replace("-", "−")


def in_percent(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(lambda share, _: percent(round(share, 14) + 0.0, 6)))
