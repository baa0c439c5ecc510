"""The charts of savings, one above the other on one axis of time."""

from rmab_farm.files.streams import FilePath
from rmab_farm.operations.capacity.savings_report import Savings
from rmab_farm.report.plot_files import new_figure, write_figure
from rmab_farm.report.plots import style
from rmab_farm.report.plots.lettering import labels
from rmab_farm.report.savings_charts import JUDGED, JUDGED_COLOUR, charts, time_ticks


def save(result: Savings, path: FilePath) -> None:
    """The load, the power, the servers on, and their utilisation, blocking and p99."""
    figure = new_figure(path, 10, 13)
    every = charts(result).values()
    end = result.profile.edges[-1]
    ticks = time_ticks(result.profile)
    for ax, chart in zip(figure.subplots(len(every), sharex=True), every, strict=True):
        style.axes(ax)
        # A stack is drawn from its top, which is also the order of its legend.
        series = chart.series[::-1] if chart.stacked else chart.series
        entries = []
        for each, label in zip(series, labels([each.name for each in series]), strict=True):
            line = {"baseline": None, "linewidth": 1.2, "linestyle": "--" if each.dashed else "-"}
            look = {"fill": True} if chart.stacked else line
            entries.append((ax.stairs(each.values, each.edges, color=each.colour, **look), label))
        if result.backtest:
            judged = ax.axvspan(result.backtest.start, end, color=JUDGED_COLOUR, zorder=0)
            if ax is figure.axes[0]:
                entries.append((judged, JUDGED))
        if entries:
            style.legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
        ax.set_title(chart.title, loc="left", fontsize="medium")
        ax.set(ylabel=chart.unit, xlim=(0, end), ylim=(-0.02 * chart.highest, 1.05 * chart.highest))
        ax.set_xticks(list(ticks), list(ticks.values()))
        ax.grid(alpha=0.3)
    figure.align_ylabels()
    write_figure(figure, path)
