import subprocess
import sys
from dataclasses import replace
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from support import one_group, small_farm

import rmab_farm as rf
from rmab_farm import relaxation
from rmab_farm.files.traces import read_trace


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
    assert windows["load"].to_list() == pytest.approx([1, 1, 1])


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
