"""A table's header, wherever it is and however it is written: its columns, and their units."""

import difflib
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, NoReturn

from rmab_farm._base.spelling import SECONDS, unit_named
from rmab_farm.errors import FarmWarning, InputError
from rmab_farm.files.tables.options import Asked

# How many rows are searched for the header.
TITLE_ROWS = 100
MOST_DOUBLES = 1000
SAMPLE_ROWS = 20
# How exports spell a value that is not there, in lower case.
MISSING = (
    *("", "-", "na", "n/a", "n/e", "#n/a", "nan", "nat", "none", "null", "\\n"),
    *("unknown", "undefined"),
)

_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
_NUMERAL = re.compile(r"[-+−]?[\d\s.,'’_]*\d(e[-+]?\d+)?", re.IGNORECASE)
_AMOUNT = re.compile(rf"{_NUMERAL.pattern} ?(k|[rqt]p[smh]|\w*/\w+)?", re.IGNORECASE)  # or 12 req/s
_DATE = re.compile(r"[^a-z]*\d[-/.]\w+[-/.]\d|.*\d:\d\d", re.IGNORECASE)

_WORD_BREAK = r"(?<=[a-z])(?=[A-Z])|(?i:(?<=runtime|uration|latency|elapsed)(?=[mun]s$))"
_PER = (
    r"(?:(?:/|\bper\b)\s*(?P<many>[1-9]\d{0,8})?\s*(?P<unit>[a-zµ]+)"
    r"|\bk?[rqt]p(?P<letter>[smh])\b)"
)
_PER_JOB = r"(/|\bper\b)\s*(job|req|request|query|task|call|op)\W*$"
_MULTIPLES = {
    1e3: r"^k(?i:\b|w|ilo|[a-z]?ps|ops|req|jobs)|^K(?i:\b|w)|(?i:kilo|thousand)|1?000s?\b",
    1e6: r"^M(\b|W)|(?i:mega|million)",
    1e-3: r"^mW|(?i:milliwatt)",
}


class NoRowsError(InputError):
    """A table holds no data. One part of a trace may be like that."""


class Column(NamedTuple):
    """The headings that a column may have, best first, and what to do if it is missing.

    A column with no `remedy` is optional. One of `lists` may run over into the next column;
    if that has no heading, it is kept as "KEY overflow". If one with `doubles` is absent, all the
    unclaimed columns are kept as "KEY double N", so that the reader can tell if one was meant.
    One with a `position`, counted from 1, is found there if no heading fits. If any is `counted`,
    delimited text is read slowly, and gains the column "short": how many cells each row lacks.
    One that is `incidental` serves only a check, so it may be there twice. If no heading fits, it
    is the column in whose first rows a cell has the pattern `telltale`.
    """

    headings: Sequence[str]
    remedy: str | None = None
    lists: bool = False
    doubles: bool = False
    position: int | None = None
    counted: bool = False
    incidental: bool = False
    telltale: str | None = None


Columns = Mapping[str, Column]


