"""Whittle indices, per accepted job: 1 − OPT·(the energy that the job adds).

That energy is the job's work w_jk times a slope. In the limit it is the slope of the lower hull of
the points (μ(n), ε(n)). At finite traffic the points are (T_m, P_m), the work done and the power
drawn by one server that is offered Λ_k and accepts while it holds fewer than m jobs.
"""

from __future__ import annotations

import decimal
from decimal import Decimal
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rmab_farm._base import limits
from rmab_farm.errors import positive
from rmab_farm.farm import curves
from rmab_farm.farm.model import Farm, Floats, Ints, ServerGroup
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.relaxation.dinkelbach import solve_limit
from rmab_farm.relaxation.traffic_condition import offered

if TYPE_CHECKING:
    import polars as pl

# (Λ/μ)^B leaves the range of a float on real farms, but not that of a decimal.
_WIDE = decimal.Context(
    prec=50, rounding=decimal.ROUND_HALF_EVEN, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX
)
# Stands for no traffic: far below any rate that a farm may have.
_VANISHING = 1e-300


def whittle_indices(
    farm: FarmLike, *, finite: bool = False, opt: float | None = None
) -> pl.DataFrame:
    """The index of each group at each occupancy. A job goes to the highest index open to it.

    Parameters
    ----------
    farm : Farm, path or name of an example
    finite : bool
        Take the farm's own traffic, and not the limit. Only load curves feel the difference.
        A group that no type may use then gets the indices of vanishing traffic.
    opt : float, optional
        OPT, if it is already known. That saves solving for it.

    Returns
    -------
    polars.DataFrame
        group, occupancy (jobs already held, 0 to B − 1), index, priority (1 goes first; equal
        indices share one) and pooled (the step shares a hull slope that is not its own). An index
        is −inf where a job adds power and no throughput. If two types differ in their work on some
        group, a first column, job, is added, and the rows cover the groups open to each type.

    Examples
    --------
    >>> from rmab_farm.relaxation import whittle_indices
    >>> whittle_indices("trap", opt=0.5)["index"].round(2).to_list()
    [0.55, 0.5, -1.45]
    >>> whittle_indices("fleet-sizes", opt=0.5).columns
    ['job', 'group', 'occupancy', 'index', 'priority', 'pooled']
    """
    import polars as pl

    farm = resolve_farm(farm)
    opt = solve_limit(farm).opt if opt is None else positive("`opt`", opt)
    hulls = [
        _finite_hull(group, offer) if finite and not group.two_mode else curves.hull(group)
        for group, offer in zip(farm.groups, offered(farm).tolist(), strict=True)
    ]
    job, group, work = _work_by_row(farm)
    steps = farm.buffers[group]
    limits.RANKS.check(steps.sum(), "the table of indices")
    with np.errstate(over="ignore"):
        energy = np.concatenate([hulls[k].slope for k in group]) * np.repeat(work, steps)
        index = 1 - opt * energy
    columns = {
        "group": pl.Series([each.name for each in farm.groups]).gather(np.repeat(group, steps)),
        "occupancy": np.concatenate([np.arange(buffer) for buffer in steps]),
        "index": index,
        "priority": curves.dense_ranks(energy) + 1,
        "pooled": np.concatenate([hulls[k].pooled for k in group]),
    }
    if job is None:
        return pl.DataFrame(columns)
    names = pl.Series([each.name for each in farm.jobs]).gather(np.repeat(job, steps))
    return pl.DataFrame({"job": names, **columns})


def _work_by_row(farm: Farm) -> tuple[Ints | None, Ints, Floats]:
    """The job type, group and work of each edge; or of each group, if its types all agree."""
    job, group = farm.edges
    work = np.full(len(farm.groups), np.median(farm.work))  # stays where no type may go
    work[group] = farm.work
    if np.allclose(work[group], farm.work, rtol=curves.ROUNDING, atol=0):
        return None, np.arange(len(work)), work
    return job, group, farm.work


def operating_levels(farm: FarmLike) -> pl.DataFrame:
    """The number of jobs at which each group's servers do the most work for their energy.

    Parameters
    ----------
    farm : Farm, path or name of an example

    Returns
    -------
    polars.DataFrame
        group, level (the least n with the greatest μ(n)/ε(n); 1 without a load curve), load
        (μ(n)/μ(B) there), efficiency (μ(n)/ε(n) there) and full_load_efficiency. These count
        work, which is jobs of size 1 at speed 1.

    Examples
    --------
    >>> from rmab_farm.relaxation import operating_levels
    >>> operating_levels("trap")["level"].to_list()
    [1, 1, 1]
    """
    import polars as pl

    rows = []
    for group in resolve_farm(farm).groups:
        efficiency = group.rates[1:] / group.powers[1:]
        best = int(np.argmax(efficiency >= efficiency.max() * (1 - curves.ROUNDING)))
        load = group.rates[best + 1] / group.rates[-1]
        rows.append((group.name, best + 1, *map(float, (load, efficiency[best], efficiency[-1]))))
    columns = ["group", "level", "load", "efficiency", "full_load_efficiency"]
    return pl.DataFrame(rows, schema=columns, orient="row")


class _Piece(NamedTuple):
    """The steps from threshold `start` on, and the throughput and power that they add."""

    start: int
    run: Decimal
    rise: Decimal


def _finite_hull(group: ServerGroup, offer: float) -> curves.Hull:
    """The hull of (T_m, P_m), from the gaps μ(m) − T_m and ε(m) − P_m, which do not cancel."""
    own, slopes = np.empty((2, group.buffer))
    pieces: list[_Piece] = []
    with decimal.localcontext(_WIDE):
        rate, power = (list(map(Decimal, curve.tolist())) for curve in (group.rates, group.powers))
        arrivals, full = Decimal(offer or _VANISHING), Decimal(1)
        rate_gap, power_gaps = Decimal(0), [Decimal(0)]
        for m in range(1, group.buffer + 1):
            total = rate[m] + arrivals * full
            full, room = arrivals * full / total, rate[m] / total
            rate_gap += rate[m] - rate[m - 1]
            power_gap = power_gaps[-1] + (power[m] - power[m - 1])
            piece = _Piece(m - 1, full * rate_gap, full * power_gap)
            own[m - 1] = piece.rise / piece.run
            rate_gap *= room
            power_gaps.append(power_gap * room)
            while pieces and pieces[-1].rise * piece.run > piece.rise * pieces[-1].run:
                start, run, rise = pieces.pop()
                # P_m − P_start can be had two ways. The one with the smaller terms cancels less.
                if abs(power_gaps[m]) + abs(power_gaps[start]) < abs(rise) + abs(piece.rise):
                    rise = (power[m] - power[start]) - (power_gaps[m] - power_gaps[start])
                else:
                    rise += piece.rise
                piece = _Piece(start, run + piece.run, rise)
            pieces.append(piece)
        end = group.buffer
        for start, run, rise in reversed(pieces):
            slopes[start:end], end = float(rise / run), start
    return curves.Hull(slopes, ~np.isclose(own, slopes, rtol=1e-9, atol=0))
