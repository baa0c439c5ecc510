"""The deviation from OPT as the farm grows: its law, and the scale that meets a target."""

import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from rmab_farm._base import progress
from rmab_farm._base.layout import page, paragraph, table
from rmab_farm._base.reports import Printable, Report, fields
from rmab_farm._base.seeds import Seed, seed_of
from rmab_farm.errors import FarmWarning, InputError, one_of, positive, whole
from rmab_farm.farm.model import Farm, Floats, heading
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.policy.bands import check_size
from rmab_farm.relaxation.dinkelbach import solve_limit
from rmab_farm.resolve import PolicyLike
from rmab_farm.simulate.estimates import Estimate, percent
from rmab_farm.simulate.replications import worker_count
from rmab_farm.studies.scaling_laws import targets
from rmab_farm.studies.scaling_laws.fits import GOOD_FIT, LAWS, Fit, Point, Theory, fit_laws, theory
from rmab_farm.studies.scaling_laws.measure import Measurements
from rmab_farm.studies.sweeps.executors import check_executor, without_fork
from rmab_farm.studies.sweeps.one_cell import Cell, number_type, portable, scale_list

PROBED_SCALES = (1, 2, *(5 * 2**step for step in range(12)))
LARGE = 80  # below this scale, a law that fits may be a passing phase
SEARCH_STEPS = 6


@dataclass(frozen=True, eq=False)
class Scaling(Printable):
    """How a policy's deviation, (OPT − efficiency)/OPT, depends on the scale h.

    Attributes
    ----------
    law : {"exponential", "power", "plateau", None}
        How the deviation moves once h is large, or None if the data cannot tell.
    smallest_scale : int or None
        From this scale on, the deviation stays within `target`. It is None if no scale will do, or
        if that cannot be told.
    verdict : str
        Both answers in words, and whether the scale is measured or extrapolated.
    target, opt : float
        The deviation to reach, and the efficiency from which it is counted.
    policy : str
        The policy's name.
    seed : int
        As `rng`, it repeats the study.
    scales, probes : polars.DataFrame
        scale, deviation and efficiency with their _low and _high, converged: at the scales asked
        for, and at those that the study added.
    fits : polars.DataFrame
        law, amplitude, rate, limit, start, misfit. From the scale `start` on, the deviation is
        about limit + amplitude·exp(−rate·h), or limit + amplitude/h^rate. `misfit` is a χ².
        All are null where too few points stand clear of zero.
    farm : Farm
        The farm at scale 1.
    """

    law: str | None
    smallest_scale: int | None
    verdict: str
    target: float
    opt: float
    policy: str
    seed: int = field(repr=False)
    scales: pl.DataFrame = field(repr=False)
    probes: pl.DataFrame = field(repr=False)
    fits: pl.DataFrame = field(repr=False)
    farm: Farm | None = field(default=None, repr=False)

    def predict(self, scales: ArrayLike, law: str | None = None) -> Floats:
        """Give the deviation by one of the fits.

        Parameters
        ----------
        scales : array_like
            Values of h.
        law : {"exponential", "power", "plateau"}, optional
            The fit to use; by default that of the study's own `law`.

        Returns
        -------
        numpy.ndarray
            The deviation at each scale, or NaN if that law was not fitted.
        """
        law = law or self.law
        if law is None:
            raise InputError(f"the data cannot tell the law, so name one of {', '.join(LAWS)}")
        one_of("law", law, LAWS)
        row = self.fits.fill_null(np.nan).row(by_predicate=pl.col("law") == law)
        each = [positive("each scale", scale) for scale in np.ravel(scales).tolist()]
        return Fit(*row).at(np.reshape(each, np.shape(scales)))

    def _report(self) -> Report:
        asked = _records(self.scales)
        probes = _records(self.probes)
        rows = [
            (point["scale"], percent(point["deviation"]), point["efficiency"], note)
            for points, note in ((asked, ""), (probes, "added"))
            for point in points
        ]
        rows.sort(key=lambda row: row[0])
        text = page(
            heading(self.farm) if self.farm else "",
            table(("scale", "below OPT", "efficiency", ""), rows, most=None),
            table(self.fits.columns, self.fits.rows()),
            paragraph(self.verdict, f"Seed {self.seed}."),
        )
        return Report(text, {**fields(self), "scales": asked, "probes": probes})


