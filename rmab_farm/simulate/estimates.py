"""Means and 95% intervals from replications."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rmab_farm.farm.curves import ROUNDING
from rmab_farm.farm.model import Floats

REPLICATIONS = 10
STUDENT_T = 2.2621571627982  # its 97.5% point at REPLICATIONS − 1 degrees of freedom
UNSEEN_JOBS = 6  # that events too rare to be in a run may touch

# Every headline metric is the ratio of two totals.
RATIOS = {
    "efficiency": ("completed", "energy"),
    "throughput": ("completed", "time"),
    "power": ("energy", "time"),
    "blocking": ("blocked", "arrivals"),
    "response_time": ("job_time", "completed"),
}
PERCENTILES = {"response_p50": 50.0, "response_p95": 95.0, "response_p99": 99.0}


@dataclass(frozen=True, repr=False)
class Estimate:
    """A mean and its 95% interval. `float(estimate)` is the mean.

    Attributes
    ----------
    mean : float
        NaN where nothing was observed, as for the response time if no job finished.
    low, high : float or None
        The ends of the interval. A single number has none. A percentile of too few jobs has
        an infinite `high`.

    Examples
    --------
    >>> from rmab_farm.simulate import Estimate
    >>> blocking = Estimate(0.25, 0.23, 0.27)
    >>> blocking, float(blocking)
    (0.250 ± 0.020, 0.25)
    """

    mean: float
    low: float | None = None
    high: float | None = None

    @property
    def half_width(self) -> float:
        """The distance from the mean to the farther end of the interval, or 0 without one."""
        if self.low is None or self.high is None:
            return 0.0
        return max(self.high - self.mean, self.mean - self.low)

    def __float__(self) -> float:
        return self.mean

    def __format__(self, spec: str) -> str:
        if not spec:
            return repr(self)
        if self.low is None:
            return f"{self.mean:{spec}}"
        if self.half_width == math.inf:
            return self._unbounded(spec)
        return f"{self.mean:{spec}} ± {self.half_width:{spec}}"

    def _unbounded(self, spec: str) -> str:
        return f"{self.mean:{spec}} ({self.low:{spec}} to {self.high:{spec}})"

    def __repr__(self) -> str:
        if self.half_width == math.inf:
            return self._unbounded(".3g")
        if not self.half_width > 2 * ROUNDING * abs(self.mean):
            return f"{self.mean:.6g}"
        # Both end at the half-width's second digit.
        places = 1 - math.floor(math.log10(self.half_width))
        if -3 <= places <= 8:
            places = max(places, 0)
            return f"{self.mean:.{places}f} ± {self.half_width:.{places}f}"
        magnitude = math.log10(max(abs(self.mean) / self.half_width, 1))
        return f"{self.mean:.{1 + math.ceil(magnitude)}e} ± {self.half_width:.1e}"


def estimate(values: Floats) -> Estimate:
    """The mean of one value, or of one from each replication with its Student-t interval."""
    mean = float(values.mean())
    if len(values) == 1 or math.isnan(mean):
        return Estimate(mean)
    half_width = STUDENT_T * float(values.std(ddof=1)) / math.sqrt(REPLICATIONS)
    half_width = max(half_width, ROUNDING * abs(mean))  # a metric with no noise is still rounded
    return Estimate(mean, mean - half_width, mean + half_width)


def widened(found: Estimate, arrivals: float, unit: float | None = None) -> Estimate:
    """An estimate whose luck was taken out, over so many arrivals in all, with room for the unseen.

    What noise is left is often that of rare events, such as a loss, and a run that met none would
    look exact. So each end allows for a few jobs' worth of `unit`, by default of the mean.
    """
    if found.low is None or found.high is None:
        return found
    unseen = UNSEEN_JOBS / max(float(arrivals), 1) * (abs(found.mean) if unit is None else unit)
    return Estimate(found.mean, found.low - unseen, found.high + unseen)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """Values whose mean is the ratio of the means, and whose spread is that ratio's.

    This is the delta method. Differences of such values give paired intervals.
    """
    scale = bottom.mean()
    if not scale:
        return np.full(len(top), np.nan)
    centre = top.mean() / scale
    return np.asarray(centre + (top - centre * bottom) / scale)


def share(found: Estimate) -> Estimate:
    """An estimate of what lies between 0 and 1."""
    if found.low is None or found.high is None:
        return found
    return Estimate(*(min(max(each, 0.0), 1.0) for each in (found.mean, found.low, found.high)))


def loss(found: Estimate, seen: float, controlled: bool) -> Estimate:
    """The share blocked. A run that saw no loss shows only that it is below 3 / `seen`."""
    if found.high is None:
        return found
    high = max(found.high, 3 / max(float(seen), 1))
    if not (controlled and found.mean > 0):
        return share(Estimate(found.mean, found.low, high))
    # Losses come in bursts, and a run that met few also shows little spread. An interval for the
    # square root of the share allows for that, and reaches higher by this much.
    skew = found.half_width**2 / (4 * found.mean)
    return share(widened(Estimate(found.mean, found.low, found.high + skew), seen, unit=1))


def metric(totals: Mapping[str, Floats], name: str) -> Floats:
    """One value of a headline metric or a percentile for each replication."""
    if name in RATIOS:
        top, bottom = RATIOS[name]
        return ratio(totals[top], totals[bottom])
    return totals[name]


def percent(share: Estimate) -> str:
    """A share and its half-width in percent, with the digits that the interval supports."""
    digits = min(4, max(1, -math.floor(math.log10(100 * share.half_width or 0.1))))
    return f"{100 * share.mean:.{digits}f}% ± {100 * share.half_width:.{digits}f}"
