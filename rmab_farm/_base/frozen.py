"""Arrays and mappings that cannot change, so that an object validated once stays valid."""

from collections.abc import Mapping
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Value = TypeVar("Value")


def frozen_array(values: ArrayLike) -> NDArray[Any]:
    """`values` as an array that is read-only. An array is frozen in place, and not copied."""
    array = np.ascontiguousarray(values)
    array.flags.writeable = False
    return array


class FrozenDict(dict[str, Value]):
    """Unlike a MappingProxyType, this has a hash, can be pickled, and is a dict to `json`."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("this mapping cannot be changed; change a copy, made with dict(...)")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


class FrozenTable(FrozenDict[Value]):
    """A FrozenDict whose copies are plain dicts, to edit. Make one with `FrozenTable.of`."""

    def __new__(cls, items: Any = ()) -> Any:
        return dict(items)  # `dataclasses.asdict` copies a dict by calling its class

    @classmethod
    def of(cls, items: Mapping[str, Value]) -> "FrozenTable[Value]":
        table = dict.__new__(cls)
        dict.update(table, items)
        return table

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
