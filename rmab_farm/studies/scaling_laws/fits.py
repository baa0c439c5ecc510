"""How the deviation d depends on the scale h, once h is large.

    exponential   d = a·exp(−r·h)         power   d = a / h^r         plateau   d = limit + a / h^r

Small farms follow none of these, so the fits take the last few points that stand clear of zero,
and those after them. Each point is allowed its noise, and some slack for the terms left out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmab_farm.farm import curves
from rmab_farm.farm.model import Farm, Floats
from rmab_farm.policy.ranks import Policy
from rmab_farm.relaxation.fluid import pas_fluid
from rmab_farm.simulate.estimates import STUDENT_T

LAWS = ("exponential", "power", "plateau")
TAIL = 4  # the most points clear of zero in a fit
FEWEST = 3
SPACING = 1.4  # the least ratio between their scales
SLACK = 0.03
GOOD_FIT = 12.0  # in misfit, which is a χ²
CLEAR_LEAD = 6.0
# A critically loaded group gives 1/√h. Anything much slower would pass a plateau off as a decay.
POWERS = np.geomspace(0.4, 8, 1000)
DECAYS = np.geomspace(1, 1000, 2000)  # r·h at the last point that is clear of zero
ZERO = 1e-9  # a deviation this small is rounding


class Point(NamedTuple):
    """One measured scale."""

    scale: float
    deviation: float
    half_width: float
    converged: bool = True

    @property
    def clear_of_zero(self) -> bool:
        return abs(self.deviation) > 2 * self.half_width + ZERO


class Fit(NamedTuple):
    """One law, fitted from the scale `start` on. It is NaN where there was too little to fit."""

    law: str
    amplitude: float = math.nan
    rate: float = math.nan
    limit: float = math.nan
    start: float = math.nan
    misfit: float = math.nan

    def at(self, scales: Floats) -> Floats:
        return self.limit + self.amplitude * _shape(self.law, self.rate, scales)

    def reaches(self, target: float) -> float:
        """The scale from which the law is at or below `target`."""
        if not self.limit < target:
            return math.inf
        ratio = self.amplitude / (target - self.limit)
        if ratio <= 0:
            return 0.0
        if self.law == "exponential":
            return math.log(ratio) / self.rate
        return math.exp(min(700, math.log(ratio) / self.rate))


class Theory(NamedTuple):
    """The laws that can hold, and the fluid point's deviation, which may be `exact` or not."""

    laws: tuple[str, ...] = LAWS
    gap: float | None = None
    exact: bool = False


def theory(farm: Farm, policy: Policy | str, opt: float) -> Theory:
    """What PAS's fluid point says, if the policy shares it. Sizes and speeds leave none."""
    costs = curves.dense_ranks(farm.costs)
    ties_matter = not farm.two_mode or len(set(costs)) < len(costs)
    like_pas = (
        policy == "pas"
        or (policy == "whittle" and farm.two_mode)
        or (policy == "pas-sqtb" and not ties_matter)
    )
    if not (like_pas and farm.unit_work):
        return Theory()
    fluid = pas_fluid(farm)
    gap = 1 - fluid.efficiency / opt
    if not fluid.exact:
        return Theory(gap=gap)
    if abs(gap) > ZERO:
        return Theory(("plateau",), gap, exact=True)
    # Where no group fills, all that PAS loses is overflow, and its chance is a large deviation.
    roomy = farm.two_mode and (fluid.carried < farm.capacities * (1 - curves.ROUNDING)).all()
    return Theory(("exponential",) if roomy else ("exponential", "power"), 0.0, exact=True)


def fit_laws(points: Sequence[Point], known: Theory) -> tuple[dict[str, Fit], str | None]:
    """A fit of each law to points in rising order, and the one that holds if that can be told."""
    limit = known.gap if known.laws == ("plateau",) else None
    tail = _tail(points)
    clear = [point for point in tail if point.clear_of_zero]
    if len(clear) < FEWEST:
        unfitted = {law: Fit(law) for law in LAWS}
        if limit is None:
            return unfitted, None
        return unfitted | {"plateau": Fit("plateau", limit=limit)}, "plateau"
    fits = {
        "exponential": _fit("exponential", tail, DECAYS / clear[-1].scale, 0.0),
        "power": _fit("power", tail, POWERS, 0.0),
        "plateau": _fit("plateau", tail, POWERS, limit),
    }
    if len(known.laws) == 1:
        return fits, known.laws[0]

    # If the deviation decays, the better of the two decays must lead clearly.
    best, other = sorted((fits["exponential"], fits["power"]), key=lambda fit: fit.misfit)
    last = tail[-1]
    vanishes = abs(last.deviation) + last.half_width < abs(tail[0].deviation) / 20
    if best.misfit <= GOOD_FIT or vanishes or "plateau" not in known.laws:
        return fits, best.law if other.misfit > CLEAR_LEAD + 2 * best.misfit else None
    # With its third parameter a plateau fits any decay, so it must also be nearly reached.
    level = last.clear_of_zero and 0.5 < fits["plateau"].limit / last.deviation < 2
    return fits, "plateau" if level and fits["plateau"].misfit <= GOOD_FIT else None


def _tail(points: Sequence[Point]) -> list[Point]:
    """The last points on one side of zero, and all beyond them that are zero within noise."""
    clear: list[Point] = []
    for point in reversed([point for point in points if point.clear_of_zero]):
        if len(clear) == TAIL or (clear and point.deviation * clear[0].deviation < 0):
            break
        if not clear or point.scale * SPACING <= clear[0].scale:
            clear.insert(0, point)
    return clear + [point for point in points if clear and point.scale > clear[-1].scale]


def _fit(law: str, tail: list[Point], rates: Floats, limit: float | None) -> Fit:
    """Weighted least squares. At a given rate the rest is linear, so every rate is tried."""
    scales, deviations, half_widths, _ = np.array(tail, dtype=float).T
    level = deviations[-1] if limit is None else limit
    weights = 1 / ((half_widths / STUDENT_T + ZERO) ** 2 + (SLACK * (deviations - level)) ** 2)
    shapes = _shape(law, rates[:, None], scales)
    # Centring both sides fits a free limit.
    mean_shape = shapes @ weights / weights.sum() if limit is None else np.zeros(len(rates))
    centre = deviations @ weights / weights.sum() if limit is None else limit
    x = shapes - mean_shape[:, None]
    y = deviations - centre
    amplitudes = (x * y) @ weights / np.maximum(x**2 @ weights, np.finfo(float).tiny)
    misfits = (y - amplitudes[:, None] * x) ** 2 @ weights
    best = np.argmin(misfits)
    return Fit(
        law,
        amplitude=float(amplitudes[best]),
        rate=float(rates[best]),
        limit=float(centre - amplitudes[best] * mean_shape[best]),
        start=float(scales[0]),
        misfit=float(misfits[best]),
    )


def _shape(law: str, rate: float | Floats, scales: Floats) -> Floats:
    return np.exp(-rate * (scales if law == "exponential" else np.log(scales)))
