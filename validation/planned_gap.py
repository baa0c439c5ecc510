"""How far the planned policy stays below opt_max_throughput, beside PAS. Prints Markdown."""

import itertools
import time

import numpy as np
from measure import header, row

import rmab_farm as rf
from rmab_farm import relaxation, studies

BUNDLED = [("trap", 100), ("starved", 1000), ("fleet", 1), ("fleet-curves", 1)]
BATCHES, BATCH, RANDOM_SCALE = 5, 40, 200


def measure(farm, seed):
    """The gaps of PAS, the plan and the bound, the change of throughput, and the seconds taken."""
    start = time.perf_counter()
    plan = studies.plan(farm, rng=seed)
    seconds = time.perf_counter() - start
    assert plan.gain.high >= 0, f"{farm.name}: the plan is worse than PAS"
    found = plan.pas_run.efficiency.mean, plan.run.efficiency.mean
    gaps = 1 - np.array([*found, relaxation.solve(farm).upper_bound]) / plan.opt_max_throughput
    return np.array([*gaps, plan.throughput_gain.mean, seconds])


def percents(*shares):
    return [f"{share:z.2%}" for share in shares]


def wide_farm(groups=100, job_types=20):
    rng = np.random.default_rng(1)
    made = []
    for k in range(groups):
        rate = rng.uniform(1, 10)
        busy = rate * rng.uniform(1, 4)
        made.append(rf.ServerGroup(f"g{k}", 40, rate, busy, 0.2 * busy, 2))
    jobs = []
    for j in range(job_types):
        reach = [made[k] for k in rng.choice(groups, 15, replace=False)]
        rate = 0.2 * sum(group.servers * group.service_rate for group in reach)
        jobs.append(rf.JobType(f"j{j}", rate, [group.name for group in reach]))
    return rf.Farm(made, jobs)


def main():
    studies.plan(rf.example("trap"), arrivals=1000)  # imports and compiles
    header("Farm", "PAS", "Planned", "Bound", "Throughput against PAS", "Time")
    farms = {
        f"`{name}`" + f" at scale {scale}" * (scale > 1): rf.example(name).scaled(scale)
        for name, scale in BUNDLED
    }
    for label, farm in (farms | {"100 groups, 20 job types": wide_farm()}).items():
        *shares, seconds = measure(farm, 1)
        row(label, *percents(*shares), f"{seconds:.1f} s")

    drawn = (
        studies.random_farm(job_types=3, rng=seed).scaled(RANDOM_SCALE)
        for seed in itertools.count()
    )
    light = (farm for farm in drawn if not relaxation.heavy_traffic(farm).holds)
    header("Farms", "PAS, mean", "worst", "Planned, mean", "worst", "Bound, mean", "Longest time")
    found = []
    for first in range(0, BATCHES * BATCH, BATCH):
        found += [measure(next(light), seed) for seed in range(first, first + BATCH)]
        summarise(f"{first + 1} to {first + BATCH}", found[first:])
    summarise("All", found)


def summarise(label, found):
    pas, planned, bound, _, seconds = np.array(found).T
    shares = pas.mean(), pas.max(), planned.mean(), planned.max(), bound.mean()
    row(label, *percents(*shares), f"{seconds.max():.1f} s")


if __name__ == "__main__":
    main()
