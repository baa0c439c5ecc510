"""Users' names on a plot: short, distinct, never read as mathematics, in a font that has them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from os.path import commonprefix
from typing import Any

from matplotlib import font_manager, rcParams

LONGEST = 32


def labels(names: Sequence[str], longest: int = LONGEST) -> list[str]:
    """The names as they are drawn. Long ones lose their middle, unless they differ there."""
    whole = ["".join(map(_drawable, " ".join(name.split()))) for name in names]
    short = [_shortened(text, longest) for text in whole]

    # Names that have become alike are shown from shortly before where they differ.
    alike = defaultdict(list)
    for i, text in enumerate(short):
        alike[text].append(i)
    for places in alike.values():
        if len(places) > 1:
            shared = commonprefix([whole[i] for i in places])  # noqa: RUF071
            start = max(0, len(shared) - longest // 2)
            for i in places:
                short[i] = _excerpt(whole[i], start, start + longest - 2)

    # Any that are still alike get their position.
    uses = Counter(short)
    return [
        f"{text} ({i} of {len(short)})" if uses[text] > 1 else text
        for i, text in enumerate(short, 1)
    ]


def literal(texts: Iterable[str]) -> dict[str, Any]:
    """The text properties that draw these labels letter for letter."""
    needed = filter(None, map(_family_with, sorted(set("".join(texts)))))
    families = list(dict.fromkeys([*rcParams["font.family"], *needed]))
    return {"parse_math": False, "usetex": False, "fontfamily": families}


def _shortened(name: str, longest: int) -> str:
    if len(name) <= longest:
        return name
    # Generated names differ at the end as often as at the start.
    return f"{name[: longest // 2]}…{name[-((longest - 1) // 2) :]}"


def _excerpt(name: str, start: int, end: int) -> str:
    before = "…" if start > 0 else ""
    after = "…" if end < len(name) else ""
    return before + name[start:end] + after


def _drawable(letter: str) -> str:
    """The letter, or its escape if no font has it: a row of empty boxes would name nothing."""
    if letter.isprintable() and _family_with(letter):
        return letter
    return letter.encode("unicode_escape").decode()


def _family_with(letter: str) -> str | None:
    """matplotlib falls back only on the families that it is given, so one must be found."""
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
