"""How near the optimum `priced` and `no-wait` come, beside PAS. Fails if one misses a target.

Prints Markdown, and draws the gap against the scale. No random farm here was used in tuning.
"""

import argparse
import itertools
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measure import header, row
from varied_farms import varied_farm

import rmab_farm as rf
from rmab_farm import relaxation, simulate, studies
from rmab_farm.operations.provisioning import Tariff, whole_servers
from rmab_farm.policy.named import pas
from rmab_farm.policy.priced import priced
from rmab_farm.simulate.replications import screen

ROOT = Path(__file__).parents[1]
FIRST_SEED = 10_000
BUNDLED = [
    ("fleet", 1, 0.001),
    ("fleet-sizes", 1, 0.005),
    ("fleet-curves", 1, 0.02),
    ("trap", 100, 0.035),
    ("trap", 1000, 0.003),
    ("starved", 1000, 0.005),
]
SCALES = (10, 30, 100, 300, 1000, 3000)
BEHIND = 0.01  # a loss of efficiency against PAS that counts


def both(farm, arrivals, seed):
    """PAS and `priced`, in that order, on the same random numbers."""
    return screen(farm, [pas(farm), priced(farm)], arrivals, np.random.SeedSequence(seed), 1)


def gaps(farms, arrivals):
    """By farm, for PAS and `priced`."""
    found = [
        both(farm, arrivals, seed).efficiency / relaxation.solve_limit(farm).opt_max_throughput
        for seed, farm in enumerate(farms)
    ]
    return 1 - np.array(found)


def paper_farms(count, scale, buffer):
    """The paper's random farms of three job types that lie outside heavy traffic."""
    drawn = (
        studies.random_farm(job_types=3, buffer=buffer, rng=seed).scaled(scale)
        for seed in itertools.count(FIRST_SEED)
    )
    return list(
        itertools.islice((f for f in drawn if not relaxation.heavy_traffic(f).holds), count)
    )


def sized_farms(overloaded):
    """Random farms of 500 servers with buffers of 4, where a job is from 0.3 to 3 units of work."""
    for seed in itertools.count(FIRST_SEED):
        rng = np.random.default_rng([seed, 1])
        farm = studies.random_farm(job_types=3, buffer=4, load=rng.uniform(0.3, 0.6), rng=seed)
        jobs = [
            replace(job, speed={name: 1 / (0.3 * 10 ** rng.random()) for name in job.groups})
            for job in farm.jobs
        ]
        farm = rf.Farm(farm.groups, jobs).scaled(100)
        if relaxation.heavy_traffic(farm).overloaded == overloaded:
            yield farm


def percent(share):
    return f"{share:z.2%}"


def bundled():
    header("Farm", "PAS", "`priced`", "`no-wait`")
    for name, scale, target in BUNDLED:
        farm = rf.example(name).scaled(scale)
        best = relaxation.solve_limit(farm).opt_max_throughput
        precisions = {"pas": 1e-3, "priced": target / 20, "no-wait": max(target / 20, 2e-4)}
        found = {
            policy: simulate.run(farm, policy, precision=precision, rng=1, workers=1).efficiency
            for policy, precision in precisions.items()
        }
        gap = {policy: 1 - each.mean / best for policy, each in found.items()}
        cells = [
            f"{percent(gap[p])} ± {percent(max(found[p].half_width / best, 1e-4))}" for p in found
        ]
        label = f"`{name}` at scale {scale:,}" if scale > 1 else f"`{name}`"
        row(label, *cells)
        yield label, gap["priced"] <= target
        if name == "trap":
            yield f"no-wait on {label}", gap["no-wait"] <= target


def racks():
    """A day on `racks`, with every server on and with the least-energy servers for 1.05 × load."""
    farm = rf.example("racks")
    day = rf.load_profile("racks-day")
    lengths = np.diff(day.edges)
    tariff = Tariff(np.ones(len(lengths)), np.zeros(len(farm.groups)))
    on = whole_servers(farm, lengths, 1.05 * day.rates_for(farm), tariff, switching=True)
    fitted = rf.Schedule(day.edges[:-1], {g.name: on[:, k] for k, g in enumerate(farm.groups)})

    header("kWh a year, worst p99", "All servers on", "Servers for 1.05 times the load")
    kwh = {}
    p99 = {}
    for policy in ("least-connections", "weighted-least-connections", "priced", "no-wait"):
        cells = []
        for schedule in (None, fitted):
            run = simulate.replay(
                farm, day, policy, schedule=schedule, arrivals=3_000_000, rng=1, workers=1
            )
            kwh[policy] = run.power.mean * 8.76
            p99[policy] = run.job_windows["response_p99"].max()
            cells.append(f"{kwh[policy]:,.0f}, {1000 * p99[policy]:.0f} ms")
        row(f"`{policy}`", *cells)
    yield "the energy of no-wait on racks", kwh["no-wait"] <= 1.005 * kwh["priced"]
    yield "the p99 of no-wait on racks", p99["no-wait"] <= 0.255


