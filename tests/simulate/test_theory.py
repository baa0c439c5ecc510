"""Both kernels against closed forms, the exact chain and each other."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from support import (
    REFERENCE,
    assert_near,
    one_group,
    random_policy,
    reference_cases,
    small_farm,
)

import rmab_farm as rf
from rmab_farm import exact, simulate
from rmab_farm.simulate import Estimate

KERNELS = pytest.mark.parametrize("percentiles", [False, True], ids=["markov", "event"])
FIGURES = ("efficiency", "throughput", "power", "blocking", "response_time")


def erlang_b(servers, load):
    return stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)


def queue_lengths(load, buffer):
    weights = load ** np.arange(buffer + 1)
    return weights / weights.sum()


def column(frame, name, row):
    return Estimate(frame[row, name], frame[row, f"{name}_low"], frame[row, f"{name}_high"])


@pytest.mark.parametrize("sizes", ["exponential", "deterministic", "pareto:3", "lognormal:1"])
def test_erlang_b_whatever_the_sizes(sizes):
    run = simulate.run(one_group(18, servers=10, rate=2), arrivals=400_000, sizes=sizes, rng=1)
    lost = erlang_b(10, 9)
    assert_near(run.blocking, lost)
    assert_near(column(run.groups, "utilization", 0), 0.9 * (1 - lost))
    assert_near(run.power, 10 * 0.5 + 1.5 * 9 * (1 - lost))
    assert run.kernel == ("markov" if sizes == "exponential" else "event")


@pytest.mark.parametrize("servers", [70, 4_200, 270_000])
def test_erlang_b_at_each_depth_of_the_bitsets(servers):
    """The dearer group is reached only when every one of the cheap servers is busy."""
    load = 1.2 * servers
    groups = [
        rf.ServerGroup("cheap", servers, 1, 1, 0, 1),
        rf.ServerGroup("dear", servers, 1, 2, 0, 1),
    ]
    path = simulate.sample_path(
        rf.Farm(groups, [rf.JobType("j", load)]), interval=1.0, samples=12, rng=1
    )
    free = path.filter(group="cheap", occupancy=0)["servers"][-5:]
    assert free.max() < 60  # geometric with mean 5
    busy = path.filter(occupancy=1, time=12.0)["servers"].sum()
    assert abs(busy - load) < 5 * math.sqrt(load)


@pytest.mark.parametrize(
    ("sizes", "discipline"),
    [
        ("exponential", "ps"),
        ("exponential", "fcfs"),
        ("deterministic", "ps"),
        ("pareto:2.5", "ps"),
        (stats.gamma(0.5, scale=7), "ps"),
        ([0.0, 1.0, 8.0], "ps"),
    ],
)
def test_one_shared_server_is_m_m_1_b_whatever_the_sizes(sizes, discipline):
    farm = one_group(2.4, rate=2, buffer=4)
    run = simulate.run(farm, arrivals=400_000, sizes=sizes, discipline=discipline, rng=2)
    held = queue_lengths(1.2, 4)
    throughput = 2.4 * (1 - held[-1])
    assert_near(run.blocking, held[-1])
    assert_near(run.efficiency, throughput / (2 - 1.5 * held[0]))
    assert_near(run.response_time, held @ np.arange(5) / throughput)


@pytest.mark.parametrize(
    ("sizes", "second_moment"), [("deterministic", 1), ("lognormal:0.8", math.exp(0.64))]
)
def test_pollaczek_khinchine_under_fcfs(sizes, second_moment):
    farm = one_group(0.7, buffer=200)
    run = simulate.run(farm, arrivals=10**6, sizes=sizes, discipline="fcfs", rng=3)
    assert_near(run.response_time, 1 + 0.7 * second_moment / (2 * 0.3))


@pytest.mark.parametrize(
    ("sizes", "law"),
    [("exponential", stats.expon()), ("pareto:3", stats.pareto(3, scale=2 / 3))],
)
def test_schrage_miller_under_srpt(sizes, law):
    rate, x = 0.7, np.append(0, np.geomspace(1e-4, 1e4, 200_000))

    def integral(y):
        return integrate.cumulative_trapezoid(y, x, initial=0)

    spare = 1 - rate * integral(x * law.pdf(x))
    waiting = rate * integral(x * law.sf(x)) / spare**2
    expected = integral((waiting + integral(1 / spare)) * law.pdf(x))[-1]
    farm = one_group(rate, buffer=200)
    run = simulate.run(farm, arrivals=10**6, sizes=sizes, discipline="srpt", rng=4)
    assert run.kernel == "event"
    assert_near(run.response_time, expected)


def test_percentiles_of_m_m_1_under_fcfs():
    farm = one_group(1e5, rate=3e5, buffer=100)
    run = simulate.run(farm, arrivals=500_000, discipline="fcfs", percentiles=True, rng=5)
    for found, share in [
        (run.response_p50, 0.5),
        (run.response_p95, 0.05),
        (run.response_p99, 0.01),
    ]:
        assert abs(found.mean + math.log(share) / 2e5) < 2.2 * found.half_width < 0.1 * found.mean


@pytest.mark.parametrize("policy", ["pas", "pas-sqtb", "jsq"])
@KERNELS
def test_reference_values(policy, percentiles):
    for name, scale, expected in reference_cases(policy):
        farm = rf.example(name).scaled(scale)
        run = simulate.run(farm, policy, arrivals=200_000, percentiles=percentiles, rng=6)
        assert_near(run.efficiency, expected)


@pytest.mark.parametrize("ties", ["label", "queue", "random"])
@pytest.mark.parametrize("seed", range(4))
@KERNELS
def test_random_policies_against_the_exact_chain(seed, ties, percentiles):
    farm = small_farm(seed, curves=seed % 2)
    policy = random_policy(farm, seed, ties)
    truth = exact.evaluate(farm, policy)
    run = simulate.run(farm, policy, arrivals=400_000, percentiles=percentiles, rng=seed)
    for name in FIGURES:
        assert_near(getattr(run, name), getattr(truth, name))
    for row, blocking in enumerate(truth.jobs["blocking"]):
        assert_near(column(run.jobs, "blocking", row), blocking)
    for row, busy in enumerate(truth.groups["utilization"]):
        assert_near(column(run.groups, "utilization", row), busy)


@pytest.mark.parametrize("policy", ["pas", "random", "whittle"])
def test_the_kernels_agree_on_a_farm_too_large_to_solve(policy):
    farm = rf.example("fleet-curves")
    markov, event = (
        simulate.run(farm, policy, arrivals=500_000, percentiles=each, rng=7)
        for each in (False, True)
    )
    for name in ("efficiency", "response_time"):
        one, other = getattr(markov, name), getattr(event, name)
        error = math.hypot(one.half_width, other.half_width) / 2.262
        assert abs(one.mean - other.mean) < 4.5 * error < 0.03 * one.mean


def test_a_large_farm_with_deep_buffers_has_time_to_fill():
    farm = rf.example("case1")
    deep = rf.Farm([replace(group, buffer=40) for group in farm.groups], farm.jobs).scaled(5000)
    run = simulate.run(deep, rng=8)
    assert run.converged
    assert run.efficiency.mean == pytest.approx(REFERENCE["case1"]["opt"], rel=0.005)
    assert_near(run.throughput, deep.arrival_rates.sum())


def test_a_queue_at_critical_load_has_time_to_spread():
    """It needs of the order of B² arrivals, far more than ten stays."""
    run = simulate.run(one_group(1.0, buffer=300), arrivals=10**7, rng=9)
    assert_near(run.response_time, 150 / (1 - 1 / 301))


def test_sizes_by_job_type_go_to_their_own_type():
    groups = [rf.ServerGroup(name, 1, 1, 2, 1, 100) for name in "ab"]
    farm = rf.Farm(groups, [rf.JobType(name, 0.5, [name]) for name in "ab"])
    sizes = {"b": "exponential", "a": "deterministic"}
    run = simulate.run(farm, arrivals=10**6, sizes=sizes, discipline="fcfs", rng=10)
    assert_near(run.response_time, (1.5 + 2) / 2)
    assert run.groups[0, "mean_jobs"] < 0.875 < run.groups[1, "mean_jobs"]  # 0.75 and 1


def test_a_path_from_empty_follows_the_infinite_server_queue():
    farm = one_group(10_000, servers=20_000, rate=2)
    path = simulate.sample_path(farm, interval=0.25, samples=6, rng=11)
    assert path.drop("group").group_by("time").sum()["servers"].to_list() == [20_000] * 6
    busy = path.filter(occupancy=1)
    expected = 5000 * (1 - np.exp(-2 * busy["time"].to_numpy()))
    assert np.abs((busy["servers"].to_numpy() - expected) / np.sqrt(expected)).max() < 4


def test_a_run_does_not_end_before_a_rare_and_costly_job_type_has_come():
    groups = [rf.ServerGroup("a", 2, 1, 1, 0, 1), rf.ServerGroup("b", 2, 1, 1e5, 0, 1)]
    farm = rf.Farm(groups, [rf.JobType("x", 1, ["a"]), rf.JobType("y", 5e-6, ["b"])])
    run = simulate.run(farm, precision=0.1, rng=0)
    assert_near(run.efficiency, exact.evaluate(farm, "pas").efficiency)  # 1 without the type
    with pytest.warns(rf.FarmWarning, match="a rare job type"):
        assert not simulate.run(farm, arrivals=10_000, rng=0).converged
