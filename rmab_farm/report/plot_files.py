"""The figures that the command's `--plot FILE` writes. They use no pyplot and open no window."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

from rmab_farm.errors import InputError, import_extra
from rmab_farm.files.output import write_atomically
from rmab_farm.files.streams import FilePath, as_path

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure, SubFigure

    from rmab_farm.farm.model import Farm
    from rmab_farm.relaxation.dinkelbach import LimitSolution
    from rmab_farm.simulate.results import Replay
    from rmab_farm.studies.comparison import Comparison
    from rmab_farm.studies.scaling_laws.study import Scaling

SUFFIXES = (".png", ".pdf", ".svg")


def check_path(path: FilePath) -> None:
    """Refuse a plot that could not be drawn, before the work that it would show is done."""
    if as_path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a plot's name must end in one of {', '.join(SUFFIXES)}")
    import_extra("matplotlib", "plot")


def save_analysis(
    farm: Farm, solution: LimitSolution, indices_table: pl.DataFrame, path: FilePath
) -> None:
    """The optimal flows, beside the indices and the power curves."""
    from rmab_farm.report import plots
    from rmab_farm.report.plots.style import height_for

    rows = height_for(max(len(farm.groups), len(farm.jobs)), least=3.5)
    figure = new_figure(path, 16, rows + 3.5)
    grid = figure.add_gridspec(2, 2, width_ratios=(3, 2), height_ratios=(rows, 3.5))
    # Subfigures keep their own margins, so long names in one do not squeeze another.
    left, upper, lower = map(figure.add_subfigure, (grid[:, 0], grid[0, 1], grid[1, 1]))
    plots.flows(farm, solution, ax=left.add_subplot())
    plots.indices(farm, indices_table, ax=upper.add_subplot())
    plots.power_curves(farm, ax=lower.add_subplot())
    write_figure(figure, path)


def save_comparison(result: Comparison, path: FilePath) -> None:
    """What each policy saves, above its cost in lost jobs and delay; and the same over time."""
    from rmab_farm.report import plots
    from rmab_farm.report.plots.style import height_for
    from rmab_farm.simulate.results import Replay

    heights = [2 * height_for(2 * len(result.runs), 2.6)]
    if isinstance(result.runs[0], Replay):
        heights.append(8)
    figure = new_figure(path, 15, sum(heights))
    totals, *over_time = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).flat
    names = "efficiency", "power", "throughput", "blocking", "response_time", "response_p99"
    for i, ax in enumerate(totals.subplots(2, 3, gridspec_kw={"wspace": 0.06}).flat):
        plots.comparison(result, names[i], ax=ax)
        if i % 3:
            ax.set(ylabel="", yticklabels=[])
    for part in over_time:
        _draw_over_time(part, result, ("arrivals", "power", "blocking", "response_p99"))
    write_figure(figure, path)


def save_replay(result: Replay, path: FilePath) -> None:
    """The load, and what it costs in power, lost jobs and delay, on one axis of time."""
    figure = new_figure(path, 9, 11)
    _draw_over_time(figure, result, ("arrivals", "power", "efficiency", "blocking", "response_p99"))
    write_figure(figure, path)


def save_scaling(result: Scaling, path: FilePath) -> None:
    """The deviation against scale."""
    from rmab_farm.report import plots

    figure = new_figure(path, 7, 4.5)
    plots.scaling(result, ax=figure.add_subplot())
    write_figure(figure, path)


def _draw_over_time(
    figure: Figure | SubFigure, result: Replay | Comparison, names: tuple[str, ...]
) -> None:
    from rmab_farm.report import plots

    for ax, name in zip(figure.subplots(len(names), sharex=True), names, strict=True):
        plots.replay(result, name, ax=ax).label_outer()
    figure.align_ylabels()


def new_figure(path: FilePath, width: float, height: float) -> Figure:
    check_path(path)
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    return Figure(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.08))


def write_figure(figure: Figure, path: FilePath) -> None:
    image = io.BytesIO()
    figure.savefig(image, format=as_path(path).suffix[1:].lower(), dpi=130)
    write_atomically(path, image.getvalue())
