import json
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction
from itertools import combinations

import numpy as np
import polars as pl
import pytest
from mixtures import best_surplus, rebuilt, with_work
from support import command, one_group, small_farm

import rmab_farm as rf
from rmab_farm import relaxation
from rmab_farm.files.traces import read_trace
from rmab_farm.relaxation.overload import overloaded_by_window


def at_rates(farm, rates):
    jobs = [replace(job, arrival_rate=rate) for job, rate in zip(farm.jobs, rates, strict=True)]
    return rf.Farm(farm.groups, jobs)


@pytest.mark.parametrize("load", [1e-9, 0.5, 1, 1 + 1e-12, 3, 1e9])
@pytest.mark.parametrize("buffer", [1, 7, 300])
def test_availability_against_exact_fractions(load, buffer):
    weights = [Fraction(load) ** n for n in range(buffer + 1)]
    traffic = relaxation.heavy_traffic(one_group(load, servers=5, buffer=buffer))
    expected = float(5 * (1 - weights[-1] / sum(weights)))
    assert traffic.availability[0] == pytest.approx(expected, rel=1e-12, abs=0)


def test_the_two_verdicts_can_differ():
    traffic = relaxation.heavy_traffic(rf.example("trap"))
    assert (traffic.holds, traffic.holds_in_limit, traffic.overloaded) == (True, False, False)
    assert traffic.load == pytest.approx(1.6 / 3)
    assert traffic.jobs["load"].to_list() == pytest.approx([0.4, 0.4])


@pytest.mark.parametrize("seed", range(10))
def test_the_condition_starts_to_hold_at_the_factor(seed):
    farm = small_farm(seed, curves=seed % 2).scaled(2)
    traffic = relaxation.heavy_traffic(farm)
    for factor, verdict in ((traffic.factor, "holds"), (traffic.factor_limit, "holds_in_limit")):
        for nudge in (1 - 1e-6, 1 + 1e-6):
            moved = relaxation.heavy_traffic(at_rates(farm, farm.arrival_rates * factor * nudge))
            assert getattr(moved, verdict) == (nudge > 1)


def test_a_single_server_meets_the_condition_at_any_load():
    traffic = relaxation.heavy_traffic(one_group(1e-6))
    assert traffic.holds
    assert traffic.factor == 0


@pytest.mark.parametrize("seed", range(30))
def test_the_bottleneck_is_the_set_of_types_with_the_greatest_excess(seed):
    farm = small_farm(seed, groups=5, jobs=4)
    farm = at_rates(farm, 1.5 * farm.arrival_rates)
    capacity = dict(zip([group.name for group in farm.groups], farm.capacities, strict=True))

    def reach(jobs):
        return {name for job in jobs for name in job.groups}

    def excess(jobs):
        return sum(job.arrival_rate for job in jobs) - sum(capacity[name] for name in reach(jobs))

    worst = max((jobs for size in range(5) for jobs in combinations(farm.jobs, size)), key=excess)
    traffic = relaxation.heavy_traffic(farm)
    assert traffic.overloaded == bool(worst)
    assert traffic.bottleneck_jobs == tuple(job.name for job in worst)
    assert set(traffic.bottleneck_groups) == reach(worst)
    assert traffic.max_throughput == pytest.approx(farm.arrival_rates.sum() - excess(worst))


def test_the_result_is_true_only_if_the_condition_holds():
    assert relaxation.heavy_traffic("trap")
    assert not relaxation.heavy_traffic(rf.example("trap").scaled(10))


def test_a_critical_farm_is_not_overloaded():
    jobs = [rf.JobType("a", 0.1), rf.JobType("b", 0.2)]
    assert not relaxation.heavy_traffic(rf.Farm(one_group(1, rate=0.3).groups, jobs)).overloaded


