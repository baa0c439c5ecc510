"""The checks on what a farm is made of. Each returns the value in the form that a farm keeps."""

import difflib
import re
import reprlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from rmab_farm._base import limits
from rmab_farm._base.frozen import FrozenDict
from rmab_farm._base.spelling import parse_duration
from rmab_farm.errors import InputError, LimitError, not_negative, positive

Kind = TypeVar("Kind")


def name(what: str, given: object) -> str:
    """The name of a group or a job type."""
    if not isinstance(given, str) or not given.strip():
        raise InputError(f"{what} name must be text that is not blank, not {reprlib.repr(given)}")
    if any("\ud800" <= letter <= "\udfff" for letter in given):
        raise InputError(f"{what} name {given!r} is not valid Unicode")
    return given


def amount(what: str, value: object) -> float:
    """A number above zero that can be multiplied by a few like it."""
    number = positive(what, value)
    if not limits.SMALLEST <= number <= limits.LARGEST:
        raise LimitError(
            f"{what} is {number}, outside the limits {limits.SMALLEST} to {limits.LARGEST}; "
            "change the units"
        )
    return number


def duration(what: str, value: object) -> float:
    """A number from 0 as it is, or text such as "5min" in seconds."""
    if not isinstance(value, str):
        return not_negative(what, value)
    return 0.0 if re.fullmatch(r"0+(\.0*)? *[^\W\d]*", value) else parse_duration(value, what)


def curve(what: str, value: Any, buffer: int) -> float | tuple[float, ...]:
    """One amount, or one for each number of jobs held."""
    if not is_list(value):
        return amount(what, value)
    values = _in_order(what, value)
    if len(values) != buffer:
        raise InputError(
            f"{what} has {len(values)} values but buffer is {buffer}; "
            "give one for each number of jobs held, or a single number"
        )
    return tuple(amount(f"{what} at {n} jobs", each) for n, each in enumerate(values, 1))


def rate_curve(what: str, value: object, buffer: int) -> float | tuple[float, ...]:
    """A `curve` that never falls."""
    rate = curve(what, value, buffer)
    if isinstance(rate, tuple):
        for held in range(1, buffer):
            if rate[held] < rate[held - 1]:
                raise InputError(
                    f"{what} falls from {rate[held - 1]} to {rate[held]} at "
                    f"{held + 1} jobs; it is the server's total rate, and may not fall"
                )
    return rate


def steps(what: str, value: Any) -> float | tuple[float, ...]:
    """One amount, or one for each of any number of steps."""
    if not is_list(value):
        return amount(what, value)
    values = _in_order(what, value)
    if not values:
        raise InputError(f"{what} is empty; give at least one value")
    return tuple(amount(f"{what} at step {n}", each) for n, each in enumerate(values, 1))


def idle_below_busy(place: str, idle: float, busy: float | tuple[float, ...]) -> None:
    """Refuse a server that draws less at work than when it is empty."""
    least = min(busy) if isinstance(busy, tuple) else busy
    if idle > least:
        raise InputError(
            f"{place}: idle_power {idle} is above busy_power {least}; "
            "busy_power is the whole draw of a working server, idle power included"
        )


def reach(place: str, given: Any) -> tuple[str, ...] | None:
    """The groups that a job type may use."""
    if given is None:
        return None
    if not is_list(given):
        raise InputError(
            f"{place}: groups must be a list of group names, not {reprlib.repr(given)}"
        )
    groups = tuple(name(f"{place}: group", each) for each in given)
    if not groups:
        raise InputError(
            f"{place}: groups is empty, so the job has nowhere to go; "
            "name a group, or leave groups out to allow them all"
        )
    _refuse_duplicates(f"{place}: groups: name", groups)
    return groups


def speeds(what: str, given: object) -> Mapping[str, float] | None:
    """A job type's speed by group."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"{what} must map group names to factors, not {reprlib.repr(given)}")
    factors = {
        name(f"{what}: group", group): amount(f"{what} on {group!r}", factor)
        for group, factor in (given or {}).items()
    }
    return FrozenDict(factors) or None


def members(what: str, kind: type[Kind], given: Any, limit: limits.Limit) -> tuple[Kind, ...]:
    """A farm's groups, or its job types."""
    if not is_list(given):
        raise InputError(f"{what} must be a list of {kind.__name__}, not {reprlib.repr(given)}")
    listed = _in_order(what, given)
    if not listed:
        raise InputError(f"the farm has no {what}; it needs at least one")
    limit.check(len(listed), "the farm")
    for member in listed:
        if not isinstance(member, kind):
            raise InputError(f"{what} must hold {kind.__name__} only, not {reprlib.repr(member)}")
    _refuse_duplicates(f"{what}: name", [member.name for member in listed])
    return listed


def availability(given: Any) -> Any:
    """A matrix of job types by groups, as booleans."""
    if hasattr(given, "tocoo"):
        return _from_sparse(given)
    try:
        matrix = np.atleast_2d(given)
    except ValueError:  # rows of unequal length
        matrix = np.empty(0)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or not np.isin(matrix, (0, 1)).all():
        raise InputError(
            "`availability` must be a matrix of 0 and 1, with a row for each job type and a "
            f"column for each group, not {reprlib.repr(given)}"
        )
    return matrix.astype(bool)


def _from_sparse(given: Any) -> Any:
    """A matrix of SciPy's as a dense one of booleans, which takes memory only where it is true."""
    entries = given.tocoo(copy=True)
    entries.sum_duplicates()
    if entries.ndim != 2 or not np.isin(entries.data, (0, 1)).all():
        raise InputError(
            "`availability` must be a matrix of 0 and 1, with a row for each job type and a "
            "column for each group; give networkx's biadjacency_matrix `weight=None`"
        )
    limits.JOB_TYPES.check(entries.shape[0], "`availability`")
    limits.GROUPS.check(entries.shape[1], "`availability`")
    matrix = np.zeros(entries.shape, dtype=bool)
    matrix[entries.nonzero()] = True
    return matrix


def broadcast(kind: str, **given: Any) -> list[tuple[Any, ...]]:
    """The values of each member of a `kind`. An argument with one value serves them all."""
    columns = {
        key: _in_order(f"`{key}`", value) if is_list(value) else (value,)
        for key, value in given.items()
    }
    longest = max(columns, key=lambda key: len(columns[key]))
    count = len(columns[longest])
    for key, column in columns.items():
        if len(column) not in (1, count):
            raise InputError(f"`{key}` is for {len(column)} {kind}, but `{longest}` is for {count}")
    return [tuple(each[k % len(each)] for each in columns.values()) for k in range(count)]


def is_list(value: object) -> bool:
    """Whether `value` holds several values, as text and mappings do not."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def misspells(given: str, key: str) -> bool:
    """Whether an attribute or a heading looks like an attempt at `key`."""
    word, meant = (re.sub(r"[\W_]", "", each[:200].casefold()) for each in (given, key))
    if word[:1] != meant[0] or word in ("site", "side", "seed"):  # words in their own right
        return False
    return difflib.SequenceMatcher(None, word, meant).ratio() >= 0.75


def _in_order(what: str, values: Iterable[Any]) -> tuple[Any, ...]:
    if isinstance(values, set | frozenset):
        raise InputError(f"{what} must be a list in order, and a set has no order")
    return tuple(values)


def _refuse_duplicates(what: str, names: Sequence[str]) -> None:
    repeated, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{what} {repeated!r} is a duplicate; each must appear once")
