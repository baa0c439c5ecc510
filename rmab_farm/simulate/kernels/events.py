"""The event kernel: any arrivals and sizes, under PS, SRPT or FCFS.

Each server keeps the work left of its jobs in a stack, with the next to finish on top. A
tournament tree over the servers gives the next departure, which goes before an arrival at the
same instant.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from rmab_farm._base.jit import inline, kernel
from rmab_farm.errors import InputError, LimitError, one_of
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.simulate.kernels import response_times
from rmab_farm.simulate.kernels.admission import admit
from rmab_farm.simulate.kernels.choices import Layout
from rmab_farm.simulate.kernels.engine import Engine, Tally, Tick
from rmab_farm.simulate.kernels.primitives import NOWHERE, Records, index, records, starts
from rmab_farm.simulate.kernels.server_state import Pool, move

DISCIPLINES = ("ps", "srpt", "fcfs")
PS, SRPT, FCFS = range(3)
SLOT = np.dtype([("left", "f8"), ("arrived", "f8"), ("choice", "u4")])


class Arrivals(NamedTuple):
    """Jobs in order of time. `draws` are uniform, and break random ties."""

    times: Floats
    jobs: Ints
    sizes: Floats
    draws: Floats


class Queues(NamedTuple):
    discipline: int
    rates: Floats  # by level
    servers: Records
    slots: Records
    tree: Records  # `due` holds the bits of a time, which order as the times do
    finished: Records  # by choice
    histogram: response_times.Histogram


def check_discipline(farm: Farm, discipline: str) -> None:
    """Refuse a discipline that is unknown, or has no meaning on this farm."""
    if one_of("discipline", discipline, DISCIPLINES) == "ps":
        return
    for group in farm.groups:
        if group.rates[1] != group.rates[-1]:
            raise InputError(
                f"discipline {discipline!r} serves one job at a time, but the service_rate of "
                f"group {group.name!r} is a load curve, which needs its jobs to run together; "
                "use 'ps', or give the group a single service_rate"
            )


class EventEngine(Engine):
    """A farm that is fed jobs, from empty at time zero."""

    def __init__(
        self,
        farm: Farm,
        layout: Layout,
        servers_on: Ints,
        discipline: str,
        histogram: response_times.Histogram | None = None,
    ) -> None:
        """An empty `histogram` may be handed on from another engine, as a new one is costly."""
        super().__init__(farm, layout, servers_on)
        self.histogram = histogram or response_times.empty_histogram(len(farm.jobs))
        group = np.repeat(np.arange(len(farm.groups), dtype=np.uint32), farm.servers)
        leaves = 1 << len(group).bit_length()
        tree = np.empty(2 * leaves, [("due", "i8"), ("winner", "i8")])
        tree["due"] = np.float64(np.inf).view(np.int64)
        tree["winner"] = np.tile(np.arange(leaves), 2)
        self.queues = Queues(
            discipline=DISCIPLINES.index(discipline),
            rates=farm.levels.rate.copy(),
            servers=records(updated=0.0, group=group, bottom=starts(farm.buffers[group])),
            slots=np.zeros(farm.servers @ farm.buffers, SLOT),
            tree=tree,
            finished=records(jobs=np.zeros(len(layout.choices)), response=0.0),
            histogram=self.histogram,
        )
        self.mean_sizes = farm.sizes.copy()
        self.tallied = 0.0

    def copy(self) -> Self:
        """The jobs keep their work left, and the copy has an empty histogram of its own."""
        twin = super().copy()
        twin.histogram = response_times.empty_histogram(len(self.farm.jobs))
        twin.queues = self.queues._replace(
            servers=self.queues.servers.copy(),
            slots=self.queues.slots.copy(),
            tree=self.queues.tree.copy(),
            finished=self.queues.finished.copy(),
            histogram=twin.histogram,
        )
        return twin

    def feed(self, arrivals: Arrivals, until: float, tick: Tick) -> None:
        """Serve these arrivals, and the departures up to and at `until`."""
        count = len(arrivals.times)
        for start in range(0, max(count, 1), self.block):
            part = Arrivals._make(column[start : start + self.block] for column in arrivals)
            end = until if start + self.block >= count else part.times[-1]
            _serve(self.pool, self.queues, part, end, self.tallied)
            tick(len(part.times))

    def tally_at(self, now: float) -> Tally:
        """The totals since the last tally, up to `now`."""
        finished = self.queues.finished
        by_job = np.zeros((2, len(self.farm.jobs)))
        by_group = np.zeros((2, len(self.farm.groups)))
        _collect_finished(finished, self.pool.choices, self.mean_sizes, by_job, by_group)
        tally = self.tally(now - self.tallied)._replace(
            finished=by_job[0], response=by_job[1], completed=by_group[0], mean_work=by_group[1]
        )
        self.tallied = now
        return tally

    def check_clock(self, now: float, size: float) -> None:
        """Refuse a time so late that a job of this size would be lost in its rounding."""
        if size and now * self.queues.rates.max() / size > 1e13:
            raise LimitError(
                f"the run lasts {now:.3g} and a job takes {size / self.queues.rates.max():.3g}, "
                "past the limit of 1e13 to 1 that the clock resolves; check the units of time "
                "and size, or make the run shorter"
            )


@kernel
def _collect_finished(
    finished: Records, choices: Records, sizes: Floats, by_job: Floats, by_group: Floats
) -> None:
    """Add up the jobs that have left: by type with their stays, by group with their work."""
    for position in range(len(choices)):
        choice = choices[position]
        done = finished[position]
        by_job[0, choice.job] += done.jobs
        by_job[1, choice.job] += done.response
        by_group[0, choice.group] += done.jobs
        by_group[1, choice.group] += done.jobs * sizes[choice.job] * choice.slowness
        done.jobs = 0
        done.response = 0


@kernel
def _serve(pool: Pool, queues: Queues, arrivals: Arrivals, until: float, origin: float) -> None:
    i = 0
    count = len(arrivals.times)
    while True:
        if next_departure(queues) <= (arrivals.times[index(i)] if i < count else until):
            serve_departure(pool, queues, origin)
        elif i < count:
            now = arrivals.times[index(i)]
            size = arrivals.sizes[index(i)]
            job = index(arrivals.jobs[index(i)])
            choice, server = admit(pool, job, arrivals.draws[index(i)], now - origin)
            if choice != NOWHERE:
                start_job(pool, queues, choice, server, now, size)
            i += 1
        else:
            return


@inline
def next_departure(queues: Queues) -> Any:
    """The time of the next departure."""
    return np.int64(queues.tree[1].due).view(np.float64)


@inline
def serve_departure(pool: Pool, queues: Queues, origin: float) -> int:
    """Let the next job leave, and return its server."""
    now = next_departure(queues)
    server: int = index(queues.tree[1].winner)
    k = queues.servers[server].group
    _depart(pool, queues, server, now)
    move(pool, k, server, -1, now - origin)
    _schedule(queues, server, pool.groups[k].level, pool.held[server], now, True)
    return server


@inline
def start_job(
    pool: Pool, queues: Queues, choice: int, server: int, now: float, size: float
) -> None:
    """Queue a job on the server that the pool already counts it on."""
    level = pool.groups[pool.choices[choice].group].level
    held = pool.held[server]
    work = size * pool.choices[choice].slowness
    _arrive(queues, server, level, held - 1, now, work).choice = choice
    _schedule(queues, server, level, held, now, False)


@inline
def _arrive(queues: Queues, server: int, level: int, held: int, now: float, work: float) -> Any:
    """Put a job in its place in a server's stack, and return its slot."""
    state = queues.servers[server]
    slots = queues.slots
    place = index(state.bottom + held)

    # Count the work done since the server's last event.
    if held:
        done = (now - state.updated) * queues.rates[index(level + held)]
        if queues.discipline == PS:
            _subtract_work(slots, state.bottom, place, done / held)
        else:
            slots[index(place - 1)].left -= done

    # Move up the jobs that will finish before this one.
    while place > state.bottom and (
        queues.discipline == FCFS or slots[index(place - 1)].left <= work
    ):
        slots[place] = slots[index(place - 1)]
        place = index(place - 1)
    slots[place].left = work
    slots[place].arrived = now
    return slots[place]


