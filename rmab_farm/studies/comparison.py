"""Policies side by side, on common random numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from rmab_farm._base.layout import table
from rmab_farm._base.reports import Printable, Report, fields
from rmab_farm._base.seeds import Seed
from rmab_farm.demand.profile import Profile
from rmab_farm.errors import InputError
from rmab_farm.farm.model import Farm
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.policy.function_policy import FunctionPolicy
from rmab_farm.policy.ranks import Policy
from rmab_farm.relaxation.overload import overloaded_by_window
from rmab_farm.resolve import (
    LoadLike,
    PolicyOrFunction,
    ScheduleLike,
    resolve_load,
    resolve_schedule,
    resolve_simulated,
)
from rmab_farm.simulate.by_window.trace_replay import replay_together
from rmab_farm.simulate.estimates import PERCENTILES, RATIOS, Estimate
from rmab_farm.simulate.results import LABELS, Replay, Run, difference, side_by_side
from rmab_farm.simulate.sizes import Sizes
from rmab_farm.simulate.steady_state import run_together

METRICS = (*RATIOS, *PERCENTILES)


@dataclass(frozen=True, eq=False)
class Comparison(Printable):
    """Policies on the same jobs.

    Attributes
    ----------
    runs : tuple of Run or Replay
        One for each policy. The first is the baseline.
    figures : polars.DataFrame
        policy, figure (the name of a metric), mean, low, high.
    differences : polars.DataFrame
        The same, for each other policy less the baseline. These intervals are paired, and so are
        much narrower than the policies' own would suggest.

    Examples
    --------
    >>> from rmab_farm import studies
    >>> result = studies.compare("trap", ["pas", "priced"], arrivals=1000, rng=1)
    >>> result.differences["policy"].unique().to_list()
    ['priced']
    """

    runs: tuple[Run | Replay, ...]
    figures: pl.DataFrame = field(repr=False)
    differences: pl.DataFrame = field(repr=False)

    def _report(self) -> Report:
        return report(self)


def compare(
    farm: FarmLike,
    policies: Sequence[PolicyOrFunction] | None = None,
    *,
    trace: LoadLike | None = None,
    arrivals: int | None = None,
    precision: float | None = None,
    sizes: Sizes | None = None,
    discipline: str = "ps",
    speedup: float = 1.0,
    window: float | str | None = None,
    rng: Seed = None,
    workers: int | None = None,
    schedule: ScheduleLike | None = None,
) -> Comparison:
    """Run each policy on the same jobs.

    Parameters
    ----------
    farm : Farm, path or name of an example
    policies : list of Policy, name, path or function, optional
        The first is the baseline. By default they are pas, pas-sqtb and jsq, and whittle if the
        farm has load curves.
    trace : Trace, Profile or table, optional
        The load, in place of the farm's steady rates. If anything is drawn it is played ten
        times, so that its metrics have intervals too.
    arrivals, precision, sizes, discipline, rng, workers
        As in `simulate.run`.
    speedup, window, schedule
        As in `simulate.replay`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from rmab_farm import studies
    >>> result = studies.compare("trap", ["pas", "priced"], arrivals=1000, rng=1)
    >>> [run.policy for run in result.runs]
    ['pas', 'priced']
    """
    if trace is None and (speedup != 1 or window is not None or schedule is not None):
        raise InputError(
            "`speedup`, `window` and `schedule` apply to a trace; give one, or leave them out"
        )
    if trace is not None and precision is not None:
        raise InputError("a trace or a profile is replayed whole; leave out `precision`")
    farm = resolve_farm(farm)
    chosen = _resolve(farm, policies)
    runs: Sequence[Run | Replay]
    if trace is None:
        runs = run_together(
            farm,
            chosen,
            arrivals=arrivals,
            precision=precision,
            sizes="exponential" if sizes is None else sizes,
            discipline=discipline,
            percentiles=True,
            rng=rng,
            workers=workers,
        )
    else:
        load = resolve_load(trace)
        runs = replay_together(
            farm,
            load,
            chosen,
            schedule=resolve_schedule(schedule),
            arrivals=arrivals,
            sizes=sizes,
            discipline=discipline,
            speedup=speedup,
            window=window,
            rng=rng,
            replicate=True,
            workers=workers,
        )
        if isinstance(load, Profile):
            runs = [with_overload(run, load) for run in runs]
    own = [(run.policy, name, getattr(run, name)) for run in runs for name in METRICS]
    paired = [
        (run.policy, name, difference(run, runs[0], name)) for run in runs[1:] for name in METRICS
    ]
    return Comparison(tuple(runs), _table(own), _table(paired))


def with_overload(replay: Replay, profile: Profile) -> Replay:
    """A profile's replay, with a column that says in which windows no policy could carry it."""
    farm = replay.farm
    windows = replay.windows
    assert farm is not None
    rates = profile.rates_for(farm)[profile.edges.searchsorted(windows["start"], "right") - 1]
    on = [f"servers_{group.name}" for group in farm.groups]
    servers_on = windows[on].to_numpy() if on[0] in windows else None
    overloaded = overloaded_by_window(farm, rates, servers_on)
    return replace(replay, windows=windows.with_columns(overloaded=overloaded))


def _resolve(farm: Farm, given: Sequence[PolicyOrFunction] | None) -> list[Policy | FunctionPolicy]:
    if given is None:
        given = ["pas", "pas-sqtb", "jsq", *([] if farm.two_mode else ["whittle"])]
    if isinstance(given, str) or not isinstance(given, Sequence) or not given:
        raise InputError(f"policies must be a list of at least one policy, not {given!r}")
    policies = [resolve_simulated(farm, policy) for policy in given]
    names = [policy.name for policy in policies]
    return [
        replace(policy, name=f"{policy.name} ({i + 1})") if policy.name in names[:i] else policy
        for i, policy in enumerate(policies)
    ]


def _table(rows: list[tuple[str, str, Estimate]]) -> pl.DataFrame:
    numbers = dict.fromkeys(("mean", "low", "high"), pl.Float64)
    return pl.DataFrame(
        [(policy, name, each.mean, each.low, each.high) for policy, name, each in rows],
        schema={"policy": pl.String, "figure": pl.String, **numbers},
        orient="row",
    ).fill_nan(None)


def report(result: Comparison, show_windows: bool = False) -> Report:
    """What `compare` prints."""
    baseline = result.runs[0].policy
    others = [run.policy for run in result.runs[1:]]
    found = {
        (policy, name): None if mean is None else Estimate(mean, low, high)
        for policy, name, mean, low, high in result.differences.rows()
    }
    rows = [(label, *(found[each, name] for each in others)) for name, label in LABELS.items()]
    differences = table((f"minus {baseline}", *others), rows) if others else ""
    data = {
        "baseline": baseline,
        "policies": [fields(run) for run in result.runs],
        "differences": result.differences,
    }
    return Report(side_by_side(result.runs, differences, show_windows), data)
