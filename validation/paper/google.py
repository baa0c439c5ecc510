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

HOUR, DAY = 3600, 86_400
POLICIES, DISCIPLINES, BUFFERS = ("pas", "jsq", "pas-sqtb"), ("ps", "srpt"), (10, 11, 12, 13)
COMPARABLE, SLIGHT = 0.05, 0.01
SOURCE = "https://github.com/google/cluster-data/blob/master/ClusterData2011_2.md"


def run(setup):
    farm = rf.example("google")
    if setup.google_trace:
        trace = read(setup.google_trace)
    else:
        print(f"No --google-trace, so a synthetic one stands in; see {SOURCE}", file=sys.stderr)
        trace = _synthetic(farm)
    hours = relaxation.heavy_traffic_by_window(farm, trace, window=HOUR)
    speedup = math.floor(1 / hours["load"].max()) + 1
    heavy_speedup = math.ceil(hours["availability"].min())

    def replay(farm, policy, discipline, speedup):
        return simulate.replay(
            farm, trace, policy, discipline=discipline, speedup=speedup, window=HOUR, rng=SEED
        )

    runs = {
        (run.policy, discipline): run
        for discipline in DISCIPLINES
        for run in studies.compare(
            farm,
            POLICIES,
            trace=trace,
            discipline=discipline,
            speedup=speedup,
            window=HOUR,
            rng=SEED,
        ).runs
    }
    shallow = {
        (policy, discipline, buffer): replay(_buffered(farm, buffer), policy, discipline, speedup)
        for policy, discipline, buffer in itertools.product(POLICIES[:2], DISCIPLINES, BUFFERS)
    }
    pressed = {each: replay(_buffered(farm, each), "pas", "ps", heavy_speedup) for each in BUFFERS}
    with setup.figure("google", 3, 2, sharex=True) as axes:
        _draw(axes.ravel(), farm, trace, runs, pressed, speedup, heavy_speedup)

    claims = [
        Claim(
            "The Google trace loads the farm past 1 in its peak hours, and heavy traffic holds",
            f"as recorded, the load averages {hours['load'].mean():.2f} and peaks at "
            f"{hours['load'].max():.2f}; the condition holds in {hours['holds'].sum()} of "
            f"{len(hours)} hours",
            hours["load"].max() > 1 and hours["holds"].any(),
        ),
        *_policy_claims(runs),
        *_buffer_claims(shallow),
    ]
    if not setup.google_trace:
        claims = [Claim(claim.claim, "needs --google-trace", None) for claim in claims]
    rows = [
        _row(each, runs[key] if each == speedup else replay(farm, *key, each))
        for each in sorted({1, speedup, heavy_speedup})
        for key in [("pas", "ps"), ("pas", "srpt"), ("pas-sqtb", "ps"), ("jsq", "ps")]
    ]
    header = ["Speed-up", "Policy", "Jobs per 1,000 units of energy", "Jobs per s"]
    values = {
        "trace": "Google's trace" if setup.google_trace else "a synthetic stand-in for the trace",
        "trace_arrivals": f"{len(trace):,}",
        "trace_source": SOURCE,
        "speedup": speedup,
        "heavy_speedup": heavy_speedup,
        "google_table": table([*header, "Blocked", "Unfinished", "Mean stay (h)"], rows),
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
    draw, total = np.random.default_rng(SEED), farm.arrival_rates.sum()
    times = np.sort(draw.uniform(0, 2 * DAY, round(1.8 * total * 2 * DAY)))
    times = times[draw.uniform(0, 1.8, len(times)) < 1 + 0.8 * np.sin(2 * np.pi * times / DAY)]
    jobs = draw.choice([job.name for job in farm.jobs], len(times), p=farm.arrival_rates / total)
    return read_trace(pl.DataFrame({"time": times, "job": jobs}))


def _buffered(farm, buffer):
    return rf.Farm([replace(group, buffer=buffer) for group in farm.groups], farm.jobs, farm.name)


def _change(run, baseline, figure):
    return getattr(run, figure).mean / getattr(baseline, figure).mean - 1


def _above(run, baseline, figure):
    return getattr(run, figure).low > getattr(baseline, figure).high


def _policy_claims(runs):
    pairs = {name.upper(): (runs["pas", name], runs["jsq", name]) for name in DISCIPLINES}

    def against_jsq(figure):
        return ", ".join(
            f"{_change(*two, figure):+.1%} under {name}" for name, two in pairs.items()
        )

    ps, srpt, sqtb = runs["pas", "ps"], runs["pas", "srpt"], runs["pas-sqtb", "ps"]
    blocked = {key: run.replications["blocked"].mean() for key, run in runs.items()}
    return [
        Claim(
            "On the trace, PAS is clearly more efficient than JSQ",
            against_jsq("efficiency"),
            all(_above(*two, "efficiency") for two in pairs.values()),
        ),
        Claim(
            f"PAS's throughput is comparable to JSQ's (read as within {COMPARABLE:.0%})",
            f"{against_jsq('throughput')}; under PS, PAS ends with {ps.unfinished:,} jobs "
            f"unfinished and JSQ with {runs['jsq', 'ps'].unfinished:,}",
            all(abs(_change(*two, "throughput")) <= COMPARABLE for two in pairs.values()),
        ),
        Claim(
            "PAS has higher efficiency and throughput under SRPT than under PS",
            f"efficiency {_change(srpt, ps, 'efficiency'):+.1%}, "
            f"throughput {_change(srpt, ps, 'throughput'):+.1%}",
            _above(srpt, ps, "efficiency") and _above(srpt, ps, "throughput"),
        ),
        Claim(
            f"The tie rule hardly matters: SQTB gains about 0.5% (read as within {SLIGHT:.0%})",
            f"SQTB's efficiency is {_change(sqtb, ps, 'efficiency'):+.1%} against LLTB's",
            abs(_change(sqtb, ps, "efficiency")) <= SLIGHT,
        ),
        Claim(
            "With buffers of 20, no job is blocked",
            "a replay blocks on average "
            + ", ".join(f"{count:,.0f} ({', '.join(key)})" for key, count in blocked.items()),
            not any(blocked.values()),
        ),
    ]


def _buffer_claims(shallow):
    blocked = {
        key: [shallow[*key, buffer].blocked for buffer in BUFFERS]
        for key in itertools.product(POLICIES[:2], DISCIPLINES)
    }

    def counts(key):
        return f"{' / '.join(f'{count:,}' for count in blocked[key])} ({', '.join(key)})"

    pas, *others = blocked
    return [
        Claim(
            "PAS under PS blocks jobs with buffers of 10 and 11, and none with 12 and 13",
            f"blocked at 10 / 11 / 12 / 13: {counts(pas)}",
            all(blocked[pas][:2]) and not any(blocked[pas][2:]),
        ),
        Claim(
            "PAS under SRPT, and JSQ, block none with buffers of 10 to 13",
            ", ".join(map(counts, others)),
            not any(any(blocked[key]) for key in others),
        ),
    ]


def _row(speedup, run):
    return [
        speedup,
        f"{run.policy}, {run.discipline}",
        f"{1000 * run.efficiency.mean:.4f}",
        f"{run.throughput.mean:.3f}",
        f"{run.blocked:,}",
        f"{run.unfinished:,}",
        f"{run.response_time.mean / HOUR:.1f}",
    ]


def _draw(axes, farm, trace, runs, pressed, speedup, heavy_speedup):
    rates, efficiency, throughput, blocking, ties, stay = axes
    edges, jobs = trace.window_edges(HOUR), trace.job_indices(farm)
    days = edges[:-1] / DAY
    for j, job in enumerate(farm.jobs):
        hourly = np.histogram(trace.times[jobs == j], edges)[0] / np.diff(edges)
        rates.plot(days, hourly, linewidth=0.7, label=f"class {job.name}")
    rates.set(title="Arrival rates, as recorded", ylabel="jobs per second, by the hour")

    def curve(ax, run, figure, label, factor=1):
        ax.plot(days, factor * run.windows[figure].to_numpy(), linewidth=0.7, label=label)

    for key in itertools.product(POLICIES[:2], DISCIPLINES):
        curve(efficiency, runs[key], "efficiency", ", ".join(key), 1000)
        curve(throughput, runs[key], "throughput", ", ".join(key))
        curve(stay, runs[key], "response_time", ", ".join(key), 1 / HOUR)
    for buffer in BUFFERS:
        curve(blocking, pressed[buffer], "blocking", f"B = {buffer}", 100)
    curve(ties, runs["pas", "ps"], "efficiency", "lowest label (LLTB)", 1000)
    curve(ties, runs["pas-sqtb", "ps"], "efficiency", "shortest queue (SQTB)", 1000)
    for ax, title, unit in (
        (efficiency, "Efficiency", "jobs per 1,000 units of energy"),
        (throughput, "Throughput", "jobs per second"),
        (blocking, "Blocking of PAS under PS", "% of arrivals"),
        (ties, "Tie rules of PAS under PS", "jobs per 1,000 units of energy"),
        (stay, "Mean stay", "hours"),
    ):
        ax.set(
            title=f"{title}, speed-up {heavy_speedup if ax is blocking else speedup}", ylabel=unit
        )
    for ax in axes:
        ax.set_ylim(0, 1.2 * ax.get_ylim()[1])  # room for the legend
        ax.legend(fontsize="small", ncols=2, loc="upper center", frameon=False)
        ax.spines[["top", "right"]].set_visible(False)
    for ax in axes[3:]:
        ax.set_xlabel("day of the trace")
