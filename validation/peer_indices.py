"""Finite Whittle indices against markovianbandit-pkg, a general-purpose solver.

Run `pip install markovianbandit-pkg`, then `python validation/peer_indices.py`. It fails if an
index or a verdict on indexability differs. No arm is left out, but Λ is near μ on all of them,
since the peer loses its accuracy where Λ ≫ μ. The tests cover that case in exact arithmetic.
"""

import sys

import numpy as np
from measure import header, row

import rmab_farm as rf
from rmab_farm import relaxation

with np.errstate():  # the import changes numpy's error state
    import markovianbandit

TRIAL = 0.5
ARMS = 500  # of each shape
SHAPES = ("convex", "concave", "uneven", "with a waiting room")


def random_group(rng, shape):
    """A server with a buffer of 2 to 10. An uneven power curve may also fall."""
    buffer = rng.integers(2, 11)
    steps = rng.uniform(0.5, 1.5, buffer)
    costs = rng.uniform(0.2, 3, buffer)
    if shape == "convex":
        costs = np.sort(costs)
    if shape == "concave":
        costs = np.sort(costs)[::-1]
    powers = 1 + np.cumsum(steps * costs)
    if shape == "uneven":
        powers += rng.uniform(0, 3, buffer)
    if shape == "with a waiting room":
        steps[rng.integers(1, buffer) :] = 0
    return rf.ServerGroup("g", 1, np.cumsum(steps), powers, 1, buffer)


def peer_arm(group, offer):
    """The arm in discrete time, uniformised, with activity penalised in the full state."""
    pace = 1.1 * (offer + group.rates[-1])
    down = np.diag(group.rates[1:], -1) / pace
    up = np.diag(np.full(group.buffer, offer), 1) / pace
    passive, active = (moves + np.diag(1 - moves.sum(axis=1)) for moves in (down, down + up))
    reward = group.rates - TRIAL * group.powers
    penalty = np.append(np.zeros(group.buffer), 1e5)
    return markovianbandit.restless_bandit_from_P0P1_R0R1(passive, active, reward, reward - penalty)


def compare(group, offer):
    """Whether a step is pooled, whether the verdicts agree, and the largest difference."""
    farm = rf.Farm([group], [rf.JobType("j", offer)])
    ours = relaxation.whittle_indices(farm, finite=True, opt=TRIAL)
    peer = peer_arm(group, offer)
    agree = ours["indexable"].all() == peer.is_indexable()
    difference = abs(ours["index"].to_numpy() - peer.whittle_indices()[:-1] / offer)
    return ours["pooled"].any(), agree, difference.max()


def main():
    rng = np.random.default_rng(1)
    header("Power curve", "Arms", "With pooled steps", "Same verdict", "Largest difference")
    for shape in SHAPES:
        groups = [random_group(rng, shape) for _ in range(ARMS)]
        results = [compare(group, group.rates[-1] * rng.uniform(0.3, 2)) for group in groups]
        pooled, agree, differences = zip(*results, strict=True)
        largest = np.max(differences)
        row(shape, str(ARMS), str(sum(pooled)), str(sum(agree)), f"{largest:.1e}")
        if not (all(agree) and largest < 1e-6):
            sys.exit("the indices differ")


if __name__ == "__main__":
    main()
