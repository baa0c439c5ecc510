"""The farm in SimPy."""

import heapq
import random
import time

import simpy

from peers import preferences


class Group:
    def __init__(self, group):
        self.rate, self.buffer = group.service_rate, group.buffer
        self.extra_power = group.busy_power - group.idle_power
        self.held = [0] * group.servers
        self.open = list(range(group.servers))  # a heap of the labels with room


class Model:
    def __init__(self, farm, seed):
        self.env, self.exponential = simpy.Environment(), random.Random(seed).expovariate
        self.power = sum(group.servers * group.idle_power for group in farm.groups)
        self.arrivals = self.completed = 0
        self.energy = self.metered = 0.0
        groups = [Group(group) for group in farm.groups]
        for job, order in zip(farm.jobs, preferences(farm), strict=True):
            self.env.process(self.source(job.arrival_rate, [groups[k] for k in order]))

    def source(self, rate, groups):
        while True:
            yield self.env.timeout(self.exponential(rate))
            self.arrivals += 1
            for group in groups:
                if group.open:
                    self.admit(group, group.open[0])
                    break

    def admit(self, group, label):
        group.held[label] += 1
        if group.held[label] == group.buffer:
            heapq.heappop(group.open)
        if group.held[label] == 1:
            self.meter(group.extra_power)
            self.serve(group, label)

    def serve(self, group, label):
        self.env.timeout(self.exponential(group.rate), (group, label)).callbacks.append(self.finish)

    def finish(self, event):
        group, label = event.value
        self.completed += 1
        if group.held[label] == group.buffer:
            heapq.heappush(group.open, label)
        group.held[label] -= 1
        if group.held[label]:
            self.serve(group, label)
        else:
            self.meter(-group.extra_power)

    def meter(self, change):
        now = self.env.now
        self.energy += self.power * (now - self.metered)
        self.power, self.metered = self.power + change, now

    def totals_at(self, until):
        self.env.run(until)
        self.meter(0)
        return self.completed, self.energy


def run(farm, warm_up, duration, seed):
    model = Model(farm, seed)
    start = time.process_time()
    early_completed, early_energy = model.totals_at(warm_up)
    completed, energy = model.totals_at(warm_up + duration)
    efficiency = (completed - early_completed) / (energy - early_energy)
    return efficiency, model.arrivals + completed, time.process_time() - start
