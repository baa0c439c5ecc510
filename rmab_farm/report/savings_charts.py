"""What the charts of savings show. The HTML page and the plot each draw these."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rmab_farm.demand.profile import Profile
from rmab_farm.farm.model import Floats
from rmab_farm.operations.capacity.scenarios import Savings

# No colour stands for two things: job types are warm, groups cool, and scenarios have their own.
_JOBS = ("#B5451B", "#E69F00", "#7A2E12", "#F3CF7A", "#D9785B", "#8C6D31", "#E8C4B0")
_GROUPS = ("#08457E", "#56B4E9", "#4A7F8C", "#B9DDF2", "#2B7BBA", "#9AA7D9", "#3B3F7A")
_SCENARIOS = {
    "baseline": "#777777",
    "routed": "#222222",
    "retired": "#CC79A7",
    "scheduled": "#009E73",
}
_STRESSED = "#8E44AD"
_TICK_SECONDS = (60, 300, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400, 172_800, 345_600)


class Series(NamedTuple):
    name: str
    colour: str
    values: Floats  # by window; in a stack, the top of this layer


class Chart(NamedTuple):
    title: str
    unit: str
    series: Sequence[Series]
    stacked: bool = False


def charts(result: Savings) -> dict[str, Chart]:
    """The load, the power, the servers on and the blocking, by window."""
    farm, scheduled = result.farm, result.scenarios[-1].windows
    rates, on = result.profile.rates_for(farm), result.schedule.servers_for(farm)
    power = [
        Series(each.name, _SCENARIOS[each.name], each.windows["kw"].to_numpy())
        for each in result.scenarios
    ]
    blocking = [
        Series(name, colour, 100 * scheduled[column].to_numpy())
        for name, colour, column in (
            ("at 10% more load", _STRESSED, "worst_blocking_at_more_load"),
            ("at the load given", _SCENARIOS["scheduled"], "worst_blocking"),
        )
        if not scheduled[column].has_nulls()
    ]
    jobs = _stack((job.name for job in farm.jobs), rates, _JOBS)
    groups = _stack((group.name for group in farm.groups), on, _GROUPS)
    return {
        "load": Chart("Load by job type", "jobs per second", jobs, stacked=True),
        "power": Chart("Power", "kW", power),
        "servers": Chart("Servers on by group, scheduled", "servers", groups, stacked=True),
        "blocking": Chart("Worst blocking of a job type, scheduled", "% of jobs lost", blocking),
    }


def time_ticks(profile: Profile) -> dict[float, str]:
    """Up to five round times, in seconds from the beginning, and their labels."""
    end = float(profile.edges[-1])
    plain = round_step(end / 86_400) * 86_400 if end > 86_400 else round_step(end)
    step = next((each for each in _TICK_SECONDS if end / 5 < each < end), plain)
    times = np.arange(0, end * (1 - 1e-9), step).tolist()
    if not isinstance(profile.start, float):
        midnight = " 00:00" * (step >= 86_400)
        return {time: profile.time_label(time).removesuffix(midnight) for time in times}
    units = ("days", 86_400), ("h", 3600), ("min", 60), ("s", 1)
    unit, size = next((name, size) for name, size in units if step >= size or size == 1)
    return {time: f"{time / size:g} {unit}" for time in times}


def round_step(span: float) -> float:
    """1, 2 or 5 times a power of ten, of which at most five cover `span`."""
    power = 10 ** np.floor(np.log10(span / 5))
    return float(next(each * power for each in (1, 2, 5, 10) if 5 * each * power >= span))


def _stack(names: Iterable[str], columns: np.ndarray, colours: Sequence[str]) -> list[Series]:
    """Layers from the largest. Those for which there is no colour are joined in the last."""
    layers = sorted(zip(names, columns.T, strict=True), key=lambda layer: -layer[1].sum())
    layers = [layer for layer in layers if layer[1].any()]
    if len(layers) > len(colours):
        rest = layers[len(colours) - 1 :]
        layers[len(colours) - 1 :] = [(f"{len(rest)} others", sum(each for _, each in rest))]
    tops = np.cumsum([values for _, values in layers], axis=0)
    return [
        Series(name, colour, top)
        for (name, _), colour, top in zip(layers, colours, tops, strict=False)
    ]
