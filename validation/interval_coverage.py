"""How often the simulator's 95% intervals hold the exact value. Prints Markdown.

    python validation/interval_coverage.py [FIRST_SEED]

The farms are small enough for the exact chain, and of eight kinds. Half run on each kernel. The
percentiles are checked against closed forms.
"""

import math
import sys
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from measure import header, row
from scipy import optimize, stats

import rmab_farm as rf
from rmab_farm import exact, simulate, studies

FARMS = 160
REPEATS = 4
ROUNDING = 1e-10  # of the exact values, where two policies are the same
METRICS = ("efficiency", "throughput", "power", "blocking", "response_time")
LENGTHS = {
    "1,000 arrivals": {"arrivals": 1000},
    "30,000 arrivals": {"arrivals": 30_000},
    "1,000,000 arrivals": {"arrivals": 1_000_000},
    "to ±0.1%": {},
}


class Kind(NamedTuple):
    """The ranges that a farm is drawn from."""

    groups: tuple[int, int] = (2, 3)
    servers: tuple[int, int] = (1, 3)
    buffer: tuple[int, int] = (1, 3)
    load: tuple[float, float] = (0.3, 1.0)
    curves: bool = False
    rare_type: bool = False
    sizes: tuple[str, ...] = ("exponential",)


KINDS = {
    "plain": Kind(),
    "load curves": Kind(buffer=(2, 3), curves=True),
    "heavy blocking": Kind(load=(1.2, 3.0)),
    "a rare type": Kind(rare_type=True),
    "many servers": Kind(groups=(2, 2), servers=(10, 60), buffer=(1, 1), load=(0.15, 0.9)),
    "thousands of servers": Kind(
        groups=(1, 1), servers=(500, 3000), buffer=(1, 1), load=(0.9, 1.1)
    ),
    "deep buffers": Kind(groups=(1, 2), servers=(1, 1), buffer=(10, 60), load=(0.7, 1.1)),
    # With no waiting room, one group has the same exact values whatever the sizes.
    "other sizes": Kind(
        groups=(1, 1),
        servers=(2, 100),
        buffer=(1, 1),
        load=(0.5, 1.3),
        sizes=("deterministic", "lognormal:1", "pareto:2.5"),
    ),
}


def draw_group(rng, name, kind):
    buffer = rng.integers(*kind.buffer, endpoint=True)
    rate = rng.uniform(0.5, 4)
    idle = rng.choice([0, 0.3, 1]) * rng.random()
    busy = idle + rng.uniform(0.2, 4)
    if kind.curves:
        rate *= np.sort(rng.uniform(0.2, 1, buffer))
        busy = idle + np.sort(rng.uniform(0.2, 4, buffer))
    servers = rng.integers(*kind.servers, endpoint=True)
    return rf.ServerGroup(name, servers, rate, busy, idle, buffer)


def draw_case(seed):
    """The name of a kind, a farm of that kind, and the arguments of its runs."""
    rng = np.random.default_rng(seed)
    name = list(KINDS)[seed % len(KINDS)]
    kind = KINDS[name]
    count = rng.integers(*kind.groups, endpoint=True)
    groups = [draw_group(rng, f"g{k}", kind) for k in range(count)]
    offered = rng.uniform(*kind.load) * sum(each.servers * each.rates[-1] for each in groups)

    # The first job type may use every group, and the others some.
    jobs = []
    for j, share in enumerate(rng.dirichlet(np.full(rng.integers(1, 4), 2))):
        reach = rng.permutation(count)[: rng.integers(1, count + 1) if j else count]
        jobs.append(rf.JobType(f"j{j}", share * offered, [f"g{k}" for k in reach]))
    if kind.rare_type:
        groups.append(rf.ServerGroup("slow", 1, rng.uniform(0.05, 0.5), rng.uniform(1, 10), 0, 1))
        jobs.append(rf.JobType("rare", offered * 10 ** rng.uniform(-4, -2), ["slow"]))
    arguments = {
        "policy": str(rng.choice(["pas", "priced", "jsq", "random"])),
        "sizes": str(rng.choice(kind.sizes)),
        "percentiles": bool(rng.integers(2)),
    }
    return name, rf.Farm(groups, jobs), arguments


