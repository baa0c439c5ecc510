"""Arrival rates that change from one window of time to the next."""

from __future__ import annotations

import datetime
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rmab_farm._base import limits
from rmab_farm._base.frozen import FrozenDict
from rmab_farm._base.spelling import name_finder, parse_duration
from rmab_farm.demand.timeline import Clock, Start, amounts, check_start, rising, window_means
from rmab_farm.demand.trace import (
    Trace,
    count_by_window,
    even_edges,
    job_of_frontend,
    refuse_unlabelled,
)
from rmab_farm.errors import InputError, positive, suggest
from rmab_farm.farm.model import Farm, Floats, Graph, Ints, as_farm, positions

if TYPE_CHECKING:
    import polars as pl


class Origin(NamedTuple):
    """Where a profile came from, which decides how its names are matched with a farm's."""

    place: str = "the profile"
    traced: bool = False  # a job type that a trace never names has no arrivals
    optional: bool = False  # a farm with one job type ignores the names
    clock: Clock | None = None  # with the time zone and the changes of clocks that the file shows
    notes: tuple[str, ...] = ()  # on what the file left unsaid


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """Each job type's arrival rate in consecutive windows of time. It cannot be changed.

    `load_profile` reads one from a table.

    Attributes
    ----------
    edges : array
        Window t runs from `edges[t]` to `edges[t + 1]`. They rise from 0, in seconds.
    rates : mapping of str to array
        λ_j(t): jobs per second in each window, by job type. Zero is valid.
    price, carbon : array or None
        The price of a kWh, which may be negative, and its grams of CO2, in each window.
    start : float, datetime.time or datetime.datetime
        When the first window begins.
    sizes : mapping of str to float, or None
        The mean size of each job type, if the profile is that of a trace with sizes.

    Examples
    --------
    >>> import rmab_farm as rf
    >>> profile = rf.Profile([0, 3600, 7200], {"web": [2.0, 0.5]})
    >>> len(profile), profile.offered
    (2, 9000.0)
    """

    edges: Floats
    rates: Mapping[str, Floats]
    price: Floats | None = None
    carbon: Floats | None = None
    start: Start = 0.0
    sizes: Mapping[str, float] | None = None
    _origin: Origin = field(default_factory=Origin)

    def __post_init__(self) -> None:
        edges = rising("`edges`", self.edges)
        windows = len(edges) - 1
        if not windows:
            raise InputError("`edges` needs two times or more: one more than there are windows")
        limits.WINDOWS.check(windows, self._origin.place)
        rates = {
            name: amounts(f"`rates` of {name!r}", each, windows)
            for name, each in _by_job("`rates`", self.rates).items()
        }
        vars(self).update(edges=edges, rates=FrozenDict(rates), start=check_start(self.start))
        if self.price is not None:
            vars(self)["price"] = amounts("`price`", self.price, windows, least=-limits.LARGEST)
        if self.carbon is not None:
            vars(self)["carbon"] = amounts("`carbon`", self.carbon, windows)
        if self.sizes is not None:
            sizes = _by_job("`sizes`", self.sizes)
            means = amounts("`sizes`", list(sizes.values()), len(sizes)).tolist()
            vars(self)["sizes"] = FrozenDict(zip(sizes, means, strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies of the arrays would be writable.
        return Profile, tuple(getattr(self, key.name) for key in fields(self))

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __repr__(self) -> str:
        return (
            f"Profile(windows={len(self)}, start={self.start}, duration={self.edges[-1]:g}, "
            f"jobs={reprlib.repr(list(self.rates))})"
        )

    @classmethod
    def from_trace(
        cls, trace: Trace, window: float | str | None = None, speedup: float = 1
    ) -> Profile:
        """Count a trace's arrivals by window and job type.

        Parameters
        ----------
        trace : Trace
            Recorded arrivals. If they have no job types, the profile's one is named "jobs".
        window : float or str, optional
            A window's length in the trace's own time, such as 3600 or "1h". By default there
            are 24. They are the windows of a replay, so the last ends at the last arrival.
        speedup : float
            Divides the times, and so multiplies the rates.

        Returns
        -------
        Profile
            A last window under a tenth as long as the others is too short to show a rate, and
            shares one with the window before it, unless it holds a burst.

        Examples
        --------
        >>> import polars as pl, rmab_farm as rf
        >>> from rmab_farm.files.traces import read_trace
        >>> log = pl.DataFrame({"time": [0, 1, 2, 20], "size": [1, 2, 3, 6]})
        >>> profile = rf.Profile.from_trace(read_trace(log), window=10)
        >>> profile.rates["jobs"].tolist(), profile.sizes
        ([0.3, 0.1], {'jobs': 3.0})
        """
        if not isinstance(trace, Trace):
            raise InputError(f"`trace` must be a Trace, not {reprlib.repr(trace)}")
        edges = trace.window_edges(window, speedup)
        labels = trace._jobs
        names = list(labels.places) if labels else ["jobs"]
        jobs = labels.codes.astype(np.int64) if labels else np.zeros(len(trace), dtype=np.int64)
        _, rates = count_by_window(trace.times / speedup, edges, jobs, len(names))
        sizes = None
        if trace.sizes is not None:
            counts = np.bincount(jobs, minlength=len(names))
            means = np.bincount(jobs, trace.sizes, len(names)) / counts.clip(1)
            sizes = dict(zip(names, means, strict=True))
        origin = Origin(
            trace._place,
            traced=True,
            optional=not labels or labels.optional,
            clock=trace._clock if speedup == 1 else None,
        )
        by_job = dict(zip(names, rates.T, strict=True))
        return cls(edges, by_job, start=trace.start, sizes=sizes, _origin=origin)

    @cached_property
    def _clock(self) -> Clock:
        """The file's clock, unless `start` has been replaced since it was read."""
        read = self._origin.clock
        if read is not None and self.start in (read.start, _without_zone(read.start)):
            return read
        return Clock.starting(self.start, self.edges[-1])

    @property
    def lengths(self) -> Floats:
        """d_t: the seconds in each window."""
        return np.diff(self.edges)

    @property
    def offered(self) -> float:
        """Σ d_t λ_j(t): the jobs that arrive over the whole profile."""
        return float(sum(rates @ self.lengths for rates in self.rates.values()))

    def to_frame(self) -> pl.DataFrame:
        """The profile as a table that `load_profile` reads.

        Returns
        -------
        polars.DataFrame
            `time` in seconds from the beginning, the rates of each job type, and any `price` and
            `carbon`.
        """
        import polars as pl

        columns = {"time": self.edges[:-1], "price": self.price, "carbon": self.carbon}
        given = [pl.Series(name, each) for name, each in columns.items() if each is not None]
        rates = [pl.Series(name, each) for name, each in self.rates.items()]
        return pl.DataFrame([given[0], *rates, *given[1:]])

    def time_label(self, seconds: float) -> str:
        """The time `seconds` after `start`, as a date, a time of day or a number."""
        return self._clock.label(seconds)

    def rates_for(self, farm: Farm | Graph) -> Floats:
        """λ_j(t) for the job types of a farm.

        Parameters
        ----------
        farm : Farm or networkx.Graph
            Its job types must be the profile's, but for case. A farm with one job type takes a
            profile's only column, whatever its name.

        Returns
        -------
        array
            A row for each window, and a column for each of `farm.jobs`.
        """
        farm = as_farm(farm)
        rates = np.zeros((len(self), len(farm.jobs)))
        for j, column in zip(self._positions(farm), self.rates.values(), strict=True):
            rates[:, j] += column
        return rates

    def sizes_for(self, farm: Farm | Graph) -> Floats:
        """s_j for the job types of a farm: the trace's mean size, or else the farm's own."""
        farm = as_farm(farm)
        jobs = np.zeros(len(farm.jobs))
        work = np.zeros(len(farm.jobs))
        for j, (name, rates) in zip(self._positions(farm), self.rates.items(), strict=True):
            count = rates @ self.lengths
            jobs[j] += count
            work[j] += count * (self.sizes or {}).get(name, farm.sizes[j])
        sizes: Floats = np.divide(work, jobs, out=farm.sizes.copy(), where=jobs > 0)
        return sizes

    def _positions(self, farm: Farm) -> Ints:
        """The position in `farm.jobs` of each of `rates`."""
        position = positions(farm, "jobs")
        place, traced, optional, *_ = self._origin
        if len(position) == 1 and (optional or (len(self.rates) == 1 and not traced)):
            return np.zeros(len(self.rates), dtype=np.int64)
        find = name_finder(position, any_case=True)
        found = {name: find(name) or find(job_of_frontend(name)) for name in self.rates}
        missing = [] if traced else [name for name in position if name not in found.values()]
        unknown = [name for name, job in found.items() if job is None]
        if unknown:
            if traced and unknown == ["jobs"]:
                refuse_unlabelled(place, farm)
            first = unknown[0][:80]
            raise InputError(
                f"{place}: the farm has no job type {_listed(unknown)}; "
                f"{suggest(unknown[0], missing or position)}\n"
                f"Use `labels` to give a name its job type ({first}=JOB), or to leave it out "
                f"({first}=)."
            )
        if missing:
            raise InputError(
                f"{place}: there are no rates for the job type {_listed(missing)}; "
                "add them, as zeros if it has no load"
            )
        return np.array([position[job or ""] for job in found.values()], dtype=np.int64)


class Windows(NamedTuple):
    """A load by window. `rates` (windows by job types) counts jobs of the farm's own sizes."""

    edges: Floats
    arrivals: Ints | Floats
    rates: Floats


def windows_of(
    farm: Farm, load: Trace | Profile, window: float | str | None = None, speedup: float = 1.0
) -> Windows:
    """The work that a load offers in each window. A job of twice its type's size is two jobs."""
    if isinstance(load, Profile):
        profile = rewindowed(load, window, speedup)
        rates = profile.rates_for(farm)
        weights = profile.sizes_for(farm) / farm.sizes
        return Windows(profile.edges, rates.sum(axis=1) * profile.lengths, rates * weights)
    edges = load.window_edges(window, speedup)
    jobs = load.job_indices(farm)
    sizes = None if load.sizes is None else load.sizes / farm.sizes[jobs]
    arrivals, rates = count_by_window(load.times / speedup, edges, jobs, len(farm.jobs), sizes)
    return Windows(edges, arrivals, rates)


def rewindowed(profile: Profile, window: float | str | None, speedup: float) -> Profile:
    """The same jobs in windows of one length, with the times divided by `speedup`."""
    speedup = positive("`speedup`", speedup)
    edges = profile.edges
    if window is not None:
        edges = even_edges(edges[-1], parse_duration(window, "`window`"), profile._origin.place)

    def mean(values: Floats) -> Floats:
        return values if window is None else window_means(values, profile.edges, edges)

    return replace(
        profile,
        edges=edges / speedup,
        rates={name: mean(rates) * speedup for name, rates in profile.rates.items()},
        price=None if profile.price is None else mean(profile.price),
        carbon=None if profile.carbon is None else mean(profile.carbon),
        _origin=profile._origin if speedup == 1 else profile._origin._replace(clock=None),
    )


def part(profile: Profile, first: int, last: int) -> Profile:
    """The windows from `first` up to `last`, on the same clock."""
    clock = profile._clock.after(float(profile.edges[first]))
    return replace(
        profile,
        edges=profile.edges[first : last + 1] - profile.edges[first],
        rates={name: rates[first:last] for name, rates in profile.rates.items()},
        price=None if profile.price is None else profile.price[first:last],
        carbon=None if profile.carbon is None else profile.carbon[first:last],
        start=clock.start,
        _origin=profile._origin._replace(clock=clock, notes=()),
    )


def how_read(profile: Profile) -> list[str]:
    """Sentences for a report, on what the profile's table left unsaid and how that was taken."""
    return list(profile._origin.notes)


def size_doubts(farm: Farm, load: Trace | Profile) -> list[str]:
    """A sentence for a report, if a trace's sizes may be durations and not amounts of work."""
    if load.sizes is None or any(group.rates[-1] == 1 for group in farm.groups):
        return []
    if isinstance(load, Trace):
        ratio = load.sizes.mean() / farm.sizes[load.job_indices(farm)].mean()
    else:
        jobs = load.lengths @ load.rates_for(farm)
        ratio = jobs @ load.sizes_for(farm) / (jobs @ farm.sizes) if jobs.any() else 1
    if 0.5 < ratio < 2:
        return []
    return [
        f"The trace's sizes average {ratio:.3g} times the farm's own, and a job takes its size "
        "divided by the service rate. If they are durations measured on these servers, that "
        "counts the servers' speed twice; `normalize_sizes` keeps only their spread, and "
        "`size_column` '' ignores them."
    ]


def _without_zone(start: Start) -> Start:
    return start.replace(tzinfo=None) if isinstance(start, datetime.datetime) else start


def _by_job(what: str, given: object) -> Mapping[str, Any]:
    if not isinstance(given, Mapping) or not given or not all(isinstance(k, str) for k in given):
        raise InputError(f"{what} must map job names to numbers, not {reprlib.repr(given)}")
    return given


def _listed(names: list[str]) -> str:
    shown = " or ".join(repr(name[:80]) for name in names[:5])
    return f"{shown} (and {len(names) - 5} more)" if len(names) > 5 else shown