def test_a_tiny_bottleneck_shows_beside_a_huge_flow():
    groups = [rf.ServerGroup("big", 1, 2e12, 2, 1, 1), rf.ServerGroup("tiny", 1, 1e-9, 2, 1, 1)]
    jobs = [rf.JobType("flood", 1e12), rf.JobType("drip", 2e-9, ["tiny"])]
    traffic = relaxation.heavy_traffic(rf.Farm(groups, jobs))
    assert (traffic.bottleneck_jobs, traffic.bottleneck_groups) == (("drip",), ("tiny",))


def test_each_window_is_checked_at_its_own_rates(tmp_path):
    farm, path = rf.example("trap"), tmp_path / "trace.csv"
    path.write_text("time,job\n0,j1\n1,j1\n1.5,j2\n4,j2\n5,j2\n6,j2\n")
    windows = relaxation.heavy_traffic_by_window(farm, read_trace(path), window=2, speedup=4)
    assert windows["arrivals"].to_list() == [3, 0, 3]
    assert windows["end"].to_list() == [0.5, 1, 1.5]
    first = relaxation.heavy_traffic(at_rates(farm, [4, 2]))
    assert windows["load"].to_list() == pytest.approx([first.load, 0, 2])
    assert windows["availability"][0] == pytest.approx(first.availability.max())
    assert windows["availability"][1] is None
    assert windows["availability_limit"][2] == pytest.approx(2 / 6)  # j1 is absent, and not asked
    assert windows["holds"].to_list() == [True, False, True]


