"""Control variates: take the known luck of a run's arrivals and sizes out of its totals.

Over any stretch of a steady state, these have mean zero:

- a job type's arrivals, less its rate times the time;
- the work that a group did, less the mean work of the jobs that left it;
- the growth in the jobs that a group holds.

The first two are the luck. The third says how much of it is still in the farm when the stretch
ends, so the batches need not be long. Each total is regressed on them over the batches, and the
fit is subtracted. A fold of batches takes its coefficients from the other folds, so it cannot fit
its own noise, and the spread between folds stays an honest measure of the error.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.simulate.estimates import REPLICATIONS
from rmab_farm.simulate.kernels.engine import Tally, Tick
from rmab_farm.simulate.poisson import SteadyEngine

BATCHES_PER_CONTROL = 4  # at least; past that, job types and groups share their controls
COMMON = 0.25  # what happens in a smaller share of the batches is too rare to regress
RIDGE = 1e-10  # keeps the fit defined where controls repeat each other
# Of the mean's variance, by the controls' likeness to the time. One giant job can bring it to ten,
# and the fit is then needed most. A slow queue that defeats the fit brings it to millions.
MOST_INFLATION = 100
BATCH = 4_000  # arrivals that take several times as long to simulate as to tally
MOST_BATCHES = 24  # in a fold
MOST_ENTRIES = 200_000  # a fold's batches times the farm's levels and job types

BY_GROUP = ("completed", "work", "mean_work", "energy", "busy_time", "job_time")


def measure(engine: SteadyEngine, arrivals: int, tick: Tick) -> Tally:
    """`engine.advance` with the luck taken out, for an engine that is warm.

    Time, events and arrivals are as counted, and `blocked` is the share lost of those arrivals.
    """
    count = batches_in_fold(engine.farm, arrivals // REPLICATIONS, least=2)
    batches = in_batches(engine, arrivals, REPLICATIONS * count, tick)
    folds = stack([batches[start : start + count] for start in range(0, len(batches), count)])
    counted = reduce(Tally.join, batches)
    found = summed(without_luck(engine.farm, engine.rates, engine.servers_on, folds), axis=(0, 1))
    lost = found.blocked / np.where(found.arrivals > 0, found.arrivals, 1)
    return found._replace(
        arrivals=counted.arrivals,
        blocked=lost * counted.arrivals,
        busy_time=np.minimum(found.busy_time, engine.servers_on * found.time),
    )


def batches_in_fold(farm: Farm, arrivals: int, least: int, in_stay: int = 0) -> int:
    """How many batches to cut a fold into. They fit best if each holds the arrivals `in_stay`."""
    wanted = min(max(arrivals // max(BATCH, in_stay), least), MOST_BATCHES)
    affordable = MOST_ENTRIES // (len(farm.levels.group) + len(farm.jobs))
    return max(2, min(wanted, affordable))


def in_batches(engine: SteadyEngine, arrivals: int, count: int, tick: Tick) -> list[Tally]:
    """Serve this many more arrivals, and tally them in `count` even batches."""
    ends = [arrivals * batch // count for batch in range(count + 1)]
    return [engine.advance(length, tick) for length in np.diff(ends).tolist()]


def stack(folds: Sequence[Sequence[Tally]]) -> Tally:
    """One tally of arrays, by fold and then by batch."""
    by_fold = [zip(*batches, strict=True) for batches in folds]
    return Tally._make(np.array(field, dtype=float) for field in zip(*by_fold, strict=True))


def summed(batches: Tally, axis: int | tuple[int, ...]) -> Tally:
    """A tally of arrays, joined along these axes."""
    total = Tally._make(np.sum(field, axis=axis) for field in batches)
    return total._replace(deepest_stay=np.max(batches.deepest_stay, axis=axis))


def without_luck(farm: Farm, rates: Floats, servers_on: Ints, batches: Tally) -> Tally:
    """The batches of a steady state, as `stack` gives them, with their luck taken out.

    Each then has just the arrivals that its time brings on average, and completes those that it
    does not lose. A job type that never came keeps its zero arrivals.
    """
    time = np.asarray(batches.time)[..., None]
    offered = rates * time
    regression = _Regression(time, _controls(farm, offered, batches))

    # A job type's losses follow its own arrivals. They are regressed where that does better.
    lost = batches.blocked.sum(axis=(0, 1)) / np.maximum(batches.arrivals.sum(axis=(0, 1)), 1)
    plain = batches.blocked - lost * (batches.arrivals - offered)
    fitted = regression.adjusted(batches.blocked)
    helps = _scatter(fitted, time) < _scatter(plain, time)
    fitted_total = fitted.sum(axis=(0, 1))
    possible = (fitted_total > 0) & (fitted_total < offered.sum(axis=(0, 1)))
    blocked = np.where(_common(batches.blocked) & helps & possible, fitted, plain)

    by_job = _adjusted_together(regression, batches, ("finished", "response"))
    by_group = _adjusted_together(regression, batches, BY_GROUP)

    # What was left as counted opens a small gap between the jobs carried and those completed.
    # Close it with jobs of the average kind.
    completed = by_group["completed"]
    gap = (offered - blocked).sum(axis=2, keepdims=True) - completed.sum(axis=2, keepdims=True)
    off_powers = np.array([group.off_power for group in farm.groups])
    empty_power = servers_on * farm.idle_powers + (farm.servers - servers_on) * off_powers
    if completed.any():
        for name, values in by_group.items():
            of_jobs = values - empty_power * time if name == "energy" else values
            by_group[name] = values + gap * of_jobs.sum(axis=(0, 1)) / completed.sum()

    arrivals = offered * batches.arrivals.any(axis=(0, 1))
    return batches._replace(arrivals=arrivals, blocked=blocked, **by_job, **by_group)  # type: ignore[arg-type]


class _Regression:
    """Totals as a rate times the time plus a multiple of each control, by least squares."""

    def __init__(self, time: Floats, controls: Floats) -> None:
        columns = np.concatenate([time, controls], axis=2)
        length = np.sqrt(np.square(columns).sum(axis=(0, 1)))
        self.columns = columns / np.where(length > 0, length, 1)
        products = self._from_other_folds(self.columns)
        inverse = np.linalg.inv(products + RIDGE * np.eye(len(length)))
        # The first column is the time, whose part of the fit is the mean and not luck.
        self.luck = self.columns[..., 1:] @ inverse[:, 1:]
        # Controls that grow in step with the time are far from their mean of zero, as in a short
        # look at a slow queue. The fit could not tell them from the mean, so it is left out.
        inflation = inverse[:, 0, 0] * products[:, 0, 0]
        self.luck[inflation > MOST_INFLATION] = 0

    def adjusted(self, totals: Floats) -> Floats:
        """Each batch's totals, less the part that its controls explain."""
        return np.asarray(totals - self.luck @ self._from_other_folds(totals))

    def _from_other_folds(self, values: Floats) -> Floats:
        """For each fold, the products of the columns and `values` over all the others."""
        own = self.columns.transpose(0, 2, 1) @ values
        return np.asarray(own.sum(axis=0) - own)


