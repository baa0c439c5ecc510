from fractions import Fraction
from itertools import accumulate
from operator import mul, truediv

import numpy as np
import pytest
from support import small_farm

import rmab_farm as rf
from rmab_farm import relaxation

OPT = 0.25


def arm(offer, rates, powers, idle=1.0):
    group = rf.ServerGroup("g", 1, rates, powers, idle, len(rates))
    return rf.Farm([group], [rf.JobType("j", offer)])


def finite_indices(offer, rates, powers, idle=1.0):
    return relaxation.whittle_indices(arm(offer, rates, powers, idle), finite=True, opt=OPT)


def optimal_actions(offer, rates, powers, fee, accept):
    """Whether to accept in each state, by policy iteration in fractions from the rule `accept`."""
    offer = Fraction(offer)
    rates = [0, *map(Fraction, rates)]
    rewards = [r - Fraction(OPT) * Fraction(p) for r, p in zip(rates, [1, *powers], strict=True)]
    while True:
        births = [offer if yes else 0 for yes in [*accept, False]]
        earned = [reward - fee * birth for reward, birth in zip(rewards, births, strict=True)]
        weights = list(accumulate(map(truediv, births, rates[1:]), mul, initial=1))
        gain = sum(map(mul, weights, earned)) / sum(weights)
        # steps[n] = h(n + 1) − h(n), by Poisson's equation from the full state down.
        steps = [0] * len(rates)
        for n in range(len(accept), 0, -1):
            steps[n - 1] = (earned[n] - gain + births[n] * steps[n]) / rates[n]
        better = [accept[n] if steps[n] == fee else steps[n] > fee for n in range(len(accept))]
        if better == accept:
            return accept
        accept = better


def assert_whittle(offer, rates, powers, states):
    """Just below and above the index of each of `states`, those with higher indices accept."""
    indices = list(map(Fraction, finite_indices(offer, rates, powers)["index"]))
    for n in states:
        margin = max(1, abs(indices[n])) / Fraction(2**40)
        for fee in (indices[n] - margin, indices[n] + margin):
            expected = [index > fee for index in indices]
            actions = optimal_actions(offer, rates, powers, fee, expected)
            clear = [m for m, index in enumerate(indices) if abs(index - fee) > margin / 2]
            assert [actions[m] for m in clear] == [expected[m] for m in clear]


def random_curves(seed, most):
    """Whole numbers, so that rates stall and slopes tie. Power may take any shape, and fall."""
    rng = np.random.default_rng(seed)
    buffer = rng.integers(2, most + 1)
    rises = rng.random(buffer) < rng.choice([0.2, 1])
    rates = 1 + np.cumsum(rises * rng.integers(1, 3, buffer))
    shapes = [
        2 + rng.integers(0, 4, buffer),
        2 + np.cumsum(rng.integers(0, 9, buffer)),
        2 + np.cumsum(np.sort(rng.integers(0, 9, buffer))[::-1]),
        2 + rates**2 + rng.choice([0, 0, 20], buffer),
    ]
    return rates.tolist(), shapes[seed % 4].tolist()


def test_a_worked_arm():
    farm = arm(3, [1, 2, 3, 4], [1.5, 2.2, 3.2, 4.8])
    table = relaxation.whittle_indices(farm, finite=True, opt=0.5)
    assert table["index"].to_list() == pytest.approx([0.75, 0.67, 0.56296296, 0.38490566])
    assert table["priority"].to_list() == [1, 2, 3, 4]
    assert not table["pooled"].any()
    limit = relaxation.whittle_indices(farm, opt=0.5)
    assert limit["index"].to_list() == pytest.approx([0.75, 0.65, 0.5, 0.2])


def test_a_concave_arm_goes_on_filling_a_busy_server():
    farm = arm(3, [1, 2, 3, 4], [130, 140, 146, 150], idle=60)
    table = relaxation.whittle_indices(farm, finite=True, opt=0.02)
    assert table["index"].to_list() == pytest.approx([0.35346154, 0.41625, 0.48833333, 0.55])
    assert table["priority"].to_list() == [4, 3, 2, 1]
    assert table["pooled"].all()
    assert table.columns[-1] == "indexable"


@pytest.mark.parametrize("offer", [2.0**-20, 1, 5, 2**20])
def test_any_curve_against_exact_policy_iteration(offer):
    for seed in range(24):
        rates, powers = random_curves(seed, most=16)
        assert_whittle(offer, rates, powers, range(len(rates)))


@pytest.mark.parametrize("load", [0.5, 1000])
@pytest.mark.parametrize("shape", ["concave", "wavy", "uneven waiting room"])
def test_128_cores_and_a_buffer_of_256_against_exact_policy_iteration(load, shape):
    held = np.arange(1, 257)
    busy = np.minimum(held, 128)
    powers = {
        "concave": 100 + busy * (300 - busy),
        "wavy": 100 + np.rint(40 * busy + 300 * np.sin(busy / 9)),
        "uneven waiting room": 100 + 3 * busy + (held == 190) - (held == 160),
    }[shape]
    assert_whittle(load * 128, busy.tolist(), powers.tolist(), [0, 60, 127, 170, 189, 255])


