"""An index policy of one's own, tabulated so that every method can run it."""

import math
import numbers
import reprlib
from collections.abc import Callable

import numpy as np

from rmab_farm._base import limits
from rmab_farm.errors import InputError
from rmab_farm.farm.members import JobType, ServerGroup
from rmab_farm.farm.model import Farm
from rmab_farm.policy.ranks import Policy, Ties, by_edge, compact

Index = Callable[[JobType, ServerGroup, int], float]


def tabulate(farm: Farm, index: Index, ties: Ties, name: str) -> Policy:
    """The policy whose ranks count from 0, at the highest index."""
    if not callable(index):
        raise InputError(
            f"`index` must be a function of (job, group, jobs held), not {reprlib.repr(index)}"
        )
    buffers = farm.buffers[farm.edges.group]
    limits.RANKS.check(buffers.sum(), "the index policy")
    indices = [
        _evaluate(index, farm.jobs[j], farm.groups[k], held)
        for j, k in zip(*farm.edges, strict=True)
        for held in range(farm.groups[k].buffer)
    ]
    _, ranks = np.unique(np.negative(indices), return_inverse=True)
    by_occupancy = np.split(ranks, buffers.cumsum()[:-1])
    return by_edge(farm, [compact(each.tolist()) for each in by_occupancy], ties, name)


def _evaluate(index: Index, job: JobType, group: ServerGroup, held: int) -> float:
    value: object = index(job, group, held)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(
            f"`index` must give a number, but gave {reprlib.repr(value)} for job {job.name!r} on "
            f"group {group.name!r} with {held} jobs held"
        )
    return float(value)