@inline
def _depart(pool: Pool, queues: Queues, server: int, now: float) -> None:
    state = queues.servers[server]
    top = index(state.bottom + pool.held[server] - 1)
    job = queues.slots[top]
    if queues.discipline == PS:
        _subtract_work(queues.slots, state.bottom, top, job.left)
    response = now - job.arrived
    finished = queues.finished[job.choice]
    finished.jobs += 1
    finished.response += response
    response_times.count(queues.histogram, pool.choices[job.choice].job, response)


@inline
def _subtract_work(slots: Records, first: int, end: int, done: float) -> None:
    for slot in range(first, end):
        slots[index(slot)].left -= done


@inline
def _schedule(queues: Queues, server: int, level: int, held: int, now: float, won: bool) -> None:
    """Set a server's next departure, and replay its matches up the tree; all, if it had `won`."""
    state = queues.servers[server]
    state.updated = now
    when = np.inf
    if held:
        left = max(0.0, queues.slots[index(state.bottom + held - 1)].left)
        sharing = held if queues.discipline == PS else 1
        when = now + left * sharing / queues.rates[index(level + held)]
    due = np.float64(when).view(np.int64)
    winner = index(server)
    node = index(len(queues.tree) // 2 + server)
    queues.tree[node].due = due
    while node > 1:
        rival = queues.tree[index(node ^ 1)]
        # A mask in place of a branch, which would be mispredicted at half the levels. Without
        # the change of width in `index`, the compiler puts the branch back.
        winner = index(winner ^ (winner ^ rival.winner) & (rival.due - due) >> 63)
        due = min(due, rival.due)
        node = index(node >> 1)
        match = queues.tree[node]
        if not won and (match.due == due) & (match.winner == winner):
            break
        match.due = due
        match.winner = winner
