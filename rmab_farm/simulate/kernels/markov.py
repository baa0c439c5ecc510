"""The Markov kernel: Poisson arrivals and exponential sizes, under PS or FCFS.

The chain is uniformised. Every step offers an arrival or a service to one server, each at its
greatest rate, and a server takes its offer with chance μ(n)/μ(B). So a step costs one random
number and no logarithm, lasts the same mean time in every state, and means the same under every
policy, which makes the random numbers common to them.
"""

from typing import Self

import numpy as np

from rmab_farm._base.jit import kernel
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.simulate.kernels.admission import admit
from rmab_farm.simulate.kernels.choices import Layout
from rmab_farm.simulate.kernels.engine import Engine, Tally, Tick
from rmab_farm.simulate.kernels.primitives import (
    GuideTable,
    Stream,
    guide_table,
    index,
    look_up,
    stream,
    uniform,
)
from rmab_farm.simulate.kernels.server_state import Pool, move


class MarkovEngine(Engine):
    """One replication, at these arrival rates and with these servers on."""

    histogram = None  # this kernel does not follow single jobs

    def __init__(
        self,
        farm: Farm,
        layout: Layout,
        rates: Floats,
        servers_on: Ints,
        seed: np.random.SeedSequence,
    ) -> None:
        super().__init__(farm, layout, servers_on)
        self.stream = stream(seed)
        self.rates = rates
        self.arrival_rate = float(rates.sum())
        levels = farm.levels
        fastest = levels.rate[levels.start[1:] - 1]
        offers = np.append(rates, servers_on * fastest)
        self.step_rate = float(offers.sum())
        self.offers = guide_table(offers, np.append(np.ones(len(rates)), servers_on))
        self.accepts = levels.rate / fastest[levels.group]

    def fork(self, seed: np.random.SeedSequence) -> Self:
        """A copy that goes on with other random numbers."""
        twin = self.copy()
        twin.stream = stream(seed)
        return twin

    def advance(self, arrivals: int, tick: Tick) -> Tally:
        """Take the steps that bring this many arrivals on average."""
        steps_per_arrival = self.step_rate / self.arrival_rate
        steps = round(arrivals * steps_per_arrival)
        self.walk(steps, lambda done: tick(done / steps_per_arrival))
        counts = self.pool.groups["departed"]
        tally = self.tally(steps, unit=1 / self.step_rate)._replace(mean_work=counts.copy())
        counts[:] = 0
        return tally

    def walk(self, steps: int, tick: Tick) -> None:
        """Take this many steps."""
        for start in range(0, steps, self.block):
            count = min(self.block, steps - start)
            _walk(self.pool, self.offers, self.accepts, self.stream, start, count)
            tick(count)


@kernel
def _walk(
    pool: Pool, offers: GuideTable, accepts: Floats, state: Stream, start: int, steps: int
) -> None:
    now = float(start)
    job_types = len(pool.jobs)
    upcoming = look_up(offers, uniform(state))
    for _ in range(steps):
        sector, position = upcoming
        # Drawn a step ahead, so that a mispredicted branch below does not wait for the table.
        upcoming = look_up(offers, uniform(state))
        now += 1
        if sector < job_types:
            admit(pool, sector, position, now)
            continue
        # The position names a server, and what is left of it decides whether a job ends.
        k = index(sector - job_types)
        group = pool.groups[k]
        member = min(index(position), index(group.on - 1))
        server = index(group.label + member)
        if position - member < accepts[group.level + pool.held[server]]:
            move(pool, k, server, -1, now)
            group.departed += 1