def scaling(
    farm: FarmLike,
    scales: Iterable[float] | None = None,
    *,
    target: float = 0.01,
    policy: PolicyLike = "pas",
    arrivals: int = 40_000_000,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Scaling:
    """Measure the deviation at `scales`, find its law, and find the scale that meets `target`.

    A few scales seldom settle either question, so more are probed: 1, 2, 5, 10, 20, 40 and on
    until the law is clear, and then some around the target.

    Parameters
    ----------
    farm : Farm, graph, path or name of an example
    scales : list of float, optional
        Factors h on the servers and the arrival rates. Without them, the probes are the study.
    target : float
        The deviation, (OPT − efficiency)/OPT, to reach.
    policy : Policy, name or path
    arrivals : int
        The most to measure at one scale. Each aims for an interval within 2% of its deviation.
    rng : int or numpy.random.Generator, optional
        The seed.
    workers : int, optional
        Threads for each run: by default one for each core, or one on an `executor`.
    executor : concurrent.futures.Executor, optional
        Where to run, as in `sweep`. Neither this nor `workers` changes the result.

    Returns
    -------
    Scaling

    Examples
    --------
    PAS stays far below OPT on `trap`, however large it grows.

    >>> study = scaling("trap", arrivals=20_000, rng=1)
    >>> study.law, study.smallest_scale
    ('plateau', None)
    """
    farm = resolve_farm(farm)
    check_executor(executor)
    target = positive("target", target)
    if target >= 1:
        raise InputError(f"target is a share of OPT, such as 0.01 for 1%, not {target:g}")
    asked = [] if scales is None else scale_list(scales)
    for scale in asked or [1]:
        check_size(farm.scaled(scale))
    policy = portable(farm, policy)
    seed = seed_of(rng)
    budget = whole("arrivals", arrivals, least=100)
    threads = 1 if executor is not None and workers is None else worker_count(workers)

    opt = solve_limit(farm).opt
    known = theory(farm, policy, opt)
    template = Cell(farm, 1, policy, seed, None, threads=threads)
    with progress.task("scaling", None), without_fork(executor) as pool:
        runs = Measurements(template, opt, target, budget, pool)
        runs.add(asked)
        _probe_larger(runs, known, target)
        _probe_near_target(runs, target)

    every = sorted(runs.measured.values())
    unsettled = [point.scale for point in every if not point.converged]
    if unsettled:
        warnings.warn(
            f"the farm had not settled at scale {', '.join(map(str, unsettled))}, which the fits "
            "leave out; allow more arrivals",
            FarmWarning,
            stacklevel=2,
        )
    fits, law = fit_laws(runs.points, known)
    findings = targets.Findings(runs.points, fits[law] if law else None, known, target)
    shown = asked or list(runs.measured)
    return Scaling(
        law=law,
        smallest_scale=targets.answer(findings).scale,
        verdict=targets.verdict(findings),
        target=target,
        opt=opt,
        policy=policy if isinstance(policy, str) else policy.name,
        seed=seed,
        scales=_table([point for point in every if point.scale in shown], opt),
        probes=_table([point for point in every if point.scale not in shown], opt),
        fits=pl.DataFrame(list(fits.values()), schema=Fit._fields, orient="row").fill_nan(None),
        farm=farm,
    )


def _probe_larger(runs: Measurements, known: Theory, target: float) -> None:
    """Measure ever larger farms until the answers are clear, or the noise or the budget ends it."""
    for scale in PROBED_SCALES:
        if not runs.covers(scale):
            if not runs.affords(scale):
                return
            runs.add([scale])
        points = runs.points
        so_far = [point for point in points if point.scale <= scale]
        # Stop where the noise hides two scales running. A change of sign may hide just one.
        if len(so_far) > 1 and not any(each.clear_of_zero for each in points[len(so_far) - 2 :]):
            return
        fits, law = fit_laws(points, known)
        # Without an exact limit, a plateau may yet lie below any decay.
        if law and scale >= LARGE and (known.exact or law == "plateau"):
            fit = fits[law]
            last = points[-1]
            never = fit.limit > target and (known.exact or fit.limit > 0.98 * last.deviation)
            sure = fit.misfit <= GOOD_FIT or known.laws == ("exponential",)
            if sure and (never or last.deviation + last.half_width <= target):
                return


def _probe_near_target(runs: Measurements, target: float) -> None:
    """Measure at the scale where the deviation crosses the target, and just either side of it."""
    for _ in range(SEARCH_STEPS):
        miss, meet = targets.crossing(runs.points, target)
        if miss is None or meet is None or meet.half_width > target / 2:
            return
        guess = targets.between(miss, meet, target)
        least, most = targets.bracket(runs.points, target)
        # Between scales nearer than this, the noise would hide the difference.
        step = max(1, round(2 * guess * min(miss.half_width, meet.half_width) / target))
        useful = [
            scale
            for scale in (guess + steps * step for steps in (0, -1, 1, -2, 2))
            if least <= scale < most and all(abs(scale - old) > step / 2 for old in runs.measured)
        ]
        if not useful or not runs.affords(useful[0]):
            return
        runs.add(useful[:1])


def _table(points: list[Point], opt: float) -> pl.DataFrame:
    schema = [("scale", number_type(point.scale for point in points))]
    schema += [("deviation", pl.Float64), ("half_width", pl.Float64), ("converged", pl.Boolean)]
    deviation = pl.col("deviation")
    half_width = pl.col("half_width")
    return pl.DataFrame(points, schema=schema, orient="row").select(
        "scale",
        "deviation",
        deviation_low=deviation - half_width,
        deviation_high=deviation + half_width,
        efficiency=opt * (1 - deviation),
        efficiency_low=opt * (1 - deviation - half_width),
        efficiency_high=opt * (1 - deviation + half_width),
        converged="converged",
    )


def _records(points: pl.DataFrame) -> list[dict[str, Any]]:
    """The rows of a `_table`, with one estimate in place of each three columns."""
    rows = points.to_dicts()
    for row in rows:
        for name in ("deviation", "efficiency"):
            row[name] = Estimate(row[name], row.pop(f"{name}_low"), row.pop(f"{name}_high"))
    return rows
