"""The report of scaling."""

import math
from typing import Any

import polars as pl

from rmab_farm._base.layout import page, paragraph, share, table
from rmab_farm._base.reports import Report, fields
from rmab_farm.farm.model import heading
from rmab_farm.simulate import run_reports
from rmab_farm.simulate.estimates import percent
from rmab_farm.studies.scaling_laws import targets
from rmab_farm.studies.scaling_laws.fits import GOOD_FIT, ZERO
from rmab_farm.studies.scaling_laws.study import Scaling


def scaling(result: Scaling) -> Report:
    """The deviation at each scale, the fits, and the verdict."""
    asked, probes = _points(result.scales), _points(result.probes)
    rows = [
        (row["scale"], percent(row["deviation"]), row["efficiency"], note)
        for points, note in ((asked, ""), (probes, "added"))
        for row in points
    ]
    text = page(
        heading(result.farm) if result.farm else "",
        table(("scale", "below OPT", "efficiency", ""), sorted(rows, key=lambda row: row[0]), None),
        table(result.fits.columns, result.fits.rows()),
        paragraph(result.verdict, f"Seed {result.seed}."),
    )
    return Report(text, {**fields(result, "farm"), "scales": asked, "probes": probes})


def verdict(findings: targets.Findings) -> tuple[str, str]:
    """A sentence on the law, and one on the target."""
    return _law(findings), _target(findings)


def _law(findings: targets.Findings) -> str:
    points, fit, known, _ = findings
    if fit is None:
        if points and not any(point.clear_of_zero for point in points):
            return "The deviation is zero within noise at every scale, so there is no law to fit."
        hint = ""
        if known.gap is not None:
            kind = "is" if known.exact else "is roughly"
            hint = f"; by the fluid point its limit {kind} {_limit(known.gap)}"
        return f"The data cannot tell which law the deviation follows{hint}."
    if fit.law == "plateau":
        source = "exactly, by the fluid point" if known.exact else "by the fit"
        return f"The deviation levels off at {_limit(fit.limit)} ({source})."
    moves = "falls" if fit.amplitude > 0 else "is negative (better than OPT) and shrinks to zero"
    how, formula = {
        "power": ("as a power law", f"1/h^{fit.rate:.2g}"),
        "exponential": ("exponentially", f"as exp(-{fit.rate:.2g} h)"),
    }[fit.law]
    if fit.misfit <= GOOD_FIT:
        return f"The deviation {moves} {how}, about {formula}."
    why = ", as it must in the end where no group fills" * (known.laws == ("exponential",))
    return f"The deviation {moves} {how}{why}; no one rate fits the scales measured."


def _target(findings: targets.Findings) -> str:
    points, _, _, target = findings
    goal = f"the target of {share(target)}"
    match targets.answer(findings):
        case "measured", int(scale):
            reach = f"As measured up to scale {points[-1].scale:,}"
            return f"{reach}, it meets {goal} from scale {scale:,}{_doubt(findings, scale)}."
        case "extrapolated", scale:
            return f"By extrapolation, not measurement, it meets {goal} from about scale {scale:,}."
        case "never", _:
            if small := [point.scale for point in points if point.deviation <= target]:
                return f"Scale {small[-1]:,} meets {goal}, but large farms will not."
            return f"No scale measured meets {goal}, and no large farm will."
        case "too near", _:
            return f"That is too near {goal} to tell whether large farms meet it."
        case "too noisy", _:
            return f"The noise is too large to tell what meets {goal}; raise arrivals."
        case "missed", _:
            missed = f"Scale {points[-1].scale:,} misses {goal}"
            return f"{missed}, and the data cannot tell whether a larger one will meet it."
    return f"No run settled, so the data cannot tell what meets {goal}."


def _doubt(findings: targets.Findings, scale: int) -> str:
    least, most = targets.bracket(findings.points, findings.target)
    if most == math.inf:
        return f" ({least:,} or more, given the noise)"
    most = max(most, scale)
    return f" (between {least:,} and {most:,}, given the noise)" * (least != most)


def _limit(deviation: float) -> str:
    return share(deviation if abs(deviation) > ZERO else 0)


def _points(frame: pl.DataFrame) -> list[dict[str, Any]]:
    rows = frame.to_dicts()
    for row in rows:
        for name in ("deviation", "efficiency"):
            row[name] = run_reports.estimate(
                row[name], row.pop(f"{name}_low"), row.pop(f"{name}_high")
            )
    return rows