def drawn():
    header("Random farms", "Count", "PAS, mean", "worst", "`priced`, mean", "worst")
    for label, farms, target in [
        ("the paper's, scale 200, buffers of 1", paper_farms(200, 200, 1), 0.005),
        ("the paper's, scale 50, buffers of 4", paper_farms(100, 50, 4), 0.001),
        ("with sizes, room for every job", itertools.islice(sized_farms(False), 60), 0.003),
        ("with sizes, overloaded", itertools.islice(sized_farms(True), 20), None),
    ]:
        plain, found = gaps(farms, 500_000).T
        mean = f"{percent(found.mean())} ± {percent(2 * found.std(ddof=1) / len(found) ** 0.5)}"
        cells = percent(plain.mean()), percent(plain.max()), mean, percent(found.max())
        row(label, str(len(found)), *cells)
        yield label, target is None or found.mean() <= target


def against_pas():
    """A farm passes if `priced` is at most 1% behind, or blocks fewer jobs by more than chance."""
    header("Farms", "Count", "Pass", "Mean gain", "Least", "Blocked: PAS", "`priced`")
    seeds = np.arange(FIRST_SEED, FIRST_SEED + 500).reshape(5, 100).tolist()
    for label, farms in [
        ("loads from 0.05 to 1.5", [varied_farm(seed) for seed in seeds[0] + seeds[1]]),
        ("load 0.3", [varied_farm(seed, load=0.3) for seed in seeds[2]]),
        ("with load curves", [varied_farm(seed, curves=True) for seed in seeds[3]]),
        ("with sizes", [varied_farm(seed, sizes=True) for seed in seeds[4]]),
    ]:
        runs = [both(farm, 200_000, seed) for seed, farm in enumerate(farms)]
        gain = np.array([run.efficiency[1] / run.efficiency[0] - 1 for run in runs])
        blocked = np.array([run.blocked.sum(axis=1) for run in runs])
        blocking = blocked / [run.arrivals.sum(axis=1) for run in runs]
        fewer = blocked[:, 0] - blocked[:, 1] > 3 * blocked.sum(axis=1) ** 0.5
        passed = np.mean((gain >= -BEHIND) | fewer)
        cells = f"{passed:.1%}", f"{gain.mean():+.1%}", f"{gain.min():+.1%}"
        row(label, str(len(farms)), *cells, *map(percent, blocking.mean(axis=0)))
        yield label, passed >= 0.95


def by_scale(plot):
    figure = Figure(figsize=(9, 3.2), dpi=90, layout="constrained")
    panels = {
        "trap": ([rf.example("trap")], 4_000_000),
        "starved": ([rf.example("starved")], 4_000_000),
        "10 random farms": (paper_farms(10, 1, 1), 1_000_000),
    }
    for ax, (label, (farms, arrivals)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        found = [gaps([f.scaled(scale) for f in farms], arrivals).mean(axis=0) for scale in SCALES]
        for name, marker, line in zip(("PAS", "priced"), "so", np.transpose(found), strict=True):
            ax.loglog(SCALES, 100 * line, marker=marker, label=name)
        ax.set(title=label, xlabel="scale", ylim=(0.01, 100))
        ax.yaxis.set_major_formatter("{x:g}%")
        ax.spines[["top", "right"]].set_visible(False)
        yield f"{label}, by scale", found[-1][1] < min(found[2][1], found[-1][0]) / 3
    figure.axes[0].set_ylabel("gap below opt_max_throughput")
    figure.axes[0].legend(frameon=False)
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=ROOT / "validation/output/priced-gap.png")
    plot = parser.parse_args().plot
    checks = itertools.chain(racks(), bundled(), drawn(), against_pas(), by_scale(plot))
    missed = [label for label, met in checks if not met]
    print(f"\nTook {time.process_time():.0f} s of CPU.")
    if missed:
        sys.exit(f"Missed its target: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
