"""`opt_finite`, and `solve` as a whole."""

from itertools import product

import numpy as np
import pytest
from mixtures import admission_rules, best_mixture, rebuilt, widely_spread
from support import one_group, small_farm

import rmab_farm as rf
from rmab_farm import relaxation
from rmab_farm.relaxation import lp_solver
from rmab_farm.relaxation.bound import certified_ratio
from rmab_farm.relaxation.bound import finite_optimum as finite

METRICS = ("opt", "opt_max_throughput", "opt_finite", "upper_bound", "pas_fluid")


@pytest.mark.parametrize("seed", range(24))
def test_against_mixtures_of_admission_rules(seed):
    farm = small_farm(seed, groups=4, jobs=3, servers=1 + seed % 5, curves=seed % 2)
    expected = best_mixture(farm, admission_rules, relaxation.heavy_traffic(farm).availability)
    assert relaxation.solve(farm).opt_finite == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(12))
def test_wide_spreads_within_one_farm(seed):
    solution = relaxation.solve(widely_spread(seed))
    assert np.isfinite([getattr(solution, metric) for metric in METRICS]).all()


@pytest.mark.parametrize("name", ["bench", "fleet-curves"])
@pytest.mark.parametrize(("time", "watt"), list(product([1e-9, 1e9], [1e-6, 1e6])))
def test_units_do_not_matter(name, time, watt):
    farm = rf.example(name)
    converted = rebuilt(
        farm,
        lambda g: {
            "service_rate": g.rates[1:] * time,
            "busy_power": g.powers[1:] * watt,
            "idle_power": g.idle_power * watt,
        },
        lambda j: {"arrival_rate": j.arrival_rate * time},
    )
    before, after = relaxation.solve(farm), relaxation.solve(converted)
    for metric in METRICS:
        assert getattr(after, metric) * watt / time == pytest.approx(getattr(before, metric))


@pytest.mark.parametrize("name", ["case2", "trap", "fleet-curves"])
@pytest.mark.parametrize("scale", [10**6, 10**9])
def test_a_huge_farm_is_at_its_limit(name, scale):
    solution = relaxation.solve(rf.example(name).scaled(scale))
    assert solution.opt == pytest.approx(relaxation.solve_limit(rf.example(name)).opt, rel=1e-12)
    assert solution.opt_finite == pytest.approx(solution.opt, rel=2e-6)
    assert solution.upper_bound >= solution.pas_fluid * (1 - 1e-6)


@pytest.mark.parametrize("load", [0.5, 1, 2])
def test_a_deep_buffer_is_an_mm1_queue(load):
    solution = relaxation.solve(one_group(load, buffer=10_000))
    busy = 1 - 1 / 10_001 if load == 1 else min(1, load)
    assert solution.opt_finite == pytest.approx(busy / (0.5 + 1.5 * busy))
    assert solution.upper_bound == pytest.approx(busy / (0.5 + 1.5 * busy))


def test_a_constant_list_is_two_mode():
    farm = rf.example("bench")
    listed = rebuilt(farm, lambda g: {"service_rate": g.rates[1:], "busy_power": g.powers[1:]})
    assert repr(relaxation.solve(listed)) == repr(relaxation.solve(farm))
    assert relaxation.whittle_indices(listed, finite=True).equals(relaxation.whittle_indices(farm))


def test_a_part_in_heavy_traffic_beside_one_that_is_not():
    groups = [rf.ServerGroup(f"g{k}", 2, 1, 2 + k, 0.5, 2) for k in range(4)]
    farm = rf.Farm(groups, [rf.JobType("hot", 9, ["g0"]), rf.JobType("cold", 1, ["g1", "g2"])])
    expected = best_mixture(farm, admission_rules, relaxation.heavy_traffic(farm).availability)
    assert relaxation.solve(farm).opt_finite == pytest.approx(expected)


def test_an_lp_too_large_is_estimated_from_above_and_says_so(monkeypatch):
    farm = rf.example("bench")
    whole = relaxation.solve(farm)
    monkeypatch.setattr(finite, "_MOST_VARIABLES", 0)
    lumped = relaxation.solve(farm)
    assert not lumped.opt_finite_exact
    assert whole.opt_finite < lumped.opt_finite < whole.opt


@pytest.mark.parametrize("seed", range(4))
def test_the_solvers_of_large_farms_agree_with_the_simplex(seed, monkeypatch):
    farm = small_farm(seed, groups=5, jobs=3, curves=seed % 2)
    simplex = relaxation.solve(farm)
    monkeypatch.setattr(lp_solver, "_INTERIOR_FROM", 0)
    interior = relaxation.solve(farm)
    for metric in METRICS:
        assert getattr(interior, metric) == pytest.approx(getattr(simplex, metric), rel=1e-6)


@pytest.mark.parametrize("name", ["bench", "trap", "fleet-curves"])
def test_a_huge_lp_is_estimated_from_above_in_silence(name, monkeypatch, capfd):
    farm = rf.example(name).scaled(10**4)
    whole = relaxation.solve(farm)
    monkeypatch.setattr(certified_ratio, "_HUGE", 0)
    monkeypatch.setitem(lp_solver.FIRST_ORDER, "pdlp_iteration_limit", 200)
    rough = relaxation.solve(farm)
    assert not rough.opt_finite_exact
    for metric in ("opt_finite", "upper_bound"):
        assert 1 - 1e-6 < getattr(rough, metric) / getattr(whole, metric) < 1.05
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("status", ["solver_error", "optimal"])
def test_a_failed_or_inaccurate_solve_raises(status, monkeypatch):
    def slightly_wrong(problem, method):
        lp_solver.solve_lp(problem, method)
        [x] = problem.variables()
        x.save_value(0.999 * x.value)
        return status

    monkeypatch.setattr(certified_ratio, "solve_lp", slightly_wrong)
    with pytest.raises(rf.SolverError, match="could not solve"):
        relaxation.solve(rf.example("trap").scaled(10))
