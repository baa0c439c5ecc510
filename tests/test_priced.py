"""`priced` and `no-wait`: what they hold back and for whom, and how near the optimum they come."""

from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, assert_near, small_farm

import rmab_farm as rf
from rmab_farm import exact, relaxation, simulate
from rmab_farm._base import limits
from rmab_farm.farm.curves import cores
from rmab_farm.policy.no_wait import no_wait
from rmab_farm.policy.priced import priced


def farm_of(costs, jobs, *, servers=100, buffer=1, rate=1.0):
    """Groups named by letters, and job types named by the letters of the groups they may use."""
    groups = [
        rf.ServerGroup(name, servers, 1.0, 0.5 + cost, 0.5, buffer)
        for name, cost in zip("abcd", costs, strict=False)
    ]
    return rf.Farm(groups, [rf.JobType(name, rate * servers, list(name)) for name in jobs])


def taken_before_leaving(farm, job):
    """How many jobs of one type go to its first group, in an empty farm, before one goes on."""
    dispatcher, count = rf.Dispatcher(farm, "priced"), 1
    first = dispatcher.group(dispatcher.assign(job))
    while dispatcher.group(dispatcher.assign(job)) == first:
        count += 1
    return count


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_the_simulator_agrees_with_the_exact_chain(seed):
    farm = small_farm(seed, groups=3, jobs=3, servers=3, buffer=3, curves=seed > 0)
    policy = priced(farm, width=2)
    assert policy.holds
    run = simulate.run(farm, policy, arrivals=200_000, rng=seed, workers=1)
    assert_near(run.efficiency, exact.evaluate(farm, policy).efficiency)


@pytest.mark.parametrize("name", ["fleet", "fleet-curves", "fleet-sizes"])
def test_neither_arrival_rates_nor_units_change_it(name):
    farm = rf.example(name)
    assert priced(farm.with_rates({"web": 1e-3, "batch": 1e9})) == priced(farm)
    groups = [
        replace(
            group,
            service_rate=group.rates[1:] * 3600,
            busy_power=group.powers[1:] / 1e9,
            idle_power=group.idle_power / 1e9,
        )
        for group in farm.groups
    ]
    jobs = [replace(job, size=job.size * 7) for job in farm.jobs]
    assert priced(rf.Farm(groups, jobs)) == priced(farm)


def test_the_cheaper_its_alternative_the_sooner_a_type_leaves():
    farm = farm_of([1, 1.1, 2, 5], ["ab", "ac", "ad"])
    taken = [taken_before_leaving(farm, job.name) for job in farm.jobs]
    assert taken[0] < taken[1] < taken[2] == 100


def test_the_slots_held_back_grow_with_the_farm_and_their_share_falls():
    sizes = np.array([10**2, 10**4, 10**6, 10**12])
    farms = [farm_of([1, 1.1, 5], ["ab", "ac"], servers=int(size)) for size in sizes]
    held = np.array([priced(farm).holds_on("ab", "a")[0].slots for farm in farms])
    assert (np.diff(held) > 0).all()
    assert (np.diff(held / sizes) < 0).all()
    assert priced(farms[0], width=2).holds_on("ab", "a")[0].slots > held[0]


def test_nothing_is_held_where_no_types_compete():
    assert not priced(farm_of([1, 2, 3], ["abc"], buffer=8)).holds
    assert not priced(farm_of([1, 2, 3], ["abc", "cba"], buffer=8)).holds
    assert not priced(farm_of([1, 2, 3, 4], ["ab", "cd"], buffer=8)).holds


def test_a_dear_group_in_another_part_of_the_farm_changes_nothing():
    near, far = (priced(farm_of([1, 2, cost], ["a", "ab", "c"])) for cost in (1, 1000))
    assert near.holds
    assert near.holds == far.holds


@pytest.mark.parametrize(
    ("costs", "jobs"),
    [
        ([1, 2], ["a", "ab"]),
        ([1, 1], ["a", "ab"]),
        ([0, 0], ["a", "ab"]),
        ([0, 1], ["a", "ab"]),
        ([2, 1, 1], ["a", "ab", "bc"]),
    ],
    ids=["cheapest", "tied", "all free", "free", "dearest"],
)
def test_a_type_with_no_alternative_is_protected(costs, jobs):
    farm = farm_of(costs, jobs, servers=200, rate=0.8)
    plain, found = (
        simulate.run(farm, name, arrivals=200_000, rng=1, workers=1).jobs.row(0, named=True)
        for name in ("pas", "priced")
    )
    assert found["blocking_high"] < plain["blocking_low"] / 2


def test_a_single_server_gives_way_on_a_tie_and_only_then():
    tied, dearer = (farm_of([1, cost], ["a", "ab"], servers=1) for cost in (1, 1.5))
    assert rf.Dispatcher(tied, "priced").assign("ab") == 1
    assert rf.Dispatcher(dearer, "priced").assign("ab") == 0


def test_a_job_goes_where_its_own_energy_is_least():
    groups = farm_of([1, 2], ["ab"]).groups
    farm = rf.Farm(groups, [rf.JobType("plain", 1), rf.JobType("suited", 1, speed={"b": 3})])
    dispatcher = rf.Dispatcher(farm, "priced")
    assert [dispatcher.group(dispatcher.assign(job.name)) for job in farm.jobs] == ["a", "b"]