def _controls(farm: Farm, offered: Floats, batches: Tally) -> Floats:
    """The three kinds of control, side by side."""
    most = max(1, np.size(batches.time) // (3 * BATCHES_PER_CONTROL))
    energies = farm.costs[farm.edges.group] * farm.work
    job_energies = np.bincount(farm.edges.job, energies) / np.bincount(farm.edges.job)
    used = _common(batches.mean_work)
    kinds = [
        _pooled(batches.arrivals - offered, job_energies, _common(batches.arrivals), most),
        _pooled(batches.work - batches.mean_work, farm.costs, used, most),
        _pooled(batches.growth, farm.costs, used, most),
    ]
    return np.concatenate(kinds, axis=2)


def _pooled(controls: Floats, costs: Floats, common: NDArray[np.bool_], most: int) -> Floats:
    """At most `most` sums of controls that are near in cost. A rare one never stands alone."""
    order = np.argsort(costs, kind="stable")
    leaders = np.flatnonzero(common[order])
    begins = leaders[:: max(1, -(-len(leaders) // most))]
    return np.add.reduceat(controls[..., order], np.append(0, begins[1:]), axis=2)


def _adjusted_together(
    regression: _Regression, batches: Tally, names: tuple[str, ...]
) -> dict[str, Floats]:
    """These fields, adjusted for each job type or group that is common and stays above zero."""
    counted = {name: getattr(batches, name) for name in names}
    fitted = {name: regression.adjusted(values) for name, values in counted.items()}
    sound = _common(counted[names[0]])
    for values in fitted.values():
        sound &= values.sum(axis=(0, 1)) >= 0
    return {name: np.where(sound, fitted[name], counted[name]) for name in names}


def _common(values: Floats) -> NDArray[np.bool_]:
    """Which columns are above zero in enough batches to regress."""
    return np.asarray((values > 0).mean(axis=(0, 1)) >= COMMON)


def _scatter(totals: Floats, time: Floats) -> Floats:
    """The squared distance of each column from a steady rate."""
    rates = totals.sum(axis=(0, 1)) / time.sum()
    return np.asarray(np.square(totals - rates * time).sum(axis=(0, 1)))
