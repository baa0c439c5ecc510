"""The library's own errors, and the small checks that raise them."""

import difflib
import importlib
import math
import numbers
import reprlib
from collections.abc import Iterable
from types import ModuleType


class FarmError(Exception):
    """Base of every error that this library raises on purpose."""


class InputError(FarmError, ValueError):
    """A farm, file or argument is not valid. The message names the place, value and remedy."""


class LimitError(InputError):
    """The input is valid, but larger than a stated limit."""


class SolverError(FarmError, RuntimeError):
    """A numerical solve failed, or its answer did not pass the checks."""


class MissingExtraError(FarmError, ImportError):
    """An optional dependency is not installed. The message names the extra that brings it."""


class FarmWarning(UserWarning):
    """A result was produced, but falls short of what was asked."""


def suggest(word: object, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the closest choice, or a list of them."""
    known = list(choices)
    folded = {choice.casefold(): choice for choice in known}
    close = difflib.get_close_matches(str(word)[:200].casefold(), folded, n=1, cutoff=0.7)
    if close:
        return f"did you mean {folded[close[0]]!r}?"
    more = f" and {len(known) - 12} more" if len(known) > 12 else ""
    return f"choose from {', '.join(map(repr, known[:12]))}{more}"


def one_of(what: str, value: object, choices: Iterable[str]) -> str:
    """`value`, if it is among `choices`."""
    known = list(choices)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"unknown {what} {reprlib.repr(value)}; {suggest(value, known)}")
    return value


def check_type(what: str, value: object, kind: type, made_by: str) -> None:
    """Refuse a `value` that is not of this `kind`, which comes from `made_by`."""
    if not isinstance(value, kind):
        raise InputError(
            f"{what} must be a {kind.__name__}, from {made_by}, not {reprlib.repr(value)}"
        )


def finite(what: str, value: object) -> float:
    """`value` as a float, if it is a finite number."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            if math.isfinite(value):
                return float(value)
        except OverflowError:
            raise InputError(f"{what} is too large to be a number") from None
    raise InputError(f"{what} must be a finite number, not {reprlib.repr(value)}")


def positive(what: str, value: object) -> float:
    """`value` as a float, if it is finite and above zero."""
    number = finite(what, value)
    if number <= 0:
        raise InputError(f"{what} must be above zero, not {value}")
    return number


def not_negative(what: str, value: object) -> float:
    """`value` as a float, if it is finite and zero or more."""
    number = finite(what, value)
    if number < 0:
        raise InputError(f"{what} must be zero or more, not {value}")
    return number


def whole(what: str, value: object, least: int = 1) -> int:
    """`value` as an int, if it is a whole number (12.0 is) of at least `least`."""
    number = finite(what, value)
    if number < least or not number.is_integer():
        raise InputError(f"{what} must be a whole number of at least {least}, not {value}")
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, from the {extra!r} extra of rmab-farm; "
            f'in its source folder, run: pip install ".[{extra}]"'
        ) from error
