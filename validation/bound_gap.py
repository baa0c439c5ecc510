"""How far `upper_bound` lies above the best that a policy achieves.

Run `python validation/bound_gap.py`, followed by either of these tables; by default both:

    small   against the exact optimum, on bundled farms and on random ones of three groups
    medium  against the best named policy in simulation, on random farms of 20 to 300 servers

It fails if the bound is ever beaten, or if its median gap on a family of small two-mode farms is 1%
or more.
"""

import itertools
import sys
from dataclasses import replace

import numpy as np
from measure import header, row
from varied_farms import varied_farm

import rmab_farm as rf
from rmab_farm import exact, relaxation, simulate

BUNDLED = [("case1", 3), ("case2", 10), ("bench", 1), ("trap", 10), ("starved", 10)]
SMALL_FARMS = 120  # of each family
SMALL = {
    "1-2 servers, buffers 1-3": {"servers": 2, "buffer": 3, "curves": False},
    "1-5 servers, buffers 1-2": {"servers": 5, "buffer": 2, "curves": False},
    "1-15 servers, buffer 1": {"servers": 15, "buffer": 1, "curves": False},
    "1-2 servers, buffers 1-3, load curves": {"servers": 2, "buffer": 3, "curves": True},
}
MEDIUM_FARMS = 60
POLICIES = ("pas", "pas-sqtb", "whittle", "priced", "no-wait", "weighted-least-connections")


def random_farm(rng, servers, buffer, curves):
    """Three groups and one to three types, from light load to overload."""
    groups = []
    for k in range(3):
        depth = rng.integers(1, buffer + 1)
        rate = rng.uniform(0.5, 4)
        idle = rng.uniform(0, 1)
        extra = rng.uniform(0.1, 4)
        if curves:
            load = np.arange(1, depth + 1) / depth
            rate = rate * load
            extra = extra * load ** rng.uniform(0.5, 2)
        count = rng.integers(1, servers + 1)
        groups.append(rf.ServerGroup(f"g{k}", count, rate, idle + extra, idle, depth))
    jobs = []
    types = rng.integers(1, 4)
    for j in range(types):
        reach = [groups[k] for k in rng.choice(3, rng.integers(1, 4), replace=False)]
        rate = rng.uniform(0.2, 1.6) / types * sum(g.servers * g.rates[-1] for g in reach)
        jobs.append(rf.JobType(f"j{j}", rate, [group.name for group in reach]))
    return rf.Farm(groups, jobs)


def with_sizes_far_apart(seed):
    """A two-mode farm whose types bring the same work as before, in jobs of size 0.1 to 10."""
    farm = varied_farm(seed, curves=False)
    sizes = 10 ** np.random.default_rng(seed).uniform(-1, 1, len(farm.jobs))
    jobs = [
        replace(job, arrival_rate=job.arrival_rate / size, size=size)
        for job, size in zip(farm.jobs, sizes, strict=True)
    ]
    return rf.Farm(farm.groups, jobs, farm.name)


def gap_to_optimum(farm):
    optimum = exact.optimum(farm).efficiency
    bound = relaxation.solve(farm).upper_bound
    if bound < optimum:
        sys.exit(f"the bound {bound} is below the optimum {optimum}: {farm.groups} {farm.jobs}")
    return bound / optimum - 1


def gap_to_best_policy(farm):
    """The gap, and its half-width. The best policy is measured afresh, without its luck."""

    def efficiency(policy, arrivals, seed):
        return simulate.run(farm, policy, arrivals=arrivals, rng=seed, workers=1).efficiency

    best = max(POLICIES, key=lambda policy: efficiency(policy, 200_000, seed=1).mean)
    reached = efficiency(best, 1_000_000, seed=2)
    bound = relaxation.solve(farm).upper_bound
    if bound < reached.mean - 3 * reached.half_width:
        sys.exit(f"on {farm.name}, {best} reaches {reached}, above the bound {bound}")
    return bound / reached.mean - 1, reached.half_width / reached.mean


def percentiles(gaps):
    return [f"{gap:.2%}" for gap in np.quantile(gaps, [0.5, 0.9, 1])]


def small():
    header("Farm", "Scale", "Bound above the optimum")
    for name, scale in BUNDLED:
        row(f"`{name}`", str(scale), f"{gap_to_optimum(rf.example(name).scaled(scale)):.2%}")
    header(f"{SMALL_FARMS} farms of three groups", "Median", "90th percentile", "Worst")
    for name, shape in SMALL.items():
        rng = np.random.default_rng(1)
        gaps = [gap_to_optimum(random_farm(rng, **shape)) for _ in range(SMALL_FARMS)]
        row(name, *percentiles(gaps))
        if np.median(gaps) >= 0.01 and not shape["curves"]:
            sys.exit("the median gap is 1% or more")


def medium():
    seeds = range(MEDIUM_FARMS)
    # A farm that may have load curves does not always get one.
    may_have_curves = (varied_farm(seed, curves=True) for seed in itertools.count())
    with_curves = (farm for farm in may_have_curves if not farm.two_mode)
    families = {
        "two-mode": [varied_farm(seed, curves=False) for seed in seeds],
        "load curves": itertools.islice(with_curves, MEDIUM_FARMS),
        "sizes and speeds": [varied_farm(seed, curves=False, sizes=True) for seed in seeds],
        "sizes far apart": [with_sizes_far_apart(seed) for seed in seeds],
    }
    title = f"{MEDIUM_FARMS} farms of 20 to 300 servers"
    header(title, "Median", "90th percentile", "Worst", "Widest half-width")
    for name, farms in families.items():
        gaps, half_widths = zip(*map(gap_to_best_policy, farms), strict=True)
        row(name, *percentiles(gaps), f"{max(half_widths):.2%}")


if __name__ == "__main__":
    tables = {"small": small, "medium": medium}
    for table in sys.argv[1:] or tables:
        tables[table]()
