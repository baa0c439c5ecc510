"""Whether plans keep to the default rule on fresh random numbers, and what they gain.

    python validation/planned_gap.py examples
    python validation/planned_gap.py noise
    python validation/planned_gap.py varied results.jsonl [--first 7000] [--count 60]

`examples` and `varied` print Markdown. `varied` adds a line to its file for each farm and passes
over the farms that are there, so it can be stopped and resumed. `noise` plans two farms where luck
could pass for a finding, on 20 seeds each. The last two fail if a plan breaks the rule.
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

CASES = Path(__file__).parents[1] / "tests/data/cases/advice"
EXAMPLES = [("starved", 1000), ("fleet", 1), ("fleet-curves", 1), ("fleet-sizes", 1), ("racks", 1)]
RIVALS = ("pas", "priced", "no-wait", "weighted-least-connections")
CHECK_ARRIVALS = 1_000_000
# The rule, stated again so that the check shares no code with the planner's.
POINT = 0.01
CARRIED = 0.005
SAME_ENERGY = 0.01
HARM = 0.005
FAULTS = {
    "blocks": "A type is blocked over one point more than the worst under PAS",
    "carries_less": "It carries over 0.5% fewer jobs than a rival that keeps to step 1",
    "less_efficient": "It is over 1% less efficient than a rival that keeps to steps 1 and 2",
    "slower": "Such a rival is as efficient, carries as much, and has a p99 over a tenth shorter",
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
    header("Farm", "Chosen", "Efficiency", "Jobs carried", "p99", "CPU time")
    farms = {}
    for name, scale in EXAMPLES:
        label = f"`{name}` at scale {scale:,}" if scale > 1 else f"`{name}`"
        farms[label] = rf.example(name).scaled(scale)
    farms["100 groups, 20 job types"] = wide_farm()
    for label, farm in farms.items():
        plan, seconds = timed_plan(farm, 1)
        p99 = plan.run.response_p99.mean / plan.pas_run.response_p99.mean - 1
        changes = f"{plan.gain.mean:+z.1%}", f"{plan.throughput_gain.mean:+z.1%}", f"{p99:+z.0%}"
        row(label, plan.chosen, *changes, f"{seconds:.1f} s")


def noise():
    """What went wrong on the two farms, by seed."""
    faults = []
    for seed in range(20):
        # No policy loses a job here, so none can carry more than PAS.
        plan = studies.plan(CASES / "plan-noise.toml", arrivals=150_000, rng=seed, workers=1)
        if plan.gain.mean < -CARRIED:
            faults.append(f"seed {seed}: {plan.chosen} is {plan.gain} less efficient than PAS")
        # The p99 is ln 100 = 4.605 under any policy.
        plan = studies.plan(CASES / "rare.toml", max_p99={"rare": 4}, rng=seed, workers=1)
        print(seed, *plan.notes)
        if plan.meets:
            faults.append(f"seed {seed}: a limit that no policy can meet is called met")
    return faults


def judge(seed):
    """Plan one farm, and run the plan beside its rivals on random numbers that it has not seen."""
    farm = varied_farm(seed, sizes=seed % 5 == 0)
    plan, seconds = timed_plan(farm, seed)
    policies = [*(resolve_policy(farm, name) for name in RIVALS), plan.policy]
    *rivals, mine = run_together(
        farm, policies, arrivals=CHECK_ARRIVALS, percentiles=True, rng=seed + 10**9, workers=1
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
        "less_efficient": any(gain(mine, run).high < -SAME_ENERGY for run in sound),
        "slower": any(
            gain(run, mine).low >= 0
            and gain(run, mine, "throughput").mean >= 0
            and run.response_p99.high < 0.9 * mine.response_p99.low
            for run in sound
        ),
        "silent": any(f"of {name!r}, where PAS" not in " ".join(plan.notes) for name in harmed),
        "over_worst": mine.jobs["blocking"].max() - pas["blocking"].max(),
        "gain": gain(mine, rivals[0]).mean,
        "carried": gain(mine, rivals[0], "throughput").mean,
        "over_priced": gain(mine, rivals[1]).mean,
        "p99": mine.response_p99.mean / rivals[1].response_p99.mean - 1,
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
        "p99": "`priced`: p99",
    }.items():
        values = found[name]
        row(
            label,
            *(f"{v:+z.2%}" for v in (values.min(), values.median(), values.mean(), values.max())),
        )
    print()
    kinds = found["chosen"].str.replace(r".*adjusted", "adjusted").str.replace(r",.*", "")
    print("Chosen:", dict(kinds.value_counts(sort=True).rows()))
    seconds = found["seconds"]
    print(
        f"A plan took {seconds.median():.1f} s of CPU at the median, {seconds.max():.1f} s at most."
    )
    return found.filter(pl.any_horizontal(*FAULTS))["seed"].to_list()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["examples", "noise", "varied"])
    parser.add_argument("file", nargs="?", type=Path, default=Path("planned_gap.jsonl"))
    parser.add_argument("--first", type=int, default=7000, help="the seed of the first farm")
    parser.add_argument("--count", type=int, default=60)
    given = parser.parse_args()
    studies.plan("trap", arrivals=100_000)  # imports and compiles
    if given.part == "examples":
        examples()
        return
    if given.part == "noise":
        broken = noise()
    else:
        broken = varied(given.file, range(given.first, given.first + given.count))
    if broken:
        sys.exit(f"these plans break the rule: {broken}")


if __name__ == "__main__":
    main()
