"""Cases I and II against the scale: the deviation, and the chance of leaving the fluid point."""

import numpy as np
from scipy import stats

import rmab_farm as rf
from rmab_farm import relaxation, simulate, studies
from rmab_farm.report import plots
from validation.paper.common import SEED, Claim, Findings, table

CASES = {"Case I": "case1", "Case II": "case2"}
SCALES = (1, 2, 5, 10, 15, 20, 26, 30, 40, 50, 60)
SHOWN = (10, 20, 26, 40)
STRAY_SCALES = (5, 10, 20, 30, 40, 50)
DISTANCE = 0.1
INTERVAL = 0.25  # between samples; a job takes 0.1 to 0.4
WARM_UP = 200  # samples
BATCHES = 10


def run(setup):
    arrivals = 2_000_000 if setup.quick else 10_000_000
    samples = 5_000 if setup.quick else 200_000
    farms = {case: rf.example(name) for case, name in CASES.items()}
    scalings = {
        case: studies.scaling(farm, SHOWN if setup.quick else SCALES, arrivals=arrivals, rng=SEED)
        for case, farm in farms.items()
    }
    chances = {
        case: np.array([_stray(farm.scaled(h), samples, SEED + h) for h in STRAY_SCALES]).T
        for case, farm in farms.items()
    }
    with setup.figure("cases", 3) as (*axes, last):
        for (case, result), ax in zip(scalings.items(), axes, strict=True):
            plots.scaling(result, ax=ax).set(title=case, xscale="linear")
        for (case, (chance, error)), marker in zip(chances.items(), "os", strict=True):
            seen = np.where(chance > error, chance, np.nan)
            last.errorbar(STRAY_SCALES, seen, error, marker=marker, capsize=3, label=case)
        last.set(yscale="log", xlabel="scale h", title="Straying from the fluid point")
        last.set_ylabel(f"share of time beyond {DISTANCE}")
        last.grid(alpha=0.3)
        last.legend()

    smallest = [result.smallest_scale for result in scalings.values()]
    claims = [
        Claim(
            "Cases I and II are within 1% from h = 26 (the text says above 1%, a slip)",
            f"they are from h = {smallest[0]} and h = {smallest[1]}",
            None if None in smallest else max(smallest) <= 26,
        ),
        *(_decay(case, result) for case, result in scalings.items()),
        *(_stray_decay(case, *measured) for case, measured in chances.items()),
    ]
    rows = [
        [case, *(_cell(result.scales.filter(scale=h).row(0, named=True)) for h in SHOWN)]
        for case, result in scalings.items()
    ]
    values = {
        "case_table": table(["Deviation", *(f"h = {h}" for h in SHOWN)], rows),
        "distance": DISTANCE,
        "samples": f"{samples:,}",
    }
    return Findings(claims, values)


def _stray(farm, samples, seed):
    """The share of time that the state is far from the fluid point, and its half-width."""
    path = simulate.sample_path(farm, interval=INTERVAL, samples=WARM_UP + samples, rng=seed)
    states = path["servers"].to_numpy().reshape(WARM_UP + samples, -1)[WARM_UP:]
    # The lowest label packs jobs together, so in the limit a server is either full or empty.
    full = relaxation.pas_fluid(farm).carried / farm.capacities
    point = np.concatenate(
        [
            group.servers * np.array([1 - share, *[0] * (group.buffer - 1), share])
            for group, share in zip(farm.groups, full, strict=True)
        ]
    )
    far = np.linalg.norm(states - point, axis=1) / farm.servers.sum() > DISTANCE
    batches = far.reshape(BATCHES, -1).mean(axis=1)
    return batches.mean(), stats.t.ppf(0.975, BATCHES - 1) * stats.sem(batches)


def _decay(case, result):
    claim = f"{case}'s deviation falls exponentially in h"
    if result.law is None:
        return Claim(claim, "the data cannot tell", None)
    misfit = dict(result.fits.select("law", "misfit").rows())
    rate = result.fits.filter(law=result.law)["rate"].item()
    shape = f"exp(−{rate:.2g} h)" if result.law == "exponential" else f"1/h^{rate:.2g}"
    return Claim(
        claim,
        f"it falls about as {shape}; the misfit is {misfit['exponential']:.0f} for an "
        f"exponential and {misfit['power']:.0f} for a power law",
        result.law == "exponential",
    )


def _stray_decay(case, chance, error):
    claim = f"In {case}, the chance of straying from the fluid point falls exponentially"
    seen = chance > error
    if seen.sum() < 3:
        return Claim(claim, "too few strays were seen", None)
    scales = np.array(STRAY_SCALES)[seen]
    logs = np.log(chance[seen])
    exponential = stats.linregress(scales, logs)
    power = stats.linregress(np.log(scales), logs)
    return Claim(
        claim,
        f"it falls as exp(−{-exponential.slope:.2g} h) up to h = {scales[-1]}; R² is "
        f"{exponential.rvalue**2:.3f}, against {power.rvalue**2:.3f} for a power law",
        bool(exponential.rvalue < power.rvalue < 0),
    )


def _cell(row):
    return f"{row['deviation']:.3%} ± {row['deviation_high'] - row['deviation']:.3%}"
