"""Events per second of the two kernels beside their peers, on the `bench` farm. Prints Markdown.

    pip install simpy cimba
    python validation/bench_simulate.py

The yardstick is `yardstick.c`, which the script builds with `cc`. Engines take turns, and each
rate is the median of its turns.
"""

import statistics
import subprocess
import tempfile
import time
from dataclasses import replace
from functools import partial

import numpy as np
from measure import apart, build_yardstick, header, peak_megabytes, row
from peers import cimba_farm, simpy_farm

import rmab_farm as rf
from rmab_farm import simulate

TURNS = 5
SCALES = (20, 2500)
MILLION = 200_000  # the scale with a million servers
KERNELS = {"Markov kernel": {}, "Event kernel": {"percentiles": True}}
WARM_UP = 10.0  # in the farm's time; a job stays about 0.3


def bench(scale):
    return rf.example("bench").scaled(scale)


def ours(farm, arrivals=20_000_000, workers=1, seed=0, clock=time.process_time, **settings):
    """The whole of `simulate.run` is timed: set-up, warm-up and statistics."""
    start = clock()
    run = simulate.run(farm, arrivals=arrivals, workers=workers, rng=seed, **settings)
    return run.efficiency.mean, run.events / (clock() - start)


def peer(model, arrivals, farm, seed):
    duration = arrivals / farm.arrival_rates.sum()
    efficiency, events, seconds = model.run(farm, WARM_UP, duration, seed + 1)
    return efficiency, events / seconds


def yardstick(program, farm, seed):
    command = [program, str(farm.servers[0]), "20000000", str(seed)]
    efficiency, _, rate = subprocess.check_output(command, text=True).split()
    return float(efficiency), float(rate)


def with_curves(farm):
    """The second job on a server adds half its rate and power again."""
    groups = [
        replace(
            group,
            service_rate=[group.service_rate / 1.5, group.service_rate],
            busy_power=[(group.busy_power + group.idle_power) / 2, group.busy_power],
        )
        for group in farm.groups
    ]
    return rf.Farm(groups, farm.jobs)


def race(program):
    engines = {
        "C yardstick": partial(yardstick, program),
        "Markov kernel": ours,
        "Markov kernel, load curves": lambda farm, seed: ours(with_curves(farm), seed=seed),
        "Event kernel, PS": partial(ours, percentiles=True),
        "Event kernel, PS, Pareto sizes": partial(ours, sizes="pareto-f"),
        "cimba": partial(peer, cimba_farm, 2_000_000),
        "SimPy": partial(peer, simpy_farm, 300_000),
    }
    for scale in SCALES:
        farm = bench(scale)
        turns = [[run(farm, seed=seed) for run in engines.values()] for seed in range(TURNS)]
        efficiency, rate = np.array(turns).T
        header(f"{farm.servers.sum():,} servers", "Events/s", "Ratio", "Efficiency")
        rates = np.median(rate, axis=1)
        for name, found, speed in zip(engines, efficiency, rates, strict=True):
            error = found.std(ddof=1) / TURNS**0.5
            shown = f"{found.mean():.4f}" + (f" ± {error:.4f}" if error > 5e-5 else "")
            row(name, f"{speed / 1e6:.3g} M", f"{speed / rates[0]:.3g}", shown)
        exact = simulate.run(farm, precision=1e-4, rng=0).efficiency.mean
        for name, found in zip(engines, efficiency, strict=True):
            if name in ("C yardstick", "cimba", "SimPy"):
                assert abs(found.mean() / exact - 1) < 0.003, f"{name} simulates another farm"


def climbing_ranks():
    header("`priced` against `pas-sqtb`", *KERNELS)
    farms = {f"`bench`, {5 * scale:,} servers": bench(scale) for scale in SCALES}
    for name, farm in (farms | {"`fleet`": rf.example("fleet")}).items():
        ratios = []
        for settings in KERNELS.values():
            run = partial(ours, farm, 5_000_000, **settings)
            turns = (run(policy="priced")[1] / run(policy="pas-sqtb")[1] for _ in range(TURNS))
            ratios.append(f"{statistics.median(turns):.2f}")
        row(name, *ratios)


def function_policy():
    farm = rf.Farm([rf.ServerGroup("g", 100, 1, 2, 1, 4)], [rf.JobType("j", 80)])

    def better_of_two(job, held, rng):
        one = int(rng.random() * len(held))
        other = int(rng.random() * len(held))
        best = one if held[one] <= held[other] else other
        return best if held[best] < 4 else None

    ours(farm, 1000, policy=better_of_two)
    rate = statistics.median(ours(farm, 500_000, policy=better_of_two)[1] for _ in range(TURNS))
    header("A function as the policy", "Arrivals/s")
    row("The better of two random servers", f"{rate / 2:,.0f}")


def compile_kernels():
    for settings in KERNELS.values():
        ours(bench(1), 100_000, **settings)


def million(settings):
    compile_kernels()
    rates = [ours(bench(scale), **settings)[1] for scale in (SCALES[-1], MILLION)]
    return *rates, peak_megabytes()


def growth():
    header("", "Two workers against one", "A million servers", "Against 12,500", "Peak memory")
    for name, settings in KERNELS.items():
        run = partial(ours, bench(SCALES[0]), 40_000_000, clock=time.perf_counter, **settings)
        speed_up = statistics.median(run(2)[1] / run(1)[1] for _ in range(TURNS))
        usual, large, peak = apart(million, settings)
        rate = f"{large / 1e6:.3g} M/s"
        row(name, f"{speed_up:.2f}", rate, f"{large / usual:.2f}", f"{peak:.0f} MB")


def dispatch():
    header("Dispatcher", "One `assign` and one `release`")
    for scale in (*SCALES, MILLION):
        farm = bench(scale)
        pairs = 100_000
        dispatcher = rf.Dispatcher(farm, "pas")
        held = [dispatcher.assign("j3") for _ in range(farm.servers.sum())]
        leaving = np.random.default_rng(0).integers(len(held), size=pairs).tolist()
        start = time.perf_counter()
        for place in leaving:
            dispatcher.release(held[place])
            held[place] = dispatcher.assign("j3")
        each = (time.perf_counter() - start) / pairs
        row(f"{farm.servers.sum():,} servers", f"{each * 1e6:.1f} µs")


def main():
    compile_kernels()
    growth()  # first, since a child's peak memory starts at its parent's
    with tempfile.TemporaryDirectory() as folder:
        race(build_yardstick(folder))
    climbing_ranks()
    function_policy()
    dispatch()


if __name__ == "__main__":
    main()
