"""Names and durations, as people and spreadsheets spell them."""

import re
import reprlib
import unicodedata
from collections.abc import Callable, Iterable
from fractions import Fraction

from rmab_farm.errors import InputError, positive

SECONDS = {
    "ns": Fraction(1, 10**9),
    "us": Fraction(1, 10**6),
    "ms": Fraction(1, 10**3),
    "s": Fraction(1),
    "min": Fraction(60),
    "h": Fraction(3600),
    "d": Fraction(86_400),
}
_SPELLINGS = {
    "ns": "nano|nsec|nanosec|nanosecond",
    "us": "[µμ]s|micro|usec|microsec|microsecond",
    "ms": "milli|msec|millisec|millisecond",
    "s": "sec|second",
    "min": "m|min|minute",
    "h": "hr|hour",
    "d": "day",
}


def unit_named(word: str) -> str | None:
    """The key in SECONDS of a unit such as "msec" or "Hours"."""
    for unit, spellings in _SPELLINGS.items():
        if re.fullmatch(f"{unit}|(?:{spellings})s?", word.lower()):
            return unit
    return None


def parse_duration(duration: float | str, what: str = "duration") -> float:
    """A number as it is, or text such as "90", "15min" or "1.5h" in seconds."""
    if not isinstance(duration, str):
        return positive(what, duration)
    found = re.fullmatch(r"(\d{1,30}\.?\d{0,30}|\.\d{1,30})(e[+-]?\d\d?)? *(\D*)", duration.strip())
    unit = unit_named(found[3] or "s") if found else None
    if not found or not unit:
        raise InputError(
            f"{what} must be a number above zero, with or without a unit ({', '.join(SECONDS)}), "
            f"as in 90 or 1.5h, not {reprlib.repr(duration)}"
        )
    number = Fraction(found[1] + (found[2] or ""))
    return positive(what, float(number * SECONDS[unit]))


def name_finder(names: Iterable[str], *, any_case: bool = False) -> Callable[[str], str | None]:
    """Finds the name that a cell means, through what saving does to it: "7.0" for "7", say."""

    def plain(name: str) -> str:
        name = unicodedata.normalize("NFKC", name.casefold() if any_case else name)
        return re.sub(r"^(\d+)[.,]0+$", r"\1", name.strip())

    # A spelling that two names share means neither.
    exact = set(names)
    alike: dict[str, str | None] = {}
    for name in exact:
        alike[plain(name)] = None if plain(name) in alike else name
    return lambda cell: cell if cell in exact else alike.get(plain(cell))
