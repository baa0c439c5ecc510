"""Chains that are hard to solve, the limits, and what happens when a solve goes wrong."""

import numpy as np
import pytest
from support import one_group, small_farm

import rmab_farm as rf
from rmab_farm import exact, relaxation
from rmab_farm._base import limits
from rmab_farm.exact import gth as elimination
from rmab_farm.exact import optimal
from rmab_farm.exact import stationary as solver
from rmab_farm.resolve import NAMED


def wide_farm(load, spread):
    rates = np.geomspace(1, spread, 4)
    sizes = [(2, 1), (3, 3), (1, 4), (2, 2)]
    groups = [
        rf.ServerGroup(f"g{k}", servers, rate, rate * cost, 0.3 * rate, buffer)
        for k, ((servers, buffer), rate, cost) in enumerate(
            zip(sizes, rates, [2, 1, 4, 3], strict=True)
        )
    ]
    jobs = [rf.JobType("any", load * 2 * spread), rf.JobType("picky", load, ["g0", "g1"])]
    return rf.Farm(groups, jobs)


@pytest.mark.parametrize("seed", range(20))
def test_no_named_policy_beats_the_optimum(seed):
    farm = small_farm(seed, jobs=3, buffer=2, curves=seed % 2)
    best = exact.optimum(farm).efficiency
    for name in NAMED.keys() - {"planned", "round-robin"}:
        assert exact.evaluate(farm, name).efficiency <= best * (1 + 1e-9)


@pytest.mark.parametrize("spread", [3, 1e6])
@pytest.mark.parametrize("load", [1e-4, 0.8, 1e4])
def test_aggregation_agrees_with_elimination(monkeypatch, load, spread):
    farm = wide_farm(load, spread)
    direct, best = exact.evaluate(farm, "jsq"), exact.optimum(farm)
    monkeypatch.setattr(solver, "WIDEST", 0)
    np.testing.assert_allclose(
        exact.evaluate(farm, "jsq").jobs["blocking"], direct.jobs["blocking"], rtol=1e-8
    )
    assert exact.optimum(farm).efficiency == pytest.approx(best.efficiency, rel=1e-8)


def test_the_optimum_of_a_wide_farm_that_is_nearly_always_empty():
    groups = [
        rf.ServerGroup("a", 2, 6, 21, 0, 1),
        rf.ServerGroup("b", 5, 16, 15, 10, 8),
        rf.ServerGroup("c", 1, 2.2, 9.8, 1.4, 1),
    ]
    best = exact.optimum(rf.Farm(groups, [rf.JobType("j", 0.14)]))
    # Group b is the cheapest, and it can carry all but 1e-100 of the jobs.
    assert best.efficiency == pytest.approx(0.14 / (51.4 + 0.14 * 5 / 16), rel=1e-9)


@pytest.mark.parametrize("solve", [exact.evaluate, exact.optimum])
@pytest.mark.parametrize(
    "farm",
    [
        one_group(1, servers=limits.STATES.most),
        one_group(1, servers=10**9, buffer=10_000),
        small_farm(0, groups=1000),
        rf.example("fleet"),
    ],
)
def test_a_large_farm_is_sent_to_the_simulator(solve, farm):
    with pytest.raises(rf.LimitError, match=r"states in the exact chain.*`simulate`"):
        solve(farm)


@pytest.mark.parametrize("solve", [exact.evaluate, exact.optimum])
@pytest.mark.parametrize("work", [{"size": 2}, {"speed": {"g": 2}}])
def test_sizes_and_speeds_are_refused_by_name(solve, work):
    farm = rf.Farm(one_group(1).groups, [rf.JobType("big", 1, **work)])
    with pytest.raises(rf.InputError, match=r"exact chain cannot honour job sizes.*'big'"):
        solve(farm)


def test_ties_in_turn_are_refused_by_name():
    with pytest.raises(rf.InputError, match="ties in 'turn', and policy 'round-robin'"):
        exact.evaluate("trap", "round-robin")


@pytest.mark.parametrize("solve", [exact.evaluate, exact.optimum, relaxation.solve])
def test_a_farm_may_be_a_name_or_a_path(solve, tmp_path):
    rf.save(farm := rf.example("trap"), path := tmp_path / "farm.toml")
    assert solve("trap").throughput == solve(path).throughput == solve(farm).throughput
    with pytest.raises(rf.InputError, match="farm must be"):
        solve(3)


def test_labels_can_put_a_farm_past_the_limit():
    farm = one_group(10, servers=20, buffer=2)
    with pytest.raises(rf.LimitError, match=r"3,486,784,401 states.*pas-sqtb"):
        exact.evaluate(farm, "pas")
    assert exact.evaluate(farm, "pas-sqtb").states == 231


def test_a_wrong_distribution_is_never_returned(monkeypatch):
    solve = elimination.Elimination.stationary

    def slightly_wrong(self, chain, guess):
        return solve(self, chain, guess) * np.linspace(1, 1 + 1e-6, chain.states)

    monkeypatch.setattr(elimination.Elimination, "stationary", slightly_wrong)
    with pytest.raises(rf.SolverError, match="could not be solved accurately"):
        exact.evaluate(small_farm(0))


def test_an_unfinished_search_is_never_called_optimal(monkeypatch):
    monkeypatch.setattr(optimal, "MOST_POLICIES", 1)
    with pytest.raises(rf.SolverError, match="could not be proved optimal"):
        exact.optimum(rf.example("trap").scaled(10))


def two_regimes(buffer, threshold):
    """A slow server gets every job once it holds `threshold`, and next to none before that."""
    groups = [rf.ServerGroup("slow", 1, 1, 2, 1, buffer), rf.ServerGroup("fast", 3, 1e6, 2, 1, 1)]
    ranks = {"slow": np.where(np.arange(buffer) < threshold, 2, 0), "fast": 1}
    return rf.Farm(groups, [rf.JobType("j", 1000)]), rf.Policy({"j": ranks})


def test_a_regime_that_is_hard_to_enter_but_harder_to_leave_is_found():
    held = exact.evaluate(*two_regimes(100, 30)).groups["mean_jobs"][0]
    assert held == pytest.approx(100 - 1 / 999)  # a server at load 1000


@pytest.mark.parametrize(("widest", "buffer", "threshold"), [(1000, 300, 100), (0, 120, 55)])
def test_regimes_too_far_apart_to_weigh_are_refused(monkeypatch, widest, buffer, threshold):
    monkeypatch.setattr(solver, "WIDEST", widest)
    with pytest.raises(rf.SolverError, match="hardly ever reach each other"):
        exact.evaluate(*two_regimes(buffer, threshold))
