"""Profiles and schedules, against Erlang's formula and the infinite-server queue."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import assert_near, job_estimate, one_group

import rmab_farm as rf
from rmab_farm import exact, simulate, studies
from rmab_farm.demand.schedule import Schedule
from rmab_farm.simulate.by_window import poisson_windows

GROUP = rf.ServerGroup("g", 8, 1, 100, 40, 1, off_power=5, boot_time=30)
FARM = rf.Farm([GROUP], [rf.JobType("j", 1)])
DAY = rf.Profile([0, 1000, 3000, 4000], {"j": [6, 0, 2]})
SCHEDULE = Schedule([0, 1000, 3000], {"g": [7, 0, 3]})


def erlang_b(servers, load):
    return stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)


@pytest.mark.parametrize("policy", ["pas", "least-connections", "round-robin"])
def test_long_windows_are_steady_states(policy):
    (result,) = studies.compare(
        FARM, [policy], trace=DAY, schedule=SCHEDULE, arrivals=10_000, rng=1
    ).runs
    lost = np.array([erlang_b(7, 6), 0, erlang_b(3, 2)])
    busy, on = np.array([6, 0, 2]) * (1 - lost), np.array([7, 0, 3])
    energy = (60 * busy + 40 * on + 5 * (8 - on)) @ [1000, 2000, 1000] + (4 + 3) * 30 * 100
    assert (result.method, result.arrivals, result.unfinished) == ("steady", 8000, 0)
    assert_near(result.power, energy / 4000)
    assert_near(result.blocking, lost @ [6, 0, 2] / 8)
    assert_near(result.response_p99, np.log(100))
    idle = result.windows.row(1, named=True)
    assert (idle["power"], idle["blocking"], idle["utilization_g"]) == (40, None, 0)


def test_short_windows_carry_their_jobs_over():
    """With rate 20 for 1 and 0 for 1, the jobs held swing between 20/(1 + e) and e times that."""
    farm, swing = one_group(1, servers=60, busy=1, idle=0), rf.Profile([0, 1, 2], {"j": [20, 0]})
    results = [simulate.replay(farm, swing, rng=seed) for seed in range(10)]
    late = np.array([each.windows[1, "energy"] for each in results])
    assert results[0].method == "played"
    assert_near(simulate.estimates.estimate(late), 20 * (np.e - 1) / (np.e + 1))


def test_holds_shrink_with_the_servers_that_are_on():
    """Half of each group, under holds of 4 and 3, is the half farm under holds of 2."""
    small = rf.example("trap").scaled(4)
    ranks = {"j1": {"g1": 0, "g2": 1}, "j2": {"g1": 0, "g3": 1}}
    halved = exact.evaluate(small, rf.Policy(ranks, holds={"j1": {"g1": rf.Hold(2, 2)}}))
    policy = rf.Policy(ranks, holds={"j1": {"g1": rf.Hold(3, 2)}})
    profile = rf.Profile([0, 1e4], {job.name: [job.arrival_rate] for job in small.jobs})
    schedule = Schedule([0], {group.name: [4] for group in small.groups})
    (result,) = studies.compare(
        small.scaled(2), [policy], trace=profile, schedule=schedule, arrivals=40_000, rng=1
    ).runs
    assert_near(result.efficiency, halved.efficiency)


def test_a_switch_splits_a_window_and_a_type_with_no_server_is_lost():
    groups = [GROUP, rf.ServerGroup("h", 1, 1, 1, 0, 1)]
    farm = rf.Farm(groups, [rf.JobType("j", 1), rf.JobType("rare", 1, ["h"])])
    profile = rf.Profile([0, 2e9], {"j": [1], "rare": [1e-8]})
    result = simulate.replay(
        farm, profile, schedule=Schedule([0, 1e9], {"h": [1, 0]}), arrivals=1000, rng=1
    )
    assert result.job_windows.filter(job="rare")["blocking"].to_list() == [None, 1]
    assert "10 jobs are of a type too rare" in result.notes[0]


def test_workers_change_nothing():
    one, three = (simulate.replay(FARM, DAY, arrivals=1000, rng=1, workers=n) for n in (1, 3))
    assert one.windows.equals(three.windows)


@pytest.mark.parametrize(("edges", "method"), [([0, 100], "played"), ([0, 1e6], "steady")])
def test_a_queue_just_past_critical_load_has_time_to_fill(edges, method):
    """At 1% over capacity it takes 100 stays, and then nearly every slot is always taken."""
    farm = rf.Farm([rf.ServerGroup("g", 300, 1, 2, 1, 10)], [rf.JobType("j", 1)])
    for seed in range(3):
        result = simulate.replay(
            farm, rf.Profile(edges, {"j": [303]}), "jsq", arrivals=200_000, rng=seed
        )
        assert (result.method, result.notes) == (method, ())
        assert 9 < result.response_time.mean < 10


def web_and_batch(batch_rate):
    """A batch job stays 10, at 100 above idle. No job is lost, so that power is 1000 × its rate."""
    groups = [rf.ServerGroup("w", 40, 100, 1, 0, 1), rf.ServerGroup("b", 40, 0.1, 100, 0, 1)]
    farm = rf.Farm(groups, [rf.JobType("web", 1, ["w"]), rf.JobType("batch", 1, ["b"])])
    return farm, rf.Profile([0, 1e4], {"web": [1000], "batch": [batch_rate]})


def test_a_warm_up_waits_for_a_rare_type_that_stays_long():
    results = [simulate.replay(*web_and_batch(0.2), arrivals=2000, rng=seed) for seed in range(10)]
    # Two batch jobs are in the farm on average, so this is within three standard errors.
    assert np.mean([each.power.mean for each in results]) == pytest.approx(10 + 200, abs=135)
    assert all("may be 100% off" in each.notes[-1] for each in results)


def test_the_sample_grows_until_a_rare_type_has_shown_its_energy():
    farm, _ = web_and_batch(1)
    result = simulate.replay(farm, rf.Profile([0, 1e4], {"web": [100], "batch": [1]}), rng=1)
    assert result.job_windows.filter(job="batch")["measured"].item() > 19_000
    assert result.power.mean == pytest.approx(1 + 1000, rel=0.04)
    assert result.notes == ()


def test_a_warm_up_past_its_limit_runs_to_the_limit_and_says_so(monkeypatch):
    monkeypatch.setattr(poisson_windows, "LONGEST_WARM_UP", 50_000)  # five stays, and not ten
    farm = rf.Farm([rf.ServerGroup("g", 20_000, 1, 1, 0, 1)], [rf.JobType("j", 1)])
    result = simulate.replay(farm, rf.Profile([0, 100], {"j": [10_000]}), arrivals=1000, rng=1)
    assert result.groups["utilization"].item() == pytest.approx(0.5, abs=0.025)
    assert "still filling" in result.notes[0]


def test_a_schedule_follows_the_clock_that_the_load_shows():
    hours = [f"2026-07-01T0{hour}:00+02:00" for hour in (7, 8, 9)]
    day = rf.load_profile(pl.DataFrame({"time": hours, "j": [1, 5, 1]}))
    schedule = pl.DataFrame({"start": ["08:00", "09:00"], "group": "g", "servers": [8, 2]})
    windows = simulate.replay(FARM, day, schedule=schedule, arrivals=100, rng=1).windows
    assert windows["servers_g"].to_list() == [2, 8, 2]
    assert windows[1, "time"] == "2026-07-01 08:00 UTC+02:00"


def test_a_bundled_profile_goes_by_name_and_through_its_frame():
    day = rf.load_profile(rf.load_profile("fleet-day").to_frame())
    assert rf.relaxation.heavy_traffic_by_window(rf.load("fleet"), "fleet-day").equals(
        rf.relaxation.heavy_traffic_by_window("fleet", day)
    )


def test_times_of_day_that_run_past_a_day_get_a_warning():
    with pytest.warns(rf.FarmWarning, match="lasts 32 hours"):
        rf.load_profile(pl.DataFrame({"time": ["00:00", "08:00", "20:00"], "j": 1}))


def test_a_windows_power_is_rid_of_the_luck_of_its_sizes():
    """With room for every job the power is known, and a plain sample is 1/√arrivals off."""
    farm = one_group(10, servers=60, busy=1, idle=0)
    profile = rf.Profile(np.arange(9) * 3600, {"j": np.linspace(5, 20, 8)})
    arrivals = 40_000
    power = simulate.replay(farm, profile, arrivals=arrivals, rng=1).windows["power"].to_numpy()
    assert power == pytest.approx(np.linspace(5, 20, 8), rel=0.1 / arrivals**0.5)


def test_a_rare_types_percentile_is_pooled_over_the_repeats_of_a_profile():
    group = rf.ServerGroup("g", 40, 1, 2, 1, buffer=1)
    farm = rf.Farm([group], [rf.JobType("common", 5), rf.JobType("rare", 1)])
    profile = rf.Profile([0, 3600, 7200], {"common": [5, 10], "rare": [0.01, 0.02]})
    truth = np.log(100)  # of an exponential time on a server of its own
    covered = 0
    for seed in range(5):
        run = studies.compare(farm, ["pas"], trace=profile, arrivals=5000, rng=seed).runs[0]
        p99 = job_estimate(run, 1, "response_p99")
        covered += p99.low <= truth <= p99.high
    assert covered >= 4
