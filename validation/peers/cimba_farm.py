"""The farm in cimba, which compiles these classes for its C engine."""

import time

import cimba as cb
from numba.cpython.unsafe.numbers import trailing_zeros

from peers import preferences

MOST_SERVERS = 64 * 64  # in a group, so that one word can tell which words have an open label


class Meter(cb.Model):
    warm_up: cb.Param[float] = 0.0
    duration: cb.Param[float] = 1.0
    power: float = 0.0
    energy: float = 0.0
    metered: float = 0.0
    completed: int = 0
    seen: int = 0
    efficiency: cb.Output[float]
    events: cb.Output[float]

    @cb.function
    def change(self, power: float) -> None:
        now = cb.now()
        self.energy += self.power * (now - self.metered)
        self.power += power
        self.metered = now

    @cb.process
    def watch(self):
        cb.hold(self.warm_up)
        self.change(0.0)
        self.energy = 0.0
        self.completed = 0
        cb.hold(self.duration)
        self.change(0.0)
        self.efficiency = self.completed / self.energy
        self.events = self.seen
        cb.end_trial()  # a cb.Window would stop the processes, but not the scheduled events


class Group(cb.Model):
    meter: cb.Ref[Meter]
    mean_service: float = 1.0
    extra_power: float = 0.0
    buffer: int = 1
    open: cb.Array[int]  # a bit for each server with room
    summary: int = 0  # a bit for each word of `open` that is not zero
    servers: list["Server"]


class Server(cb.Model):
    group: cb.Ref[Group]
    label: int = 0
    held: int = 0

    @cb.on_start
    def reopen(self):
        self.group.open[self.label >> 6] |= 1 << (self.label & 63)
        self.group.summary |= 1 << (self.label >> 6)

    @cb.event
    def finish(self):
        group = self.group
        group.meter.seen += 1
        group.meter.completed += 1
        if self.held == group.buffer:
            group.open[self.label >> 6] |= 1 << (self.label & 63)
            group.summary |= 1 << (self.label >> 6)
        self.held -= 1
        if self.held:
            cb.schedule(self.finish, cb.random.exponential(group.mean_service))
        else:
            group.meter.change(-group.extra_power)


class Source(cb.Model):
    meter: cb.Ref[Meter]
    mean_gap: float = 1.0
    groups: list[cb.Ref[Group]]

    @cb.on_start
    def begin(self):
        cb.schedule(self.arrive, cb.random.exponential(self.mean_gap))

    @cb.event
    def arrive(self):
        cb.schedule(self.arrive, cb.random.exponential(self.mean_gap))
        self.meter.seen += 1
        for k in range(len(self.groups)):
            group = self.groups[k]
            if group.summary:
                word = trailing_zeros(group.summary)
                server = group.servers[word << 6 | trailing_zeros(group.open[word])]
                server.held += 1
                if server.held == group.buffer:
                    group.open[word] &= group.open[word] - 1
                    if not group.open[word]:
                        group.summary &= group.summary - 1
                if server.held == 1:
                    self.meter.change(group.extra_power)
                    cb.schedule(server.finish, cb.random.exponential(group.mean_service))
                break


class Model(cb.Model):
    meter: Meter
    groups: list[Group]
    sources: list[Source]


def made(kind, **fields):
    model = kind()
    for name, value in fields.items():
        setattr(model, name, value)
    return model


def build(farm, warm_up, duration):
    if farm.servers.max() > MOST_SERVERS:
        raise ValueError(f"this model takes at most {MOST_SERVERS} servers in a group")
    idle = sum(each.servers * each.idle_power for each in farm.groups)
    meter = made(Meter, warm_up=warm_up, duration=duration, power=idle)
    groups = []
    for each in farm.groups:
        group = made(Group, meter=meter, buffer=each.buffer, open=cb.Array(64))
        group.mean_service = 1 / each.service_rate
        group.extra_power = each.busy_power - each.idle_power
        group.servers = [made(Server, group=group, label=label) for label in range(each.servers)]
        groups.append(group)
    sources = [
        made(Source, meter=meter, mean_gap=1 / job.arrival_rate, groups=[groups[k] for k in order])
        for job, order in zip(farm.jobs, preferences(farm), strict=True)
    ]
    return made(Model, meter=meter, groups=groups, sources=sources)


def timed(model, seed):
    experiment = cb.Experiment(model, seed=seed)
    start = time.process_time()
    results = experiment.run(workers=1, on_failure="raise")
    return results[model.meter], time.process_time() - start


def run(farm, warm_up, duration, seed):
    # A run also lays out every server's record, and the first one compiles the model.
    setting_up = [timed(build(farm, 0.0, 1e-9), seed)[1] for _ in range(2)][-1]
    found, seconds = timed(build(farm, warm_up, duration), seed)
    return found.efficiency.values.item(), found.events.values.item(), seconds - setting_up
