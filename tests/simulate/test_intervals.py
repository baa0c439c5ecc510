"""Control variates, the shared warm-up and pooled percentiles: narrow, and still true."""

import math

import numpy as np
import pytest
from scipy import stats
from support import assert_near, job_estimate, one_group

import rmab_farm as rf
from rmab_farm import exact, simulate, studies
from rmab_farm.policy.named import jsq, pas
from rmab_farm.simulate import Estimate, controls
from rmab_farm.simulate.replications import screen
from rmab_farm.simulate.results import difference, gain

KERNELS = pytest.mark.parametrize("percentiles", [False, True], ids=["markov", "event"])
METRICS = ("efficiency", "throughput", "power", "blocking", "response_time")
RARE = rf.Farm(
    [rf.ServerGroup("g", 40, 1, 2, 1, 1)], [rf.JobType("web", 19.8), rf.JobType("rare", 0.2)]
)


def erlang_b(servers, load):
    return stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)


def assert_covered(found, value):
    """95 times in 100, less three standard errors."""
    covered = np.mean([each.low <= value <= each.high for each in found])
    assert covered > 0.95 - 3 * math.sqrt(0.95 * 0.05 / len(found))


@pytest.mark.parametrize("settings", [{"arrivals": 20_000}, {"precision": 1e-3}])
def test_intervals_cover_the_exact_value_and_are_no_wider_than_that_needs(settings):
    farm = rf.example("bench")
    truth = exact.evaluate(farm)
    runs = [simulate.run(farm, rng=seed, workers=1, **settings) for seed in range(80)]
    for name in METRICS:
        found = [getattr(run, name) for run in runs]
        assert_covered(found, getattr(truth, name))
        spread = np.std([each.mean for each in found])
        assert np.mean([each.half_width for each in found]) < 4 * spread


@KERNELS
def test_the_controls_remove_most_of_the_noise(percentiles, monkeypatch):
    def spread():
        farm = rf.example("bench").scaled(20)
        settings = {"arrivals": 100_000, "percentiles": percentiles}
        return np.std([simulate.run(farm, rng=i, **settings).efficiency.mean for i in range(10)])

    controlled = spread()
    monkeypatch.setattr(controls, "without_luck", lambda _farm, _rates, _on, batches: batches)
    assert controlled < spread() / 3


def test_one_giant_job_does_not_cost_the_controls():
    farm = studies.random_farm(job_types=3, buffer=1, rng=143).scaled(10)
    seed_with_a_giant_job = 1904891566939278
    found = simulate.run(farm, sizes="pareto-f", arrivals=200_000, rng=seed_with_a_giant_job)
    usual = simulate.run(farm, arrivals=200_000, rng=1)
    assert found.efficiency.half_width < 5 * usual.efficiency.half_width


def test_replications_far_shorter_than_a_stay_have_parted_from_their_pilot():
    farm = one_group(1000, servers=1000)
    runs = [simulate.run(farm, arrivals=2000, rng=seed, workers=1) for seed in range(60)]
    assert_covered([run.power for run in runs], 500 + 1500 * (1 - erlang_b(1000, 1000)))


def test_replications_of_a_slow_queue_part_before_they_count():
    """At critical load it forgets its length only after far more than ten stays."""
    farm = one_group(1.0, buffer=200)
    runs = [simulate.run(farm, arrivals=2000, rng=seed, workers=1) for seed in range(30)]
    assert_covered([run.response_time for run in runs], 100 / (1 - 1 / 201))


@KERNELS
def test_the_jobs_carried_are_those_offered_less_those_lost(percentiles):
    farm = rf.example("trap").scaled(5)
    run = simulate.run(farm, arrivals=20_000, percentiles=percentiles, rng=1)
    carried = farm.arrival_rates @ (1 - run.jobs["blocking"].to_numpy())
    assert run.blocking.mean > 0.01
    assert run.throughput.mean == pytest.approx(carried, rel=1e-12)
    assert run.groups["throughput"].sum() == pytest.approx(carried, rel=1e-12)
    assert run.groups["power"].sum() == pytest.approx(run.power.mean, rel=1e-12)


def test_policies_that_lose_nothing_carry_the_same():
    farm = rf.example("bench").scaled(20).with_rates(0.3)
    policies = [pas(farm), jsq(farm)]
    first, second = studies.compare(farm, policies, arrivals=5000, rng=1).runs
    more = gain(second, first, "throughput")
    assert more.low < more.mean == 0 < more.high
    found = screen(farm, policies, 5000, np.random.SeedSequence(1), workers=1)
    assert found.throughput == pytest.approx(farm.arrival_rates.sum(), rel=1e-12)


def test_differences_against_the_exact_chain():
    farm = rf.example("bench")
    first, second = studies.compare(farm, ["pas", "jsq"], arrivals=300_000, rng=1).runs
    truths = [exact.evaluate(farm, policy) for policy in ("pas", "jsq")]
    for name in METRICS:
        found = difference(second, first, name)
        expected = getattr(truths[1], name) - getattr(truths[0], name)
        assert abs(found.mean - expected) < 2 * found.half_width < 0.1 * getattr(truths[0], name)


@KERNELS
def test_more_groups_and_job_types_than_batches_share_their_controls(percentiles):
    loads = np.linspace(1, 4, 200)
    groups = [rf.ServerGroup(f"g{k}", 8, 1, 1 + load, 1, 1) for k, load in enumerate(loads)]
    jobs = [rf.JobType(f"j{k}", load, [f"g{k}"]) for k, load in enumerate(loads)]
    run = simulate.run(rf.Farm(groups, jobs), arrivals=400_000, percentiles=percentiles, rng=1)
    assert_near(run.power, 1600 + loads @ (loads * (1 - erlang_b(8, loads))))
    assert run.power.half_width < 4e-4 * run.power.mean  # plain replications give 2e-3


def test_a_percentile_of_few_jobs_has_no_upper_end():
    runs = [simulate.run(RARE, arrivals=10_000, percentiles=True, rng=seed) for seed in range(20)]
    found = [job_estimate(run, 1, "response_p99") for run in runs]
    assert all(each.high == math.inf for each in found)
    assert_covered(found, math.log(100))
    assert np.mean([each.mean for each in found]) > 0.9 * math.log(100)
    assert "to inf)" in str(runs[0])
    assert "Too few slow jobs of 'rare'" in str(runs[0])


def test_percentiles_allow_for_slow_jobs_that_come_in_bursts():
    """The response time of M/M/1 is exponential, but one long queue delays many jobs."""
    farm = one_group(0.8, buffer=100)
    settings = {"arrivals": 100_000, "discipline": "fcfs", "percentiles": True}
    runs = [simulate.run(farm, rng=seed, **settings) for seed in range(30)]
    assert_covered([run.response_p99 for run in runs], math.log(100) / 0.2)
    assert max(run.response_p99.high for run in runs) < math.inf


def test_a_difference_of_unbounded_percentiles_is_unbounded():
    first, second = studies.compare("bench", ["pas", "jsq"], arrivals=200, rng=1).runs
    found = difference(second, first, "response_p99")
    assert (found.low, found.high) == (-math.inf, math.inf)
    assert f"{Estimate(4.0, 3.0, math.inf):.1f}" == "4.0 (3.0 to inf)"


def test_a_run_of_few_bursts_does_not_bound_a_percentile_too_low():
    farm = one_group(0.8, buffer=100)
    settings = {"arrivals": 1000, "discipline": "fcfs", "percentiles": True}
    runs = [simulate.run(farm, rng=seed, **settings) for seed in range(30)]
    assert_covered([run.response_p99 for run in runs], math.log(100) / 0.2)
