"""A farm's members, the server group and the job type, and the keys that describe each in a file.

Both are immutable, and validated when they are made. `model` explains the symbols.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from rmab_farm._base import limits
from rmab_farm._base.frozen import frozen_array
from rmab_farm.errors import FarmWarning, InputError, not_negative, suggest, whole
from rmab_farm.farm import checks

CORE_KEYS = ("cores", "service_time")  # together, they stand in for service_rate


@dataclass(frozen=True)
class ServerGroup:
    """Identical servers.

    Attributes
    ----------
    name : str
    servers : int
        R: how many there are.
    service_rate, busy_power : float or sequence of float
        μ and ε: the jobs of size 1 that a busy server finishes in a unit of time, and its whole
        draw. A load curve is a list, with a value for each number of jobs held from 1 to B.
    idle_power : float
        ε⁰: the draw of an empty server.
    buffer : int
        B: the most jobs that a server holds, those in service included.
    off_power : float
        The draw of a server that is switched off.
    boot_time : float
        How long a server draws busy power before it can take jobs. Text such as "5min" becomes
        seconds.
    yearly_cost : float
        The cost of owning one server for a year.

    Examples
    --------
    >>> import rmab_farm as rf
    >>> rf.ServerGroup("new", 40, service_rate=4, busy_power=250, idle_power=50, buffer=8).cost
    50.0
    """

    name: str
    servers: int
    service_rate: float | Sequence[float]
    busy_power: float | Sequence[float]
    idle_power: float
    buffer: int
    off_power: float = 0.0
    boot_time: float = 0.0
    yearly_cost: float = 0.0

    def __post_init__(self) -> None:
        place = f"group {checks.name('group', self.name)!r}"
        servers = whole(f"{place}: servers", self.servers)
        limits.SERVERS.check(servers, place)
        buffer = whole(f"{place}: buffer", self.buffer)
        limits.BUFFER.check(buffer, place)
        for key in ("idle_power", "off_power", "yearly_cost"):
            vars(self)[key] = not_negative(f"{place}: {key}", getattr(self, key))
        vars(self)["boot_time"] = checks.duration(f"{place}: boot_time", self.boot_time)
        if self.off_power > self.idle_power:
            raise InputError(
                f"{place}: off_power {self.off_power} is above idle_power {self.idle_power}"
            )
        rate = checks.rate_curve(f"{place}: service_rate", self.service_rate, buffer)
        power = checks.curve(f"{place}: busy_power", self.busy_power, buffer)
        checks.idle_below_busy(place, self.idle_power, power)
        if isinstance(self.busy_power, _CorePower):
            power = self.busy_power
        vars(self).update(servers=servers, service_rate=rate, busy_power=power, buffer=buffer)

    @classmethod
    def from_cores(
        cls,
        name: str,
        servers: int,
        cores: int,
        service_time: float | str,
        busy_power: float | Sequence[float],
        idle_power: float,
        buffer: int | None = None,
        *,
        off_power: float = 0.0,
        boot_time: float = 0.0,
        yearly_cost: float = 0.0,
    ) -> ServerGroup:
        """Servers that run one job on each core: the load curve μ(n) = min(n, m) / s.

        Parameters
        ----------
        name, servers, idle_power, off_power, boot_time, yearly_cost
            As in any group.
        cores : int
            m: the jobs that one server runs at once, each at full speed.
        service_time : float or str
            s: how long a job of size 1 takes on one core. Text such as "50ms" becomes seconds.
        busy_power : float or sequence of float
            The whole draw with all cores busy, or at equal steps of load up to that, such as
            SPECpower's ten. Power follows straight lines from `idle_power` through these values.
        buffer : int, optional
            B: the most jobs that a server holds, those in service included; 2m by default.

        Returns
        -------
        ServerGroup

        Examples
        --------
        >>> import rmab_farm as rf
        >>> group = rf.ServerGroup.from_cores("new", 20, 2, "50ms", busy_power=300, idle_power=100)
        >>> group.service_rate, group.busy_power
        ((20.0, 40.0, 40.0, 40.0), (200.0, 300.0, 300.0, 300.0))
        """
        place = f"group {checks.name('group', name)!r}"
        cores = whole(f"{place}: cores", cores)
        buffer = 2 * cores if buffer is None else whole(f"{place}: buffer", buffer)
        limits.BUFFER.check(buffer, place)
        seconds = checks.duration(f"{place}: service_time", service_time)
        seconds = checks.amount(f"{place}: service_time", seconds)
        steps = checks.steps(f"{place}: busy_power", busy_power)
        idle_power = not_negative(f"{place}: idle_power", idle_power)
        checks.idle_below_busy(place, idle_power, steps)
        if buffer < cores:
            warnings.warn(
                f"{place}: a buffer of {buffer} leaves {cores - buffer} of its {cores} cores "
                "unused, as it counts the jobs in service too",
                FarmWarning,
                stacklevel=2,
            )
        rate, power = _core_curves(cores, seconds, steps, idle_power, buffer)
        return cls(
            name, servers, rate, power, idle_power, buffer, off_power, boot_time, yearly_cost
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies of the cached arrays would be writable.
        return ServerGroup, tuple(getattr(self, key.name) for key in fields(self))

    @cached_property
    def rates(self) -> NDArray[np.float64]:
        """μ(n) for n = 0 to B."""
        return frozen_array(np.append(0.0, np.broadcast_to(self.service_rate, self.buffer)))

    @cached_property
    def powers(self) -> NDArray[np.float64]:
        """ε(n) for n = 0 to B."""
        return frozen_array(
            np.append(self.idle_power, np.broadcast_to(self.busy_power, self.buffer))
        )

    @property
    def cost(self) -> float:
        """c = (ε(B) − ε⁰) / μ(B), the energy above idle of one job. PAS prefers the least."""
        return float((self.powers[-1] - self.idle_power) / self.rates[-1])

    @cached_property
    def two_mode(self) -> bool:
        """Whether rate and power are the same at every number of jobs above zero."""
        return bool(self.rates[1] == self.rates[-1] and np.ptp(self.powers[1:]) == 0)


class _CorePower(tuple[float, ...]):
    """A power curve that remembers what `from_cores` made it of, so that it is saved as that.

    The curve carries this, and not a field of the group, so `dataclasses.replace` keeps it and no
    comparison or report sees it.
    """

    cores: int
    service_time: float
    steps: float | tuple[float, ...]


def _core_curves(
    cores: int, service_time: float, steps: float | tuple[float, ...], idle: float, buffer: int
) -> tuple[tuple[float, ...], _CorePower]:
    """μ(n) and ε(n) for n = 1 to B, of a server with cores."""
    busy_cores = np.minimum(np.arange(1, buffer + 1), float(cores))
    rate = tuple((busy_cores / service_time).tolist())

    levels = np.append(idle, steps)
    load_in_steps = busy_cores * (len(levels) - 1) / cores
    power = _CorePower(np.interp(load_in_steps, np.arange(len(levels)), levels).tolist())
    vars(power).update(cores=cores, service_time=service_time, steps=steps)
    return rate, power


@dataclass(frozen=True)
class JobType:
    """Jobs that arrive as one Poisson stream.

    Attributes
    ----------
    name : str
    arrival_rate : float
        λ: the jobs that arrive in a unit of time.
    groups : sequence of str, optional
        The groups that they may use; all by default.
    size : float
        s: their mean size, in the units of work that `service_rate` counts.
    speed : mapping of str to float, optional
        v: how many times as fast they run on a group. It is 1 on a group that is not named.
    """

    name: str
    arrival_rate: float
    groups: Sequence[str] | None = None
    size: float = 1.0
    speed: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        place = f"job {checks.name('job', self.name)!r}"
        vars(self).update(
            arrival_rate=checks.amount(f"{place}: arrival_rate", self.arrival_rate),
            groups=checks.reach(place, self.groups),
            size=checks.amount(f"{place}: size", self.size),
            speed=checks.speeds(f"{place}: speed", self.speed),
        )


Member = TypeVar("Member", ServerGroup, JobType)


def to_fields(member: ServerGroup | JobType) -> dict[str, Any]:
    """A group or job type as the keys of a farm file, without those left at their default."""
    values = {
        key.name: getattr(member, key.name)
        for key in fields(member)
        if getattr(member, key.name) != key.default
    }
    return _with_cores(member, values) if isinstance(member, ServerGroup) else values


def _with_cores(group: ServerGroup, values: dict[str, Any]) -> dict[str, Any]:
    """A group's keys with its cores in place of its curves, if those give the curves exactly."""
    power = group.busy_power
    if not isinstance(power, _CorePower) or not vars(power):
        return values
    curves = _core_curves(
        power.cores, power.service_time, power.steps, group.idle_power, group.buffer
    )
    if curves != (group.service_rate, power):
        return values
    values = values | {
        "cores": power.cores,
        "service_time": power.service_time,
        "busy_power": power.steps,
    }
    if group.buffer == 2 * power.cores:
        del values["buffer"]
    return {key: values[key] for key in _parameters(ServerGroup.from_cores) if key in values}


