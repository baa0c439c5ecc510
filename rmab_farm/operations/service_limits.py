"""Limits on each job type's blocking and response time, and which of them a result misses."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from rmab_farm._base.layout import names, share
from rmab_farm.errors import InputError, not_negative, positive, suggest
from rmab_farm.farm.model import Farm, Floats

# One number for every job type, or one for each type named.
Limit = float | Mapping[str, float] | None

# Of two policies within SAME_ENERGY, advice prefers the one whose p99 is CLEARLY_SHORTER.
SAME_ENERGY = 0.01
CLEARLY_SHORTER = 0.1


@dataclass(frozen=True)
class Miss:
    """A limit that one job type misses.

    Attributes
    ----------
    job : str
        The job type's name.
    metric : str
        "blocking", or "p99" for the 99th percentile of the response time.
    limit, measured : float
        The most that was allowed, and what was found.
    """

    job: str
    metric: str
    limit: float
    measured: float

    @property
    def excess(self) -> float:
        """By how much the limit is missed, in its own unit."""
        return self.measured - self.limit


@dataclass(frozen=True, eq=False)
class ServiceLimits:
    """The most that each job type may suffer.

    Attributes
    ----------
    jobs : tuple of str
        The job types, in the farm's order.
    blocking, p99 : ndarray
        The limits by job type, infinite where there is none.
    """

    jobs: tuple[str, ...]
    blocking: Floats
    p99: Floats

    @property
    def given(self) -> bool:
        """Whether there is any limit."""
        return bool(np.isfinite([self.blocking, self.p99]).any())

    @property
    def needs_percentiles(self) -> bool:
        """Whether a run must follow single jobs to be judged."""
        return bool(np.isfinite(self.p99).any())

    def misses(self, blocking: Floats, p99: Floats | None = None) -> tuple[Miss, ...]:
        """The limits that a result misses.

        Parameters
        ----------
        blocking, p99 : ndarray
            What was measured, by job type. NaN, for a type that had no jobs, misses nothing.

        Returns
        -------
        tuple of Miss
            The one that is furthest over its limit, in proportion, comes first.
        """
        found = [
            Miss(job, metric, float(limit), float(value))
            for metric, measured in (("blocking", blocking), ("p99", p99))
            if measured is not None
            for job, limit, value in zip(self.jobs, getattr(self, metric), measured, strict=True)
            if value > limit
        ]
        return tuple(sorted(found, key=lambda miss: (miss.limit / miss.measured, -miss.measured)))


def service_limits(
    farm: Farm, max_blocking: Limit, max_p99: Limit, default_blocking: float = math.inf
) -> ServiceLimits:
    """Check a user's limits, and lay them out by job type.

    Parameters
    ----------
    farm : Farm
        The farm whose job types are limited.
    max_blocking : float, mapping by job name, or None
        The largest share of a type's jobs that may be lost.
    max_p99 : float, mapping by job name, or None
        The longest that the 99th percentile of a type's response time may be.
    default_blocking : float
        The limit on blocking of a type that is given none.

    Returns
    -------
    ServiceLimits

    Examples
    --------
    >>> import rmab_farm as rf
    >>> limits = service_limits(rf.example("trap"), {"j1": 0.01}, None)
    >>> limits.misses(blocking=[0.03, 0.5])
    (Miss(job='j1', metric='blocking', limit=0.01, measured=0.03),)
    """
    jobs = tuple(job.name for job in farm.jobs)
    return ServiceLimits(
        jobs,
        _by_job("`max_blocking`", max_blocking, jobs, _share, default_blocking),
        _by_job("`max_p99`", max_p99, jobs, positive, math.inf),
    )


def limits_in_words(
    jobs: Iterable[str], blocking: Iterable[float], p99: Iterable[float], time: Callable[..., str]
) -> str:
    """A sentence that states the limits. `time` writes a time, whose unit only the caller knows."""
    jobs = list(jobs)

    def stated(limits: Iterable[float], write: Callable[..., str]) -> str:
        words = [write(limit) if limit < math.inf else "none" for limit in limits]
        if len(set(words)) == 1:
            return words[0]
        return names([f"{word} for {job}" for job, word in zip(jobs, words, strict=True)])

    return f"The limit is {stated(blocking, share)} on blocking, and {stated(p99, time)} on p99."


def _by_job(
    what: str,
    limit: Limit,
    jobs: tuple[str, ...],
    check: Callable[[str, object], float],
    default: float,
) -> Floats:
    if not isinstance(limit, Mapping):
        return np.full(len(jobs), default if limit is None else check(what, limit))
    for name in limit:
        if name not in jobs:
            raise InputError(f"{what}: unknown job {name!r}; {suggest(name, jobs)}")
    given = {job: check(f"{what} of job {job!r}", value) for job, value in limit.items()}
    return np.array([given.get(job, default) for job in jobs])


def _share(what: str, value: object) -> float:
    given = not_negative(what, value)
    if given > 1:
        raise InputError(f"{what} is a share from 0 to 1, such as 0.001 for 0.1%, not {given:g}")
    return given
