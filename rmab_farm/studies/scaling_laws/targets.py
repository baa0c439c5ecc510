"""The scale from which the deviation stays within a target, and the verdict in words."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from rmab_farm._base.layout import share
from rmab_farm.studies.scaling_laws.fits import GOOD_FIT, ZERO, Fit, Point, Theory


class Answer(NamedTuple):
    """The smallest scale, if there is one to give, and the grounds for that."""

    grounds: Literal[
        "measured", "extrapolated", "never", "too near", "too noisy", "missed", "unsettled"
    ]
    scale: int | None = None


class Findings(NamedTuple):
    """What a verdict rests on: settled points in rising order, and the law that holds, if any."""

    points: Sequence[Point]
    fit: Fit | None
    known: Theory
    target: float


def crossing(points: Sequence[Point], target: float) -> tuple[Point | None, Point | None]:
    """The last point that misses the target, and the one after it."""
    after = None
    for point in reversed(points):
        if point.deviation > target:
            return point, after
        after = point
    return None, after


def bracket(points: Sequence[Point], target: float) -> tuple[int, float]:
    """The least and the most that the smallest scale can be, given the noise."""
    missed = max((p.scale for p in points if p.deviation - p.half_width > target), default=0)
    met = [p.scale for p in points if p.scale > missed and p.deviation + p.half_width <= target]
    return math.floor(missed) + 1, math.ceil(met[0]) if met else math.inf


def between(miss: Point, meet: Point, target: float) -> int:
    """The first whole scale at the target, on a straight line through both on log-log axes."""
    if meet.deviation > ZERO:
        part = math.log(miss.deviation / target) / math.log(miss.deviation / meet.deviation)
    else:
        part = (miss.deviation - target) / (miss.deviation - meet.deviation)
    scale = math.ceil(miss.scale * (meet.scale / miss.scale) ** part)
    return max(math.floor(miss.scale) + 1, min(scale, math.ceil(meet.scale)))


def answer(findings: Findings) -> Answer:
    """The scale from which the deviation stays within the target."""
    points, fit, known, target = findings
    if not points:
        return Answer("unsettled")
    miss, meet = crossing(points, target)
    last = points[-1]

    # A plateau above the target rules out large farms, whatever small ones do.
    if fit is not None and fit.law == "plateau":
        doubt = 0 if known.exact else abs(last.deviation - fit.limit) + last.half_width
        if fit.limit + doubt >= target:
            return Answer("never" if fit.limit - doubt > target else "too near")

    if meet is not None and meet.half_width <= max(target / 2, target - meet.deviation):
        return Answer("measured", between(miss, meet, target) if miss else math.ceil(meet.scale))

    if fit is not None and fit.misfit <= GOOD_FIT:
        scale = fit.reaches(target)
        if scale < 2**53:
            least, _ = bracket(points, target)
            return Answer("extrapolated", max(math.ceil(scale), least))
    return Answer("too noisy" if last.deviation - last.half_width <= target else "missed")


def verdict(findings: Findings) -> str:
    """A sentence on the law, and one on the target."""
    return f"{_law(findings)} {_target(findings)}"


def _law(findings: Findings) -> str:
    points, fit, known, _ = findings
    if fit is None:
        if points and not any(point.clear_of_zero for point in points):
            return "The deviation is zero within noise at every scale, so there is no law to fit."
        hint = ""
        if known.gap is not None:
            kind = "is" if known.exact else "is roughly"
            hint = f"; by the fluid point its limit {kind} {_limit(known.gap)}"
        return f"The data cannot tell which law the deviation follows{hint}."
    if fit.law == "plateau":
        source = "exactly, by the fluid point" if known.exact else "by the fit"
        return f"The deviation levels off at {_limit(fit.limit)} ({source})."
    moves = "falls" if fit.amplitude > 0 else "is negative (better than OPT) and shrinks to zero"
    how, formula = {
        "power": ("as a power law", f"1/h^{fit.rate:.2g}"),
        "exponential": ("exponentially", f"as exp(-{fit.rate:.2g} h)"),
    }[fit.law]
    if fit.misfit <= GOOD_FIT:
        return f"The deviation {moves} {how}, about {formula}."
    if known.laws == ("exponential",):
        how += ", as it must in the end where no group fills"
    return f"The deviation {moves} {how}; no one rate fits the scales measured."


def _target(findings: Findings) -> str:
    points, _, _, target = findings
    goal = f"the target of {share(target)}"
    match answer(findings):
        case "measured", int(scale):
            reach = f"As measured up to scale {points[-1].scale:,}"
            return f"{reach}, it meets {goal} from scale {scale:,}{_doubt(findings, scale)}."
        case "extrapolated", scale:
            return f"By extrapolation, not measurement, it meets {goal} from about scale {scale:,}."
        case "never", _:
            small = [point.scale for point in points if point.deviation <= target]
            if small:
                return f"Scale {small[-1]:,} meets {goal}, but large farms will not."
            return f"No scale measured meets {goal}, and no large farm will."
        case "too near", _:
            return f"That is too near {goal} to tell whether large farms meet it."
        case "too noisy", _:
            return f"The noise is too large to tell what meets {goal}; raise arrivals."
        case "missed", _:
            missed = f"Scale {points[-1].scale:,} misses {goal}"
            return f"{missed}, and the data cannot tell whether a larger one will meet it."
    return f"No run settled, so the data cannot tell what meets {goal}."


def _doubt(findings: Findings, scale: int) -> str:
    least, most = bracket(findings.points, findings.target)
    if most == math.inf:
        return f" ({least:,} or more, given the noise)"
    most = max(most, scale)
    if least == most:
        return ""
    return f" (between {least:,} and {most:,}, given the noise)"


def _limit(deviation: float) -> str:
    return share(deviation if abs(deviation) > ZERO else 0)
