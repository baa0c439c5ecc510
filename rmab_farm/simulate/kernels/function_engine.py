"""The event kernel, with a Python function to choose each job's server.

The compiled loop is a generator. It serves the departures, and yields at each arrival until
Python has written the function's answer. That costs far less than a call into compiled code.
"""

import reprlib
from bisect import bisect_right
from collections.abc import Iterator

import numpy as np

from rmab_farm._base.jit import compiled
from rmab_farm.errors import InputError
from rmab_farm.farm.model import Ints
from rmab_farm.simulate.kernels.choices import NO_KEY
from rmab_farm.simulate.kernels.engine import Tick
from rmab_farm.simulate.kernels.events import (
    Arrivals,
    EventEngine,
    Queues,
    next_departure,
    serve_departure,
    start_job,
)
from rmab_farm.simulate.kernels.primitives import index
from rmab_farm.simulate.kernels.server_state import Pool, move

REFUSED = -1


class FunctionEngine(EventEngine):
    """Its layout has a `function`, and one choice for each pair of a job type and a group."""

    ties: np.random.Generator  # the function's own random numbers

    def feed(self, arrivals: Arrivals, until: float, tick: Tick) -> None:
        """Serve these arrivals, and the departures up to and at `until`."""
        assert self.layout.function is not None
        route = self.layout.function.route
        names = [job.name for job in self.farm.jobs]
        first_labels = self.pool.groups["label"].tolist()
        buffers = self.farm.buffers.tolist()
        choices = self._choices()
        held = self._held()
        shown = held.view()
        shown.flags.writeable = False
        answer = np.empty(2, dtype=np.int64)  # a choice and a label

        for job in _ask(self.pool, self.queues, arrivals, until, self.tallied, held, answer):
            label = route(names[job], shown, self.ties)
            if label is None:
                answer[0] = REFUSED
                continue
            if type(label) is not int:
                if not isinstance(label, np.integer):
                    raise self._no_label(job, label)
                label = int(label)
            if not 0 <= label < len(held):
                raise self._no_label(job, label)
            k = bisect_right(first_labels, label) - 1
            choice = choices.get((job, k))
            if choice is None or held.item(label) >= buffers[k]:
                raise self._cannot_take(job, label, k, allowed=choice is not None)
            answer[0] = choice
            answer[1] = label
        tick(len(arrivals.times))

    def _choices(self) -> dict[tuple[int, int], int]:
        """The position among the choices of each job type and group that it may use."""
        listed = self.pool.choices[["job", "group", "key"]].tolist()
        return {(job, k): place for place, (job, k, key) in enumerate(listed) if key != NO_KEY}

    def _held(self) -> Ints:
        """The jobs on each server, signed so that they subtract. One that is off reads as full."""
        held = self.pool.held.astype(np.int64)
        for group, servers in zip(self.pool.groups, self.farm.servers, strict=True):
            held[group["label"] + group["on"] : group["label"] + servers] = group["buffer"]
        return held

    def _no_label(self, job: int, label: object) -> InputError:
        return InputError(
            f"{self._sent(job)} to {reprlib.repr(label)}; it must return a server's label, a "
            f"whole number from 0 to {len(self.pool.held) - 1}, or None to refuse the job"
        )

    def _cannot_take(self, job: int, label: int, k: int, allowed: bool) -> InputError:
        group = self.farm.groups[k]
        if not allowed:
            fault = "which that job type may not use"
        elif label >= self.pool.groups["label"][k] + self.pool.groups["on"][k]:
            fault = "which the schedule has switched off, so that it reads as full"
        else:
            fault = f"which is full: its buffer is {group.buffer}"
        return InputError(
            f"{self._sent(job)} to server {label} of group {group.name!r}, {fault}; "
            "return another label, or None to refuse the job"
        )

    def _sent(self, job: int) -> str:
        assert self.layout.function is not None
        name = self.layout.function.name
        return f"policy {name!r} sent a job of type {self.farm.jobs[job].name!r}"


@compiled
def _ask(
    pool: Pool,
    queues: Queues,
    arrivals: Arrivals,
    until: float,
    origin: float,
    held: Ints,
    answer: Ints,
) -> Iterator[int]:
    """Yield each arrival's job type, and then put the job where `answer` says."""
    count = len(arrivals.times)
    for i in range(count + 1):
        now = arrivals.times[i] if i < count else until
        while next_departure(queues) <= now:
            server = serve_departure(pool, queues, origin)
            group = pool.groups[queues.servers[server].group]
            if server < group.label + group.on:
                held[server] -= 1
        if i == count:
            return
        job = arrivals.jobs[i]
        yield job
        pool.jobs[job].arrivals += 1
        if answer[0] == REFUSED:
            pool.jobs[job].blocked += 1
            continue
        choice = index(answer[0])
        server = index(answer[1])
        held[server] += 1
        move(pool, pool.choices[choice].group, server, 1, now - origin)
        start_job(pool, queues, choice, server, now, arrivals.sizes[i])
