"""The occupation LP of the farm at its own size.

π_k(n) is the share of group k's servers that hold n jobs, and z_jk(n) the rate at which they
accept type j. (In terms of one server's chance y of being chosen, z = R_k λ_j y.)

A *lumped* group has one z for each type, and π only at the corners of its hull. That relaxes the
LP, and makes its size independent of the buffer.

With sizes and speeds, a job of type j is w_jk of work, and the LP stays true of every policy that
does not see a job's own size. The work that a group does is the work that it accepts. A server that
holds n jobs shares its rate μ(n) among them, and with exponential sizes each unit of rate given to
type j completes jobs at rate 1/w_jk. So whatever its mix of types and its discipline,

    μ_k(n) / heavy_k  ≤  its rate of completions  ≤  μ_k(n) / light_k

where light_k and heavy_k are the least and the most w_jk. A group is *mixed* if they differ.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from rmab_farm.farm import curves
from rmab_farm.farm.members import ServerGroup
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.relaxation.bound.certified_ratio import Ratio
from rmab_farm.relaxation.lp_solver import incidence
from rmab_farm.relaxation.traffic_condition import offered, with_room

if TYPE_CHECKING:
    import cvxpy as cp

Flags = NDArray[np.bool_]

# A group is lumped freely if its `lumping_error` is below this.
NEGLIGIBLE = 1e-8
_FEW_TYPES = 400  # each is a row that joins the groups


class Occupation:
    """The LP's variables, the quantities made of them, and its `constraints`, which may grow."""

    def __init__(self, farm: Farm, lumped: Flags) -> None:
        self.farm = farm
        self.lumped = lumped
        self.in_blocks = len(farm.jobs) <= _FEW_TYPES
        self._light, self._heavy = work_range(farm)
        self._mixed = self._light < self._heavy
        self._make_variables()
        self._make_quantities()
        self.constraints = self._rows()

    def _make_variables(self) -> None:
        import cvxpy as cp

        farm = self.farm
        job, group = farm.edges

        # Each π has its level, its group, and the rate R_k μ_k(n) of the group if all held n.
        corners = np.concatenate([_corners(each) for each in farm.groups])
        self._level = np.flatnonzero(corners | ~self.lumped[farm.levels.group])
        self._owner = farm.levels.group[self._level]
        self._service = farm.servers[self._owner] * farm.levels.rate[self._level]
        occupancy = farm.levels.occupancy[self._level]
        self._empty = np.flatnonzero(occupancy == 0)
        self._busy = np.flatnonzero(occupancy > 0)
        # A group does no more work than it is offered.
        most_pi = np.ones(len(self._level))
        offer = offered(farm)[self._owner]
        most_pi[self._busy] = np.minimum(1, offer[self._busy] / self._service[self._busy])
        self._pi = cp.Variable(len(most_pi), name="pi", bounds=[0, most_pi])

        # Each z has its edge, and the π of the servers that accept.
        self._edge, step = _ranges(np.where(self.lumped, 1, farm.buffers)[group])
        self._source = self._empty[group[self._edge]] + step
        most_z = np.minimum(farm.arrival_rates[job], farm.capacities[group] / farm.work)
        self._z = cp.Variable(len(self._edge), name="z", bounds=[0, most_z[self._edge]])

    def _make_quantities(self) -> None:
        import cvxpy as cp

        farm = self.farm
        job, group = farm.edges
        owner = self._owner
        n = farm.levels.occupancy[self._level]

        # f_jk = Σ_n z_jk(n)
        self.flow = incidence(self._edge, len(job)) @ self._z
        # Σ_k f_jk
        self.carried = incidence(job[self._edge], len(farm.jobs)) @ self._z
        # b_j
        self.blocking = 1 - cp.multiply(1 / farm.arrival_rates, self.carried)
        # L_k = Σ_n R_k μ_k(n) π_k(n)
        self.load = self._sum_over_levels(self._service)
        # Σ_n R_k n π_k(n), unless lumped
        self.held = self._sum_over_levels(farm.servers[owner].astype(float) * n)
        # π_k(B_k), or if lumped its cap L_k / R_k μ_k
        utilization = self._service / farm.capacities[owner]
        at_buffer = n == farm.buffers[owner]
        self.full = self._sum_over_levels(np.where(self.lumped[owner], utilization, at_buffer))
        # Σ_j f_jk. Unless the group is mixed that is L_k / w_k, which has fewer terms.
        if_mixed = incidence(group, len(farm.groups), self._mixed[group].astype(float)) @ self.flow
        self.completed = cp.multiply(~self._mixed / self._light, self.load) + if_mixed

        self.throughput = cp.sum(self.completed)
        above_idle = farm.levels.power[self._level] - farm.idle_powers[owner]
        self.power = farm.idle_power + (farm.servers[owner] * above_idle) @ self._pi

    def _rows(self) -> list[cp.Constraint]:
        import cvxpy as cp

        farm = self.farm
        job, group = farm.edges
        lumped = self.lumped
        mixed = self._mixed
        accepted, served = self._steps(lumped | mixed, farm.work)
        arriving = (farm.servers[group] * farm.arrival_rates[job])[self._edge]
        most_z = cp.multiply(arriving, self._pi[self._source])
        rows = [
            # Σ_n π_k(n) = 1
            self._sum_over_levels(1.0) == 1,
            # Σ_j w_jk z_jk(n) = R_k μ_k(n+1) π_k(n+1), added over n if lumped or mixed
            accepted == served,
            # z_jk(n) ≤ R_k λ_j π_k(n), unless lumped
            cp.multiply(~lumped[group[self._edge]], self._z - most_z) <= 0,
            # Σ_k f_jk ≤ λ_j
            self.carried <= farm.arrival_rates,
            # L_k ≤ Λ_k R_k q_k if lumped: its load if it accepts everything. A mixed group may do
            # more, by keeping its slots for heavy jobs.
            cp.multiply(lumped & ~mixed, self.load - offered(farm) * with_room(farm)) <= 0,
        ]
        if (mixed & ~lumped).any():
            # A server steps up from n as often as it steps down to n, so
            # light_k Σ_j z_jk(n) ≤ R_k μ_k(n+1) π_k(n+1) ≤ heavy_k Σ_j z_jk(n)
            least, served = self._steps(lumped, self._light[group])
            most, _ = self._steps(lumped, self._heavy[group])
            rows += [least <= served, served <= most]
        return rows

    def _sum_over_levels(self, weights: Floats | float) -> cp.Expression:
        """Σ_n weight_k(n) π_k(n), for each group."""
        return incidence(self._owner, len(self.farm.groups), weights) @ self._pi

    def _steps(self, summed: Flags, weights: Floats) -> tuple[cp.Expression, cp.Expression]:
        """Σ_j weight_jk z_jk(n) and R_k μ_k(n+1) π_k(n+1), added over n in `summed` groups."""
        # The step up from each π has a row of its own, or shares that of its group's first.
        count = len(self._owner)
        row = np.where(summed[self._owner], self._empty[self._owner], np.arange(count))
        row_below = row[self._busy - 1]
        used = np.unique(row_below)
        up = incidence(row[self._source], count, weights[self._edge])[used]
        down = incidence(row_below, count, self._service[self._busy])[used]
        return up @ self._z, down @ self._pi[self._busy]

    def ratio(self, least: Floats, other_throughput: float = 0, other_power: float = 0) -> Ratio:
        """The efficiency, if each type carries at least `least`.

        The other throughput and power are those of any groups that the LP leaves out.
        """
        most = min(self.farm.arrival_rates.sum(), self.farm.capacities @ (1 / self._light))
        return Ratio(
            self.throughput + other_throughput,
            self.power + other_power,
            [*self.constraints, self.carried >= least],
            least=other_throughput + least.sum(),
            most=float(other_throughput + most),
        )