def test_sizes_count_as_work_in_a_window(tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("time,size\n0,3\n2,5\n")
    windows = relaxation.heavy_traffic_by_window(one_group(1), read_trace(path), window=2)
    assert windows["load"].to_list() == [4]


def test_a_sliver_of_a_last_window_does_not_invent_heavy_traffic(tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("time\n" + "\n".join(map(str, [*range(200), 200.01])))
    windows = relaxation.heavy_traffic_by_window(one_group(1), read_trace(path), window=100)
    assert windows["arrivals"].to_list() == [100, 100, 1]
    assert windows["load"].to_list() == pytest.approx([1, 101 / 100.01, 101 / 100.01])


def test_a_burst_in_a_short_last_window_shows_its_overload():
    """One job a second on a server that does 2.5, and then 60 jobs in the last 20 seconds."""
    trace = read_trace(pl.DataFrame({"time": [*np.arange(200.0), *np.linspace(200.1, 220, 60)]}))
    farm = one_group(1, rate=2.5)
    for load in (trace, rf.Profile.from_trace(trace, 100)):
        windows = relaxation.heavy_traffic_by_window(farm, load, window=100)
        assert windows["load"].to_list() == pytest.approx([0.4, 0.4, 1.2])
        assert windows["overloaded"].to_list() == [False, False, True]


def test_the_check_imports_nothing_slow():
    code = (
        "import sys, rmab_farm as rf; from rmab_farm import relaxation;"
        "relaxation.heavy_traffic(rf.example('fleet'));"
        "print(sorted({'cvxpy', 'numba', 'scipy', 'polars'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_unused_groups_leave_availability_alone():
    farm = rf.example("case1")  # its one type may use two of the five groups
    used = rf.Farm([farm.groups[0], farm.groups[4]], farm.jobs)
    whole, part = relaxation.heavy_traffic(farm), relaxation.heavy_traffic(used)
    assert np.array_equal(whole.availability, part.availability)
    assert whole.factor == part.factor


@pytest.mark.parametrize("seed", range(16))
def test_overload_with_sizes_and_speeds_against_a_second_lp(seed):
    farm = with_work(small_farm(seed, groups=5, jobs=4), seed, speeds=seed % 4).with_rates(1.5)

    def most(farm):
        return best_surplus(farm, np.zeros(len(farm.jobs)), 0)

    traffic = relaxation.heavy_traffic(farm)
    shortfall = farm.arrival_rates.sum() - most(farm)
    assert traffic.max_throughput == pytest.approx(most(farm))
    assert traffic.overloaded == (shortfall > 1e-7)
    if traffic.overloaded:  # the bottleneck alone falls just as short
        part = rf.Farm(farm.groups, [j for j in farm.jobs if j.name in traffic.bottleneck_jobs])
        assert part.arrival_rates.sum() - most(part) == pytest.approx(shortfall)
        assert set(traffic.bottleneck_groups) == {name for j in part.jobs for name in j.groups}


@pytest.mark.parametrize(("rate", "overloaded"), [(2.9, False), (3, False), (3.000001, True)])
def test_hardware_that_suits_each_type_is_critical_when_each_has_its_own(rate, overloaded):
    groups = [rf.ServerGroup(name, 1, 1, 2, 1, 1) for name in "ab"]
    jobs = [rf.JobType(name, rate, speed={name: 3}) for name in "ab"]
    assert relaxation.heavy_traffic(rf.Farm(groups, jobs)).overloaded == overloaded


@pytest.mark.parametrize("name", ["fleet-curves", "fleet-sizes"])
def test_each_window_of_a_profile_is_a_farm_at_those_rates(name):
    farm = rf.example(name)
    rates = farm.arrival_rates * np.random.default_rng(0).uniform(0.1, 3, (200, 3))
    columns = {job.name: rates[:, j] for j, job in enumerate(farm.jobs)}
    frame = pl.DataFrame({"time": 60 * np.arange(200), **columns})
    windows = relaxation.heavy_traffic_by_window(name, rf.load_profile(frame))
    assert windows["arrivals"].to_numpy() == pytest.approx(60 * rates.sum(axis=1))
    assert 0 < windows["overloaded"][::8].mean() < 1
    for window, row in zip(windows[::8].to_dicts(), rates[::8], strict=True):
        alone = relaxation.heavy_traffic(at_rates(farm, row))
        assert (window["overloaded"], window["holds"]) == (alone.overloaded, alone.holds)
        assert window["load"] == pytest.approx(alone.load)
        assert window["availability"] == pytest.approx(alone.availability.max())


@pytest.mark.parametrize("speed", [1, 2])
def test_overload_counts_only_the_servers_that_are_on(speed):
    farm = rebuilt(one_group(1, servers=4), job=lambda _: {"speed": {"g": speed}})
    rates, on = speed * np.array([[0], [0], [1], [2], [2.1], [4]]), np.c_[[0, 4, 0, 2, 2, 4]]
    assert overloaded_by_window(farm, rates, on).tolist() == [0, 0, 1, 0, 1, 0]


def test_a_traces_sizes_replace_the_farms_and_speeds_still_apply():
    farm = rebuilt(one_group(1), job=lambda _: {"size": 10, "speed": {"g": 4}})
    log = pl.DataFrame({"time": [0, 1, 2, 4], "size": [3, 3, 3, 6]})
    sized, bare = read_trace(log), log.drop("size")
    for load, expected in [
        (sized, [6 / 8, 9 / 8]),
        (bare, [20 / 8, 20 / 8]),
        (rf.Profile.from_trace(sized, 2), [7.5 / 8, 7.5 / 8]),
    ]:
        windows = relaxation.heavy_traffic_by_window(farm, load, window=2)
        assert windows["load"].to_list() == pytest.approx(expected)
        assert windows["overloaded"].to_list() == [each > 1 for each in expected]


@pytest.mark.parametrize(
    ("flag", "text"),
    [
        ("--trace", "time,job\n" + "0,j1\n" * 25 + "15,j2\n30,j2\n"),
        ("--profile", "time,j1,j2\n0,2.5,0\n10,0,0\n20,0.1,0.1\n"),
    ],
)
def test_check_names_a_peak_that_overloads_one_type_though_the_farm_has_room(flag, text, tmp_path):
    (path := tmp_path / "load.csv").write_text(text)
    line = "check", "trap", flag, path, "--window", 10
    windows = json.loads(command(*line, "--json").stdout)["windows"]
    assert [window["overloaded"] for window in windows] == [True, False, False]
    assert windows[0]["load"] < 1
    printed = command(*line).stdout
    assert "overloaded in 1 of 3 windows" in printed
    assert "not overloaded" not in printed
