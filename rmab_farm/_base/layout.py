"""Numbers, paragraphs and tables as plain text, which remembers its HTML. Names stay text."""

from __future__ import annotations

import decimal
import math
import textwrap
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from rich.cells import cell_len

WIDTH = 100
MOST_ROWS = 30
# A unit, its length, and the seconds from which it is used.
_UNITS_OF_TIME = ("days", 86_400, 3 * 86_400), ("h", 3600, 3600), ("min", 60, 120), ("s", 1, 1)


class Block(str):
    """Text that is also known as HTML. What is cut from it or added to it is plain text again."""

    markup: str


def _block(text: str, markup: str) -> Block:
    block = Block(text)
    block.markup = markup
    return block


def html(text: str) -> str:
    """A block as HTML. Plain text of several lines keeps its layout."""
    if isinstance(text, Block):
        return text.markup
    tag = "pre" if "\n" in text else "p"
    return _element(tag, text)


def _element(tag: str, text: str) -> str:
    # Jupyter would take what lies between two dollar signs for mathematics.
    return f"<{tag}>{escape(text).replace('$', '<span>$</span>')}</{tag}>"


def safe(text: str) -> str:
    """Text with what a terminal would obey, such as an escape, spelt out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def show(value: Any) -> str:
    """A value as the text of a cell."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"
    return safe(str(value))


def share(value: float | None) -> str:
    """A share in percent."""
    return "-" if value is None or math.isnan(value) else f"{100 * value:.3g}%"


def rounded(value: float, digits: int = 3) -> str:
    """So many significant digits, without an exponent at everyday sizes."""
    nearest = float(f"{value:.{digits}g}")
    return f"{nearest:,.12g}"


def round_up(value: float, digits: int = 5) -> float:
    """The least number of so many significant digits that is not below `value`: for a bound."""
    context = decimal.Context(prec=digits, rounding=decimal.ROUND_CEILING)
    return float(context.create_decimal(repr(float(value))))


def amount(value: float | None) -> str:
    """Whole units, or three digits of a small amount."""
    if value is None or math.isnan(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def duration(seconds: float | None) -> str:
    """A time in the unit that suits it."""
    if seconds is None or math.isnan(seconds):
        return "-"
    for unit, length, used_from in _UNITS_OF_TIME:
        if seconds >= used_from:
            return f"{amount(seconds / length)} {unit}"
    return f"{amount(1000 * seconds)} ms"


def count(number: int, thing: str) -> str:
    return f"1 {thing}" if number == 1 else f"{number:,} {thing}s"


def names(listed: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(listed[:most])
    return shown if len(listed) <= most else f"{shown} and {len(listed) - most} more"


def paragraph(*sentences: str) -> str:
    """Sentences wrapped together. Empty ones are left out."""
    text = safe(" ".join(filter(None, sentences)))
    wrapped = textwrap.fill(text, WIDTH, break_long_words=False, break_on_hyphens=False)
    return _block(wrapped, _element("p", text))


def table(
    header: Sequence[str], rows: Iterable[Sequence[Any]], most: int | None = MOST_ROWS
) -> str:
    """Columns aligned on the left, under `header` if it is not empty."""
    every = list(rows)
    listed = [header, *every[:most]] if header else every[:most]
    cells = [list(map(show, row)) for row in listed]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    text = []
    markup = []
    for number, row in enumerate(cells):
        padded = (c + " " * (width - cell_len(c)) for c, width in zip(row, widths, strict=True))
        text.append("  ".join(padded).rstrip())
        tag = "th" if header and number == 0 else "td"
        markup.append(f"<tr>{''.join(_element(tag, cell) for cell in row)}</tr>")
    shown = _block("\n".join(text), "\n".join(["<table>", *markup, "</table>"]))
    if most is None or len(every) <= most:
        return shown
    return lines(shown, f"... and {len(every) - most:,} more; --json has them all")


def lines(*blocks: str) -> str:
    """Blocks one below the other. Empty ones are left out."""
    return _joined("\n", blocks)


def page(*blocks: str) -> str:
    """Blocks with a blank line between them. Empty ones are left out."""
    return _joined("\n\n", blocks)


def _joined(separator: str, blocks: Iterable[str]) -> Block:
    kept = list(filter(None, blocks))
    return _block(separator.join(kept), "\n".join(map(html, kept)))
