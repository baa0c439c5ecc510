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


class MaximumFlow:
    """A maximum flow that is built one group at a time, and never takes back what a group drew.

    A group draws on a job type that has supply to spare, or takes over a type's flow to another
    group, which then draws in its place. Each such path is a shortest one. Distances to spare
    supply only grow, so they are kept between draws, and the work is about linear in the edges.

    Attributes
    ----------
    rate : list of int
        The flow on each of `farm.edges`.
    spare : list of int
        Each job type's supply that is not yet drawn.
    """

    def __init__(self, farm: Farm) -> None:
        self._jobs = len(farm.jobs)
        self._nodes = self._jobs + len(farm.groups)
        job_nodes = farm.edges.job
        group_nodes = farm.edges.group + self._jobs
        # The sum of each edge's two nodes. Less either of them, it is the other.
        self._ends: list[int] = (job_nodes + group_nodes).tolist()
        self._edges: list[list[int]] = [[] for _ in range(self._nodes)]
        for nodes in (job_nodes, group_nodes):
            for edge, node in enumerate(nodes.tolist()):
                self._edges[node].append(edge)

    def start(self, spare: Sequence[int], rate: Sequence[int] | None = None) -> None:
        """Begin with this supply to spare, on top of the flow `rate` if there is one."""
        self.spare = list(spare)
        self.rate = list(rate or [0] * len(self._ends))
        self._distance = [0] * self._jobs + [1] * (self._nodes - self._jobs)
        self._at_distance = [set(range(self._jobs)), set(range(self._jobs, self._nodes))]
        self._tried = [0] * self._nodes  # so many of a node's edges lead no nearer

    def draw(self, group: int, most: int) -> int:
        """Send a group as much more as can be sent, up to `most`, and return the amount."""
        first = self._jobs + group
        node = first
        path: list[int] = []
        left = most
        while left and self._distance[first] < _CUT_OFF:
            if node < self._jobs and self.spare[node]:
                # The path has reached supply. Send what it can carry, and start again.
                taken_over = [self.rate[edge] for edge in path[1::2]]
                amount = min(left, self.spare[node], *taken_over)
                self._shift(path, amount)
                self.spare[node] -= amount
                left -= amount
                node = first
                path = []
                continue
            edge = self._edge_towards_supply(node)
            if edge is not None:
                path.append(edge)
                node = self._ends[edge] - node
            else:
                # No edge leads nearer, so go back one step.
                self._raise_distance(node)
                node = self._ends[path.pop()] - node if path else first
        return most - left

    def break_cycles(self) -> None:
        """Move flow round each cycle until an edge empties. Every node keeps its total."""
        to_parent: list[int | None] = [None] * self._nodes  # the edges of the forest so far
        for group in range(self._jobs, self._nodes):
            used = [edge for edge in self._edges[group] if self.rate[edge]]
            if len(used) > 1:  # a leaf lies on no cycle
                for edge in used:
                    self._add_to_forest(group, edge, to_parent)

    def _add_to_forest(self, group: int, edge: int, to_parent: list[int | None]) -> None:
        """Add an edge of `group`, which is the root of its tree and stays so."""
        # Follow the edge to its job type, and go on up to that one's root.
        path = []
        node = group
        step: int | None = edge
        while step is not None:
            path.append(step)
            node = self._ends[step] - node
            step = to_parent[node]

        # If that root is the group, the path is a cycle. Empty one edge, and cut the path there.
        if node == group:
            emptied = min(path[::2], key=self.rate.__getitem__)
            self._shift(path, -self.rate[emptied])
            del path[path.index(emptied) :]

        # Reverse the path, so that its nodes lead up to the group.
        node = group
        for step in path:
            node = self._ends[step] - node
            to_parent[node] = step

    def _shift(self, path: list[int], amount: int) -> None:
        """Add to the first edge of a path, take from the second, and so on."""
        for edge in path:
            self.rate[edge] += amount
            amount = -amount

    def _edge_towards_supply(self, node: int) -> int | None:
        """A group may take any of its edges, and a job type only one that has flow to give up."""
        edges = self._edges[node]
        nearer = self._distance[node] - 1
        is_group = node >= self._jobs
        for position in range(self._tried[node], len(edges)):
            edge = edges[position]
            if (is_group or self.rate[edge]) and self._distance[self._ends[edge] - node] == nearer:
                self._tried[node] = position
                return edge
        return None

    def _raise_distance(self, node: int) -> None:
        """Correct the distance of a node that has no neighbour nearer to supply."""
        distance = self._distance
        is_group = node >= self._jobs
        onward = [
            distance[self._ends[edge] - node]
            for edge in self._edges[node]
            if is_group or self.rate[edge]
        ]
        old = distance[node]
        new = min(min(onward, default=_CUT_OFF) + 1, _CUT_OFF)
        distance[node] = new
        self._tried[node] = 0

        at_distance = self._at_distance
        at_distance[old].remove(node)
        if not at_distance[old]:  # no path crosses a distance at which there is no node
            for beyond in {node}.union(*at_distance[old:]):
                distance[beyond] = _CUT_OFF
            del at_distance[old:]
        elif new == len(at_distance):
            at_distance.append({node})
        elif new < _CUT_OFF:
            at_distance[new].add(node)
