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
from rmab_farm.farm.model import Farm, Floats, Ints, ServerGroup
from rmab_farm.relaxation.bound.certified_ratio import Ratio
from rmab_farm.relaxation.traffic_condition import offered, with_room

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A group is lumped freely if its `lumping_error` is below this.
NEGLIGIBLE = 1e-8
_FEW_TYPES = 400  # each is a row that joins the groups


class Occupation:
    """The LP's variables, the quantities made of them, and its `constraints`, which may grow."""

    def __init__(self, farm: Farm, lumped: NDArray[np.bool_]) -> None:
        import cvxpy as cp

        self.farm, self.lumped = farm, lumped
        self.in_blocks = len(farm.jobs) <= _FEW_TYPES
        levels, (job, group) = farm.levels, farm.edges
        groups, rates = len(farm.groups), farm.arrival_rates
        light, heavy = work_range(farm)
        mixed = light < heavy
        # Each π has its group, its n, and the rate R_k μ_k(n) of the group if all held n.
        kept = ~lumped[levels.group] | np.concatenate([_corners(each) for each in farm.groups])
        owner, n = levels.group[kept], levels.occupancy[kept]
        servers, empty, busy = farm.servers[owner], np.flatnonzero(n == 0), np.flatnonzero(n > 0)
        service = servers * levels.rate[kept]
        # Each z has its edge, and the π of the servers that accept.
        edge, step = _ranges(np.where(lumped, 1, farm.buffers)[group])
        source = empty[group[edge]] + step

        most_pi = np.ones(len(owner))
        most_pi[busy] = np.minimum(1, offered(farm)[owner[busy]] / service[busy])
        most_z = np.minimum(rates[job], farm.capacities[group] / farm.work)[edge]
        pi = cp.Variable(len(owner), name="pi", bounds=[0, most_pi])
        z = cp.Variable(len(edge), name="z", bounds=[0, most_z])

        self.flow = sums(edge, len(job)) @ z  # f_jk = Σ_n z_jk(n)
        self.carried = sums(job[edge], len(rates)) @ z  # Σ_k f_jk
        self.blocking = 1 - cp.multiply(1 / rates, self.carried)  # b_j
        self.load = sums(owner, groups, service) @ pi  # L_k = Σ_n R_k μ_k(n) π_k(n)
        self.held = sums(owner, groups, 1.0 * servers * n) @ pi  # Σ_n R_k n π_k(n), unless lumped
        full = np.where(lumped[owner], service / farm.capacities[owner], n == farm.buffers[owner])
        self.full = sums(owner, groups, full) @ pi  # π_k(B_k), or if lumped its cap L_k / R_k μ_k
        # Σ_j f_jk. Unless the group is mixed that is L_k / w_k, which has fewer terms.
        self.completed = cp.multiply(~mixed / light, self.load)
        self.completed += sums(group, groups, mixed[group].astype(float)) @ self.flow
        self.throughput = cp.sum(self.completed)
        self.power = farm.idle_power + servers * (levels.power[kept] - farm.idle_powers[owner]) @ pi

        def steps(
            summed: NDArray[np.bool_], weights: Floats
        ) -> tuple[cp.Expression, cp.Expression]:
            """Σ_j weight_jk z_jk(n) and R_k μ_k(n+1) π_k(n+1), added over n in `summed` groups."""
            left = np.where(summed[owner], empty[owner], np.arange(len(owner)))
            rows = np.unique(below := left[busy - 1])
            up = sums(left[source], len(owner), weights[edge])[rows] @ z
            return up, sums(below, len(owner), service[busy])[rows] @ pi[busy]

        accepted, served = steps(lumped | mixed, farm.work)
        reach = (farm.servers[group] * rates[job])[edge]
        self.constraints = [
            # Σ_n π_k(n) = 1
            sums(owner, groups) @ pi == 1,
            # Σ_j w_jk z_jk(n) = R_k μ_k(n+1) π_k(n+1), added over n if lumped or mixed
            accepted == served,
            # z_jk(n) ≤ R_k λ_j π_k(n), unless lumped
            cp.multiply(~lumped[group[edge]], z - cp.multiply(reach, pi[source])) <= 0,
            # Σ_k f_jk ≤ λ_j
            self.carried <= rates,
            # L_k ≤ Λ_k R_k q_k if lumped: its load if it accepts everything. A mixed group may do
            # more, by keeping its slots for heavy jobs.
            cp.multiply(lumped & ~mixed, self.load - offered(farm) * with_room(farm)) <= 0,
        ]
        if (mixed & ~lumped).any():
            # A server steps up from n as often as it steps down to n, so
            # light_k Σ_j z_jk(n) ≤ R_k μ_k(n+1) π_k(n+1) ≤ heavy_k Σ_j z_jk(n)
            (least, served), (most, _) = steps(lumped, light[group]), steps(lumped, heavy[group])
            self.constraints += [least <= served, served <= most]

    def ratio(self, least: Floats, fixed: Floats | tuple[float, float] = (0, 0)) -> Ratio:
        """The efficiency, if each type carries at least `least`.

        `fixed` is the throughput and power of any groups that the LP leaves out.
        """
        most = min(
            self.farm.arrival_rates.sum(), self.farm.capacities @ (1 / work_range(self.farm)[0])
        )
        return Ratio(
            self.throughput + fixed[0],
            self.power + fixed[1],
            [*self.constraints, self.carried >= least],
            least=fixed[0] + least.sum(),
            most=float(fixed[0] + most),
        )


