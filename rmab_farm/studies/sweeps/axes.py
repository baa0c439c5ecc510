"""A sweep's axes and frame. The axes are fingerprinted, so that a resumed sweep is the same."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeVar

import numpy as np
import polars as pl

from rmab_farm._base import limits
from rmab_farm.errors import InputError
from rmab_farm.farm.model import Farm
from rmab_farm.files.farms import resolve_farm, to_document
from rmab_farm.files.policies import policy_document
from rmab_farm.policy.ranks import Policy
from rmab_farm.simulate.kernels.events import check_discipline
from rmab_farm.simulate.sizes import Sizes, workload
from rmab_farm.studies.sweeps.one_cell import (
    COLUMNS,
    Row,
    cell_seed,
    digest,
    listed,
    number_type,
    portable,
    scale_list,
)

Value = TypeVar("Value")
MARK = " with fingerprint "
KEYS = ("farm", "scale", "policy", "discipline", "sizes")
SCHEMA = {**dict.fromkeys(KEYS, pl.String), "seed": pl.Int64, **COLUMNS, "error": pl.String}


class Labels(NamedTuple):
    """The labels along each of `KEYS`, and at most one named number for each farm."""

    axes: Sequence[Sequence[Any]]
    parameter: Mapping[str, Sequence[float]]

    @property
    def cells(self) -> list[tuple[Any, ...]]:
        return list(itertools.product(*self.axes))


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
    keys = []
    if isinstance(farms, Mapping):
        keys = list(farms)
        farms = farms.values()
    every = [resolve_farm(farm) for farm in listed("farms", farms)]
    farm_names = [str(key) for key in keys] or [farm.name for farm in every]

    scales = scale_list(scales)
    for scale in scales:
        _on_some(every, partial(Farm.scaled, scale=scale))

    policies = [_on_some(every, partial(portable, policy=p)) for p in listed("policies", policies)]
    policy_names = [each if isinstance(each, str) else each.name for each in policies]

    disciplines = listed("disciplines", disciplines)
    for discipline in disciplines:
        _on_some(every, partial(check_discipline, discipline=discipline))

    sizes = listed("sizes", sizes)
    size_names = []
    for each in sizes:
        checked = _on_some(every, partial(workload, sizes=each))
        size_names.append(each if isinstance(each, str) else checked.name)

    cells = math.prod(map(len, (every, scales, policies, disciplines, sizes)))
    limits.CELLS.check(cells, "sweep", "split it")
    return Grid(
        _labelled(farm_names, every),
        scales,
        _labelled(policy_names, policies),
        _labelled(disciplines, disciplines),
        _labelled(size_names, sizes),
        _parameter(parameter, keys),
    )


def to_frame(labels: Labels, seed: int | None, rows: Mapping[int, Row]) -> pl.DataFrame:
    """One row for each cell. `rows` has those that were tried, by position."""
    farms, scales, *_ = labels.axes
    records = []
    for position, key in enumerate(labels.cells):
        record = dict(zip(KEYS, key, strict=True))
        if seed is not None:
            record["seed"] = cell_seed(seed, record["farm"], record["scale"])
        records.append(record | rows.get(position, {"error": "not measured"}))
    frame = pl.from_dicts(records, schema=SCHEMA | {"scale": number_type(scales)})
    for name, values in labels.parameter.items():
        numbers = pl.Series(values, dtype=number_type(values))
        frame = frame.with_columns(pl.col("farm").replace_strict(farms, numbers).alias(name))
    return frame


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
    """The result on some farm that takes `attempt`. If none does, the first farm's error."""
    for farm in farms[1:]:
        try:
            return attempt(farm)
        except InputError:
            continue
    return attempt(farms[0])


def _labelled(names: list[str], values: list[Value]) -> dict[str, Value]:
    """A name that is taken gets its position, counted from 1."""
    found: dict[str, Value] = {}
    for position, (label, value) in enumerate(zip(names, values, strict=True), 1):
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