@dataclass(frozen=True)
class Header:
    """A row's cells, read as the headings of `columns`. `below` are the first rows under it."""

    cells: Sequence[str]
    columns: Columns
    below: Sequence[Sequence[object]] = ()

    @cached_property
    def matches(self) -> dict[str, list[int]]:
        """For each column that is present, the positions that have its best heading."""
        whole: dict[str, list[int]] = {}
        unitless: dict[str, list[int]] = {}
        for k, cell in enumerate(self.cells):
            whole.setdefault(folded(cell), []).append(k)
            unitless.setdefault(folded(_UNIT.sub("", cell)), []).append(k)
        found: dict[str, list[int]] = {}
        for key, column in self.columns.items():
            for name in map(folded, column.headings):
                positions = whole.get(name) or unitless.get(name)
                # A later heading may tell "Time (UTC)" from "Time (local)".
                if positions and (key not in found or set(positions) < set(found[key])):
                    found[key] = positions
            if column.position and column.position <= len(self.cells):
                found.setdefault(key, [column.position - 1])
            if column.telltale and key not in found:
                position = self._position_of(column.telltale)
                if position is not None:
                    found[key] = [position]
        return found

    def _position_of(self, pattern: str) -> int | None:
        """The column of the first cell below that has this pattern."""
        for row in self.below:
            for k, cell in enumerate(row[: len(self.cells)]):
                if re.fullmatch(pattern, str(cell).strip()):
                    return k
        return None

    def missing(self) -> list[str]:
        """The required columns that are absent."""
        required = (key for key, column in self.columns.items() if column.remedy)
        return [key for key in required if key not in self.matches]

    def merit(self) -> tuple[int, ...]:
        """Greater for the row that is more likely the header."""
        words = sum(any(map(str.isalpha, cell)) for cell in self.cells)
        filled = sum(bool(cell.strip()) for cell in self.cells)
        found = len(self.matches)
        wordy = found and not any(map(_is_datum, self.cells))  # a row of data may say "submit"
        return -len(self.missing()), wordy, found, filled if found else 2 * words - filled

    def holds_amounts(self, position: int) -> bool:
        """Whether the first rows have mostly numbers in a column, and it does not number them."""
        cells = [str(row[position]).strip() for row in self.below if position < len(row)]
        cells = [cell for cell in cells if cell.lower() not in MISSING]
        if not cells:  # a series may begin later than its table
            return bool(self.below and self.cells[position].strip())
        numbering = [[str(first + k) for k in range(len(cells))] for first in (0, 1)]
        amounts = sum(bool(_AMOUNT.fullmatch(cell[:200])) for cell in cells)
        return 2 * amounts > len(cells) and cells not in numbering

    def refuse_data(self) -> None:
        """A cell of data is no heading, even if it was asked for by name: its row would be lost."""
        key, column = next(iter(self.columns.items()))
        if key in self.matches and not column.position and not _is_numbered(self.cells):
            position = self.matches[key][0]
            cell = self.cells[position]
            if _is_datum(cell):
                raise InputError(
                    f"{cell!r} looks like data, not a heading; if the table has no header, "
                    f"give the position of the column, which is {position + 1}"
                )

    def picks(self) -> dict[str, int]:
        """The position of each column that is present. Raises unless the header will do."""
        present = [cell.strip() for cell in self.cells if cell.strip()]
        if not present:
            raise NoRowsError("the table is empty")
        missing = [self.columns[key] for key in self.missing()]
        if missing:
            self._refuse(missing, present)
        picks = {}
        for key, (first, *others) in self.matches.items():
            if others and not self.columns[key].incidental:
                raise InputError(
                    f"columns {first + 1} and {others[0] + 1} are both named "
                    f"{_UNIT.sub('', self.cells[first]).strip()!r}; rename or remove one"
                )
            picks[key] = first
            after = self.cells[first + 1 : first + 2]
            if self.columns[key].lists and after and not after[0].strip():
                picks[f"{key} overflow"] = first + 1
        unclaimed = [k for k, cell in enumerate(self.cells) if cell and k not in picks.values()]
        for key, column in self.columns.items():
            if column.doubles and key not in picks:
                picks |= {f"{key} double {k}": k for k in unclaimed[:MOST_DOUBLES]}
        return picks

    def _refuse(self, missing: Sequence[Column], present: Sequence[str]) -> NoReturn:
        first = missing[0]
        remedy = first.remedy
        if first.position:
            raise InputError(
                f"no column {first.position}, as there are {len(self.cells)}; {remedy}"
            )
        if "time" in self.missing() and _end_with_times(present):
            remedy = (
                "time seems to run across the columns; transpose the table, so that it has a row "
                "for each time"
            )
        elif not self.matches and any(map(_is_datum, present)):
            remedy = f"these look like data, so the table may have no header; {remedy}"
        wanted = " or ".join(repr(column.headings[0]) for column in missing)
        listed = ", ".join(repr(cell[:40]) for cell in present[:12])
        if len(present) > 12:
            listed += ", …"
        close = near_miss(first.headings[0], present)
        guess = f" (is it {close!r}?)" if close else ""
        raise InputError(f"no column {wanted} among {listed}{guess}; {remedy}")


def timed_columns(
    asked: Asked, defaults: Mapping[str, Sequence[str]], remedy: str, claimed: Iterable[str] = ()
) -> dict[str, Column]:
    """The columns of a table that needs a "time", with `remedy` for one that has none.

    A default heading is passed over if it was asked for under another key, or is `claimed`.
    """
    taken = {folded(name) for name in (*asked.values(), *claimed) if name}
    columns = {}
    for key, name in (dict.fromkeys(defaults) | dict(asked)).items():
        free = [heading for heading in defaults.get(key, ()) if folded(heading) not in taken]
        if name:
            position = int(name) if re.fullmatch("[0-9]{1,9}", name) else None
            columns[key] = Column([name], f"check `{key}_column`", position=position)
        elif key == "time":
            columns[key] = Column(free or ["time"], remedy)
        elif name is None and free:
            columns[key] = Column(free)
    return columns


def leading(columns: Columns) -> Column:
    """The first column. Only if it is asked for by position may a table have no header."""
    return next(iter(columns.values()))


def find_header(rows: Sequence[Sequence[str]], columns: Columns) -> tuple[Header, int]:
    """The header among the first rows of a table, and how many rows come before the data.

    If there is none, the headings are the positions.
    """
    filled = {k: cells for k, cells in enumerate(rows) if any(map(str.strip, cells))}
    if not filled:
        return Header([], columns), 0
    position = leading(columns).position
    if not position:
        best = max(filled, key=lambda k: Header(filled[k], columns).merit())
        return Header(filled[best], columns, rows[best + 1 :][:SAMPLE_ROWS]), best + 1

    # The first row after any titles is the header, or else the first row of data.
    titles = {k for k, row in filled.items() if len(row) == 1 and not _is_datum(row[0])}
    has_columns = max(map(len, filled.values())) > 1
    first = min(filled.keys() - titles if has_columns else filled)
    if _is_header(filled[first], position):
        return Header(filled[first], columns, rows[first + 1 :][:SAMPLE_ROWS]), first + 1
    positions = [str(k + 1) for k in range(max(map(len, rows)))]
    return Header(positions, columns, rows[first:][:SAMPLE_ROWS]), first


