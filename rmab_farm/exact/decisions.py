"""A policy that may depend on the whole state, as a table to read."""

import numpy as np
import polars as pl

from rmab_farm.exact.space import Space, group_moves
from rmab_farm.farm.model import Floats, Ints, ServerGroup


def decision_table(space: Space, choices: list[Ints], probability: Floats) -> pl.DataFrame:
    """The table of `Optimum.decisions`, from the moves that each job type makes."""
    farm, moves = space.farm, space.moves
    order = np.argsort(-probability, kind="stable")
    chosen = np.full((space.states, len(choices)), -1)
    for job, choice in enumerate(choices):
        chosen[moves.lower[choice], job] = choice
    move = pl.Series(chosen[order].ravel()).replace(-1, None)
    state = np.repeat(order, len(choices))
    jobs = pl.Series([job.name for job in farm.jobs])
    groups = pl.Series([group.name for group in farm.groups])
    return pl.DataFrame(
        {
            "state": _describe_states(space).gather(state),
            "probability": probability[state],
            "job": jobs.gather(np.tile(np.arange(len(choices)), space.states)),
            "group": groups.gather(pl.Series(moves.group).gather(move)),
            "occupancy": pl.Series(moves.occupancy).gather(move),
        }
    )


def _describe_states(space: Space) -> pl.Series:
    own_states = np.unravel_index(np.arange(space.states), list(space.sizes.values()))
    parts = [
        _describe_group(space.farm.groups[k]).gather(own)
        for k, own in zip(space.sizes, own_states, strict=True)
    ]
    return pl.select(pl.concat_str(parts, separator="; ")).to_series()


def _describe_group(group: ServerGroup) -> pl.Series:
    moves, jobs = group_moves(group, 0, labelled=False)
    busy: list[list[str]] = [[] for _ in jobs]
    order = np.argsort(moves.occupancy, kind="stable")
    for state, servers, held in np.c_[moves.upper, moves.givers, moves.occupancy + 1][
        order
    ].tolist():
        busy[state].append(f"{servers}×{held}")
    return pl.Series([f"{group.name}: {' '.join(parts) or 'empty'}" for parts in busy])
