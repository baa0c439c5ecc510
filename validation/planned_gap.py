"""Whether plans keep to the default rule on fresh random numbers, and what they gain.

    python validation/planned_gap.py examples
    python validation/planned_gap.py varied results.jsonl [--first 6000] [--count 200]

Both print Markdown. `varied` adds a line to its file for each farm and passes over the farms that
are there, so it can be stopped and resumed, or run in chunks. It fails if a plan breaks the rule.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
from measure import header, row
from varied_farms import varied_farm

import rmab_farm as rf
from rmab_farm import studies
from rmab_farm.resolve import resolve_policy
from rmab_farm.simulate.results import gain
from rmab_farm.simulate.steady_state import run_together

EXAMPLES = [("trap", 100), ("starved", 1000), ("fleet", 1), ("fleet-curves", 1), ("fleet-sizes", 1)]
RIVALS = ("pas", "priced", "least-connections")
CHECK_ARRIVALS = 2_000_000
# The rule, stated again so that the check shares no code with the planner's.
POINT, CARRIED, NEAR_TIE, HARM = 0.01, 0.005, 0.005, 0.005
FAULTS = {
    "blocks": "A type is blocked over one point more than the worst under PAS",
    "carries_less": "It carries over 0.5% fewer jobs than a rival that keeps to step 1",
    "less_efficient": "It is over 0.5% less efficient than a rival that keeps to steps 1 and 2",
    "silent": "A type is blocked over half a point more than under PAS, and is not named",
}


def timed_plan(farm, seed):
    start = time.process_time()
    return studies.plan(farm, rng=seed, workers=1), time.process_time() - start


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


def examples():
    header("Farm", "PAS's gap", "The plan's gap", "Jobs carried", "Chosen", "CPU time")
    farms = {
        f"`{name}`" + f" at scale {scale:,}" * (scale > 1): rf.example(name).scaled(scale)
        for name, scale in EXAMPLES
    }
    for label, farm in (farms | {"100 groups, 20 job types": wide_farm()}).items():
        plan, seconds = timed_plan(farm, 1)
        runs = plan.pas_run, plan.run
        gaps = (f"{1 - run.efficiency.mean / plan.opt_max_throughput:z.2%}" for run in runs)
        row(label, *gaps, f"{plan.throughput_gain.mean:+z.2%}", plan.chosen, f"{seconds:.1f} s")


def judge(seed):
    """Plan one farm, and run the plan beside its rivals on random numbers that it has not seen."""
    farm = varied_farm(seed, sizes=seed % 5 == 0)
    plan, seconds = timed_plan(farm, seed)
    policies = [*(resolve_policy(farm, name) for name in RIVALS), plan.policy]
    *rivals, mine = run_together(
        farm, policies, arrivals=CHECK_ARRIVALS, rng=seed + 10**9, workers=1
    )
    pas = rivals[0].jobs
    fair = [rivals[0]] + [
        run
        for run in rivals[1:]
        if run.jobs["blocking_high"].max() <= pas["blocking_low"].max() + POINT
    ]
    sound = [
        run
        for run in fair
        if all(gain(run, other, "throughput").low >= -CARRIED for other in [*fair, mine])
    ]
    harmed = mine.jobs.filter(pl.col("blocking_low") > pas["blocking_high"] + HARM)["name"]
    return {
        "seed": seed,
        "chosen": plan.chosen,
        "seconds": seconds,
        "blocks": mine.jobs["blocking_low"].max() > pas["blocking_high"].max() + POINT,
        "carries_less": any(gain(mine, run, "throughput").high < -CARRIED for run in fair),
        "less_efficient": any(gain(mine, run).high < -NEAR_TIE for run in sound),
        "silent": any(f"of {name!r}, where PAS" not in " ".join(plan.notes) for name in harmed),
        "over_worst": mine.jobs["blocking"].max() - pas["blocking"].max(),
        "gain": gain(mine, rivals[0]).mean,
        "carried": gain(mine, rivals[0], "throughput").mean,
        "over_priced": gain(mine, rivals[1]).mean,
        "at_half": plan.other_rates["gain"][0],
    }


def varied(path, seeds):
    done = {json.loads(line)["seed"] for line in path.open()} if path.exists() else set()
    for seed in sorted(set(seeds) - done):
        line = json.dumps(judge(seed))
        with path.open("a") as file:
            print(line, file=file)
    found = pl.read_ndjson(path).filter(pl.col("seed").is_in(list(seeds)))
    header("Fault, beyond the 95% intervals", f"Plans, of {found.height}")
    for name, label in FAULTS.items():
        row(label, str(found[name].sum()))
    header("The plan against", "Least", "Median", "Mean", "Most")
    for name, label in {
        "gain": "PAS: efficiency",
        "carried": "PAS: jobs carried",
        "over_worst": "PAS: blocking of the worst-served type, in points",
        "at_half": "PAS at half the rates: efficiency",
        "over_priced": "`priced`: efficiency",
    }.items():
        values = found[name]
        row(
            label,
            *(f"{v:+z.2%}" for v in (values.min(), values.median(), values.mean(), values.max())),
        )
    chosen, seconds = found["chosen"], found["seconds"]
    print(
        f"\nThe plan was PAS on {(chosen == 'pas').sum()} farms, `priced` on "
        f"{(chosen == 'priced').sum()}, and adjusted by the search on "
        f"{chosen.str.ends_with('adjusted').sum()}. A plan took {seconds.median():.1f} s of CPU at "
        f"the median, and {seconds.max():.1f} s at most."
    )
    return found.filter(pl.any_horizontal(*FAULTS))["seed"].to_list()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["examples", "varied"])
    parser.add_argument("file", nargs="?", type=Path, default=Path("planned_gap.jsonl"))
    parser.add_argument("--first", type=int, default=6000, help="the seed of the first farm")
    parser.add_argument("--count", type=int, default=200)
    given = parser.parse_args()
    studies.plan("trap", arrivals=100_000)  # imports and compiles
    if given.part == "examples":
        examples()
    elif broken := varied(given.file, range(given.first, given.first + given.count)):
        sys.exit(f"the plans of these farms break the rule: {broken}")


if __name__ == "__main__":
    main()
