"""Recorded arrivals, to replay on a farm."""

from __future__ import annotations

import datetime
import math
import re
import reprlib
import urllib.parse
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from rmab_farm._base import limits
from rmab_farm._base.frozen import FrozenDict, frozen_array
from rmab_farm._base.spelling import name_finder, parse_duration
from rmab_farm.demand.timeline import Changes, Clock
from rmab_farm.errors import FarmWarning, InputError, positive, suggest
from rmab_farm.farm.model import Farm, Floats, Graph, Ints, as_farm, positions

if TYPE_CHECKING:
    import polars as pl

_FEWEST_IN_A_BURST = 10  # arrivals


class JobLabels(NamedTuple):
    """Each arrival's position in `places`, which tells where each name first appears."""

    codes: NDArray[np.int32]
    places: Mapping[str, str]
    optional: bool


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """Arrivals in order of time, and in the order of the files where they tie.

    `rmab_farm.files.traces.read_trace` makes one. It cannot be changed.

    Attributes
    ----------
    times : numpy.ndarray
        The time of each arrival, counted from the first.
    sizes : numpy.ndarray or None
        The size of each job, if the trace has sizes.
    start : float or datetime.datetime
        The time of the first arrival, as the files give it.
    skipped : mapping of str to int
        The number of rows that were left out, by reason.
    """

    times: Floats
    sizes: Floats | None
    start: float | datetime.datetime
    skipped: Mapping[str, int]
    _place: str
    _jobs: JobLabels | None
    _changes: Changes = ()
    _sizes_are_times: bool = False  # a log's response times, which nobody asked for as sizes

    def __post_init__(self) -> None:
        vars(self).update(times=_frozen(self.times), skipped=FrozenDict(self.skipped))
        if self.sizes is not None:
            vars(self)["sizes"] = _frozen(self.sizes)
        if self._jobs is not None:
            codes, places, optional = self._jobs
            vars(self)["_jobs"] = JobLabels(_frozen(codes), FrozenDict(places), optional)

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies of the arrays would be writable.
        return Trace, tuple(getattr(self, key.name) for key in fields(self))

    @property
    def _clock(self) -> Clock:
        return Clock.starting(self.start, self.times[-1], self._changes)

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return (
            f"Trace(arrivals={len(self)}, start={self.start}, duration={self.times[-1]:g}, "
            f"sizes={self.sizes is not None}, skipped={sum(self.skipped.values())})"
        )

    def job_indices(self, farm: Farm | Graph) -> Ints:
        """Each arrival's position in `farm.jobs`.

        Parameters
        ----------
        farm : Farm or networkx.Graph
            It must have every job type that the trace names.

        Returns
        -------
        numpy.ndarray
            The job type j of each arrival.
        """
        farm = as_farm(farm)
        position = positions(farm, "jobs")
        if len(position) == 1 and (self._jobs is None or self._jobs.optional):
            return np.zeros(len(self), dtype=np.int64)
        if self._jobs is None:
            refuse_unlabelled(self._place, farm)
        find = name_finder(position)
        found = []
        for name, place in self._jobs.places.items():
            known = find(name) or find(job_of_frontend(name))
            if known is None:
                ignore = ", or give `job_column` '' to ignore the column"
                raise InputError(
                    f"{place}: the farm has no job type {reprlib.repr(name)}; "
                    f"{suggest(name, position)} (rename it or leave it out with `labels`"
                    f"{ignore if len(position) == 1 else ''})"
                )
            found.append(position[known])
        return np.array(found, dtype=np.int64)[self._jobs.codes]

    def by_job(self, farm: Farm | Graph, speedup: float = 1.0) -> pl.DataFrame:
        """Each job type's arrival rate and mean size over the whole trace.

        Parameters
        ----------
        farm : Farm or networkx.Graph
            It names the job types. Its own rates and sizes play no part.
        speedup : float
            The trace's times are divided by this, so the rates are multiplied by it.

        Returns
        -------
        polars.DataFrame
            A row for each of `farm.jobs`: `name`, `arrivals`, `arrival_rate` (λ_j, the arrivals
            over the time from the trace's first to its last) and `size` (s_j, their mean size).
            The size is null if the trace has no sizes, or no job of that type.

        Examples
        --------
        >>> import polars as pl, rmab_farm as rf
        >>> from rmab_farm.files.traces import read_trace
        >>> log = {"time": [0, 1, 4], "job": ["web", "batch", "web"], "size": [1, 30, 2]}
        >>> read_trace(pl.DataFrame(log)).by_job(rf.example("fleet")).rows()
        [('web', 2, 0.5, 1.5), ('search', 0, 0.0, None), ('batch', 1, 0.25, 30.0)]
        """
        import polars as pl

        farm = as_farm(farm)
        jobs = self.job_indices(farm)
        arrivals = np.bincount(jobs, minlength=len(farm.jobs))
        work = np.nan if self.sizes is None else np.bincount(jobs, self.sizes, len(farm.jobs))
        columns = {
            "name": [job.name for job in farm.jobs],
            "arrivals": arrivals,
            "arrival_rate": arrivals / self.window_edges(None, speedup)[-1],
            "size": work / np.where(arrivals, arrivals, np.nan),
        }
        return pl.DataFrame(columns, nan_to_null=True)

    def calibrate(self, farm: Farm | Graph, speedup: float = 1.0) -> Farm:
        """The farm with the arrival rates and mean sizes that `by_job` gives.

        Parameters
        ----------
        farm : Farm or networkx.Graph
            Its job types keep their sizes if the trace has none.
        speedup : float
            The trace's times are divided by this, so the rates are multiplied by it.

        Returns
        -------
        Farm
            A job type that never arrives in the trace is left out of it, with a warning.
        """
        farm = as_farm(farm)
        rows = self.by_job(farm, speedup).rows()
        jobs = []
        for job, (name, arrivals, rate, size) in zip(farm.jobs, rows, strict=True):
            if arrivals:
                size = job.size if size is None else size
                jobs.append(replace(job, arrival_rate=rate, size=size))
            else:
                message = f"{self._place} has no job of type {name!r}, so the farm leaves it out"
                warnings.warn(message, FarmWarning, stacklevel=2)
        return Farm(farm.groups, jobs, farm.name)

    def window_edges(self, window: float | str | None, speedup: float = 1.0) -> Floats:
        """The edges of the windows in replay time, from 0 to the last arrival.

        Parameters
        ----------
        window : float, str or None
            The length of a window in the trace's own time, as a number or as text such as "1h".
            None makes 24 windows of one length.
        speedup : float
            The replay's times are the trace's divided by this.

        Returns
        -------
        numpy.ndarray
            One edge more than there are windows. The last window may be shorter than the others.
        """
        end = float(self.times[-1])
        speedup = positive("`speedup`", speedup)
        length = end / 24 if window is None else parse_duration(window, "`window`")
        if not limits.SMALLEST <= end / speedup <= limits.LARGEST or end < limits.SMALLEST:
            raise InputError(
                f"{self._place}: the replay would last {end / speedup:g}, which will not do; "
                "it needs arrivals at different times, and a moderate `speedup`"
            )
        edges = even_edges(end, length, self._place)
        # Subtracting the start can round an arrival to just short of the edge that it is on.
        edges = np.minimum(edges, self.times[self.times.searchsorted(edges * (1 - 1e-13))])
        return edges / speedup


