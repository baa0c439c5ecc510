import copy
import math
import pickle
import random
import time
from bisect import bisect_right
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fractions import Fraction
from typing import get_args

import numpy as np
import pytest
from scipy import stats
from support import one_group, random_policy, small_farm

import rmab_farm as rf
from rmab_farm.policy.ranks import Ties


def test_pas_by_hand():
    groups = [rf.ServerGroup("old", 1, 1, 9, 1, 1), rf.ServerGroup("new", 2, 1, 2, 1, 2)]
    farm = rf.Farm(groups, [rf.JobType("any", 1), rf.JobType("legacy", 1, ["old"])])
    dispatcher = rf.Dispatcher(farm, "pas")
    assert dispatcher.indication == {"any": 1, "legacy": 0}
    assert [dispatcher.assign("any") for _ in range(6)] == [1, 1, 2, 2, 0, None]
    assert dispatcher.indication == {"any": None, "legacy": None}
    dispatcher.release(2)
    dispatcher.release(0)
    assert dispatcher.indication == {"any": 2, "legacy": 0}
    assert (dispatcher.group(2), dispatcher.held(2)) == ("new", 1)


class Naive:
    """The policy as its definition reads: rank every server, and take the least."""

    def __init__(self, farm, policy):
        self.policy, self.last = policy, {}
        self.groups = [group for group in farm.groups for _ in range(group.servers)]
        self.held, self.on = [0] * len(self.groups), set(range(len(self.groups)))

    def rank(self, job, server):
        group = self.groups[server]
        rank = np.broadcast_to(self.policy.ranks[job][group.name], group.buffer)[self.held[server]]
        on = [each for each in self.on if self.groups[each] is group]
        free = sum(group.buffer - self.held[each] for each in on)
        for hold in self.policy.holds_on(job, group.name):
            if free <= math.ceil(Fraction(hold.slots * len(on), group.servers)):
                rank = max(rank, hold.rank)
        return rank

    def allowed(self, job):
        """The servers that the job may get: one, unless ties are random."""
        ranks = {
            server: self.rank(job, server)
            for server in sorted(self.on)
            if self.groups[server].name in self.policy.ranks[job]
            and self.held[server] < self.groups[server].buffer
        }
        tied = [server for server in ranks if ranks[server] == min(ranks.values())] or [None]
        if len(tied) > 1 and self.policy.ties == "queue":
            tied.sort(key=self.held.__getitem__)
        if len(tied) > 1 and self.policy.ties == "turn":
            tied.sort(key=lambda server: server <= self.last.get(job, -1))
        return tied if self.policy.ties == "random" else tied[:1]


def climbing_policy(farm, seed, ties):
    rng = np.random.default_rng(seed)
    holds = {
        job.name: {
            name: [rf.Hold(rng.integers(0, 12), rng.integers(0, 5)) for _ in range(3)]
            for name in job.groups
        }
        for job in farm.jobs
    }
    return replace(random_policy(farm, seed, ties), holds=holds)