def _is_header(cells: Sequence[str], position: int) -> bool:
    """Whether the first row of a table holds headings, if a column was asked for by `position`."""
    asked = "".join(cells[position - 1 : position]).strip()
    if len(cells) > 2 and _is_numbered(cells):
        return True
    # A number past the last column may be a heading, such as a year.
    others = [cell for cell in cells if cell.strip() != str(position)]
    if not asked and len(others) < len(cells) and not any(map(_is_datum, others)):
        return True
    return not any(map(_is_datum, cells)) and asked.lower() not in MISSING


def _is_datum(cell: str) -> bool:
    cell = cell.strip()[:200]
    return bool(_NUMERAL.fullmatch(cell) or _DATE.match(cell))


def _end_with_times(cells: Sequence[str]) -> bool:
    """Whether the last three headings are times, or numbers that rise by one step."""
    last = cells[-3:]
    if len(last) < 3:
        return False
    if all(re.fullmatch("[0-9]{1,18}", cell) for cell in last):
        first, second, third = map(int, last)
        return third - second == second - first > 0
    return all(_DATE.match(cell[:200]) for cell in last)


def _is_numbered(cells: Sequence[str]) -> bool:
    """Whether these are the headings that pandas writes for columns without names."""
    names = list(cells if cells[0] else cells[1:])
    return names == [str(k) for k in range(len(names))]


@lru_cache(1024)
def folded(heading: str) -> str:
    """A heading without case, spaces or punctuation."""
    plain = unicodedata.normalize("NFKC", heading[:200]).casefold()
    return re.sub(r"[\W_]", "", plain) or plain.strip()


def unit_of(heading: str) -> str | None:
    """The unit in a heading such as "Busy power (W)"."""
    found = _UNIT.search(heading)
    return found[1].strip() if found else None


def without_unit(heading: str) -> str:
    """A heading such as "Busy power (W)" without its brackets."""
    return _UNIT.sub("", heading).strip()


def near_miss(name: str, headings: Iterable[str]) -> str | None:
    """The heading that looks like a misspelling of `name`, if any does."""
    known = {folded(heading): heading for heading in headings}
    close = difflib.get_close_matches(folded(name), known, n=1, cutoff=0.75)
    return known[close[0]] if close else None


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


def seconds_per(heading: str, *, anywhere: bool = False) -> float | None:
    """The time over which "req/min", "jobsPerHour", "hits per 5 min" or "rps" counts.

    That must end the heading, unless it may be `anywhere`.
    """
    found = re.search(_PER if anywhere else rf"{_PER}\W*$", _spaced(heading))
    if not found:
        return None
    unit = unit_named(found["unit"] or found["letter"])
    return float(int(found["many"] or 1) * SECONDS[unit]) if unit else None


def counts_single_jobs(heading: str) -> bool:
    """Whether any unit in the heading of a rate is one job in a time that can be converted."""
    unit = unit_of(heading) or ""
    multiple, kind = _meaning(unit)
    names_a_time = kind not in (None, 1) or re.search(r"/|\bper\b", unit)
    return multiple == 1 and bool(seconds_per(heading) or not names_a_time)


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
    if len(stated) == 1 and (multiples != {1} or kinds - {1, "w"}):
        warnings.warn(
            f"the columns {one!r} and {other!r} are taken to be in the same unit; "
            "state it in both headings if so, or convert one of them",
            FarmWarning,
            stacklevel=2,
        )


def _spaced(heading: str) -> str:
    """In lower case, with blanks between the words of "runTime_ms"."""
    return re.sub(_WORD_BREAK, " ", heading).replace("_", " ").lower()


def _meaning(unit: str) -> tuple[float, float | str | None]:
    """A unit's multiple, and the seconds that it is per, or else its kind, where that is clear."""
    multiple = next((m for m, marks in _MULTIPLES.items() if re.search(marks, unit)), 1)
    power = re.match(r"(?:k|m|kilo|mega|milli)? ?(w|va|btu)(?:atts?)?\b", unit.lower())
    kind = power or re.search("(week|month|year)", unit.lower())
    if kind:
        return multiple, kind[1]
    short = re.fullmatch(r"k? ?[a-z]p([smhd])", unit.lower())  # as in rps or qpm
    return multiple, seconds_per(unit) or seconds_per(f"per {short[1] if short else unit}")