def holds(estimate, value):
    return estimate.low <= value <= estimate.high


def percent(hits):
    return f"{np.mean(hits):.1%}"


def means(first_seed):
    """Every run counts, also one that warns."""
    by_length = defaultdict(list)
    by_kind = defaultdict(list)
    for seed in range(first_seed, first_seed + FARMS):
        kind, farm, arguments = draw_case(seed)
        truth = exact.evaluate(farm, arguments["policy"])
        rng = np.random.default_rng(seed)
        for length, settings in LENGTHS.items():
            for _ in range(REPEATS):
                run = simulate.run(farm, **arguments, **settings, rng=rng, workers=1)
                hits = [holds(getattr(run, name), getattr(truth, name)) for name in METRICS]
                by_length[length].append(hits)
                by_kind[kind].append(hits)
    for title, found in (f"{FARMS} farms", by_length), ("Farms with", by_kind):
        header(title, "Runs", *(f"`{name}`" for name in METRICS))
        for label, hits in found.items():
            row(label, str(len(hits)), *map(percent, np.transpose(hits)))


def differences(first_seed):
    header("`least-connections` minus another policy", "Runs", *(f"`{name}`" for name in METRICS))
    found = defaultdict(list)
    for seed in range(first_seed, first_seed + FARMS):
        _, farm, arguments = draw_case(seed)
        if len(farm.groups) == 1:  # every policy is the same
            continue
        policies = [arguments["policy"], "least-connections"]
        first, second = (exact.evaluate(farm, policy) for policy in policies)
        truth = np.array([getattr(second, name) - getattr(first, name) for name in METRICS])
        rng = np.random.default_rng(seed)
        for arrivals in (1000, 1000, 1000, 200_000, 200_000):
            table = studies.compare(
                farm, policies, arrivals=arrivals, rng=rng, workers=1
            ).differences
            low, high = table["low", "high"][: len(METRICS)].to_numpy().T
            found[arrivals].append((low - ROUNDING <= truth) & (truth <= high + ROUNDING))
    for arrivals, hits in found.items():
        row(f"{arrivals:,} arrivals", str(len(hits)), *map(percent, np.transpose(hits)))


def rare_type():
    """No job waits, so a response time is a size. One job in a hundred is of the last type."""
    group = rf.ServerGroup("g", 40, 1, 2, 1, 1)
    return rf.Farm([group], [rf.JobType("web", 19.8), rf.JobType("rare", 0.2)]), math.log(100)


def queue(load=0.8, buffer=30):
    """Slow jobs come in bursts. One that finds n others stays for n + 1 exponential sizes."""
    found = load ** np.arange(buffer)

    def share_slower(time):
        return found @ stats.gamma.sf(time, np.arange(1, buffer + 1)) / found.sum()

    farm = rf.Farm([rf.ServerGroup("g", 1, 1, 2, 1, buffer)], [rf.JobType("j", load)])
    return farm, optimize.brentq(lambda time: share_slower(time) - 0.01, 0, 10 * buffer)


def percentiles(first_seed, repeats=200):
    header("99th percentile of", "Jobs", "Covered", "No upper end", "Median error")
    cases = {
        "a rare type": (*rare_type(), (100, 1000)),
        "one queue at load 0.8": (*queue(), (1000, 10_000, 100_000)),
    }
    for name, (farm, truth, counts) in cases.items():
        for jobs in counts:
            arrivals = round(jobs * farm.arrival_rates.sum() / farm.arrival_rates[-1])
            settings = {"arrivals": arrivals, "discipline": "fcfs", "percentiles": True}
            seeds = range(first_seed, first_seed + repeats)
            runs = [simulate.run(farm, **settings, rng=seed, workers=1) for seed in seeds]
            mean, low, high = (
                np.array([run.jobs[-1, f"response_p99{end}"] for run in runs])
                for end in ("", "_low", "_high")
            )
            covered = percent((low <= truth) & (truth <= high))
            error = f"{np.median(mean) / truth - 1:+.1%}"
            row(name, f"{jobs:,}", covered, percent(np.isinf(high)), error)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rf.FarmWarning)
    first = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    means(first)
    differences(first)
    percentiles(first)
