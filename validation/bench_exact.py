"""CPU time and peak memory of `exact` on farms of every shape, from about 100,000 states up.

Run `python validation/bench_exact.py`, or name the shapes to run.
"""

import sys
import time

import numpy as np
from measure import apart, header, peak_megabytes, row

import rmab_farm as rf
from rmab_farm import exact


def farm(sizes, load=0.8, spread=4.0):
    """Groups of the given (servers, buffer), whose rates span a factor of `spread`.

    One job type may go anywhere, and a second only to the most efficient half of the groups.
    """
    rates = np.geomspace(1, spread, len(sizes))
    costs = np.random.default_rng(1).permutation(np.linspace(1, 3, len(sizes)))
    groups = [
        rf.ServerGroup(f"g{k}", servers, rate, rate * (0.3 + cost), rate * 0.3, buffer)
        for k, ((servers, buffer), rate, cost) in enumerate(zip(sizes, rates, costs, strict=True))
    ]
    cheap = [groups[k] for k in np.argsort(costs)[: (len(sizes) + 1) // 2]]
    jobs = [
        rf.JobType(name, share * sum(g.servers * g.rates[-1] for g in to), [g.name for g in to])
        for name, share, to in [("any", load * 0.7, groups), ("picky", load * 0.3, cheap)]
    ]
    return rf.Farm(groups, jobs)


SHAPES = {
    "one group of 100,000": farm([(100_000, 1)]),
    "one group, buffer 2": farm([(446, 2)]),
    "one group, buffer 3": farm([(83, 3)]),
    "one group, buffer 10": farm([(9, 10)]),
    "two deep servers": farm([(1, 316)] * 2, load=0.98),
    "three deep servers": farm([(1, 46)] * 3, load=0.95),
    "two groups": farm([(316, 1)] * 2),
    "three groups": farm([(46, 1)] * 3),
    "five groups": farm([(3, 2)] * 5),
    "17 servers": farm([(1, 1)] * 17),
    "three groups, load 0.05": farm([(46, 1)] * 3, load=0.05),
    "three groups, load 100": farm([(46, 1)] * 3, load=100),
    "five groups, rates 1e6 apart": farm([(3, 2)] * 5, spread=1e6),
    "at the limit, buffer 3": farm([(112, 3)]),
}


def measure(shape):
    exact.optimum(farm([(3, 2)] * 4))  # compile first
    start = time.process_time()
    exact.evaluate(SHAPES[shape], "pas-sqtb")
    middle = time.process_time()
    states = exact.optimum(SHAPES[shape]).states
    end = time.process_time()
    times = f"{middle - start:.1f} s", f"{end - middle:.1f} s"
    return f"{states:,}", *times, f"{peak_megabytes():,.0f} MB"


if __name__ == "__main__":
    header("Farm", "States", "`evaluate`", "`optimum`", "Peak memory")
    for shape in sys.argv[1:] or SHAPES:
        row(shape, *apart(measure, shape))
