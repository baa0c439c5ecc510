"""Whittle's index of one server, or *arm*, that is offered jobs at a finite rate Λ.

The server earns μ(n) − e·ε(n) while it holds n jobs, and pays a fee ν for each job that it accepts.
Every job that it accepts is completed, so only θ = (1 − ν)/e matters: the energy that a job is
worth. The index of a state is 1 − e·θ, at the least θ that makes accepting there optimal.

A *span* [a, b] is the server's birth-death chain, cut down to the states from a to b. It is a point
(T, P): its mean rate and its mean power. By the optimality equation, accepting in n is optimal if
some span above n earns θ·T − P at least as fast as every span [0, k] up to n. So

    θ(n) = min over m > n of max over k ≤ n of the slope from [0, k] to [n + 1, m].

As μ never falls, every span above n has a greater T than every span up to n. A state that accepts
at some θ therefore accepts at every greater one: the arm is indexable. docs/model.md has the proof.
"""

import decimal
from bisect import bisect_right
from dataclasses import dataclass
from decimal import Decimal
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from rmab_farm.farm.members import ServerGroup
from rmab_farm.farm.model import Floats

# (Λ/μ)^B leaves the range of a float on real farms, but not that of a decimal.
_WIDE = decimal.Context(
    prec=38, rounding=decimal.ROUND_HALF_EVEN, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX
)
# Slopes that agree to this share differ by rounding alone.
_TIE = Decimal("1e-28")
# Stands for no traffic: far below any rate that a farm may have.
_VANISHING = 1e-300


def break_even_energies(group: ServerGroup, offer: float) -> tuple[Floats, NDArray[np.bool_]]:
    """θ(n) for n = 0 to B − 1, and which steps are pooled in the hull of the spans [0, k]."""
    energies: list[Decimal] = []
    pooled: list[bool] = []
    with decimal.localcontext(_WIDE):
        states = _single_states(group, offer or _VANISHING)
        hull = _Hull(states)
        for corner, slope in enumerate(hull.slopes):
            first, last = hull.thresholds[corner : corner + 2]
            # At a corner the index is the hull's slope. Up to the next, it need not be.
            energies.append(slope)
            if last == first + 1:
                pooled.append(False)
                continue
            energies += _between_corners(states[first + 2 : last + 1], hull, corner)
            tolerance = abs(slope) / 10**9
            pooled += [abs(own - slope) > tolerance for own in hull.step_slopes[first:last]]
    return np.array(energies, dtype=np.float64), np.array(pooled)


@dataclass(slots=True)
class _Span:
    """Neighbouring states, with T = `rate` + `rate_offset` and P = `power` + `power_offset`.

    `rate` and `power` are those of the likeliest state. Where Λ ≫ μ, two spans can agree in T and P
    to hundreds of digits, and their difference survives in the offsets.
    """

    weight: Decimal
    likeliest_weight: Decimal
    rate: Decimal
    power: Decimal
    rate_offset: Decimal = Decimal(0)
    power_offset: Decimal = Decimal(0)


def _single_states(group: ServerGroup, offer: float) -> list[_Span]:
    """The spans [n, n]. The weight of n is its stationary probability over that of 0."""
    wide = _WIDE.create_decimal_from_float
    arrivals = wide(offer)
    weight = Decimal(1)
    states = []
    for rate, power in zip(group.rates.tolist(), group.powers.tolist(), strict=True):
        wide_rate = wide(rate)
        if rate:
            weight *= arrivals / wide_rate
        states.append(_Span(weight, weight, wide_rate, wide(power)))
    return states


def _join(one: _Span, other: _Span) -> _Span:
    """The span that two neighbours make."""
    if one.likeliest_weight < other.likeliest_weight:
        one, other = other, one
    weight = one.weight + other.weight
    share = other.weight / weight
    run = (other.rate - one.rate) + (other.rate_offset - one.rate_offset)
    rise = (other.power - one.power) + (other.power_offset - one.power_offset)
    rate_offset = one.rate_offset + share * run
    power_offset = one.power_offset + share * rise
    return _Span(weight, one.likeliest_weight, one.rate, one.power, rate_offset, power_offset)


def _slope(lower: _Span, upper: _Span) -> Decimal:
    """The power that `upper` adds to `lower`, for each unit of rate that it adds."""
    run = (upper.rate - lower.rate) + (upper.rate_offset - lower.rate_offset)
    rise = (upper.power - lower.power) + (upper.power_offset - lower.power_offset)
    return rise / run


class _Hull:
    """The lower convex hull of the spans [0, k]: the rules "accept while fewer than k are held".

    Corner i is the rule with k = `thresholds[i]`, and `slopes[i]` leads from it to the next.
    `step_slopes[k]` leads from [0, k] to [0, k + 1], whether or not they are corners.
    """

    def __init__(self, states: list[_Span]) -> None:
        self._rules = list(accumulate(states[:-1], _join))
        # [0, m] lies on the line from [0, k] to [k + 1, m], which gives the slope more accurately.
        self.step_slopes = list(map(_slope, self._rules, states[1:]))
        self.thresholds: list[int] = []
        self.slopes: list[Decimal] = []
        added: list[_Span] = []  # the states from each corner to the next
        for threshold, slope in enumerate(self.step_slopes):
            span = states[threshold + 1]
            while self.slopes and self.slopes[-1] > slope:
                self.slopes.pop()
                threshold = self.thresholds.pop()
                span = _join(added.pop(), span)
                slope = _slope(self._rules[threshold], span)
            self.thresholds.append(threshold)
            self.slopes.append(slope)
            added.append(span)
        self.thresholds.append(len(states) - 1)

    def tangent(self, span: _Span, last: int) -> Decimal:
        """The greatest slope to `span` from the corners up to `last`, by Dinkelbach's iteration."""
        corner = last
        slope = _slope(self._rules[self.thresholds[corner]], span)
        while True:
            # The corner that earns most at θ = slope; of two that tie, the one nearer to `span`.
            best = bisect_right(self.slopes, slope + _TIE * abs(slope), hi=last)
            if best == corner:
                return slope
            steeper = _slope(self._rules[self.thresholds[best]], span)
            if steeper <= slope:
                return slope
            corner = best
            slope = steeper


def _between_corners(states: list[_Span], hull: _Hull, corner: int) -> list[Decimal]:
    """θ of the step into each of `states`, which lie between `corner` and the next.

    The best span from a state ends where the server next refuses. So work down from the top, and
    let each span take in those above it that are entered at a lower θ than its own.
    """
    energies = []
    above: list[tuple[_Span, Decimal]] = []
    for span in reversed(states):
        energy = hull.tangent(span, corner)
        while above and above[-1][1] < energy:
            span = _join(span, above.pop()[0])
            energy = hull.tangent(span, corner)
        above.append((span, energy))
        energies.append(energy)
    return energies[::-1]