def from_fields(
    kind: type[Member], values: Mapping[str, Any], place: str, *, extra: bool = False
) -> Member:
    """A group or job type from the keys of a farm file. `extra` lets unknown keys pass."""
    make: Callable[..., Any] = kind
    known = list(_parameters(make))
    if kind is ServerGroup:
        known += CORE_KEYS
        with_cores = any(key in values for key in CORE_KEYS)
        if with_cores and "service_rate" not in values:
            make = ServerGroup.from_cores
        elif with_cores and not extra:
            raise InputError(f"{place}: give either service_rate, or cores with service_time")

    unknown = [key for key in values if key not in known]
    if unknown and not extra:
        raise InputError(f"{place}: unknown key {unknown[0]!r}; {suggest(unknown[0], known)}")
    for key, parameter in _parameters(make).items():
        if parameter.default is parameter.empty and key not in values:
            alike = [each for each in unknown if checks.misspells(str(each), key)]
            others = alike or [each for each in unknown if each != "bipartite"]
            advice = f"it has {', '.join(map(repr, others))} instead" if others else "add it"
            raise InputError(f"{place}: {key} is missing; {advice}")
    member: Member = make(**{key: values[key] for key in _parameters(make) if key in values})
    return member


@cache
def _parameters(make: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(make).parameters