def lumping_error(farm: Farm, opt: float) -> Floats:
    """The most that lumping each group could add to the efficiency, relative to its own load.

    A two-mode group can carry all but a share δ of any flows within its capacity, by accepting
    each type with a fixed chance, where δ = min(1/R, μ/λ_j for its least λ_j, Λ/μ)^B.
    """
    rate = farm.capacities / farm.servers
    offer = offered(farm)
    used = offer > 0
    rarest = np.full(len(rate), np.inf)
    np.minimum.at(rarest, farm.edges.group, farm.arrival_rates[farm.edges.job])
    delta = np.minimum.reduce([1 / farm.servers, rate / rarest, offer / rate]) ** farm.buffers
    has_curve = np.array([not group.two_mode for group in farm.groups])
    delta[has_curve & used] = 1
    return np.asarray(delta * max(1, opt * farm.costs[used].max()))


def work_range(farm: Farm) -> tuple[Floats, Floats]:
    """light_k and heavy_k: the least and the most w_jk in each group, or 1 if no type uses it."""
    light = np.ones(len(farm.groups))
    light[farm.edges.group] = farm.work
    heavy = light.copy()
    np.minimum.at(light, farm.edges.group, farm.work)
    np.maximum.at(heavy, farm.edges.group, farm.work)
    return light, heavy


def z_counts(farm: Farm, lumped: Flags) -> Ints:
    """The number of z that each group has."""
    types = np.bincount(farm.edges.group, minlength=len(farm.groups))
    return types * np.where(lumped, 1, farm.buffers)


def _corners(group: ServerGroup) -> Flags:
    """Which of the levels 0 to B are corners of the group's hull."""
    slope = curves.hull(group).slope
    return np.concatenate([[True], slope[1:] != slope[:-1], [True]])


def _ranges(lengths: Ints) -> tuple[Ints, Ints]:
    """(i, n) for every i and every n below `lengths[i]`."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    starts = np.cumsum(lengths) - lengths
    return owner, np.arange(len(owner)) - starts[owner]
