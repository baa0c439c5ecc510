"""Units, as they are written in options and headings."""

import re
import warnings

from rmab_farm._base.spelling import SECONDS, unit_named
from rmab_farm.errors import FarmWarning, InputError, one_of
from rmab_farm.files.tables.headers import folded, unit_of

_WORD_BREAK = r"(?<=[a-z])(?=[A-Z])|(?i:(?<=runtime|uration|latency|elapsed)(?=[mun]s$))"
_PER = (
    r"(?:(?:/|\bper\b)\s*(?P<many>[1-9]\d{0,8})?\s*(?P<unit>[a-zµ]+)"
    r"|\bk?[rqt]p(?P<letter>[smh]))\W*$"
)
_PER_JOB = r"(/|\bper\b)\s*(job|req|request|query|task|call|op)\W*$"
_MULTIPLES = {
    1e3: r"^k(?i:\b|w|ilo|[a-z]?ps|ops|req|jobs)|^K(?i:\b|w)|(?i:kilo|thousand)|1?000s?\b",
    1e6: r"^M(\b|W)|(?i:mega|million)",
    1e-3: r"^mW|(?i:milliwatt)",
}


def asked_unit(word: object, argument: str = "time_unit") -> str:
    """The key in SECONDS of the unit that a user asked for."""
    return one_of(f"`{argument}`", unit_named(str(word)) or word, SECONDS)


def with_units(*names: str) -> list[str]:
    """The headings that add a unit of time to one of `names`, such as "time_ms"."""
    return [f"{name}_{unit}" for name in names for unit in (*SECONDS, "seconds", "minutes")]


def time_unit_of(heading: str) -> str | None:
    """The key in SECONDS of the unit in a heading, as in "time_ms" or "Run time (min)"."""
    text = re.sub(r"(milli|micro|nano)\W+(?=sec)", r"\1", _spaced(heading))
    words = re.findall(r"\w+", re.sub(_PER_JOB, "", text))
    if not words or words[-2:-1] == ["per"]:
        return None
    # Other units are also ordinary words, so they count only at the end.
    return unit_named(words[-1]) or ("ms" if "ms" in map(unit_named, words) else None)


def seconds_per(heading: str) -> float | None:
    """The time over which "req/min", "jobsPerHour", "hits per 5 min" or "rps" counts."""
    found = re.search(_PER, _spaced(heading))
    if not found:
        return None
    unit = unit_named(found["unit"] or found["letter"])
    return float(int(found["many"] or 1) * SECONDS[unit]) if unit else None


def counts_single_jobs(heading: str) -> bool:
    """Whether any unit in the heading of a rate is one job in a time that can be converted."""
    unit = unit_of(heading) or ""
    is_per = re.search(r"/|\bper\b", unit)
    return _meaning(unit)[0] == 1 and bool(seconds_per(heading) or not is_per)


def check_alike(one: str, other: str, *, power: bool = False) -> None:
    """Units are never converted, so those that two headings state must agree.

    A rate may count jobs under any name. A unit of `power` that is not known must be spelt alike.
    """
    units = {heading: unit_of(heading) for heading in (one, other)}
    stated = {heading: unit for heading, unit in units.items() if unit}
    for heading, unit in stated.items():
        if "%" in unit or "percent" in unit.lower():
            raise InputError(f"column {heading!r} holds shares; give the amounts themselves")
    meanings = [_meaning(unit) for unit in stated.values()]
    multiples = {multiple for multiple, _ in meanings}
    kinds = {kind for _, kind in meanings if kind}
    spelt = {
        kind or folded(unit) for (_, kind), unit in zip(meanings, stated.values(), strict=True)
    }
    if len(multiples) > 1 or len(spelt if power else kinds) > 1:
        raise InputError(
            f"the columns {one!r} and {other!r} are in different units; convert one of them"
        )
    if len(stated) == 1 and (multiples != {1} or kinds - {"s", "w"}):
        warnings.warn(
            f"the columns {one!r} and {other!r} are taken to be in the same unit; "
            "state it in both headings if so, or convert one of them",
            FarmWarning,
            stacklevel=2,
        )


def _spaced(heading: str) -> str:
    """In lower case, with blanks between the words of "runTime_ms"."""
    return re.sub(_WORD_BREAK, " ", heading).replace("_", " ").lower()


def _meaning(unit: str) -> tuple[float, str | None]:
    """A unit's multiple, and the time that it is per or the kind of power, where that is clear."""
    multiple = next((m for m, marks in _MULTIPLES.items() if re.search(marks, unit)), 1)
    power = re.match(r"(?:k|m|kilo|mega|milli)? ?(w|va|btu)(?:atts?)?\b", unit.lower())
    if power:
        return multiple, power[1]
    short = re.fullmatch(r"k? ?[a-z]p([smhd])", unit.lower())  # as in rps or qpm
    return multiple, unit_named(short[1] if short else re.split(r"/|\bper\b", unit)[-1].strip())
