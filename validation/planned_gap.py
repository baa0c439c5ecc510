"""How far the planned policy stays below opt_max_throughput, beside PAS. Prints Markdown."""

import itertools
import time

import numpy as np

import rmab_farm as rf
from rmab_farm import relaxation, studies

BUNDLED = [("trap", 100), ("starved", 1000), ("fleet", 1), ("fleet-curves", 1)]
RANDOM_FARMS, RANDOM_SCALE = 40, 200


def measure(farm, seed):
    """PAS's gap, the plan's gap, its change of throughput, and the seconds that it took."""
    start = time.perf_counter()
    plan = studies.plan(farm, rng=seed)
    seconds = time.perf_counter() - start
    assert plan.gain.high >= 0, f"{farm.name}: the plan is worse than PAS"
    gaps = [1 - run.efficiency.mean / plan.opt_max_throughput for run in (plan.pas_run, plan.run)]
    return np.array([*gaps, plan.throughput_gain.mean, seconds])


def row(label, figures):
    pas, planned, throughput, seconds = figures
    print(f"| {label} | {pas:.2%} | {planned:.2%} | {throughput:+.2%} | {seconds:.1f} s |")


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
    print("| Farm | PAS's gap | Planned gap | Throughput | Time |\n| --- | --- | --- | --- | --- |")
    for name, scale in BUNDLED:
        row(
            f"`{name}`" + f" at scale {scale}" * (scale > 1),
            measure(rf.example(name).scaled(scale), 1),
        )
    row("100 groups, 20 job types", measure(wide_farm(), 1))
    farms = (
        studies.random_farm(job_types=3, rng=seed).scaled(RANDOM_SCALE)
        for seed in itertools.count()
    )
    light = (farm for farm in farms if not relaxation.heavy_traffic(farm).holds)
    found = np.array(
        [measure(farm, seed) for seed, farm in zip(range(RANDOM_FARMS), light, strict=False)]
    )
    label = f"{RANDOM_FARMS} random farms outside heavy traffic at scale {RANDOM_SCALE}"
    row(f"{label}: mean", found.mean(axis=0))
    row("the same: worst", [*found.max(axis=0)[:2], found[:, 2].min(), found[:, 3].max()])


if __name__ == "__main__":
    main()
