"""PAS's efficiency under heavy-tailed job sizes, against that under exponential ones."""

import itertools

import polars as pl
from matplotlib.ticker import PercentFormatter

from rmab_farm import relaxation, studies
from rmab_farm.report import plots
from validation.paper.common import Claim, Findings, sweep

SCALE = 10
SIZES = ("exponential", "pareto-f", "pareto-inf", "mixed")
CLAIMED = {"ps": (-0.01, 0.01), "srpt": (-0.01, 0.03)}


def run(setup):
    count = 2 if setup.quick else 60
    arrivals = 20_000 if setup.quick else 200_000
    heavy = (
        seed
        for seed in itertools.count()
        if relaxation.heavy_traffic(studies.random_farm(job_types=3, rng=seed)).holds_in_limit
    )
    seeds = list(itertools.islice(heavy, count))
    frames = {
        buffer: sweep(
            [studies.random_farm(job_types=3, buffer=buffer, rng=seed) for seed in seeds],
            scales=[SCALE],
            disciplines=list(CLAIMED),
            sizes=SIZES,
            arrivals=arrivals,
        )
        for buffer in (1, 2)
    }
    changes = {buffer: _changes(frame) for buffer, frame in frames.items()}
    with setup.figure("sizes", 2, 2, sharex=True) as axes:
        for (buffer, discipline), ax in zip(
            itertools.product(changes, CLAIMED), axes.ravel(), strict=True
        ):
            part = changes[buffer].filter(discipline=discipline)
            plots.distribution(part, value="change", by="sizes", ax=ax)
            ax.set(title=f"{discipline.upper()}, buffer {buffer}", ylabel="share of farms")
            ax.set_xlabel("efficiency against exponential sizes")
            ax.xaxis.set_major_formatter(PercentFormatter(1))
            ax.locator_params(axis="x", nbins=5)

    drawn = frames[1].filter(pl.col("sizes") != "exponential")
    ps, srpt = (drawn.filter(discipline=name)["efficiency"] for name in CLAIMED)
    every = pl.concat(frames.values())
    values = {
        "size_farms": count,
        "size_arrivals": f"{arrivals:,}",
        "size_scale": SCALE,
        "size_noise": f"{pl.concat(changes.values())['noise'].median():.2%}",
        "size_unsettled": f"{(~every['converged']).sum()} of {len(every):,}",
    }
    # Unless the disciplines differ beyond rounding, a wider spread is only noise.
    difference = (srpt / ps - 1).abs().max()
    spread = Claim(
        "On those farms, the change varies slightly more under SRPT than under PS",
        "with a buffer of 1 a server holds one job, and the two disciplines' efficiencies "
        f"differ by at most {difference:.4%}",
        difference > 1e-6 and _spread(changes[1], "srpt") > _spread(changes[1], "ps"),
    )
    return Findings([*(_within(changes, name) for name in CLAIMED), spread], values)


def _changes(frame):
    """Each law's efficiency over that of exponential sizes, less 1, and its half-width."""
    frame = frame.with_columns(error=pl.col("efficiency_high") / pl.col("efficiency") - 1)
    return (
        frame.filter(pl.col("sizes") != "exponential")
        .join(frame.filter(sizes="exponential"), on=["farm", "discipline"], suffix="_base")
        .select(
            "discipline",
            "sizes",
            change=pl.col("efficiency") / pl.col("efficiency_base") - 1,
            noise=(pl.col("error") ** 2 + pl.col("error_base") ** 2).sqrt(),
        )
    )


def _spread(changes, discipline):
    return changes.filter(discipline=discipline)["change"].std()


def _within(changes, discipline):
    low, high = CLAIMED[discipline]
    change = pl.col("change")
    noise = pl.col("noise")
    texts = []
    outside = {}
    for buffer, frame in changes.items():
        part = frame.filter(discipline=discipline)
        outside[buffer] = len(part.filter((change + noise < low) | (change - noise > high)))
        texts.append(
            f"{part['change'].min():+.2%} to {part['change'].max():+.2%} with a buffer of "
            f"{buffer} ({outside[buffer]} of {len(part)} outside by their whole interval)"
        )
    return Claim(
        f"Under {discipline.upper()}, Pareto and mixed sizes change PAS's efficiency by "
        f"{low:+.0%} to {high:+.0%}",
        "; ".join(texts),
        outside[1] == 0,
    )
