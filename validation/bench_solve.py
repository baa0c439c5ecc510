"""CPU time and peak memory of `heavy_traffic`, `solve_limit` and `solve` on random farms.

Run `python validation/bench_solve.py`, with `--quick` to leave out the farms of 10,000 groups.
The times leave out imports, which take about a second.
"""

import sys
import time

import numpy as np
from measure import header, peak_megabytes, row

import rmab_farm as rf
from rmab_farm import relaxation


def random_farm(groups, load):
    """Groups of 1 to 50 servers with buffers of 1 to 4; a type for every five, with 20 edges."""
    rng = np.random.default_rng(0)
    made = []
    for k in range(groups):
        rate = rng.uniform(1, 10)
        busy = rate * rng.uniform(0.5, 3)
        idle = busy * rng.uniform(0.1, 0.5)
        made.append(
            rf.ServerGroup(f"g{k}", rng.integers(1, 51), rate, busy, idle, rng.integers(1, 5))
        )
    share = 5 * load * np.mean([group.servers * group.service_rate for group in made])
    jobs = [
        rf.JobType(
            f"j{j}",
            share * rng.uniform(0.5, 1.5),
            [f"g{k}" for k in rng.choice(groups, 20, replace=False)],
        )
        for j in range(groups // 5)
    ]
    return rf.Farm(made, jobs)


def timed(function, farm):
    start = time.process_time()
    result = function(farm)
    return f"{time.process_time() - start:.3f} s", result


def main():
    farms = {"`fleet`": rf.example("fleet"), "`fleet` × 1e9": rf.example("fleet").scaled(10**9)}
    for groups in (100, 1000) if "--quick" in sys.argv else (100, 1000, 10_000):
        farms |= {f"{groups:,} groups, load {x}": random_farm(groups, x) for x in (0.7, 1.2)}
    relaxation.solve(rf.example("trap"))
    header("Farm", "Edges", "Check", "`solve_limit`", "`solve`", "`opt_finite`", "Peak memory")
    for name, farm in farms.items():
        check, _ = timed(relaxation.heavy_traffic, farm)
        limit, _ = timed(relaxation.solve_limit, farm)
        whole, solution = timed(relaxation.solve, farm)
        kind = "exact" if solution.opt_finite_exact else "estimate"
        edges, peak = f"{len(farm.edges.job):,}", f"{peak_megabytes():.0f} MB"
        row(name, edges, check, limit, whole, kind, peak)


if __name__ == "__main__":
    main()