@pytest.mark.parametrize("policy", [*get_args(Ties), "pas", "priced", "round-robin", "whittle"])
@pytest.mark.parametrize("seed", range(4))
def test_it_chooses_as_the_definition_does(seed, policy, monkeypatch):
    monkeypatch.setattr("rmab_farm.dispatcher._BLOCK", 2)
    farm = small_farm(seed, groups=4, jobs=3, servers=7, curves=policy == "whittle")
    if policy in get_args(Ties):
        policy = climbing_policy(farm, seed, policy)
    dispatcher = rf.Dispatcher(farm, policy, rng=seed)
    naive, rng, running = Naive(farm, dispatcher.policy), random.Random(seed), []
    refused = 0
    for step in range(600):
        server, job = rng.randrange(len(naive.held)), rng.choice(farm.jobs).name
        if (event := rng.random()) < 0.04:
            dispatcher.disable(server)
            naive.on.discard(server)
        elif event < 0.12:
            dispatcher.enable(server)
            naive.on.add(server)
        elif event < 0.13:
            dispatcher = pickle.loads(pickle.dumps(dispatcher))
        elif running and event < (0.7 if step // 150 % 2 else 0.3):  # drain, and fill, in turn
            dispatcher.release(server := running.pop(rng.randrange(len(running))))
            naive.held[server] -= 1
        else:
            server = dispatcher.indication[job]
            assert server in naive.allowed(job)
            assert dispatcher.assign(job) == server
            refused += server is None
            if server is not None:
                running.append(server)
                naive.held[server] += 1
                naive.last[job] = server
    assert refused
    assert [dispatcher.held(server) for server in range(len(naive.held))] == naive.held


def test_a_hold_shrinks_with_the_servers_in_service():
    groups = [rf.ServerGroup("a", 4, 1, 2, 1, 2), rf.ServerGroup("b", 1, 1, 2, 1, 9)]
    policy = rf.Policy({"j": {"a": 0, "b": 1}}, holds={"j": {"a": rf.Hold(5, 2)}})
    dispatcher = rf.Dispatcher(rf.Farm(groups, [rf.JobType("j", 1)]), policy)
    dispatcher.disable(0)
    dispatcher.disable(0)
    # Three servers have 6 slots, and keep ⌈5·3/4⌉ = 4 of them.
    assert [dispatcher.assign("j") for _ in range(3)] == [1, 1, 4]


def test_threads_never_overfill_a_server_or_lose_a_slot(monkeypatch):
    def slow_bisect(*arguments):
        time.sleep(1e-5)  # lets another thread run in the middle of every change
        return bisect_right(*arguments)

    monkeypatch.setattr("rmab_farm.dispatcher.bisect_right", slow_bisect)
    dispatcher = rf.Dispatcher(one_group(1, servers=3, buffer=2), "jsq")

    def work(thread):
        for _ in range(60):
            if (server := dispatcher.assign("j")) is not None:
                assert 1 <= dispatcher.held(server) <= 2
                (dispatcher.disable if thread == 0 else dispatcher.enable)(server)
                dispatcher.release(server)

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(work, range(8)))
    for server in range(3):
        dispatcher.enable(server)
    assert [dispatcher.assign("j") for _ in range(7)] == [0, 1, 2, 0, 1, 2, None]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
@pytest.mark.parametrize("policy", ["random", "round-robin"])
def test_a_copy_carries_on_alike_and_apart(duplicate, policy):
    dispatcher = rf.Dispatcher(one_group(1, servers=9, buffer=2), policy, rng=3)
    busy = [dispatcher.assign("j") for _ in range(5)]
    dispatcher.disable(busy[0])
    twin = duplicate(dispatcher)
    assert [twin.assign("j") for _ in range(15)] == [dispatcher.assign("j") for _ in range(15)]


@pytest.mark.parametrize("rng", [-1, 1.5, "1", True, [1, 2], np.random.PCG64(1)])
def test_a_seed_is_refused_as_a_simulation_refuses_it(rng):
    with pytest.raises(rf.InputError) as simulated:
        rf.simulate.run(one_group(1), rng=rng)
    with pytest.raises(rf.InputError) as dispatched:
        rf.Dispatcher("trap", rng=rng)
    assert str(dispatched.value) == str(simulated.value)


def test_random_ties_are_even_over_servers_and_follow_the_indication():
    groups = [rf.ServerGroup("a", 2, 1, 2, 1, 2), rf.ServerGroup("b", 5, 1, 3, 1, 1)]
    dispatcher = rf.Dispatcher(rf.Farm(groups, [rf.JobType("j", 1)]), "random", rng=1)
    chosen = Counter()
    for _ in range(7000):
        expected = dispatcher.indication["j"]
        assert dispatcher.assign("j") == expected
        dispatcher.release(expected)
        chosen[expected] += 1
    assert stats.chisquare([chosen[server] for server in range(7)]).pvalue > 1e-3


@pytest.mark.parametrize(
    ("method", "argument", "message"),
    [
        ("release", 0, "server 0 of group 'g' holds no job"),
        ("release", -1, "labels run from 0 to 2"),
        ("release", 3, "unknown server 3"),
        ("release", None, "unknown server None"),
        ("disable", 3, "unknown server 3"),
        ("enable", True, "unknown server True"),
        ("assign", "J", "did you mean 'j'"),
        ("assign", [], "unknown job type"),
    ],
)
def test_a_refusal_changes_nothing(method, argument, message):
    dispatcher = rf.Dispatcher(one_group(1, servers=3))
    with pytest.raises(rf.InputError, match=message):
        getattr(dispatcher, method)(argument)
    assert [dispatcher.assign("j") for _ in range(4)] == [0, 1, 2, None]
