"""The charts of savings, one above the other on one axis of time."""

from rmab_farm.files.streams import FilePath
from rmab_farm.operations.capacity.scenarios import Savings
from rmab_farm.report.plot_files import new_figure, write_figure
from rmab_farm.report.plots import style
from rmab_farm.report.plots.lettering import labels
from rmab_farm.report.savings_charts import charts, time_ticks


def save(result: Savings, path: FilePath) -> None:
    """The load, the power, the servers on and the blocking."""
    figure = new_figure(path, 10, 10)
    every, edges, ticks = charts(result).values(), result.profile.edges, time_ticks(result.profile)
    for ax, chart in zip(figure.subplots(len(every), sharex=True), every, strict=True):
        style.axes(ax)
        look = {"fill": True} if chart.stacked else {"baseline": None, "linewidth": 1.5}
        # From the top of a stack, which is also the order of its legend.
        series = chart.series[::-1] if chart.stacked else chart.series
        drawn = [ax.stairs(each.values, edges, color=each.colour, **look) for each in series]
        if entries := list(zip(drawn, labels([each.name for each in series]), strict=True)):
            style.legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
        most = max((each.values.max() for each in series), default=0) or 1
        ax.set_title(chart.title, loc="left", fontsize="medium")
        ax.set(ylabel=chart.unit, xlim=(0, edges[-1]), ylim=(-0.02 * most, 1.05 * most))
        ax.set_xticks(list(ticks), list(ticks.values()))
        ax.grid(alpha=0.3)
    figure.align_ylabels()
    write_figure(figure, path)