@pytest.mark.parametrize(
    ("rates", "powers", "servers"),
    [
        ([1, 2, 3], [4, 5, 6], [0, 0, 0, 1, 1, 1]),  # the first job is dear, so pack
        ([1, 2, 3], [1, 3, 6], [0, 1, 0, 1, 0, 1]),  # each job is dearer, so spread
        ([1, 2, 2], [3, 4, 5], [0, 0, 1, 1, 0, 1]),  # the third adds power and no rate
    ],
)
def test_servers_fill_to_the_corners_of_the_hull(rates, powers, servers):
    farm = rf.Farm([rf.ServerGroup("g", 2, rates, powers, 0, 3)], [rf.JobType("j", 1)])
    dispatcher = rf.Dispatcher(farm, "priced")
    assert [dispatcher.assign("j") for _ in servers] == servers


@pytest.mark.parametrize("seed", range(4))
def test_the_steps_that_are_dropped_change_no_choice(seed, monkeypatch):
    farm = small_farm(seed, groups=4, jobs=3, servers=12, buffer=4)
    policies = [priced(farm)]
    monkeypatch.setattr("rmab_farm.policy.priced._decisive", lambda _, climbs: climbs)
    policies.append(priced(farm))
    assert policies[0] != policies[1]
    few, many = (simulate.run(farm, each, arrivals=20_000, rng=1, workers=1) for each in policies)
    assert few.efficiency == many.efficiency


def test_a_very_large_farm_gets_fewer_steps(monkeypatch):
    farm = farm_of([1, 2, 4, 8], ["abcd", "ab", "bc", "cd"], buffer=8)
    monkeypatch.setattr("rmab_farm.policy.priced.STEPS", 1)
    policy = priced(farm)
    steps = [len(policy.holds_on(job.name, group)) for job in farm.jobs for group in job.groups]
    assert max(steps) > 0
    assert (1 + max(steps)) * limits.EDGES.most <= limits.RANKS.most


@pytest.mark.parametrize("width", [0, -1, float("nan"), "wide"])
def test_a_bad_width_is_refused(width):
    with pytest.raises(rf.InputError, match="width"):
        priced(rf.example("trap"), width=width)


@pytest.mark.parametrize(
    ("name", "scale", "target"),
    [
        ("fleet", 1, 0.001),
        ("fleet-sizes", 1, 0.005),
        ("fleet-curves", 1, 0.02),
        ("trap", 100, 0.035),
        ("trap", 1000, 0.003),
        ("starved", 1000, 0.005),
    ],
)
def test_it_comes_near_the_optimum_where_pas_does_not(name, scale, target):
    farm = rf.example(name).scaled(scale)
    best = relaxation.solve_limit(farm).opt_max_throughput
    found = simulate.run(farm, "priced", arrivals=3_000_000, rng=1, workers=1).efficiency
    error = found.half_width / 2.262 / best
    assert error < 0.003
    assert 1 - found.mean / best < target + 4 * error


def test_it_keeps_up_with_pas_on_small_groups_at_a_light_load():
    farm = rf.load(ROOT / "tests/data/cases/advice/light.toml").with_rates(0.5)
    plain, found = (
        simulate.run(farm, name, arrivals=500_000, rng=1, workers=1).efficiency
        for name in ("pas", "priced")
    )
    assert found.low > 0.99 * plain.high


@pytest.mark.parametrize("policy", [priced, no_wait])
def test_no_two_groups_share_a_rank_so_totals_are_enough(policy):
    found = policy(rf.example("fleet"))
    for job, row in found.ranks.items():
        ranks = [*row.values(), *(hold.rank for g in row for hold in found.holds_on(job, g))]
        assert len(set(ranks)) == len(ranks) > len(row)


@pytest.mark.parametrize("seed", range(12))
def test_under_no_wait_a_job_waits_only_when_its_cores_are_all_taken(seed):
    rng = np.random.default_rng(seed)
    shape = small_farm(seed, groups=4, jobs=3, servers=9, buffer=9)
    groups = []
    for group in shape.groups:
        busy = np.minimum(np.arange(1, group.buffer + 1), rng.integers(1, 4))
        groups.append(replace(group, service_rate=busy, busy_power=group.busy_power * busy))
    farm = rf.Farm(groups, shape.jobs)
    by_label = [group for group in groups for _ in range(group.servers)]
    dispatcher = rf.Dispatcher(farm, "no-wait")
    on = rng.random(len(by_label)) < 0.7
    for label in np.flatnonzero(~on):
        dispatcher.disable(label)
    for j in rng.integers(len(farm.jobs), size=200):
        job = farm.jobs[j]
        usable = [label for label in np.flatnonzero(on) if by_label[label].name in job.groups]
        idle = [label for label in usable if dispatcher.held(label) < cores(by_label[label])]
        chosen = dispatcher.assign(job.name)
        assert not idle or chosen in idle


def test_no_wait_takes_the_cheap_cores_first_and_then_fills_the_waiting_rooms_evenly():
    farm = farm_of([2, 1], ["ab"], servers=40, buffer=9)
    dispatcher = rf.Dispatcher(farm, "no-wait")
    groups = [dispatcher.group(dispatcher.assign("ab")) for _ in range(2 * 40 * 9)]
    assert groups[:80] == ["b"] * 40 + ["a"] * 40
    in_cheap = np.cumsum([group == "b" for group in groups])[80:] - 40
    in_costly = np.cumsum([group == "a" for group in groups])[80:] - 40
    assert (in_costly <= in_cheap).all()
    assert (in_cheap <= 2 * in_costly + 5).all()


def test_no_wait_keeps_a_contested_group_for_the_type_that_needs_it():
    farm = rf.example("trap").scaled(100)
    found = simulate.run(farm, "no-wait", arrivals=1_000_000, rng=1, workers=1).efficiency
    assert found.low > (1 - 0.035) * relaxation.solve_limit(farm).opt_max_throughput
