"""A policy that may depend on the whole state, as a table to read and a rule to follow."""

from collections import Counter

import numpy as np
import polars as pl

from rmab_farm.errors import InputError
from rmab_farm.exact.space import Space, group_moves
from rmab_farm.farm.members import ServerGroup
from rmab_farm.farm.model import Farm, Floats, Ints, positions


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
    # A state has one move downwards for each number of jobs that some of its servers hold.
    downwards = np.column_stack([moves.upper, moves.occupancy + 1, moves.givers])
    servers_holding: list[dict[int, int]] = [{} for _ in jobs]
    for state, held, servers in downwards.tolist():
        servers_holding[state][held] = servers
    return pl.Series([_describe(group.name, each) for each in servers_holding])


def _describe(group: str, servers_holding: dict[int, int]) -> str:
    """Such as "new: 2×1 1×3", from the number of servers that hold each number of jobs."""
    busy = [f"{servers}×{held}" for held, servers in sorted(servers_holding.items()) if held]
    return f"{group}: {' '.join(busy) or 'empty'}"


class DecisionRule:
    """Follows a table of decisions on servers that have labels."""

    def __init__(self, farm: Farm, decisions: pl.DataFrame) -> None:
        self.farm = farm
        self.decisions = decisions.rows_by_key(["state", "job"], unique=True)
        # A server's level, in `farm.levels`, is that of its empty state plus the jobs it holds.
        self.empty_levels = np.repeat(farm.levels.start[:-1], farm.servers)
        self.levels: dict[tuple[bytes, str], int | None] = {}  # of the decisions met so far

    def server(self, job: str, held: Ints) -> int | None:
        """The label of a server of the kind that the table names."""
        if len(held) != len(self.empty_levels):
            raise self._another_farm()
        levels = self.empty_levels + held
        key = np.sort(levels).tobytes(), job
        if key not in self.levels:
            self.levels[key] = self._look_up(job, np.asarray(held))
        level = self.levels[key]
        return None if level is None else int((levels == level).argmax())

    def _look_up(self, job: str, held: Ints) -> int | None:
        farm = self.farm
        by_group = np.split(held, np.cumsum(farm.servers)[:-1])
        state = "; ".join(
            _describe(farm.groups[k].name, Counter(by_group[k].tolist()))
            for k in np.unique(farm.edges.group)
        )
        if (state, job) not in self.decisions:
            raise self._another_farm()
        _, group, occupancy = self.decisions[state, job]
        if group is None:
            return None
        return int(farm.levels.start[positions(farm, "groups")[group]] + occupancy)

    def _another_farm(self) -> InputError:
        return InputError(
            f"this optimum was found for farm {self.farm.name!r}, whose servers or job types "
            "differ from those simulated; find the optimum of the farm that you simulate"
        )
