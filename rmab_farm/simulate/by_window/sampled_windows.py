"""Long windows: each is a steady state, measured on its own."""

import numpy as np
from numpy.random import SeedSequence

from rmab_farm._base.seeds import branch
from rmab_farm.farm.model import Floats, Ints
from rmab_farm.simulate import poisson
from rmab_farm.simulate.by_window.window_totals import WindowTotals, stacked
from rmab_farm.simulate.kernels.engine import Tally, Tick
from rmab_farm.simulate.kernels.response_times import (
    Histogram,
    Row,
    empty_histogram,
    take,
    take_percentiles,
)
from rmab_farm.simulate.kernels.response_times import add_rows as pour
from rmab_farm.simulate.poisson import Setting, SteadyEngine
from rmab_farm.simulate.replications import in_threads
from rmab_farm.simulate.sizes import Workload

LONGEST_WARM_UP = 100_000_000  # arrivals
BATCHES = 16  # of windows, for the threads; a fixed number, so that workers change no result


def sample_each(
    setting: Setting,
    rates: Floats,
    servers_on: Ints,
    lengths: Floats,
    arrivals: int | Ints,
    seed: SeedSequence,
    workers: int,
) -> WindowTotals:
    """Each window on its own. `lengths` only weigh them in the overall percentiles."""
    counts, job_types = np.broadcast_to(arrivals, len(rates)), len(setting.farm.jobs)

    def measure(batch: Ints, tick: Tick) -> tuple[list[tuple[Tally, bool, Floats]], list[Row]]:
        histogram, together, found = empty_histogram(job_types), empty_histogram(job_types), []
        for t in batch.tolist():
            engine = setting.start(branch(seed, t), rates[t], servers_on[t], histogram)
            tally, settled = _steady(engine, setting.workload, int(counts[t]), histogram, tick)
            weight = lengths[t] / tally.time
            found.append((tally, settled, take_percentiles(histogram, together, weight)))
        return found, take(together)

    batches = np.array_split(np.arange(len(rates)), min(len(rates), BATCHES))
    done = in_threads(measure, batches, counts[rates.any(axis=1)].sum(), workers)
    overall = empty_histogram(job_types)
    for _, together in done:
        pour(together, overall)
    tallies, settled, tails = zip(*(each for found, _ in done for each in found), strict=True)
    tally = stacked(tallies)
    return WindowTotals(
        tally, tally.arrivals, servers_on, np.array(tails), take_percentiles(overall), all(settled)
    )


def _steady(
    engine: SteadyEngine, workload: Workload, arrivals: int, histogram: Histogram, tick: Tick
) -> tuple[Tally, bool]:
    """The tally of at least this many arrivals, and whether the farm had settled before them."""
    if not engine.arrival_rate:
        return engine.tally(1.0)._replace(finished=engine.rates, response=engine.rates), True

    def uncounted(_: float) -> None:
        tick(0)

    needed, _ = poisson.warm_up(engine, workload, LONGEST_WARM_UP, uncounted)
    if cut_short := needed == LONGEST_WARM_UP:  # it stops as soon as it foresees that
        engine.advance(LONGEST_WARM_UP, uncounted)
    shown = tick
    while True:
        take(histogram)
        held = engine.jobs_held
        tally = engine.advance(arrivals, shown)
        filling = poisson.still_filling(held, engine.jobs_held, arrivals)
        if not filling or 4 * arrivals > LONGEST_WARM_UP:
            return tally, not (filling or cut_short)
        arrivals, shown = 2 * arrivals, uncounted
