"""Energy, losses and p99 of real HTTP traffic through HAProxy, beside the simulator's.

    python validation/haproxy_energy.py

Takes about twelve minutes, mostly asleep, and needs a quiet machine. Exits with 1 if one instance's
energy differs from the simulator's by more than 3%.
"""

import sys

import numpy as np
import polars as pl
from haproxy_rig import exported, play, poisson_jobs, slowed
from measure import header, row

import rmab_farm as rf

SECONDS = 40
TOLERANCE = 0.03
# Smaller, and slowed until a job outlasts a timer's error and one process can send them all.
RACKS = slowed(rf.example("racks").scaled(0.05), 30)
FLEET = slowed(rf.example("fleet").scaled(0.05), 30)
CASES = [
    ("`racks`", RACKS, "no-wait", [1, 4]),
    ("`racks`", RACKS, "weighted-least-connections", [1]),
    ("`racks` at 3 times its load", slowed(RACKS, 2).with_rates(3), "no-wait", [1, 4]),
    ("`fleet`", FLEET, "priced", [1, 2, 4]),
    ("`fleet`", FLEET, "weighted-least-connections", [1]),
]


def simulated(farm, policy, jobs):
    """Energy, jobs refused and p99 for the same jobs, each a mean over seeds for random ties."""
    # One more job, long after, lets the others finish and count in the p99.
    late = jobs.tail(1).with_columns(pl.col("time") + 1000)
    figures = []
    for seed in range(3):
        replay = rf.simulate.replay(farm, jobs, policy, rng=seed)
        finished = rf.simulate.replay(farm, pl.concat([jobs, late]), policy, rng=seed)
        figures.append((replay.energy, replay.blocked, finished.response_p99.mean))
    return np.mean(figures, axis=0)


def main():
    header("Farm", "Policy", "Balancers", "Jobs", "Energy", "Refused", "p99, s")
    worst = 0
    for name, farm, policy, counts in CASES:
        jobs = poisson_jobs(farm, SECONDS, seed=1)
        setups = [("1 thread", 1, 1)] if len(counts) > 1 else []
        setups += [(f"{n} instances" if n > 1 else "2 threads", n, 2) for n in counts]
        for setup, instances, threads in setups:
            real = play(farm, exported(farm, policy, instances, threads), jobs, instances)
            energy, refused, p99 = simulated(farm, policy, real.jobs)
            difference = real.energy / energy - 1
            row(
                name,
                f"`{policy}`",
                setup,
                f"{jobs.height:,}",
                f"{difference:+.1%}",
                f"{real.refused:,} ({refused:,.0f})",
                f"{real.p99:.2f} ({p99:.2f})",
            )
            if instances == 1:
                worst = max(worst, abs(difference))
    sys.exit(int(worst > TOLERANCE))


if __name__ == "__main__":
    main()