def lumping_error(farm: Farm, opt: float) -> Floats:
    """The most that lumping each group could add to the efficiency, relative to its own load.

    A two-mode group can carry all but a share δ of any flows within its capacity, by accepting
    each type with a fixed chance, where δ = min(1/R, μ/λ_j for its least λ_j, Λ/μ)^B.
    """
    rate, offer = farm.capacities / farm.servers, offered(farm)
    rarest = np.full(len(rate), np.inf)
    np.minimum.at(rarest, farm.edges.group, farm.arrival_rates[farm.edges.job])
    short = np.minimum.reduce([1 / farm.servers, rate / rarest, offer / rate]) ** farm.buffers
    short[[not group.two_mode for group in farm.groups] & (offer > 0)] = 1
    dearest = farm.costs[offer > 0].max()
    return np.asarray(short * max(1, opt * dearest))


def work_range(farm: Farm) -> tuple[Floats, Floats]:
    """light_k and heavy_k: the least and the most w_jk in each group, or 1 if no type uses it."""
    light, heavy = np.ones((2, len(farm.groups)))
    light[farm.edges.group] = heavy[farm.edges.group] = farm.work
    np.minimum.at(light, farm.edges.group, farm.work)
    np.maximum.at(heavy, farm.edges.group, farm.work)
    return light, heavy


def z_counts(farm: Farm, lumped: NDArray[np.bool_]) -> Ints:
    """The number of z that each group has."""
    return np.bincount(farm.edges.group, minlength=len(lumped)) * np.where(lumped, 1, farm.buffers)


def _corners(group: ServerGroup) -> NDArray[np.bool_]:
    """Which of the levels 0 to B are corners of the group's hull."""
    slope = curves.hull(group).slope
    return np.concatenate([[True], slope[1:] != slope[:-1], [True]])


def sums(owner: Ints, owners: int, weights: Floats | float = 1.0) -> csr_array:
    """The matrix that adds weighted items up by owner."""
    from scipy.sparse import csr_array

    items = np.arange(len(owner))
    return csr_array((np.ones(len(items)) * weights, (owner, items)), (owners, len(items)))


def _ranges(lengths: Ints) -> tuple[Ints, Ints]:
    """(i, n) for every i and every n below `lengths[i]`."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]
