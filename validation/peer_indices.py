"""Finite Whittle indices against markovianbandit-pkg, a general-purpose solver.

Run `pip install markovianbandit-pkg`, then `python validation/peer_indices.py`. The arms are
well conditioned (Λ is near μ), since the peer loses its accuracy where Λ ≫ μ. Arms with pooled
steps are left out: their index is that of the best threshold rule, and need not be Whittle's.
"""

import sys

import numpy as np

import rmab_farm as rf
from rmab_farm import relaxation

with np.errstate():  # the import changes numpy's error state
    import markovianbandit

TRIAL = 0.5


def peer(group, offer):
    """The arm in discrete time, uniformised, with activity penalised in the full state."""
    pace = 1.1 * (offer + group.rates[-1])
    down = np.diag(group.rates[1:], -1) / pace
    up = np.diag(np.full(group.buffer, offer), 1) / pace
    passive, active = (moves + np.diag(1 - moves.sum(axis=1)) for moves in (down, down + up))
    reward = group.rates - TRIAL * group.powers
    penalty = 1e3 * (np.arange(group.buffer + 1) == group.buffer)
    arm = markovianbandit.restless_bandit_from_P0P1_R0R1(passive, active, reward, reward - penalty)
    return arm.whittle_indices()[:-1] / offer


def arms():
    yield rf.ServerGroup("g", 1, [1, 2, 3, 4], [1.5, 2.2, 3.2, 4.8], 1, 4), 3.0
    rng = np.random.default_rng(1)
    for _ in range(200):
        buffer = rng.integers(2, 9)
        steps, costs = rng.uniform(0.5, 1.5, buffer), np.sort(rng.uniform(0.2, 3, buffer))
        costs *= rng.uniform(0.9, 1.1, buffer)
        group = rf.ServerGroup("g", 1, np.cumsum(steps), 1 + np.cumsum(steps * costs), 1, buffer)
        yield group, group.rates[-1] * rng.uniform(0.3, 2)


def main():
    errors = []
    for group, offer in arms():
        farm = rf.Farm([group], [rf.JobType("j", offer)])
        ours = relaxation.whittle_indices(farm, finite=True, opt=TRIAL)
        if not ours["pooled"].any():
            errors.append(np.abs(ours["index"].to_numpy() - peer(group, offer)).max())
    print(f"{len(errors)} arms; the largest difference in an index is {np.max(errors):.1e}")
    if not np.max(errors) < 1e-8:
        sys.exit("the indices differ")


if __name__ == "__main__":
    main()
