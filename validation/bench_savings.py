"""How the autoscaler that savings chooses fares on days that it has not seen.

python -m validation.bench_savings [racks] [racks-p99] [racks-no-wait] [google] [made-up]
    [hindsight]

The cases of `racks` and `google` need the public data in the folder named by RMAB_FARM_DATA. Times
are CPU seconds on one core, without compiling. `fortnight` writes the bundled racks-fortnight.
"""

import os
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from scipy.signal import lfilter

import rmab_farm as rf
from rmab_farm import studies
from rmab_farm.files.traces import read_trace
from rmab_farm.operations.capacity.backtest import backtest
from rmab_farm.operations.capacity.measurement import MOST_STEPS, Simulator
from rmab_farm.operations.capacity.savings_study import DEFAULT_BLOCKING, policy_names, read_load
from rmab_farm.operations.capacity.search import Search
from rmab_farm.operations.provisioning import balanced_loads
from rmab_farm.operations.service_limits import service_limits
from rmab_farm.policy.named import NAMED
from validation.measure import header, row
from validation.varied_farms import varied_farm

DATA = Path(os.environ.get("RMAB_FARM_DATA", "."))
DAY = 86_400
TODAY = "weighted-least-connections"
MADE_UP = range(30)  # the constants of the backtest were chosen on seeds from 1000


def made_up_rates(rng, times):
    """One job type's load, around 1: a day and a week, with a trend, noise, bursts and outages."""
    days = times / DAY
    phase = 2 * np.pi * (days - rng.random())
    rates = 1 + rng.uniform(0.1, 0.6) * np.sin(phase) + rng.uniform(0, 0.2) * np.sin(2 * phase)
    rates *= np.where((days + rng.integers(7)) % 7 < 5, 1, rng.uniform(0.5, 1.1))
    rates *= (1 + rng.uniform(-0.02, 0.03)) ** days
    wander = lfilter([0.6], [1, -0.8], rng.normal(size=len(times)))
    rates *= np.exp(rng.uniform(0.01, 0.08) * wander)
    for start in rng.uniform(0, days[-1], rng.poisson(days[-1] / 5)):  # a burst comes at once
        since = (days - start) * 24
        fading = np.exp(-since.clip(0) / rng.uniform(0.3, 3))
        rates *= 1 + (since >= 0) * rng.uniform(0.1, 1) * fading
    for start in rng.uniform(0, days[-1], rng.poisson(days[-1] / 10)):  # an outage, then a backlog
        since = (days - start) * 24
        hours = rng.uniform(0.3, 4)
        rates[(since >= 0) & (since < hours)] *= rng.choice([0, 0.2])
        rates[(since >= hours) & (since < 1.3 * hours)] *= 1.3
    return rates


def made_up(seed, days=None):
    """A varied farm, some with boot times, and a load whose peak is 50% to 80% of what it takes."""
    rng = np.random.default_rng([seed, 24])
    farm = varied_farm(seed, load=0.5)
    boot_time = rng.choice([0, 120])
    groups = []
    for group in farm.groups:
        # An idle server draws 20% to 60% of a busy one's power, or switching would not matter.
        above_idle = group.powers[1:] - group.idle_power + group.rates[1:]
        idle_share = rng.uniform(0.2, 0.6)
        idle = above_idle[-1] * idle_share / (1 - idle_share)
        curves = {"service_rate": list(30 * group.rates[1:]), "busy_power": list(idle + above_idle)}
        groups.append(replace(group, idle_power=idle, boot_time=boot_time, **curves))
    farm = rf.Farm(groups, farm.jobs, farm.name)
    edges = np.arange(0, (days or rng.choice([6, 14])) * DAY + 1, rng.choice([900, 1800]))
    rates = {job.name: job.arrival_rate * made_up_rates(rng, edges[:-1]) for job in farm.jobs}
    all_on = np.tile(farm.servers, (len(edges) - 1, 1))
    loads, _ = balanced_loads(farm, np.column_stack(list(rates.values())), all_on)
    scale = rng.uniform(0.5, 0.8) / loads.max()
    return farm, rf.Profile(edges, {name: scale * each for name, each in rates.items()})


def fortnight():
    """Half-hourly rates for `racks`, at the levels of racks-day."""
    rng = np.random.default_rng(0)
    times = np.arange(0, 14 * DAY, 1800)
    levels = {"web": 15_000, "api": 15_000, "batch": 10_000}
    rates = {job: (level * made_up_rates(rng, times)).round(-1) for job, level in levels.items()}
    table = pl.DataFrame({"time": times, **rates}).cast(pl.Int64)
    table.write_csv(Path(rf.__file__).with_name("examples") / "racks-fortnight.csv")