def peer_arm(offer, rates, powers):
    """The arm for markovianbandit: uniformised, and with accepting penalised when it is full."""
    with np.errstate():  # the import changes numpy's error state
        markovianbandit = pytest.importorskip("markovianbandit")
    pace = 1.1 * (offer + max(rates))
    down = np.diag(rates, -1) / pace
    up = np.diag([offer] * len(rates), 1) / pace
    passive, active = (moves + np.diag(1 - moves.sum(axis=1)) for moves in (down, down + up))
    reward = np.array([0, *rates]) - OPT * np.array([1, *powers])
    penalty = np.append(np.zeros(len(rates)), 1e4)
    return markovianbandit.restless_bandit_from_P0P1_R0R1(passive, active, reward, reward - penalty)


def test_every_arm_against_markovianbandit():
    pooled = 0
    for seed in range(100):
        rates, powers = random_curves(seed, most=7)
        # The peer cannot tell a tie from an arm that is not indexable.
        powers += np.random.default_rng(seed).uniform(0, 0.5, len(powers))
        offer = rates[-1] * (0.3, 1, 2)[seed % 3]
        table = finite_indices(offer, rates, powers)
        peer = peer_arm(offer, rates, powers)
        assert table["indexable"].to_list() == [peer.is_indexable()] * len(rates)
        assert table["index"].to_numpy() == pytest.approx(peer.whittle_indices()[:-1] / offer)
        pooled += table["pooled"].any()
    assert pooled > 50


def test_an_arm_that_is_not_indexable_needs_a_falling_rate_and_is_refused():
    offer = 3
    rates = [2, 6, 2]
    powers = [2, 2, 1]
    with pytest.raises(rf.InputError, match="may not fall"):
        arm(offer, rates, powers)
    start = [True] * len(rates)
    accepts = [optimal_actions(offer, rates, powers, fee, start)[2] for fee in (0, 1, 2)]
    assert accepts == [False, True, False]
    assert not peer_arm(offer, rates, powers).is_indexable()


def test_a_buffer_of_a_thousand_against_exact_fractions():
    rates = 2 ** (np.arange(1000) // 250)
    farm = arm(2**20, rates, 1 + rates**2)
    index = relaxation.whittle_indices(farm, finite=True, opt=0.25)["index"]
    # The curve is convex, so no step is pooled. Every weight is a power of two.
    weights = list(accumulate((2**20 // int(rate) for rate in rates), mul, initial=1))
    group = farm.groups[0]
    total, work, energy = (
        list(accumulate(map(mul, weights, map(int, curve))))
        for curve in (np.ones(1001), group.rates, group.powers)
    )
    for n in [*range(0, 1000, 50), 249, 251, 999]:
        rise = energy[n + 1] * total[n] - energy[n] * total[n + 1]
        run = work[n + 1] * total[n] - work[n] * total[n + 1]
        assert index[n] == pytest.approx(1 - 0.25 * (rise / run), rel=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_finite_indices_tend_to_those_of_the_limit(seed):
    farm = small_farm(seed, groups=1, buffer=6, curves=True).scaled(10**10)
    finite, limit = (relaxation.whittle_indices(farm, finite=flag) for flag in (True, False))
    assert finite["index"].to_list() == pytest.approx(limit["index"].to_list(), abs=1e-6)


def test_two_mode_priorities_are_those_of_pas():
    table = relaxation.whittle_indices(rf.example("case2"))
    assert table["priority"].to_list() == [1, 2, 3, 5, 4]


def test_opt_must_be_above_zero():
    with pytest.raises(rf.InputError, match="opt"):
        relaxation.whittle_indices(rf.example("trap"), opt=0)


def test_the_best_operating_level():
    table = relaxation.operating_levels(arm(1, [1, 2, 3, 4], [2, 2.5, 3, 8]))
    assert table.rows() == [("g", 3, 0.75, 1.0, 0.5)]


@pytest.mark.parametrize("finite", [False, True])
def test_each_job_types_index_counts_its_own_work(finite):
    """Both farms offer the group the same work, 3, so they share a hull."""
    plain = arm(3, [1, 2, 3, 4], [1.5, 2.2, 3.2, 4.8])
    jobs = [rf.JobType("big", 0.5, size=4), rf.JobType("quick", 2, speed={"g": 2})]
    slope = 1 - relaxation.whittle_indices(plain, finite=finite, opt=1)["index"].to_numpy()
    table = relaxation.whittle_indices(rf.Farm(plain.groups, jobs), finite=finite, opt=0.5)
    assert table["job"].to_list() == ["big"] * 4 + ["quick"] * 4
    assert table["index"].to_numpy() == pytest.approx(1 - 0.5 * np.append(4 * slope, slope / 2))
    assert table["priority"].to_list() == [5, 6, 7, 8, 1, 2, 3, 4]
