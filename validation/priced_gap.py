"""How far `priced` stays below opt_max_throughput, beside PAS. Fails if it misses a target.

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
from rmab_farm.policy.named import pas
from rmab_farm.policy.priced import priced
from rmab_farm.simulate.steady_state import screen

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


def sized_farms(count, overloaded):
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
            if not (count := count - 1):
                return


def percent(share):
    return f"{share:z.2%}"


def bundled():
    header("Farm", "PAS", "`priced`", "Target")
    for name, scale, target in BUNDLED:
        farm = rf.example(name).scaled(scale)
        best = relaxation.solve_limit(farm).opt_max_throughput
        plain = simulate.run(farm, "pas", arrivals=3_000_000, rng=1, workers=1).efficiency
        found = simulate.run(farm, "priced", precision=target / 10, rng=1, workers=1).efficiency
        label, gap = f"`{name}`" + f" at scale {scale:,}" * (scale > 1), 1 - found.mean / best
        spread = percent(found.half_width / best)
        row(label, f"{1 - plain.mean / best:.1%}", f"{percent(gap)} ± {spread}", f"{target:.1%}")
        yield label, gap <= target


def drawn():
    header("Random farms", "Count", "PAS, mean", "worst", "`priced`, mean", "worst", "Target")
    for label, farms, target in [
        ("the paper's, scale 200, buffers of 1", paper_farms(200, 200, 1), 0.005),
        ("the paper's, scale 50, buffers of 4", paper_farms(100, 50, 4), 0.001),
        ("with sizes, room for every job", sized_farms(60, overloaded=False), 0.003),
        ("with sizes, overloaded", sized_farms(20, overloaded=True), None),
    ]:
        plain, found = gaps(farms, 500_000).T
        mean = f"{percent(found.mean())} ± {percent(2 * found.std(ddof=1) / len(found) ** 0.5)}"
        cells = percent(plain.mean()), percent(plain.max()), mean, percent(found.max())
        row(label, str(len(found)), *cells, f"{target:.1%}" if target else "none")
        yield label, target is None or found.mean() <= target


def against_pas():
    """A farm passes if `priced` is at most 1% behind, or blocks fewer jobs by more than chance."""
    header("Farms", "Count", "Pass", "Mean gain", "Least", "Blocked: PAS", "`priced`", "Target")
    seeds = np.arange(FIRST_SEED, FIRST_SEED + 500).reshape(5, 100).tolist()
    light = rf.load(ROOT / "tests/data/cases/advice/light.toml").with_rates(0.5)
    for label, farms in [
        ("loads from 0.05 to 1.5", [varied_farm(seed) for seed in seeds[0] + seeds[1]]),
        ("load 0.3", [varied_farm(seed, load=0.3) for seed in seeds[2]]),
        ("with load curves", [varied_farm(seed, curves=True) for seed in seeds[3]]),
        ("with sizes", [varied_farm(seed, sizes=True) for seed in seeds[4]]),
        ("`light.toml` at half load", [light]),
    ]:
        runs = [both(farm, 200_000, seed) for seed, farm in enumerate(farms)]
        gain = np.array([run.efficiency[1] / run.efficiency[0] - 1 for run in runs])
        blocked = np.array([run.blocked.sum(axis=1) for run in runs])
        blocking = blocked / [run.arrivals.sum(axis=1) for run in runs]
        fewer = blocked[:, 0] - blocked[:, 1] > 3 * blocked.sum(axis=1) ** 0.5
        passed = np.mean((gain >= -BEHIND) | fewer)
        cells = f"{passed:.1%}", f"{gain.mean():+.1%}", f"{gain.min():+.1%}"
        row(label, str(len(farms)), *cells, *map(percent, blocking.mean(axis=0)), "95%")
        yield label, passed >= 0.95


def by_scale(plot):
    header("Scale", *(f"{scale:,}" for scale in SCALES))
    figure = Figure(figsize=(9, 3.2), dpi=90, layout="constrained")
    panels = {
        "trap": ([rf.example("trap")], 10_000_000),
        "starved": ([rf.example("starved")], 10_000_000),
        "10 random farms": (paper_farms(10, 1, 1), 2_000_000),
    }
    for ax, (label, (farms, arrivals)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        found = [gaps([f.scaled(scale) for f in farms], arrivals).mean(axis=0) for scale in SCALES]
        for name, marker, line in zip(("PAS", "priced"), "so", np.transpose(found), strict=True):
            row(f"{label}, {name}", *map(percent, line))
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
    checks = itertools.chain(bundled(), drawn(), against_pas(), by_scale(parser.parse_args().plot))
    missed = [label for label, met in checks if not met]
    print(f"\nTook {time.process_time():.0f} s of CPU.")
    if missed:
        sys.exit(f"Missed its target: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
