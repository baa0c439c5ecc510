"""The deviation from OPT over random farms of one and of three job types."""

import itertools

import polars as pl

from rmab_farm import studies
from rmab_farm.report import plots
from validation.paper.common import Claim, Findings, sweep, table

SCALES = (1, 10, 20)
NEAR = 0.03
ALMOST_ALL = 0.95
ONE = "one type"
INSIDE = "three types, heavy traffic"
OUTSIDE = "three types, outside it"


def run(setup):
    count = 12 if setup.quick else 1000
    arrivals = 20_000 if setup.quick else 100_000
    one = sweep(
        [studies.random_farm(rng=seed) for seed in range(count)],
        scales=SCALES,
        arrivals=arrivals,
    )
    three = sweep(
        [studies.random_farm(job_types=3, rng=seed) for seed in range(count)],
        scales=SCALES,
        policies=["pas", "planned"],
        arrivals=arrivals,
    )
    heavy = pl.col("heavy_traffic_limit")
    sets = {ONE: one, INSIDE: three.filter(heavy), OUTSIDE: three.filter(~heavy)}
    with setup.figure("deviations", 3, 2) as axes:
        _draw(sets, axes)

    every = pl.concat([one, three])
    return Findings(
        _claims(sets),
        {
            "farms": f"{count:,}",
            "arrivals": f"{arrivals:,}",
            "deviation_noise": f"{(every['deviation_high'] - every['deviation']).median():.2%}",
            "deviation_unsettled": f"{(~every['converged']).sum()} of {len(every):,}",
            "outside_share": f"{len(sets[OUTSIDE]) / len(three):.0%}",
            "deviation_table": _table(sets),
        },
    )


def _draw(sets, axes):
    for (title, frame), above, below in zip(sets.items(), *axes, strict=True):
        plots.distribution(frame.filter(policy="pas"), ax=above).set_title(f"PAS: {title}")
        plots.distribution(frame.filter(scale=20), by="policy", ax=below)
        below.set_title(f"h = 20: {title}")
        for ax in above, below:
            ax.axvline(NEAR, color="grey", linewidth=0.8)
            ax.set_ylabel("share of farms at or below")


def _claims(sets):
    one, inside = (sets[name].filter(policy="pas", scale=20) for name in (ONE, INSIDE))
    beyond = (one["deviation_low"] > NEAR).sum()
    within = (inside["deviation"] <= NEAR).mean()
    return [
        _falls("one job type", sets[ONE]),
        Claim(
            "With one job type, every farm is within 3% of OPT at h = 20",
            f"{(one['deviation'] <= NEAR).sum():,} of {len(one):,} are; the worst is at "
            f"{one['deviation'].max():.1%}, and {beyond} are beyond 3% by their whole interval",
            beyond == 0,
        ),
        _falls("three types in heavy traffic", sets[INSIDE]),
        Claim(
            "With three types in heavy traffic, almost all are within 3% at h = 20 "
            f"(read as {ALMOST_ALL:.0%} of them)",
            f"{within:.1%} of {len(inside):,} are; the worst is at {inside['deviation'].max():.1%}",
            within >= ALMOST_ALL,
        ),
    ]


def _falls(kind, frame):
    medians = [frame.filter(policy="pas", scale=h)["deviation"].median() for h in SCALES]
    return Claim(
        f"With {kind}, the deviation falls over h = 1, 10, 20",
        f"the medians are {', '.join(f'{median:.2%}' for median in medians)}",
        all(a > b for a, b in itertools.pairwise(medians)),
    )


def _table(sets):
    rows = []
    for title, frame in sets.items():
        for (policy,), part in frame.group_by("policy", maintain_order=True):
            medians = [part.filter(scale=h)["deviation"].median() for h in SCALES]
            last = part.filter(scale=20)["deviation"]
            figures = [*medians, last.min(), last.max(), (last <= NEAR).mean()]
            rows.append([title, policy, f"{len(last):,}", *(f"{each:.1%}" for each in figures)])
    header = ["Farms", "Policy", "Count", "Median, h = 1", "h = 10", "h = 20"]
    return table([*header, "Least, h = 20", "Most", "Within 3%"], rows)
