"""How far `upper_bound` lies above the exact optimum, on bundled and on random small farms.

Run `python validation/bound_gap.py [FARMS]`. It fails if the bound is ever below the optimum, or
if its median gap on a family of two-mode farms is 1% or more.
"""

import sys

import numpy as np
from measure import header, row

import rmab_farm as rf
from rmab_farm import exact, relaxation

BUNDLED = [("case1", 3), ("case2", 10), ("bench", 1), ("trap", 10), ("starved", 10)]
FAMILIES = {
    "1-2 servers, buffers 1-3": (2, 3, False),
    "1-5 servers, buffers 1-2": (5, 2, False),
    "1-15 servers, buffer 1": (15, 1, False),
    "1-2 servers, buffers 1-3, load curves": (2, 3, True),
}


def random_farm(rng, servers, buffer, curves):
    """Three groups and one to three types, from light load to overload."""
    groups = []
    for k in range(3):
        depth, rate = rng.integers(1, buffer + 1), rng.uniform(0.5, 4)
        idle, extra = rng.uniform(0, 1), rng.uniform(0.1, 4)
        if curves:
            load = np.arange(1, depth + 1) / depth
            rate, extra = rate * load, extra * load ** rng.uniform(0.5, 2)
        count = rng.integers(1, servers + 1)
        groups.append(rf.ServerGroup(f"g{k}", count, rate, idle + extra, idle, depth))
    jobs = []
    for j in range(types := rng.integers(1, 4)):
        reach = [groups[k] for k in rng.choice(3, rng.integers(1, 4), replace=False)]
        rate = rng.uniform(0.2, 1.6) / types * sum(g.servers * g.rates[-1] for g in reach)
        jobs.append(rf.JobType(f"j{j}", rate, [group.name for group in reach]))
    return rf.Farm(groups, jobs)


def gap(farm):
    optimum, bound = exact.optimum(farm).efficiency, relaxation.solve(farm).upper_bound
    if bound < optimum:
        sys.exit(f"the bound {bound} is below the optimum {optimum}: {farm.groups} {farm.jobs}")
    return bound / optimum - 1


def main(count):
    header("Farm", "Scale", "Bound above the optimum")
    for name, scale in BUNDLED:
        row(f"`{name}`", str(scale), f"{gap(rf.example(name).scaled(scale)):.2%}")
    header(f"{count} farms of three groups", "Median", "90th percentile", "Worst")
    for name, (servers, buffer, curves) in FAMILIES.items():
        rng = np.random.default_rng(1)
        gaps = [gap(random_farm(rng, servers, buffer, curves)) for _ in range(count)]
        median, most, worst = np.quantile(gaps, [0.5, 0.9, 1])
        row(name, f"{median:.2%}", f"{most:.2%}", f"{worst:.2%}")
        if median >= 0.01 and not curves:
            sys.exit("the median gap is 1% or more")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 120)
