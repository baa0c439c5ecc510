"""What the charts of savings show, and their plot. The HTML page draws the same charts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rmab_farm._base.layout import names
from rmab_farm.demand.profile import Profile
from rmab_farm.farm.model import Floats
from rmab_farm.files.streams import FilePath
from rmab_farm.operations.capacity.backtest import Strategy
from rmab_farm.operations.capacity.savings_report import Savings
from rmab_farm.operations.capacity.scenarios import Scenario
from rmab_farm.report.plot_files import new_figure, write_figure

JUDGED = "the half that was judged"
JUDGED_COLOUR = "#F1F1E6"

# No colour stands for two things: job types are warm, groups cool, and scenarios have their own.
_JOBS = ("#B5451B", "#E69F00", "#7A2E12", "#F3CF7A", "#D9785B", "#8C6D31", "#E8C4B0")
_GROUPS = ("#08457E", "#56B4E9", "#4A7F8C", "#B9DDF2", "#2B7BBA", "#9AA7D9", "#3B3F7A")
_SCENARIOS = {
    "baseline": "#777777",
    "routed": "#222222",
    "retired": "#CC79A7",
    "scheduled": "#009E73",
}
_STRATEGIES = {
    "always-on": "#777777",
    "fixed-target": "#222222",
    "repeated": "#CC79A7",
    "autoscaled": "#009E73",
}
_HINDSIGHT = "#BDBDBD"
_MORE_LOAD = "#8E44AD"
_LIMIT = "#C0392B"
_MOST_LIMITS = 3
_TICK_SECONDS = (60, 300, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400, 172_800, 345_600)


class Series(NamedTuple):
    name: str
    colour: str
    edges: Floats
    values: Floats  # by window, with NaN for a gap; in a stack, the top of this layer
    dashed: bool = False


class Chart(NamedTuple):
    title: str
    unit: str
    series: Sequence[Series]
    stacked: bool = False

    @property
    def highest(self) -> float:
        values = [np.nan_to_num(each.values).max() for each in self.series]
        return float(max(values, default=0) or 1)


def charts(result: Savings) -> dict[str, Chart]:
    """The load, the power, the servers, and their utilisation, blocking and p99, by window.

    With a backtest they show its strategies, and otherwise the scenarios.
    """
    farm = result.farm
    profile = result.profile
    tested = result.backtest
    start = tested.start if tested else 0
    scheduled = result.scenarios[-1]

    def lines(column: str, factor: float, *shown: str) -> list[Series]:
        """Of the scenarios and strategies named, or of all."""
        if tested is None:
            chosen = [each for each in result.scenarios if each.name in shown or not shown]
            return [
                _line(each, column, factor, each.name, _SCENARIOS[each.name]) for each in chosen
            ]
        found = [_line(scheduled, column, factor, "scheduled, with hindsight", _HINDSIGHT)]
        for each in tested.strategies:
            if each.name in shown or not shown:
                found.append(_line(each, column, factor, each.name, _STRATEGIES[each.name], start))
        return found

    compared = ("fixed-target", "autoscaled") if tested else ("baseline", "scheduled")
    blocking = lines("worst_blocking", 100, *compared)
    if tested is None:
        name = "scheduled, at 10% more load"
        blocking.insert(0, _line(scheduled, "worst_blocking_at_more_load", 100, name, _MORE_LOAD))
    blocking += _limits(result.max_blocking, 100, profile)
    time_unit, per_second = ("ms", 1000) if scheduled.worst_p99 < 1 else ("s", 1)
    p99 = lines("worst_p99", per_second, *compared) + _limits(result.max_p99, per_second, profile)

    jobs = _stack((job.name for job in farm.jobs), profile.edges, profile.rates_for(farm), _JOBS)
    schedule = tested.schedule if tested else result.schedule
    edges = np.append(start + schedule.starts, profile.edges[-1])
    groups = _stack((each.name for each in farm.groups), edges, schedule.servers_for(farm), _GROUPS)
    return {
        "load": Chart("Load by job type", "jobs per second", jobs, stacked=True),
        "power": Chart("Power", "kW", lines("kw", 1)),
        "servers": Chart(f"Servers on by group, {compared[1]}", "servers", groups, stacked=True),
        "utilization": Chart(
            "Utilisation", "% of capacity on", lines("utilization", 100, *compared)
        ),
        "blocking": Chart("Worst blocking of a job type", "% of jobs lost", blocking),
        "p99": Chart("Worst p99 of a job type", time_unit, p99),
    }


def save_plot(result: Savings, path: FilePath) -> None:
    """The charts, one above the other on one axis of time."""
    # The page needs no matplotlib, and these import it.
    from rmab_farm.report.plots import style
    from rmab_farm.report.plots.lettering import labels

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


def time_ticks(profile: Profile) -> dict[float, str]:
    """Up to five round times, in seconds from the beginning, and their labels."""
    end = float(profile.edges[-1])
    plain = round_step(end / 86_400) * 86_400 if end > 86_400 else round_step(end)
    step = next((each for each in _TICK_SECONDS if end / 5 < each < end), plain)
    times = np.arange(0, end * (1 - 1e-9), step).tolist()
    if not isinstance(profile.start, float):
        midnight = " 00:00" if step >= 86_400 else ""
        return {time: profile.time_label(time).removesuffix(midnight) for time in times}
    units = ("days", 86_400), ("h", 3600), ("min", 60), ("s", 1)
    unit, size = next((name, size) for name, size in units if step >= size or size == 1)
    return {time: f"{time / size:g} {unit}" for time in times}


def round_step(span: float) -> float:
    """1, 2 or 5 times a power of ten, of which at most five cover `span`."""
    power = 10 ** np.floor(np.log10(span / 5))
    return float(next(each * power for each in (1, 2, 5, 10) if 5 * each * power >= span))


def _line(
    option: Scenario | Strategy,
    column: str,
    factor: float,
    name: str,
    colour: str,
    start: float = 0,
) -> Series:
    windows = option.windows
    edges = start + np.append(windows["start"].to_numpy(), windows["end"][-1])
    return Series(name, colour, edges, factor * windows[column].to_numpy())


def _limits(by_job: Mapping[str, float], factor: float, profile: Profile) -> list[Series]:
    """A level line for each of the strictest few."""
    lines = []
    for limit in sorted(set(by_job.values()) - {math.inf})[:_MOST_LIMITS]:
        jobs = [job for job, own in by_job.items() if own == limit]
        name = "limit" if len(jobs) == len(by_job) else f"limit of {names(jobs, most=2)}"
        lines.append(Series(name, _LIMIT, profile.edges[[0, -1]], np.array([factor * limit]), True))
    return lines


def _stack(
    labels: Iterable[str], edges: Floats, columns: np.ndarray, colours: Sequence[str]
) -> list[Series]:
    """Layers from the largest. Those for which there is no colour are joined in the last."""
    layers = sorted(zip(labels, columns.T, strict=True), key=lambda layer: -layer[1].sum())
    layers = [layer for layer in layers if layer[1].any()]
    if len(layers) > len(colours):
        rest = layers[len(colours) - 1 :]
        layers[len(colours) - 1 :] = [(f"{len(rest)} others", sum(each for _, each in rest))]
    tops = np.cumsum([values for _, values in layers], axis=0)
    return [
        Series(name, colour, edges, top)
        for (name, _), colour, top in zip(layers, colours, tops, strict=False)
    ]
