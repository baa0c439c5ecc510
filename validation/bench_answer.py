"""CPU time to the same interval, against release 0.2.0 and plain C. Prints Markdown.

    python validation/bench_answer.py [farms] [yardstick] [commands]

The release comes from this repository's history. It and the present code take turns, each in a
process of its own and on one thread, but for the commands, which run as a user would run them.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

from measure import build_yardstick, header, row
from scipy import stats

ROOT = Path(__file__).parents[1]
RELEASE = "14b8c70"
PRECISION = 1e-4
FARMS = 50
# The release may spend this many arrivals on a farm. If it then falls short, its measured
# arrivals are scaled by the square of the miss: the least that it could need.
RELEASE_ARRIVALS = 30_000_000
SHORT = 0.3  # seconds; a shorter run is timed on more seeds
COMMANDS = ("compare fleet", "simulate fleet-sizes", "compare fleet-sizes")


def python(source):
    """The settings under which a new Python imports the package from this folder."""
    return {"cwd": source, "env": os.environ | {"PYTHONPATH": str(source)}, "text": True}


def serve():
    """Time one run for each line of input, with whichever package is on the path."""
    from varied_farms import varied_farm

    import rmab_farm as rf
    from rmab_farm import simulate

    warnings.simplefilter("ignore", rf.FarmWarning)
    for percentiles in (False, True):
        simulate.run("bench", arrivals=1000, percentiles=percentiles)
    for line in sys.stdin:
        number, seed, arrivals = json.loads(line)
        farm = rf.example("bench").scaled(20) if number is None else varied_farm(number)
        start = time.process_time()
        run = simulate.run(farm, precision=PRECISION, arrivals=arrivals, rng=seed, workers=1)
        seconds = time.process_time() - start
        miss = run.efficiency.half_width / run.efficiency.mean / PRECISION
        if miss > 1:
            measured = min(1, run.arrivals * (2 - run.blocking.mean) / run.events)
            seconds *= 1 + measured * (miss**2 - 1)
        print(json.dumps([seconds, miss > 1]), flush=True)


@contextmanager
def timer(source, arrivals=None):
    """A function from a farm's number and a seed to the CPU time, and whether that was scaled."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, __file__, "serve"], **pipes, **python(source)) as child:

        def seconds(number, seed):
            print(json.dumps([number, seed, arrivals]), file=child.stdin, flush=True)
            return json.loads(child.stdout.readline())

        yield seconds


def farms(release):
    times = []
    scaled = 0
    with timer(release, RELEASE_ARRIVALS) as before, timer(ROOT) as now:
        for number in range(FARMS):
            old, fell_short = before(number, 0)
            new, _ = now(number, 0)
            if old < SHORT:
                turns = [(before(number, seed)[0], now(number, seed)[0]) for seed in range(1, 6)]
                old, new = map(statistics.mean, zip((old, new), *turns, strict=True))
            times.append((old, new))
            scaled += fell_short
            print(f"farm {number}: {old:.3f} s, {new:.3f} s", file=sys.stderr)
    times.sort(key=lambda pair: pair[1] / pair[0])
    ratios = [new / old for old, new in times]
    medians = map(statistics.median, zip(*times, strict=True))
    label = f"{FARMS} varied farms to ±0.01%, medians ({scaled} of the release's times are scaled)"
    show(label, *medians, statistics.median(ratios))
    show("The farm with the worst ratio", *times[-1])


def yardstick(folder, replications=100, arrivals=2_000_000):
    """Plain replications of the C program, with their warm-ups free and no overshoot."""
    command = [build_yardstick(folder), "20", str(arrivals)]
    efficiencies = []
    seconds = 0
    for seed in range(replications):
        output = subprocess.check_output([*command, str(seed)], text=True)
        efficiency, events, rate = map(float, output.split())
        efficiencies.append(efficiency)
        seconds += 0.9 * events / rate
    error = stats.norm.ppf(0.975) * stats.sem(efficiencies) / statistics.mean(efficiencies)
    with timer(ROOT) as now:
        new = statistics.mean(now(None, seed)[0] for seed in range(10))
    label = "`bench` at 100 servers to ±0.01%, against the C yardstick"
    show(label, seconds * (error / PRECISION) ** 2, new)


def command_seconds(source, command):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    arguments = [sys.executable, "-m", "rmab_farm", *command.split()]
    subprocess.run(arguments, stdout=subprocess.DEVNULL, check=True, **python(source))
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def commands(release):
    for source in (release, ROOT):
        command_seconds(source, "compare fleet --arrivals 1000")  # fills the caches
    for command in COMMANDS:
        old = command_seconds(release, f"{command} --seed 1")
        new = [command_seconds(ROOT, f"{command} --seed {seed}") for seed in (1, 2, 3)]
        show(f"`{command}`, from the start of Python", old, statistics.mean(new))


def show(label, old, new, ratio=None):
    row(label, f"{old:.3g} s", f"{new:.3g} s", f"{ratio or new / old:.2g}")


def main(parts):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "rmab_farm"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        header("CPU time", "0.2.0, or C", "Now", "Ratio")
        for part in (farms, yardstick, commands):
            if part.__name__ in parts or not parts:
                part(Path(folder))


if __name__ == "__main__":
    if sys.argv[1:] == ["serve"]:
        serve()
    else:
        main(sys.argv[1:])
