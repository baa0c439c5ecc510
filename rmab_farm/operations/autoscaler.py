"""How many servers to have on next, from the load so far."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from rmab_farm._base.layout import count, duration, names
from rmab_farm._base.spelling import parse_duration
from rmab_farm.demand.profile import Profile
from rmab_farm.demand.timeline import DAY
from rmab_farm.errors import FarmWarning, InputError, not_negative, whole
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.files.profiles import load_profile
from rmab_farm.operations.provisioning import carried, servers_for_each, short_of_spares

NEAR = 1800  # seconds either side of a time of day
MOST_MARGIN = 9


@dataclass(frozen=True)
class Autoscaler:
    """A rule that turns past load into the servers to have on next.

    For each job type it provides for 1 + `margin` times the higher of two rates: the highest of
    the last `memory`, and the highest within 30 minutes of this time of day on the last `days`
    days. A linear program finds the servers that carry those rates on the least power.
    `studies.savings` chooses the numbers for a load, and tests them on days that it has not seen.

    Attributes
    ----------
    memory : float
        Seconds. It may be given as text, such as "1h". The last window always counts.
    days : int
        With 0, the rule only follows the load, as most autoscalers do.
    margin : float
        0.1 is 10% more.
    spare : int
        The servers must carry those rates after any `spare` of them have failed. A job type then
        keeps a server even while it has no load.

    Examples
    --------
    >>> import rmab_farm as rf
    >>> farm = rf.Farm([rf.ServerGroup("rack", 20, 10, 300, 100, 8)], [rf.JobType("web", 1)])
    >>> history = rf.Profile([0, 1800, 3600, 5400], {"web": [150, 80, 60]})
    >>> Autoscaler(memory="1h", days=0, margin=0.25, spare=1).servers(farm, history)
    {'rack': 11}
    """

    memory: float = 3600
    days: int = 7
    margin: float = 0.1
    spare: int = 0

    def __post_init__(self) -> None:
        margin = not_negative("`margin`", self.margin)
        if margin > MOST_MARGIN:
            raise InputError(
                f"`margin` is a share up to {MOST_MARGIN}, such as 0.1 for 10% more, not {margin:g}"
            )
        vars(self).update(
            memory=_seconds(self.memory),
            days=whole("`days`", self.days, least=0),
            margin=margin,
            spare=whole("`spare`", self.spare, least=0),
        )

    def servers(self, farm: FarmLike, history: Profile) -> dict[str, int]:
        """The servers to have on in the window that follows `history`.

        That window is taken to be as long as the last. A server is ready `boot_time` after it is
        asked for, so the rule looks that much further ahead.

        Parameters
        ----------
        farm : Farm, path or name of an example
            Rates must be per second. Its arrival rates play no part.
        history : Profile
            The load up to now.

        Returns
        -------
        dict of str to int
            The servers by group.

        Warns
        -----
        FarmWarning
            If `history` is shorter than `days` or `memory`, the farm is too small for the rates or
            for `spare`, or a job type is left with no server.
        """
        history = load_profile(history)
        farm = with_sizes(resolve_farm(farm), history)
        now = np.array([len(history)])
        rates = provided_rates(self, farm, history.edges, history.rates_for(farm), now)

        seen = history.edges[-1]
        for name, wanted in ("`days`", self.days * DAY - NEAR), ("`memory`", 0.99 * self.memory):
            if seen < wanted:
                warnings.warn(
                    f"the load covers only {duration(seen)}, which is less than {name} asks for, "
                    "so a peak that came before it is not provided for",
                    FarmWarning,
                    stacklevel=2,
                )
                break
        unserved = np.flatnonzero(carried(farm, rates) < rates * (1 - 1e-6))
        if len(unserved):
            warnings.warn(
                "even with every server on that it may use, the farm cannot carry the load and "
                f"`margin` of {names([farm.jobs[j].name for j in unserved.tolist()])}",
                FarmWarning,
                stacklevel=2,
            )
        elif short_of_spares(farm, rates, self.spare).any():
            warnings.warn(
                "even with every server on, the farm may not carry the load and `margin` after "
                f"{count(self.spare, 'failure')}, as `spare` asks",
                FarmWarning,
                stacklevel=2,
            )
        on = servers_for_each(farm, rates, self.spare)[0]

        job, group = farm.edges
        without_servers = np.flatnonzero(np.bincount(job, on[group]) == 0).tolist()
        if without_servers:
            warnings.warn(
                f"no server is left on for {names([farm.jobs[j].name for j in without_servers])}, "
                "which had no load, so any job of it that comes is lost; `spare` 1 keeps one",
                FarmWarning,
                stacklevel=2,
            )
        return {group.name: int(each) for group, each in zip(farm.groups, on, strict=True)}


def provided_rates(
    rule: Autoscaler, farm: Farm, edges: Floats, rates: Floats, windows: Ints
) -> Floats:
    """r_j(t) for each of `windows`, from the rows of `rates` before it."""
    now = edges[windows]
    # The last window of a trace may be cut short, so the one before it counts as well.
    last_length = now - edges[windows - 1]
    length = np.maximum(last_length, edges[windows - 1] - edges[(windows - 2).clip(0)])
    ahead = length + max(group.boot_time for group in farm.groups)

    # A log ends a little short of its last window, which must not bring in one window more.
    slack = 0.01 * last_length
    highest = highest_between(edges, rates, now - np.maximum(rule.memory, last_length) + slack, now)
    for day in range(1, min(rule.days, int(now.max() / DAY) + 1) + 1):
        then = now - day * DAY
        until = np.minimum(then + ahead + NEAR, now)
        highest = np.maximum(highest, highest_between(edges, rates, then - NEAR + slack, until))
    return (1 + rule.margin) * highest


def with_sizes(farm: Farm, profile: Profile) -> Farm:
    """The farm with the mean sizes of the profile, if that is of a trace with sizes."""
    if profile.sizes is None:
        return farm
    sizes = zip(farm.jobs, profile.sizes_for(farm), strict=True)
    return Farm(
        farm.groups, [replace(job, size=size or job.size) for job, size in sizes], farm.name
    )


def _seconds(memory: float | str) -> float:
    if memory in (0, "0"):
        return 0.0
    return parse_duration(memory, "`memory`")


def highest_between(edges: Floats, rates: Floats, begins: Floats, ends: Floats) -> Floats:
    """For each span of time, the highest `rates` of the windows that it overlaps, or else 0."""
    rounding = 1e-6 * np.diff(edges).min()
    first = (np.searchsorted(edges, begins + rounding, side="right") - 1).clip(0)
    after = np.searchsorted(edges, ends - rounding)
    # reduceat takes the spans between neighbouring indices, of which every other one is wanted.
    padded = np.vstack([rates, np.zeros(rates.shape[1])])
    highest = np.maximum.reduceat(padded, np.column_stack([first, after]).ravel())[::2]
    return np.where((after > first)[:, None], highest, 0)