def count_by_window(
    times: Floats, edges: Floats, jobs: Ints, job_types: int, weights: Floats | None = None
) -> tuple[Ints, Floats]:
    """The arrivals in each window, and their rates by window and job type.

    An arrival counts as many jobs as its weight. A window holds its start and not its end, but
    the last holds both. So if the last is under a tenth as long as the others, it is too short to
    show a rate, and shares one with the window before it. A closing burst keeps its own.
    """
    lengths = np.diff(edges)
    windows = edges[1:-1].searchsorted(times, side="right")
    arrivals = np.bincount(windows, minlength=len(lengths))
    counts = np.bincount(windows * job_types + jobs, weights, len(lengths) * job_types)
    counts = counts.reshape(len(lengths), job_types)
    rates = counts / lengths[:, None]
    if lengths[-1] < lengths[0] / 10:
        is_burst = arrivals[-1] >= max(_FEWEST_IN_A_BURST, arrivals[-2] / 10)
        if not is_burst:
            rates[-2:] = counts[-2:].sum(axis=0) / lengths[-2:].sum()
    return arrivals, rates


def even_edges(end: float, length: float, place: str) -> Floats:
    """The edges of windows of one `length` from 0 to `end`. The last may be shorter."""
    count = end / length * (1 - 1e-12)  # rounding must not add a sliver of a window
    limits.WINDOWS.check(count, place, "choose a longer `window`")
    # As a ratio, so that the third window of 0.1 ends on an arrival at 0.3.
    top, bottom = map(float, Fraction(repr(length)).as_integer_ratio())
    return np.append(np.arange(max(1, math.ceil(count))) * top / bottom, end)


def refuse_unlabelled(place: str, farm: Farm) -> NoReturn:
    """A trace without job types cannot be shared out among several."""
    raise InputError(
        f"{place}: the trace has no column of job types, and the farm has "
        f"{len(farm.jobs)} of them; name the column with `job_column`. "
        "If the rows are counts or rates, read the file as a `profile`"
    )


def job_of_frontend(name: str) -> str:
    """The job type that a frontend of the HAProxy export stands for, as j0_web does for web."""
    found = re.fullmatch(r"j\d+_(.+)", name)
    return urllib.parse.unquote(found[1]) if found else name


def _frozen(values: NDArray[Any]) -> NDArray[Any]:
    """An array that cannot change. One that its owner may still write to is copied first."""
    array = np.asarray(values)
    is_private = array.flags.owndata and not array.flags.writeable
    return frozen_array(array if is_private else array.copy())
