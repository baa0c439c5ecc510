"""Whether a farm is in heavy traffic, and whether it is overloaded, at one load or by window."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import groupby
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np

from rmab_farm._base import progress
from rmab_farm._base.layout import count, names, page, paragraph, show, table
from rmab_farm._base.reports import Printable, Report, fields
from rmab_farm.demand.profile import windows_of
from rmab_farm.farm.curves import ROUNDING
from rmab_farm.farm.model import Farm, Floats, heading
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.relaxation.overload import bottleneck, overloaded_by_window
from rmab_farm.relaxation.traffic_condition import (
    availability,
    availability_limit,
    batches,
    least_factor,
    over_open_groups,
    sum_by_job,
)
from rmab_farm.resolve import LoadLike, resolve_load

if TYPE_CHECKING:
    import polars as pl

_JOB_COLUMNS = ["name", "availability", "availability_limit", "load"]
_VERDICTS = {
    (True, True): "holds, at this size and as the farm grows",
    (True, False): "holds at this size, but not as the farm grows",
    (False, True): "holds as the farm grows, but not at this size",
    (False, False): "does not hold, at this size or as the farm grows",
}
_AVAILABILITY = (
    "A_j counts the servers with room that type j would see if each group were offered all the "
    "traffic that may use it. The condition alone does not make PAS (Priorities accounting for "
    "Available Servers) optimal; `analyze` measures its gap."
)


@dataclass(frozen=True, eq=False)
class HeavyTraffic(Printable):
    """The heavy-traffic condition, and the separate question of overload.

    As a truth value it is `holds`.

    Attributes
    ----------
    holds, holds_in_limit : bool
        Whether every A_j ≤ 1, at the farm's size and as the farm grows.
    availability, availability_limit : array
        A_j for each of `farm.jobs`: the servers with room that the type would see if each group
        were offered all the traffic that may use it.
    job_loads : array
        Each type's arrival rate, over the most that its groups could carry of it alone.
    load : float
        The work offered over the farm's capacity. A type with speeds counts at its mean speed,
        weighted by capacity, so only `overloaded` then tells whether the work fits.
    factor, factor_limit : float
        The condition holds once all arrival rates are multiplied by this or more.
    max_throughput : float
        The most jobs that any routing carries in a unit of time.
    overloaded : bool
        Whether no routing carries every job. A farm that is exactly critical is not overloaded.
    bottleneck_jobs, bottleneck_groups : tuple of str
        If it is overloaded, types that offer too much, and the only groups open to them.
    farm : Farm
    """

    holds: bool
    holds_in_limit: bool
    availability: Floats
    availability_limit: Floats
    job_loads: Floats
    load: float
    factor: float
    factor_limit: float
    max_throughput: float
    overloaded: bool
    bottleneck_jobs: tuple[str, ...]
    bottleneck_groups: tuple[str, ...]
    farm: Farm = field(repr=False)

    def __bool__(self) -> bool:
        return self.holds

    @property
    def jobs(self) -> pl.DataFrame:
        """Columns: name, availability, availability_limit, load."""
        import polars as pl

        return pl.DataFrame(self._job_rows(), schema=_JOB_COLUMNS, orient="row")

    def _job_rows(self) -> list[tuple[str, float, float, float]]:
        """The rows of `jobs`, without the time that polars takes to import."""
        return [
            (job.name, self.availability[j], self.availability_limit[j], self.job_loads[j])
            for j, job in enumerate(self.farm.jobs)
        ]

    def _report(self) -> Report:
        rows = self._job_rows()
        text = page(
            heading(self.farm),
            table(("job", "A_j", "A_j as the farm grows", "offered load"), rows),
            paragraph(*condition_in_words(self), _AVAILABILITY),
        )
        renamed = "holds", "holds_in_limit", "availability", "availability_limit", "job_loads"
        data = {
            "heavy_traffic": self.holds,
            "heavy_traffic_limit": self.holds_in_limit,
            "jobs": [dict(zip(_JOB_COLUMNS, row, strict=True)) for row in rows],
            **fields(self, *renamed),
        }
        return Report(text, data)


def condition_in_words(result: HeavyTraffic) -> list[str]:
    """The two verdicts and the real load."""
    verdict = _VERDICTS[result.holds, result.holds_in_limit]
    sentences = [f"The heavy-traffic condition (every A_j ≤ 1) {verdict}."]
    if result.factor > 0:
        sentences.append(f"It starts to hold at {result.factor:.4g} times these arrival rates.")
    if result.overloaded:
        offered = float(result.farm.arrival_rates.sum())
        sentences.append(
            f"The farm is overloaded, and can carry {show(result.max_throughput)} of the "
            f"{show(offered)} offered: jobs {names(result.bottleneck_jobs)} exceed the capacity "
            f"of groups {names(result.bottleneck_groups)}."
        )
    else:
        speeds = "" if (result.farm.speeds == 1).all() else ", with each type at its mean speed"
        sentences.append(
            f"The farm is not overloaded; its offered load is {result.load:.3g}{speeds}."
        )
    return sentences


def heavy_traffic(farm: FarmLike) -> HeavyTraffic:
    """Check the heavy-traffic condition, and look for overload.

    Parameters
    ----------
    farm : Farm, path or name of an example

    Returns
    -------
    HeavyTraffic
        It is true if the condition holds, so `if heavy_traffic(farm):` asks just that.

    Examples
    --------
    >>> from rmab_farm.relaxation import heavy_traffic
    >>> traffic = heavy_traffic("trap")
    >>> traffic.holds, traffic.holds_in_limit, traffic.overloaded
    (True, False, False)
    """
    farm = resolve_farm(farm)
    quick = len(farm.work) < 10_000  # then a progress bar would take longer to import
    with nullcontext() if quick else progress.task("checking the load", None):
        finite = availability(farm)
        limit = availability_limit(farm)
        factor = least_factor(farm)
        jobs, groups, max_throughput = bottleneck(farm)
    return HeavyTraffic(
        holds=bool(finite.max() <= 1 + ROUNDING),
        holds_in_limit=bool(limit.max() <= 1 + ROUNDING),
        availability=finite,
        availability_limit=limit,
        job_loads=farm.arrival_rates / _most_alone(farm),
        load=float(_load(farm, farm.arrival_rates)),
        factor=factor,
        factor_limit=float(limit.max()),
        max_throughput=max_throughput,
        overloaded=len(jobs) > 0,
        bottleneck_jobs=tuple(farm.jobs[j].name for j in jobs),
        bottleneck_groups=tuple(farm.groups[k].name for k in groups),
        farm=farm,
    )


def heavy_traffic_by_window(
    farm: FarmLike,
    trace: LoadLike,
    *,
    window: float | str | None = None,
    speedup: float = 1.0,
) -> pl.DataFrame:
    """The condition and overload in each window of time, at the rates that the window offers.

    Parameters
    ----------
    farm : Farm, path or name of an example
        Its own arrival rates are not used.
    trace : Trace or Profile
        The load. A path or a frame is read as a trace; `load_profile` reads a table of rates.
        A trace's own sizes replace the farm's, and speeds still apply.
    window : float or str, optional
        A window's length, such as 3600 or "1h". By default a trace has 24, and a profile its own.
    speedup : float
        Divides the times, and so multiplies the rates.

    Returns
    -------
    polars.DataFrame
        start, end, arrivals, load, availability and availability_limit (each the largest over the
        types that offer work), holds, holds_in_limit and overloaded. In a window without work the
        availability is null, and the condition does not hold.

    Examples
    --------
    >>> import rmab_farm as rf
    >>> from rmab_farm.relaxation import heavy_traffic_by_window
    >>> day = rf.Profile([0, 60, 120], {"j1": [0.5, 2.5], "j2": [0.5, 0.0]})
    >>> heavy_traffic_by_window("trap", day)["overloaded"].to_list()
    [False, True]
    """
    import polars as pl

    farm = resolve_farm(farm)
    edges, arrivals, rates = windows_of(farm, resolve_load(trace), window, speedup)
    finite = np.full(len(rates), np.nan)
    limit = np.full(len(rates), np.nan)
    for batch in batches(farm, np.flatnonzero(rates.any(axis=1)), cells=10**6):
        asked = rates[batch] > 0
        finite[batch] = availability(farm, rates[batch]).max(axis=1, where=asked, initial=0)
        limit[batch] = availability_limit(farm, rates[batch]).max(axis=1, where=asked, initial=0)
    columns = {
        "start": edges[:-1],
        "end": edges[1:],
        "arrivals": arrivals,
        "load": _load(farm, rates),
        "availability": finite,
        "availability_limit": limit,
        "holds": finite <= 1 + ROUNDING,
        "holds_in_limit": limit <= 1 + ROUNDING,
        "overloaded": overloaded_by_window(farm, rates),
    }
    return pl.DataFrame(columns, nan_to_null=True)


def windows_report(
    result: HeavyTraffic,
    windows: pl.DataFrame,
    time_label: Callable[[float], str] = show,
    trace_jobs: pl.DataFrame | None = None,
    notes: Sequence[str] = (),
) -> Report:
    """The verdicts of each window. Those at the farm's own rates could mislead, and go to JSON."""
    windows = windows.rename({"holds": "heavy_traffic", "holds_in_limit": "heavy_traffic_limit"})
    verdicts = "overloaded", "heavy_traffic", "heavy_traffic_limit"
    overloaded, holds, holds_in_limit = windows.select(verdicts).sum().row(0)
    every = count(windows.height, "window")
    overload = f"The farm is not overloaded in any of {every}."
    if overloaded:
        first = time_label(windows.filter("overloaded")["start"][0])
        overload = (
            f"The farm is overloaded in {overloaded:,} of {every}, the first from {first}: some "
            "job types offer more work there than the groups open to them can carry."
        )
    condition = (
        f"The heavy-traffic condition (every A_j ≤ 1) holds in {holds:,} of {every}, and in "
        f"{holds_in_limit:,} as the farm grows. These runs of windows share their verdicts:"
    )

    header = "from", "to", "windows", "overloaded", "heavy traffic", "as it grows", "highest load"
    rows = []
    for shared, alike in groupby(windows.to_dicts(), itemgetter(*verdicts)):
        run = list(alike)
        span = time_label(run[0]["start"]), time_label(run[-1]["end"])
        rows.append((*span, len(run), *shared, max(window["load"] for window in run)))

    blocks = [heading(result.farm), paragraph(*notes, overload, condition), table(header, rows)]
    data = {**result._report().data, "windows": windows}
    if trace_jobs is not None:
        blocks.append("The trace's job types:")
        blocks.append(table(("job", "arrivals", "arrival rate", "mean size"), trace_jobs.rows()))
        data["trace_jobs"] = trace_jobs
    return Report(page(*blocks, paragraph(_AVAILABILITY)), data)


def _most_alone(farm: Farm) -> Floats:
    """The jobs of each type that its groups could carry in a unit of time, if it were alone."""
    return sum_by_job(farm, farm.capacities[farm.edges.group] / farm.work)


def _load(farm: Farm, rates: Floats) -> Floats:
    """The work offered over the capacity, with each type at its mean speed."""
    mean_work = over_open_groups(farm, farm.capacities) / _most_alone(farm)
    load: Floats = (rates * mean_work).sum(axis=-1) / farm.capacities.sum()
    return load
