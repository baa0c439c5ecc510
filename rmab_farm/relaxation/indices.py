"""Whittle indices, per accepted job: 1 − OPT·(the energy at which the job breaks even).

That energy is the job's work w_jk times a slope. On a two-mode server the slope is the cost c_k,
which gives the paper's index. With a load curve, it is the slope of the lower hull of the points
(μ(n), ε(n)) as the farm grows, and arm.py finds it at the farm's own traffic.
"""

from __future__ import annotations

from itertools import groupby
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np

from rmab_farm._base import limits
from rmab_farm._base.layout import page, paragraph, table
from rmab_farm._base.reports import Report
from rmab_farm.errors import positive
from rmab_farm.farm import curves
from rmab_farm.farm.model import Farm, Floats, Ints, heading
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.relaxation.arm import break_even_energies
from rmab_farm.relaxation.dinkelbach import solve_limit
from rmab_farm.relaxation.traffic_condition import offered

if TYPE_CHECKING:
    import polars as pl


def whittle_indices(
    farm: FarmLike, *, finite: bool = False, opt: float | None = None
) -> pl.DataFrame:
    """The index of each group at each occupancy. A job goes to the highest index open to it.

    Parameters
    ----------
    farm : Farm, path or name of an example
    finite : bool
        Take the farm's own traffic, and not that of a very large farm. Only load curves feel the
        difference. A group that no type may use then gets the indices of vanishing traffic.
    opt : float, optional
        OPT, if it is already known, or any other value for the paper's e*.

    Returns
    -------
    polars.DataFrame
        group, occupancy (jobs already held, 0 to B − 1), index, priority (1 goes first; equal
        indices share one), pooled (the step's own slope is not that of the hull) and indexable
        (of the row's group). An index is −inf where a job adds power and no throughput. If two
        types differ in their work on some group, a first column, job, is added, and the rows cover
        the groups open to each type.

    Notes
    -----
    Every group is indexable, whatever its power curve, because its service rate may not fall.

    Examples
    --------
    >>> import rmab_farm as rf
    >>> from rmab_farm.relaxation import whittle_indices
    >>> whittle_indices("trap", opt=0.5)["index"].round(2).to_list()
    [0.55, 0.5, -1.45]

    Where power is concave, a busy server is worth more than an empty one.

    >>> group = rf.ServerGroup("g", 1, [1, 2, 3, 4], [130, 140, 146, 150], 60, buffer=4)
    >>> farm = rf.Farm([group], [rf.JobType("j", 3)])
    >>> whittle_indices(farm, finite=True, opt=0.02)["index"].round(3).to_list()
    [0.353, 0.416, 0.488, 0.55]
    """
    import polars as pl

    farm = resolve_farm(farm)
    opt = solve_limit(farm).opt if opt is None else positive("`opt`", opt)
    job, group, work = _work_by_row(farm)
    steps = farm.buffers[group]
    limits.RANKS.check(steps.sum(), "the table of indices")

    by_group = [
        break_even_energies(each, offer) if finite and not each.two_mode else curves.hull(each)
        for each, offer in zip(farm.groups, offered(farm).tolist(), strict=True)
    ]
    slopes, pooled = zip(*by_group, strict=True)
    with np.errstate(over="ignore"):
        energy = np.concatenate([slopes[k] for k in group]) * np.repeat(work, steps)
        index = 1 - opt * energy

    columns = {
        "group": pl.Series([each.name for each in farm.groups]).gather(np.repeat(group, steps)),
        "occupancy": np.concatenate([np.arange(buffer) for buffer in steps]),
        "index": index,
        "priority": curves.dense_ranks(energy) + 1,
        "pooled": np.concatenate([pooled[k] for k in group]),
        # A theorem (see arm.py), for the rates that a ServerGroup may have.
        "indexable": np.ones(len(index), dtype=bool),
    }
    if job is None:
        return pl.DataFrame(columns)
    names = pl.Series([each.name for each in farm.jobs]).gather(np.repeat(job, steps))
    return pl.DataFrame({"job": names, **columns})


def _work_by_row(farm: Farm) -> tuple[Ints | None, Ints, Floats]:
    """The job type, group and work of each edge; or of each group, if its types all agree."""
    job, group = farm.edges
    work = np.full(len(farm.groups), np.median(farm.work))  # remains where no type may go
    work[group] = farm.work
    if np.allclose(work[group], farm.work, rtol=curves.ROUNDING, atol=0):
        return None, np.arange(len(work)), work
    return job, group, farm.work


def indices_report(farm: Farm, frame: pl.DataFrame, finite: bool) -> Report:
    """The table of `whittle_indices` in order of priority, by job type if it has that column."""
    by_job = "job" in frame.columns
    keys = ("job", "priority", "group") if by_job else ("priority", "group")
    position = {job.name: j for j, job in enumerate(farm.jobs)}

    # One row for each run of steps that differ only in the jobs held.
    rows = []
    for (*place, pooled), alike in groupby(frame.to_dicts(), itemgetter(*keys, "pooled")):
        run = list(alike)
        first = run[0]["occupancy"]
        last = run[-1]["occupancy"]
        held = f"{first} to {last}" if last > first else f"{first}"
        rows.append((*place, held, run[0]["index"], "pooled" if pooled else ""))
    rows.sort(key=lambda row: (position[row[0]], row[1]) if by_job else row[0])

    where = "at this traffic" if finite else "as the farm grows"
    notes = [
        f"Whittle indices {where}, per accepted job.",
        "A job goes to the highest index open to it. A full server has none.",
    ]
    if frame["pooled"].any():
        notes.append(
            "A pooled step is best taken together with its neighbours, so an index may rise there."
            if finite
            else "A pooled step shares one index with its neighbours, since its own would rise."
        )
    text = page(
        heading(farm),
        table((*keys, "jobs held", "index", ""), rows, most=None),
        paragraph(*notes),
    )
    return Report(text, {"finite": finite, "indices": frame})


def operating_levels(farm: FarmLike) -> pl.DataFrame:
    """The number of jobs at which each group's servers do the most work for their energy.

    Parameters
    ----------
    farm : Farm, path or name of an example

    Returns
    -------
    polars.DataFrame
        group, level (the least n with the greatest μ(n)/ε(n); 1 without a load curve), load
        (μ(n)/μ(B) there), efficiency (μ(n)/ε(n) there) and full_load_efficiency. These count
        work, which is jobs of size 1 at speed 1.

    Examples
    --------
    >>> from rmab_farm.relaxation import operating_levels
    >>> operating_levels("fleet-curves")["level"].to_list()
    [7, 9, 7, 10, 10]
    """
    import polars as pl

    rows = []
    for group in resolve_farm(farm).groups:
        efficiency = group.rates[1:] / group.powers[1:]
        at_best = efficiency >= efficiency.max() * (1 - curves.ROUNDING)
        level = int(np.argmax(at_best)) + 1
        load = group.rates[level] / group.rates[-1]
        rows.append((group.name, level, load, efficiency[level - 1], efficiency[-1]))
    columns = ["group", "level", "load", "efficiency", "full_load_efficiency"]
    return pl.DataFrame(rows, schema=columns, orient="row")