def study(farm, load, **options):
    return studies.savings(farm, load, baseline=TODAY, rng=1, workers=1, **options)


def strategies(farm, load, **options):
    tested = study(farm, load, **options).backtest
    header("Strategy", "Policy", "kWh a year", "Over the floor", "Jobs lost", "p99", "Meets")
    for each in tested.strategies:
        row(
            each.name,
            each.policy,
            f"{each.kwh_per_year:,.0f}",
            f"{each.kwh_per_year / tested.floor_kwh_per_year:.3f}",
            f"{each.blocking:.3%}",
            f"{each.jobs['p99'].max():.3g} s",
            str(each.meets),
        )
    print(f"\n{tested.autoscaler}; floor {tested.floor_kwh_per_year:,.0f} kWh")


def racks(**options):
    strategies("racks", DATA / "servegen/racks_14d.csv", **options)


def google():
    path = DATA / "google2011/job_submits_29d.csv.gz"
    strategies("google", read_trace(path, job_column="scheduling_class"))


def spread(rows):
    """Each list of values at its 10th, 50th and 90th percentiles, and its largest."""
    header("", "10th percentile", "Median", "90th percentile", "Largest")
    for name, values in rows.items():
        row(name, *(f"{each:.3%}" for each in np.percentile(values, [10, 50, 90, 100])))


def backtest_alone(farm, profile):
    """What `savings` gives as `backtest`, in a third of the time, since it has no scenarios."""
    history, load = read_load(farm, profile)
    policies = [NAMED[name](farm) for name in policy_names(farm)]
    limits = service_limits(farm, DEFAULT_BLOCKING, None)
    simulator = Simulator(limits, np.random.SeedSequence(1), 1, MOST_STEPS)
    search = Search(load, history.edges, policies, simulator, headroom=0, spare=0, pue=1)
    return backtest(search, history, NAMED[TODAY](farm))


def made_up_loads():
    backtests = []
    header("Seed", "Policy", "Margin", "Jobs lost", "Over the floor")
    for seed in MADE_UP:
        tested = backtest_alone(*made_up(seed))
        backtests.append(tested)
        own = tested.strategies[-1]
        ratio = own.kwh_per_year / tested.floor_kwh_per_year
        margin = tested.autoscaler.margin
        row(str(seed), own.policy, f"{margin:g}", f"{own.blocking:.3%}", f"{ratio:.3f}")
    print()

    floors = np.array([each.floor_kwh_per_year for each in backtests])
    rows = {}
    energy = {}
    for runs in zip(*(each.strategies for each in backtests), strict=True):
        name = runs[0].name
        energy[name] = np.array([each.kwh_per_year for each in runs])
        rows[f"{name}: jobs lost"] = [each.blocking for each in runs]
        rows[f"{name}: above the floor"] = energy[name] / floors - 1
        print(f"{name} meets the limits on {sum(each.meets for each in runs)} of {len(runs)}")
    rows["autoscaled: saving on fixed-target"] = 1 - energy["autoscaled"] / energy["fixed-target"]
    spread(rows)


def hindsight():
    """One day of each made-up load, and `scheduled` played again on other random numbers."""
    above = []
    lost = []
    for seed in MADE_UP[:10]:
        farm, load = made_up(seed, days=1)
        load = rf.load_profile(load, window="1h")
        result = study(farm, load)
        scheduled = result.scenarios[-1]
        if not scheduled.meets:
            print(f"{farm.name} misses the limits; best: {result.best}")
            continue
        replay = rf.simulate.replay(
            farm, load, scheduled.policy, schedule=result.schedule, arrivals=200_000, rng=2
        )
        above.append(scheduled.kwh_per_year / result.floor_kwh_per_year - 1)
        lost.append(replay.job_windows["blocking"].max())
    spread({"above the floor": above, "worst blocking, played again": lost})


CASES = {
    "racks": racks,
    "racks-p99": lambda: racks(max_p99=0.3),
    "racks-no-wait": lambda: racks(policy="no-wait"),
    "google": google,
    "made-up": made_up_loads,
    "hindsight": hindsight,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", rf.FarmWarning)
    if sys.argv[1:] == ["fortnight"]:
        fortnight()
        sys.exit()
    study("racks", rf.load_profile("racks-day", window="24h"), policy=TODAY)  # compiles
    for name in sys.argv[1:] or CASES:
        print(f"\n## {name}")
        began = time.process_time()
        CASES[name]()
        print(f"\n{time.process_time() - began:.0f} s of CPU time")
