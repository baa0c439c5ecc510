"""CPU time of `heavy_traffic`, `solve_limit` and `solve` on random farms.

Run `python validation/bench_solve.py`, followed by any of these tables; by default the first four:

    growth  `solve_limit` at 1,000 and 10,000 groups, and one min-cost flow in OR-Tools
    limits  the largest farms that are allowed, and many windows
    solve   everything that `solve` gives, up to 10,000 groups
    indices the finite indices of load curves, with the OPT that they need
    largest `solve` at a million edges, which takes 15 minutes

The times leave out imports, which take about a second. The first call on a farm also makes its
arrays. `growth` needs `pip install ortools`.
"""

import sys
import time
from functools import partial

import numpy as np
from measure import apart, header, peak_megabytes, row

import rmab_farm as rf
from rmab_farm import relaxation


def random_farm(groups, load, *, types=None, reach=20, speeds=False):
    """Groups of 1 to 50 servers with buffers of 1 to 4; a type for every five, with 20 edges."""
    rng = np.random.default_rng(0)
    types = types or groups // 5
    made = []
    for k in range(groups):
        rate = rng.uniform(1, 10)
        busy = rate * rng.uniform(0.5, 3)
        idle = busy * rng.uniform(0.1, 0.5)
        made.append(
            rf.ServerGroup(f"g{k}", rng.integers(1, 51), rate, busy, idle, rng.integers(1, 5))
        )
    share = load * sum(group.servers * group.service_rate for group in made) / types
    jobs = []
    for j in range(types):
        rate = share * rng.uniform(0.5, 1.5)
        names = [f"g{k}" for k in rng.choice(groups, reach, replace=False)]
        speed = dict(zip(names, 3 ** rng.uniform(-1, 1, reach), strict=True)) if speeds else None
        jobs.append(rf.JobType(f"j{j}", rate, names, speed=speed))
    return rf.Farm(made, jobs)


def seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def min_cost_flow(groups, load):
    """The time of one largest flow at the least cost: no lower limits, prices or iteration."""
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    farm = random_farm(groups, load)
    job, group = farm.edges
    jobs = len(farm.jobs)
    rates, capacities, costs = (
        np.rint(1e6 * each).astype(np.int64)
        for each in (farm.arrival_rates, farm.capacities, farm.costs)
    )

    def solve():
        flow = SimpleMinCostFlow()
        sink = jobs + groups
        flow.add_arcs_with_capacity_and_unit_cost(job, jobs + group, rates[job], 0 * job)
        flow.add_arcs_with_capacity_and_unit_cost(
            jobs + np.arange(groups), np.full(groups, sink), capacities, costs
        )
        flow.set_nodes_supplies(np.append(np.arange(jobs), sink), np.append(rates, -rates.sum()))
        assert flow.solve_max_flow_with_min_cost() == flow.OPTIMAL

    return min(seconds(solve) for _ in range(5))


def growth():
    header("Load", "1,000 groups", "10,000 groups", "Ratio", "OR-Tools, 10,000", "Ratio")
    for load in (0.7, 1.2):
        times = [
            [
                seconds(relaxation.solve_limit, random_farm(groups, load))
                for groups in (1000, 10_000)
            ]
            for _ in range(5)
        ]
        small, large = np.median(times, axis=0)
        peer = apart(min_cost_flow, 10_000, load)  # its own copy of HiGHS clashes with cvxpy's
        ratios = f"{large / small:.1f}", f"{large / peer:.1f}"
        row(str(load), f"{small:.3f} s", f"{large:.2f} s", ratios[0], f"{peer:.3f} s", ratios[1])


def limits():
    shapes = {
        "100,000 groups, 1 type": (100_000, {"types": 1, "reach": 100_000}),
        "100,000 groups, 20,000 types": (100_000, {"reach": 50}),
        "100,000 groups, 1 type, speeds": (100_000, {"types": 1, "reach": 100_000, "speeds": True}),
        "10,000 groups, 2,000 types, speeds": (10_000, {"speeds": True}),
    }
    header("Farm, at load 1.2", "Edges", "Check", "`solve_limit`", "Peak memory")
    for name, (groups, shape) in shapes.items():
        farm = random_farm(groups, 1.2, **shape)
        check = seconds(relaxation.heavy_traffic, farm)
        limit = seconds(relaxation.solve_limit, farm)
        edges = f"{len(farm.edges.job):,}"
        peak = f"{peak_megabytes():.0f} MB"
        row(name, edges, f"{check:.1f} s", f"{limit:.1f} s", peak)
    header("Farm, at 0.1 to 3 times its rates", "2,000 windows", "100,000 windows")
    for name in ("fleet", "fleet-sizes"):
        farm = rf.example(name)
        rng = np.random.default_rng(0)
        times = []
        for windows in (2000, 100_000):
            rates = {job.name: job.arrival_rate * rng.uniform(0.1, 3, windows) for job in farm.jobs}
            profile = rf.Profile(np.arange(windows + 1), rates)
            times.append(f"{seconds(relaxation.heavy_traffic_by_window, farm, profile):.2f} s")
        row(f"`{name}`", *times)


def solve():
    farms = {"`fleet`": rf.example("fleet"), "`fleet` × 1e9": rf.example("fleet").scaled(10**9)}
    farms["`racks`"] = rf.example("racks")
    for groups in (100, 1000, 10_000):
        farms |= {f"{groups:,} groups, load {x}": random_farm(groups, x) for x in (0.7, 1.2)}
    time_all(farms)


def indices():
    held = np.arange(1, 10_001)
    deep = rf.ServerGroup("g", 1, held, 1 + np.sqrt(held), 1, len(held))
    farms = {
        "`fleet-curves`": rf.example("fleet-curves"),
        "`racks`": rf.example("racks"),
        "a concave curve, at Λ = 1,000μ": rf.Farm([deep], [rf.JobType("j", 1000 * len(held))]),
    }
    header("Farm", "Indices", "`whittle_indices(finite=True)`")
    for name, farm in farms.items():
        taken = seconds(partial(relaxation.whittle_indices, finite=True), farm)
        row(name, f"{farm.buffers.sum():,}", f"{taken:.3f} s")


def largest():
    kinds = {"100,000 groups, 20,000 types": False, "the same, with speeds": True}
    time_all({name: random_farm(100_000, 1.2, reach=50, speeds=x) for name, x in kinds.items()})


def time_all(farms):
    header("Farm", "Edges", "Check", "`solve_limit`", "`solve`", "Peak memory")
    for name, farm in farms.items():
        functions = relaxation.heavy_traffic, relaxation.solve_limit, relaxation.solve
        times = [f"{seconds(function, farm):.3f} s" for function in functions]
        row(name, f"{len(farm.edges.job):,}", *times, f"{peak_megabytes():.0f} MB")


if __name__ == "__main__":
    relaxation.solve("trap")
    tables = {table.__name__: table for table in (growth, limits, solve, indices, largest)}
    for table in sys.argv[1:] or ("growth", "limits", "solve", "indices"):
        tables[table]()
