"""The axes of a sweep: checked, labelled, and fingerprinted so that a resumed sweep is the same."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from rmab_farm._base import limits
from rmab_farm.errors import InputError
from rmab_farm.farm.model import Farm
from rmab_farm.files.farms import resolve_farm, to_document
from rmab_farm.files.policies import policy_document
from rmab_farm.policy.ranks import Policy
from rmab_farm.simulate.kernels.events import check_discipline
from rmab_farm.simulate.sizes import Sizes, workload
from rmab_farm.studies.sweeps.frame import SCHEMA, Labels
from rmab_farm.studies.sweeps.one_cell import digest, listed, portable, scale_list

Value = TypeVar("Value")
MARK = " with fingerprint "


@dataclass(frozen=True)
class Grid:
    """Each axis maps the labels in the frame to what they stand for."""

    farms: dict[str, Farm]
    scales: list[float]
    policies: dict[str, Policy | str]
    disciplines: dict[str, str]
    sizes: dict[str, Sizes]
    parameter: dict[str, list[float]]

    @property
    def labels(self) -> Labels:
        axes = self.farms, self.scales, self.policies, self.disciplines, self.sizes
        return Labels([list(axis) for axis in axes], self.parameter)

    def settings(self) -> dict[str, Any]:
        """Plain values that differ between any two grids.

        Stored files hold these, so they must never change. A document leaves out the fields that
        are at their default, so a farm that gains a field keeps its fingerprint.
        """
        farms = [(label, to_document(farm)) for label, farm in self.farms.items()]
        return {
            "farms": f"{len(farms)}{MARK}{digest(farms)[:16]}",
            "scales": self.scales,
            "policies": [_marked(*each, policy_document) for each in self.policies.items()],
            "disciplines": list(self.disciplines),
            "sizes": [_marked(*each, _plain_sizes) for each in self.sizes.items()],
        }


def make_grid(
    farms: Any, scales: Any, policies: Any, disciplines: Any, sizes: Any, parameter: str | None
) -> Grid:
    """A choice that suits no farm is refused here. One that suits some fails only its cells."""
    keys = list(farms) if isinstance(farms, Mapping) else []
    every = list(
        map(resolve_farm, listed("farms", farms.values() if isinstance(farms, Mapping) else farms))
    )
    farms = list(zip(map(str, keys or [farm.name for farm in every]), every, strict=True))
    scales = scale_list(scales)
    for scale in scales:
        _on_some(every, partial(Farm.scaled, scale=scale))
    policies = [_on_some(every, partial(portable, policy=p)) for p in listed("policies", policies)]
    disciplines = listed("disciplines", disciplines)
    for discipline in disciplines:
        _on_some(every, partial(check_discipline, discipline=discipline))
    sizes = listed("sizes", sizes)
    size_names = [_on_some(every, partial(workload, sizes=each)).name for each in sizes]
    limits.CELLS.check(
        math.prod(map(len, (farms, scales, policies, disciplines, sizes))), "sweep", "split it"
    )
    return Grid(
        _labelled(farms),
        scales,
        _labelled((each if isinstance(each, str) else each.name, each) for each in policies),
        _labelled(zip(disciplines, disciplines, strict=True)),
        _labelled(
            (each if isinstance(each, str) else name, each)
            for name, each in zip(size_names, sizes, strict=True)
        ),
        _parameter(parameter, keys),
    )


def _parameter(name: str | None, keys: list[Any]) -> dict[str, list[float]]:
    """The farms' keys as a column, if they are numbers."""
    if name is not None and (not isinstance(name, str) or not name or name in SCHEMA):
        raise InputError(f"`parameter` must name a new column, such as 'load', not {name!r}")
    if keys and all(isinstance(key, Real) and not isinstance(key, bool) for key in keys):
        whole = all(isinstance(key, Integral) and abs(int(key)) < 2**63 for key in keys)
        return {name or "parameter": list(map(int if whole else float, keys))}
    if name is not None:
        raise InputError(
            f"with a `parameter`, `farms` must map each value of {name!r}, a number, to its farm, "
            "as in {0.5: farm.with_rates(0.5), 1: farm}"
        )
    return {}


def _on_some(farms: list[Farm], attempt: Callable[[Farm], Value]) -> Value:
    for farm in farms[1:]:
        try:
            return attempt(farm)
        except InputError:
            continue
    return attempt(farms[0])


def _labelled(pairs: Iterable[tuple[str, Value]]) -> dict[str, Value]:
    """A name that is taken gets its position, counted from 1."""
    found: dict[str, Value] = {}
    for position, (label, value) in enumerate(pairs, 1):
        while label in found:
            label = f"{label} ({position})"
        found[label] = value
    return found


def _marked(label: str, value: Any, plain: Callable[[Any], object]) -> str:
    if isinstance(value, str):
        return label
    return f"{label}{MARK}{digest(plain(value))[:16]}"


def _plain_sizes(sizes: Sizes) -> object:
    if isinstance(sizes, str):
        return sizes
    if isinstance(sizes, Mapping):
        return {job: _plain_sizes(each) for job, each in sizes.items()}
    # SciPy's frozen distributions and its newer ones name the same function differently.
    upper_quantiles = getattr(sizes, "isf", None) or getattr(sizes, "iccdf", None)
    values = upper_quantiles(np.geomspace(1e-6, 0.99, 32)) if upper_quantiles else sizes
    return [f"{value:.10g}" for value in np.asarray(values, dtype=float)]
