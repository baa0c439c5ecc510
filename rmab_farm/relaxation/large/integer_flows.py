"""Flows on the availability graph in whole numbers, where no rounding can hide a small type.

Nodes are numbered: job types first, then groups.
"""

import sys
from collections.abc import Sequence

from rmab_farm.farm.model import Farm, Floats

_CUT_OFF = sys.maxsize  # the distance of a node from which no supply can be reached


def whole_numbers(*arrays: Floats) -> tuple[int, list[list[int]]]:
    """A power of two that makes every value whole, and the arrays times it, exactly."""
    ratios = [[value.as_integer_ratio() for value in array.tolist()] for array in arrays]
    unit = max(below for array in ratios for _, below in array)
    return unit, [[above * (unit // below) for above, below in array] for array in ratios]


class Router:
    """A maximum flow that is built one group at a time, and never takes back what a group drew.

    A group draws on a job type that has supply to spare, or takes over a type's flow to another
    group, which then draws in its turn. Each such path is a shortest one. Distances to spare
    supply only grow, so they are kept between draws, and the work is about linear in the edges.

    Attributes
    ----------
    rate : list of int
        The flow on each of `farm.edges`.
    spare : list of int
        Each job type's supply that is not yet drawn.
    """

    def __init__(self, farm: Farm) -> None:
        self._jobs, self._groups = len(farm.jobs), len(farm.groups)
        self._edges: list[list[int]] = [[] for _ in range(self._jobs + self._groups)]
        job, group = farm.edges.job, farm.edges.group + self._jobs
        self._ends: list[int] = (job + group).tolist()  # less one node of an edge, it is the other
        for nodes in (job, group):
            for edge, node in enumerate(nodes.tolist()):
                self._edges[node].append(edge)

    def start(self, spare: Sequence[int], rate: Sequence[int] | None = None) -> None:
        """Begin with this supply to spare, on top of the flow `rate` if there is one."""
        self.spare, self.rate = list(spare), list(rate or [0] * len(self._ends))
        self._distance = [0] * self._jobs + [1] * self._groups
        self._at_distance = [set(range(self._jobs)), set(range(self._jobs, len(self._edges)))]
        self._tried = [0] * len(self._edges)  # so many of a node's edges lead no nearer

    def draw(self, group: int, most: int) -> int:
        """Send a group as much more as can be sent, up to `most`, and return the amount."""
        node = first = self._jobs + group
        path: list[int] = []
        left = most
        while left and self._distance[first] < _CUT_OFF:
            if node < self._jobs and self.spare[node]:
                amount = min(left, self.spare[node], *[self.rate[edge] for edge in path[1::2]])
                self._shift(path, amount)
                self.spare[node] -= amount
                left -= amount
                node, path = first, []
            elif (edge := self._edge_towards_supply(node)) is not None:
                path.append(edge)
                node = self._ends[edge] - node
            else:
                self._move_away(node)
                node = self._ends[path.pop()] - node if path else first
        return most - left

    def break_cycles(self) -> None:
        """Move flow round each cycle until an edge empties. Every node keeps its total."""
        rate, ends = self.rate, self._ends
        up: list[int | None] = [None] * len(self._edges)  # the forest so far: edges to parents
        for group in range(self._jobs, len(self._edges)):
            used = [edge for edge in self._edges[group] if rate[edge]]
            for edge in used if len(used) > 1 else ():  # a leaf lies on no cycle
                # The group is the top of its tree, so a cycle is the way up from the job.
                node, way = ends[edge] - group, [edge]
                while (step := up[node]) is not None:
                    way.append(step)
                    node = ends[step] - node
                if node == group:
                    emptied = min(way[::2], key=rate.__getitem__)
                    self._shift(way, -rate[emptied])
                    del way[way.index(emptied) :]
                # Hang what is left of the way from the group.
                node = group
                for step in way:
                    node = ends[step] - node
                    up[node] = step

    def _shift(self, path: list[int], amount: int) -> None:
        """Add to the first edge of a path, take from the second, and so on."""
        for edge in path:
            self.rate[edge] += amount
            amount = -amount

    def _edge_towards_supply(self, node: int) -> int | None:
        edges, ends, distance, rate = self._edges[node], self._ends, self._distance, self.rate
        nearer, is_group = distance[node] - 1, node >= self._jobs
        for position in range(self._tried[node], len(edges)):
            edge = edges[position]
            if (is_group or rate[edge]) and distance[ends[edge] - node] == nearer:
                self._tried[node] = position
                return edge
        return None

    def _move_away(self, node: int) -> None:
        """Correct the distance of a node that has no neighbour nearer to supply."""
        ends, distance, rate, levels = self._ends, self._distance, self.rate, self._at_distance
        old, is_group = distance[node], node >= self._jobs
        onward = [distance[ends[e] - node] for e in self._edges[node] if is_group or rate[e]]
        new = distance[node] = min(min(onward, default=_CUT_OFF) + 1, _CUT_OFF)
        self._tried[node] = 0
        levels[old].remove(node)
        if not levels[old]:  # no path crosses a distance at which there is no node
            for beyond in {node}.union(*levels[old:]):
                distance[beyond] = _CUT_OFF
            del levels[old:]
        elif new == len(levels):
            levels.append({node})
        elif new < _CUT_OFF:
            levels[new].add(node)
