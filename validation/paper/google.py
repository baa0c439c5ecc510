"""The case study on Google's 2011 cluster trace."""

import itertools
import math
import sys
from dataclasses import replace

import numpy as np
import polars as pl

import rmab_farm as rf
from rmab_farm import relaxation, simulate, studies
from rmab_farm.files.traces import read_trace
from validation.paper.common import SEED, Claim, Findings, table

HOUR = 3600
DAY = 86_400
POLICIES = ("pas", "jsq", "pas-sqtb")
DISCIPLINES = ("ps", "srpt")
BUFFERS = (10, 11, 12, 13)
PAIRS = list(itertools.product(("pas", "jsq"), DISCIPLINES))
SLIGHT = 0.05  # "slightly" and "comparable" are read as within this, and "clearly" as beyond it
# The paper slows its servers until short buffers block some jobs. This does as much for ours.
SPEEDUP = 7
SOURCE = "https://github.com/google/cluster-data/blob/master/ClusterData2011_2.md"


def run(setup):
    farm = rf.example("google")
    if setup.google_trace:
        trace = read(setup.google_trace)
    else:
        print(f"No --google-trace, so a synthetic one stands in; see {SOURCE}", file=sys.stderr)
        trace = _synthetic(farm)
    hours = relaxation.heavy_traffic_by_window(farm, trace, window=HOUR)
    divisor = math.floor(1 / hours["load"].max()) + 1
    # Fewer servers raise the load and keep all the days. A speed-up would shorten the replay.
    small = _changed(farm, servers=farm.groups[0].servers // divisor)

    # Policies are compared at the paper's size, and at the paper's load.
    whole_runs = _compare(farm, trace)
    small_runs = _compare(small, trace)
    short_buffers = {
        (policy, discipline, buffer): simulate.replay(
            _changed(farm, buffer=buffer),
            trace,
            policy,
            discipline=discipline,
            speedup=SPEEDUP,
            window=HOUR,
            rng=SEED,
        )
        for (policy, discipline), buffer in itertools.product(PAIRS, BUFFERS)
    }
    with setup.figure("google", 3, 2, sharex=True) as axes:
        _draw(axes.ravel(), farm, trace, small_runs, short_buffers)

    claims = [
        Claim(
            "The Google trace loads the farm past 1 in its peak hours, and heavy traffic holds",
            f"with the stand-in groups, the load averages {hours['load'].mean():.2f} and peaks at "
            f"{hours['load'].max():.2f}; the condition holds in {hours['holds'].sum()} of "
            f"{len(hours)} hours",
            None,
        ),
        *_policy_claims(whole_runs, small_runs),
        *_buffer_claims(short_buffers),
    ]
    if not setup.google_trace:
        claims = [Claim(claim.claim, "needs --google-trace", None) for claim in claims]
    shown = [("pas", "ps"), ("pas", "srpt"), ("pas-sqtb", "ps"), ("jsq", "ps")]
    rows = [_row(runs[key]) for runs in (whole_runs, small_runs) for key in shown]
    header = ["Servers", "Policy", "Jobs per 1,000 units of energy", "Jobs per s"]
    values = {
        "trace": "Google's trace" if setup.google_trace else "a synthetic stand-in for the trace",
        "trace_arrivals": f"{len(trace):,}",
        "trace_source": SOURCE,
        "divisor": divisor,
        "slight": f"{SLIGHT:.0%}",
        "speedup": SPEEDUP,
        "google_table": table([*header, "Blocked", "Unfinished", "Response time (h)"], rows),
    }
    return Findings(claims, values)


def read(paths):
    """Parts of job_events, as files or their folder, or a table of time_us, scheduling_class."""
    files = [
        file
        for path in paths
        for file in (sorted(path.glob("part-*")) if path.is_dir() else [path])
    ]
    if all(file.name.startswith("part-") for file in files):
        return read_trace(files, format="google2011")
    return read_trace(files, time_column="time_us", time_unit="us", job_column="scheduling_class")


def _synthetic(farm):
    """Two days at the farm's mean rates, which rise and fall by 80% once a day."""
    draw = np.random.default_rng(SEED)
    total = farm.arrival_rates.sum()
    times = np.sort(draw.uniform(0, 2 * DAY, round(1.8 * total * 2 * DAY)))
    times = times[draw.uniform(0, 1.8, len(times)) < 1 + 0.8 * np.sin(2 * np.pi * times / DAY)]
    jobs = draw.choice([job.name for job in farm.jobs], len(times), p=farm.arrival_rates / total)
    return read_trace(pl.DataFrame({"time": times, "job": jobs}))


def _changed(farm, **fields):
    return rf.Farm([replace(group, **fields) for group in farm.groups], farm.jobs, farm.name)


def _compare(farm, trace):
    """The replay of each policy under each discipline."""
    runs = {}
    for discipline in DISCIPLINES:
        # The paper tries the other tie rule under PS alone.
        policies = POLICIES if discipline == "ps" else POLICIES[:2]
        found = studies.compare(
            farm, policies, trace=trace, discipline=discipline, window=HOUR, rng=SEED
        )
        runs |= {(run.policy, discipline): run for run in found.runs}
    return runs


def _policy_claims(*farms):
    """Each of `farms` is the result of `_compare`. A verdict needs them all to agree."""

    def judged(text, measure, holds):
        texts = []
        verdicts = set()
        for runs in farms:
            shown, values = measure(runs)
            texts.append(f"{shown} on {runs['pas', 'ps'].farm.servers.sum():,} servers")
            verdicts.add(all(map(holds, values)))
        return Claim(text, "; ".join(texts), verdicts.pop() if len(verdicts) == 1 else None)

    def change(metric, *pairs):
        def measure(runs):
            means = {key: getattr(run, metric).mean for key, run in runs.items()}
            values = [means[key] / means[baseline] - 1 for key, baseline in pairs]
            return " and ".join(f"{value:+.1%}" for value in values), values

        return measure

    def blocked(runs):
        count = sum(runs[key].blocked for key in PAIRS)
        return f"{count:,} blocked", [count]

    against_jsq = [(("pas", name), ("jsq", name)) for name in DISCIPLINES]
    against_ps = ("pas", "srpt"), ("pas", "ps")
    against_label = ("pas-sqtb", "ps"), ("pas", "ps")
    return [
        judged(
            "On the trace, PAS is clearly more efficient than JSQ, under PS and under SRPT",
            change("efficiency", *against_jsq),
            lambda gain: gain > SLIGHT,
        ),
        judged(
            "PAS's throughput is comparable to JSQ's, under PS and under SRPT",
            change("throughput", *against_jsq),
            lambda gain: abs(gain) <= SLIGHT,
        ),
        judged(
            "PAS is slightly more efficient under SRPT than under PS",
            change("efficiency", against_ps),
            lambda gain: 0 < gain <= SLIGHT,
        ),
        judged(
            "PAS's throughput is slightly higher under SRPT than under PS",
            change("throughput", against_ps),
            lambda gain: 0 < gain <= SLIGHT,
        ),
        judged(
            "Ties to the shortest queue gain about 0.5% in efficiency on ties to the lowest label "
            "(read as 0 to 1%)",
            change("efficiency", against_label),
            lambda gain: 0 < gain <= 0.01,
        ),
        judged("With buffers of 20, PAS and JSQ block no job", blocked, lambda count: count == 0),
    ]


def _buffer_claims(runs):
    """None is judged: we chose the load, and the load decides each of them."""

    def unjudged(text, pairs, buffers):
        texts = []
        for policy, discipline in pairs:
            counts = [f"{runs[policy, discipline, buffer].blocked:,}" for buffer in buffers]
            texts.append(f"{' / '.join(counts)} ({policy}, {discipline})")
        return Claim(text, f"blocked at {SPEEDUP} times the pace: {', '.join(texts)}", None)

    pas, *others = PAIRS
    return [
        unjudged("PAS under SRPT, and JSQ, block none with buffers of 10 to 13", others, BUFFERS),
        unjudged("PAS under PS blocks jobs with buffers of 10 and 11", [pas], BUFFERS[:2]),
        unjudged("PAS under PS blocks none with buffers of 12 and 13", [pas], BUFFERS[2:]),
    ]


def _row(run):
    return [
        f"{run.farm.servers.sum():,}",
        f"{run.policy}, {run.discipline}",
        f"{1000 * run.efficiency.mean:.4f}",
        f"{run.throughput.mean:.3f}",
        f"{run.blocked:,}",
        f"{run.unfinished:,}",
        f"{run.response_time.mean / HOUR:.1f}",
    ]


def _draw(axes, farm, trace, runs, short_buffers):
    rates, efficiency, throughput, blocking, ties, response = axes
    edges = trace.window_edges(HOUR)
    jobs = trace.job_indices(farm)
    days = edges[:-1] / DAY
    for j, job in enumerate(farm.jobs):
        hourly = np.histogram(trace.times[jobs == j], edges)[0] / np.diff(edges)
        rates.plot(days, hourly, linewidth=0.7, label=f"class {job.name}")
    rates.set(title="Arrival rates, as recorded", ylabel="jobs per second, by the hour")

    def curve(ax, run, metric, label, factor=1):
        ax.plot(days, factor * run.windows[metric].to_numpy(), linewidth=0.7, label=label)

    for key in PAIRS:
        curve(efficiency, runs[key], "efficiency", ", ".join(key), 1000)
        curve(throughput, runs[key], "throughput", ", ".join(key))
        curve(response, runs[key], "response_time", ", ".join(key), 1 / HOUR)
    for buffer in BUFFERS:
        curve(blocking, short_buffers["pas", "ps", buffer], "blocking", f"B = {buffer}", 100)
    curve(ties, runs["pas", "ps"], "efficiency", "lowest label", 1000)
    curve(ties, runs["pas-sqtb", "ps"], "efficiency", "shortest queue", 1000)
    for ax, title, unit in (
        (efficiency, "Efficiency", "jobs per 1,000 units of energy"),
        (throughput, "Throughput", "jobs per second"),
        (blocking, f"Blocking of PAS under PS, speed-up {SPEEDUP}", "% of arrivals"),
        (ties, "Tie rules of PAS under PS", "jobs per 1,000 units of energy"),
        (response, "Mean response time", "hours"),
    ):
        ax.set(title=title, ylabel=unit)
    for ax in axes:
        ax.set_ylim(0, 1.2 * ax.get_ylim()[1])  # room for the legend
        ax.legend(fontsize="small", ncols=2, loc="upper center", frameon=False)
        ax.spines[["top", "right"]].set_visible(False)
    for ax in axes[3:]:
        ax.set_xlabel("day of the trace")
