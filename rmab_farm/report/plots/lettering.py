"""Users' names on a plot: short, distinct, never read as mathematics, in a font that has them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams

LONGEST = 32


def labels(names: Sequence[str], longest: int = LONGEST) -> list[str]:
    """The names as they are drawn. Those that shortening makes alike get their position added."""
    short = ["".join(map(_drawable, _shortened(name, longest))) for name in names]
    uses = Counter(short)
    return [f"{text} #{i}" if uses[text] > 1 else text for i, text in enumerate(short, 1)]


def literal(texts: Iterable[str]) -> dict[str, Any]:
    """The text properties that draw these labels letter for letter."""
    needed = filter(None, map(_family_with, sorted(set("".join(texts)) - {"\n"})))
    families = list(dict.fromkeys([*rcParams["font.family"], *needed]))
    return {"parse_math": False, "usetex": False, "fontfamily": families}


def _shortened(name: str, longest: int) -> str:
    name = " ".join(name.split())
    if len(name) <= longest:
        return name
    # Generated names differ at the end as often as at the start.
    return f"{name[: longest // 2]}…{name[-((longest - 1) // 2) :]}"


def _drawable(letter: str) -> str:
    """The letter, or its escape if no font has it: a row of empty boxes would name nothing."""
    if letter.isprintable() and _family_with(letter):
        return letter
    return letter.encode("unicode_escape").decode()


def _family_with(letter: str) -> str | None:
    for families in (rcParams["font.family"], _installed()):
        for family in families:
            if ord(letter) in _letters(family):
                return str(family)
    return None


@cache
def _installed() -> list[str]:
    plain = {
        font.name
        for font in font_manager.fontManager.ttflist
        if font.style == "normal" and font.weight in (400, "normal")
    }
    # These claim letters that they draw as boxes or as mathematical signs.
    unfit = ("Last Resort", "LastResort", ".", "cm", "STIXNonUnicode", "STIXSize")
    return sorted(name for name in plain if not name.startswith(unfit))


@cache
def _letters(family: str) -> frozenset[int]:
    path = font_manager.findfont(font_manager.FontProperties(family=[family]))
    return frozenset(font_manager.get_font(path).get_charmap())
