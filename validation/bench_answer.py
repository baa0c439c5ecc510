"""CPU time to the same interval, against release 0.2.0 and plain C. Prints Markdown.

    python validation/bench_answer.py [farms] [yardstick] [kernels] [commands]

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
from typing import NamedTuple

from measure import build_yardstick, header, row
from scipy import stats

ROOT = Path(__file__).parents[1]
RELEASE = "14b8c70"
PRECISION = 1e-4
FARMS = 50
# The release may spend this many arrivals on a farm. If it then falls short, its measured
# arrivals are scaled by the square of the miss. That flatters it, as it would aim at twice as
# many. So where the two times come near each other, it runs to its end.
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
        number, settings = json.loads(line)
        farm = rf.example("bench").scaled(20) if number is None else varied_farm(number)
        start = time.process_time()
        run = simulate.run(farm, workers=1, **settings)
        seconds = time.process_time() - start
        miss = run.efficiency.half_width / run.efficiency.mean / PRECISION
        scaled = "precision" in settings and miss > 1
        if scaled:
            measured = min(1, run.arrivals * (2 - run.blocking.mean) / run.events)
            seconds *= 1 + measured * (miss**2 - 1)
        print(json.dumps([seconds, scaled, run.events]), flush=True)


class Timing(NamedTuple):
    seconds: float
    scaled: bool
    events: int


@contextmanager
def timer(source, **common):
    """A function that times `simulate.run` on a varied farm, or with None on `bench`."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, __file__, "serve"], **pipes, **python(source)) as child:

        def timed(number, **settings):
            print(json.dumps([number, common | settings]), file=child.stdin, flush=True)
            return Timing(*json.loads(child.stdout.readline()))

        yield timed


def farms(release):
    times = []
    scaled = 0
    with (
        timer(release, precision=PRECISION, arrivals=RELEASE_ARRIVALS) as before,
        timer(ROOT, precision=PRECISION) as now,
    ):
        for number in range(FARMS):
            turns = [(before(number, rng=0), now(number, rng=0))]
            if turns[0][0].seconds < SHORT:
                turns += [(before(number, rng=i), now(number, rng=i)) for i in range(1, 10)]
            elif turns[0][0].scaled and turns[0][0].seconds < 2 * turns[0][1].seconds:
                turns = [(before(number, rng=0, arrivals=None), turns[0][1])]
            old = statistics.mean(turn[0].seconds for turn in turns)
            new = statistics.mean(turn[1].seconds for turn in turns)
            times.append((old, new))
            scaled += turns[0][0].scaled
            print(f"farm {number}: {old:.3f} s, {new:.3f} s", file=sys.stderr)
    times.sort(key=lambda pair: pair[1] / pair[0])
    ratios = [new / old for old, new in times]
    medians = map(statistics.median, zip(*times, strict=True))
    label = f"{FARMS} varied farms to ±0.01%, medians ({scaled} of the release's times are scaled)"
    show(label, *medians, statistics.median(ratios))
    show("The farm with the worst ratio", *times[-1])


def yardstick(folder, replications=200, arrivals=1_000_000):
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
    with timer(ROOT, precision=PRECISION) as now:
        new = statistics.mean(now(None, rng=seed).seconds for seed in range(10))
    label = "`bench` at 100 servers to ±0.01%, against the C yardstick"
    show(label, seconds * (error / PRECISION) ** 2, new)


def kernels(release):
    """The same number of events, in runs so long that little but the kernel counts."""
    with timer(release) as before, timer(ROOT) as now:
        for name, arrivals in ("Markov", 20_000_000), ("event", 10_000_000):
            settings = {"arrivals": arrivals, "percentiles": name == "event"}
            turns = [[timed(None, rng=i, **settings) for timed in (before, now)] for i in range(5)]
            old, new = (
                statistics.median(1e8 * each.seconds / each.events for each in timings)
                for timings in zip(*turns, strict=True)
            )
            show(f"10⁸ events of that farm on the {name} kernel", old, new)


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
    row(label, f"{old:.3g} s", f"{new:.3g} s", f"{ratio or new / old:.3f}")


def main(parts):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "rmab_farm"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        header("CPU time", "0.2.0, or C", "Now", "Ratio")
        for part in (farms, yardstick, kernels, commands):
            if part.__name__ in parts or not parts:
                part(Path(folder))


if __name__ == "__main__":
    if sys.argv[1:] == ["serve"]:
        serve()
    else:
        main(sys.argv[1:])
