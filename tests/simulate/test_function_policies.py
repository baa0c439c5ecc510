"""A policy that is a Python function, against the kernels, closed forms and an outside value."""

from functools import partial
from math import factorial

import numpy as np
import polars as pl
import pytest
from support import assert_near, job_estimate, one_group, small_farm, with_work

import rmab_farm as rf
from rmab_farm import exact, simulate, studies

ADDRESSES = {f"g{k}": [f"127.0.0.1:900{k}"] for k in (1, 2, 3)}


def shortest_queue(farm):
    """jsq, written from its definition."""
    group = np.repeat([each.name for each in farm.groups], farm.servers)
    buffers = np.repeat(farm.buffers, farm.servers).tolist()
    allowed = {job.name: np.flatnonzero(np.isin(group, job.groups)).tolist() for job in farm.jobs}

    def my_jsq(job, held, rng):
        with_room = [label for label in allowed[job] if held[label] < buffers[label]]
        return min(with_room, key=held.__getitem__, default=None)

    return my_jsq


def better_of_two(job, held, rng):
    one = int(rng.random() * len(held))
    other = int(rng.random() * len(held))
    return one if held[one] <= held[other] else other


@pytest.mark.parametrize(
    ("seed", "settings"),
    [(1, {}), (2, {"sizes": "lognormal:0.5", "discipline": "srpt"}), (3, {"discipline": "fcfs"})],
)
def test_a_function_sees_the_same_jobs_as_a_named_policy(seed, settings):
    farm = with_work(small_farm(seed), seed)
    result = studies.compare(farm, ["jsq", shortest_queue(farm)], arrivals=5000, rng=1, **settings)
    named, own = result.runs
    assert own.policy == "my_jsq"
    assert own.efficiency == named.efficiency
    assert own.jobs.equals(named.jobs)
    assert own.groups.equals(named.groups)


@pytest.mark.parametrize("window", [None, 3, 3000])
def test_a_function_replays_a_load_on_a_schedule_as_a_named_policy_does(window):
    farm = small_farm(5, servers=4)
    rng = np.random.default_rng(0)
    if window:
        rates = {job.name: job.arrival_rate * rng.uniform(0.5, 1.5, 2) for job in farm.jobs}
        load = rf.Profile([0, window, 2 * window], rates)
    else:
        load = pl.DataFrame({"time": np.sort(rng.uniform(0, 6, 300)), "job": ["j0", "j1"] * 150})
    servers = {group.name: [group.servers, group.servers // 2] for group in farm.groups}
    settings = {"schedule": rf.Schedule([0, window or 3], servers), "rng": 1}
    if window:
        settings["arrivals"] = 1000
    named = simulate.replay(farm, load, "jsq", **settings)
    own = simulate.replay(farm, load, shortest_queue(farm), **settings)
    assert named.blocked > 0
    assert own.windows.equals(named.windows)


def test_the_better_of_two_servers_holds_what_rmf_tool_finds():
    farm = one_group(9, servers=10, buffer=100)
    run = simulate.run(farm, better_of_two, arrivals=1_000_000, rng=1)
    jobs_per_server = 2.8003
    assert_near(run.response_time, jobs_per_server / 0.9)


def test_trunk_reservation_has_its_closed_form():
    servers, threshold = 5, 3
    group = rf.ServerGroup("trunks", servers, 1, 2, 1, buffer=1)
    farm = rf.Farm([group], [rf.JobType("gold", 2), rf.JobType("plain", 1.5)])

    def reserve(job, held, rng, threshold):
        room = servers if job == "gold" else threshold
        return held.argmin() if held.sum() < room else None

    weights = np.array(
        [
            3.5 ** min(n, threshold) * 2 ** max(n - threshold, 0) / factorial(n)
            for n in range(servers + 1)
        ]
    )
    chances = weights / weights.sum()
    run = simulate.run(farm, partial(reserve, threshold=threshold), arrivals=100_000, rng=1)
    assert run.policy == "reserve"
    assert_near(job_estimate(run, 0, "blocking"), chances[-1])
    assert_near(job_estimate(run, 1, "blocking"), chances[threshold:].sum())


@pytest.mark.parametrize("farm", [rf.example("trap").scaled(3), small_farm(4, curves=True)])
def test_the_exact_optimum_can_be_simulated(farm):
    best = exact.optimum(farm)
    run = simulate.run(farm, best, arrivals=50_000, rng=1)
    assert run.policy == "optimal"
    assert_near(run.efficiency, best.efficiency)
    assert_near(run.throughput, best.throughput)
    with pytest.raises(rf.InputError, match="optimum was found for"):
        simulate.run(farm.scaled(2), best, arrivals=100)


def test_a_function_with_state_gives_one_result_whatever_the_workers():
    def run(workers):
        turns = iter(range(10**9))
        farm = one_group(1, servers=3, buffer=100)
        return simulate.run(farm, lambda *_: next(turns) % 3, arrivals=5000, rng=1, workers=workers)

    assert run(1).response_time == run(4).response_time


def test_refusing_every_job_ends_at_once():
    run = simulate.run("trap", lambda job, held, rng: None, rng=1)
    assert (run.blocking.mean, run.efficiency.mean) == (1, 0)
    assert run.events < 10**6


@pytest.mark.parametrize(
    ("route", "message"),
    [
        (lambda job, held, rng: 0, "server 0 of group 'g1', which is full"),
        (lambda job, held, rng: 2 if job == "j1" else None, "'j1' to server 2 .* may not use"),
        (lambda job, held, rng: -1, "from 0 to 2"),
        (lambda job, held, rng: 3, "from 0 to 2"),
        (lambda job, held, rng: 1.0, "to 1.0; it must return a server's label"),
        (lambda job, held, rng: False, "to False; it must return a server's label"),
        (lambda job, held, rng: "g1", "to 'g1'; it must return a server's label"),
        (lambda held: 0, r"three arguments \(job, held, rng\)"),
    ],
)
def test_a_wrong_answer_is_named(route, message):
    with pytest.raises(rf.InputError, match=message):
        simulate.run("trap", route, arrivals=1000, rng=1)


def test_a_server_that_is_off_is_refused():
    jobs = pl.DataFrame({"time": [0, 1], "size": 0.1})
    with pytest.raises(rf.InputError, match="switched off"):
        simulate.replay(
            one_group(1, servers=2), jobs, lambda *_: 1, schedule=rf.Schedule([0], {"g": [1]})
        )


def test_the_jobs_held_are_read_only_and_subtract():
    def write(job, held, rng):
        assert held[0] - 1 == -1
        held[0] = 1

    with pytest.raises(ValueError, match="read-only"):
        simulate.run("trap", write, arrivals=100)


@pytest.mark.parametrize(
    "call",
    [
        lambda route: exact.evaluate("trap", route),
        lambda route: rf.Dispatcher("trap", route),
        lambda route: rf.save_policy(route, "policy.toml"),
        lambda route: simulate.sample_path("trap", route, interval=1, samples=2),
        lambda route: studies.sweep(["trap"], policies=[route]),
        lambda route: studies.scaling("trap", policy=route),
        lambda route: studies.savings("fleet", "fleet-day", policy=route),
        lambda route: rf.deploy.haproxy("trap", route, addresses=ADDRESSES),
    ],
)
def test_what_needs_a_policy_as_data_says_so(call):
    with pytest.raises(rf.InputError, match="needs a policy as data"):
        call(better_of_two)
