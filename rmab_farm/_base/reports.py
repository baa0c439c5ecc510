"""What a result says of itself: text for a terminal, HTML for a notebook, and data for JSON."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from rmab_farm._base import layout


class Report(NamedTuple):
    """`data` may hold results, frames and arrays."""

    text: str
    data: Mapping[str, Any]
    exit_code: int = 0

    def html(self) -> str:
        """`text` as paragraphs and tables, with every name escaped."""
        return layout.html(self.text)


def fields(result: Any, *left_out: str) -> dict[str, Any]:
    """A result's fields by name, which are the keys of its JSON. Its `farm` is not one."""
    left_out = (*left_out, "farm")
    kept = (each.name for each in dataclasses.fields(result) if each.name not in left_out)
    return {name: getattr(result, name) for name in kept if not name.startswith("_")}


class Printable:
    """A result that prints as the command's report does, and shows as tables in a notebook."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle of an earlier release lacks the later fields. Plain defaults are on the class.
        for each in dataclasses.fields(self):  # type: ignore[arg-type]
            if each.name not in state and each.default_factory is not dataclasses.MISSING:
                vars(self)[each.name] = each.default_factory()
        vars(self).update(state)

    def __str__(self) -> str:
        return str(self._report().text)

    def _repr_html_(self) -> str:
        return self._report().html()

    def _report(self) -> Report:
        raise NotImplementedError
