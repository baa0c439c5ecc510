"""The flow LP, against a second formulation and finite differences."""

import networkx as nx
import numpy as np
import pytest
from mixtures import best_mixture, best_surplus, levels, rebuilt, widely_spread, with_work
from support import one_group, small_farm

import rmab_farm as rf
from rmab_farm import relaxation
from rmab_farm.relaxation import flow_lp, lp_solver


@pytest.mark.parametrize("seed", range(24))
def test_against_mixtures_of_modes(seed):
    farm = small_farm(seed, groups=4, jobs=3, servers=1 + seed % 5, curves=seed % 2)
    traffic, solution = relaxation.heavy_traffic(farm), relaxation.solve_limit(farm)
    limit, most = traffic.availability_limit, traffic.max_throughput
    assert solution.opt == pytest.approx(best_mixture(farm, levels, limit))
    assert solution.max_throughput == pytest.approx(most)
    assert solution.opt_max_throughput == pytest.approx(best_mixture(farm, levels, limit, most))


@pytest.mark.parametrize("seed", range(10))
def test_flows_are_feasible_forests(seed):
    farm = small_farm(seed, groups=6, jobs=5, curves=seed % 2)
    assert_feasible_forests(farm, relaxation.solve_limit(farm))


def assert_feasible_forests(farm, solution):
    job, group = farm.edges
    for flows, total in (
        (solution.flows, solution.throughput),
        (solution.flows_max_throughput, solution.max_throughput),
    ):
        assert flows["job"].to_list() == [farm.jobs[j].name for j in job]
        assert flows["group"].to_list() == [farm.groups[k].name for k in group]
        rate = flows["rate"].to_numpy()
        assert rate.sum() == pytest.approx(total)
        assert np.all(np.bincount(job, rate) <= farm.arrival_rates * (1 + 1e-9))
        assert np.all(np.bincount(group, rate, len(farm.groups)) <= farm.capacities * (1 + 1e-9))
        assert nx.is_forest(nx.Graph([(j, k) for j, k, rate in flows.rows() if rate > 0]))


@pytest.mark.parametrize("sized", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_server_worth_by_finite_differences(seed, sized):
    farm = small_farm(seed, groups=4, jobs=3, curves=seed % 2).scaled(10**6)
    farm = with_work(farm, seed) if sized else farm
    solution = relaxation.solve_limit(farm)
    for name, worth in solution.groups["name", "server_worth"].rows():
        grown = rebuilt(farm, lambda g, name=name: {"servers": g.servers + (g.name == name)})
        gain = relaxation.solve_limit(grown).opt - solution.opt
        assert gain == pytest.approx(worth, rel=1e-3, abs=1e-13)


@pytest.mark.parametrize("sized", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_prices_by_finite_differences(seed, sized):
    """In light traffic every job is carried, so a rate moves one constraint and no other."""
    farm = small_farm(seed, groups=4, jobs=3).scaled(10**6)
    farm = with_work(farm, seed) if sized else farm
    lighter = min(1, 0.99 * relaxation.heavy_traffic(farm).availability_limit.min())
    farm = rebuilt(farm, job=lambda j: {"arrival_rate": j.arrival_rate * lighter})
    solution = relaxation.solve_limit(farm)

    def surplus(moved):
        return (relaxation.solve_limit(moved).opt - solution.opt) * solution.power

    for name, price in solution.jobs["name", "price"].rows():
        more = rebuilt(farm, job=lambda j, n=name: {"arrival_rate": j.arrival_rate + (j.name == n)})
        assert surplus(more) == pytest.approx(price, abs=1e-4)
    for group, price in zip(farm.groups, solution.groups["price"], strict=True):
        grown = rebuilt(farm, lambda g, name=group.name: {"servers": g.servers + (g.name == name)})
        before_idle = surplus(grown) + solution.opt * group.idle_power
        assert before_idle / group.service_rate == pytest.approx(price, abs=1e-4)


def test_the_history_climbs_to_opt():
    solution = relaxation.solve_limit(rf.example("fleet"))
    history = solution.history
    assert history["efficiency"].is_sorted()
    assert history["efficiency"][0] == solution.opt_max_throughput < solution.opt
    assert history["trial"].to_list() == [0, *history["efficiency"][:-1]]
    assert history["trial"][-1] == solution.opt


@pytest.mark.parametrize("name", ["fleet", "fleet-curves", "fleet-sizes", "starved"])
def test_each_row_of_the_history_holds_the_true_maximum(name):
    farm = rf.example(name)
    solution, limit = (
        relaxation.solve_limit(farm),
        relaxation.heavy_traffic(farm).availability_limit,
    )
    for trial, surplus in solution.history["trial", "surplus"].rows():
        expected = best_surplus(farm, limit, trial)
        assert surplus == pytest.approx(expected, abs=1e-9 * solution.throughput)


@pytest.mark.parametrize("seed", range(12))
def test_wide_spreads_within_one_farm(seed, monkeypatch):
    farm = widely_spread(seed)
    solution = relaxation.solve_limit(farm)
    # With HiGHS failing, the flow LP is solved in whole numbers.
    monkeypatch.setattr(lp_solver, "solve_lp", lambda *_: "solver_error")
    exactly = relaxation.solve_limit(farm)
    assert solution.opt == pytest.approx(exactly.opt, rel=1e-8, abs=0)
    assert solution.opt_max_throughput == pytest.approx(exactly.opt_max_throughput, 1e-8, 0)


@pytest.mark.parametrize(("idle", "busy", "opt"), [(0, 2, 0.5), (2, 2, 0.125)])
def test_no_idle_power_or_nothing_but(idle, busy, opt):
    assert relaxation.solve_limit(
        one_group(1, servers=4, busy=busy, idle=idle)
    ).opt == pytest.approx(opt)


@pytest.mark.parametrize("seed", range(30))
def test_the_greedy_method_of_large_farms_agrees_with_cvxpy(seed, monkeypatch):
    farm = small_farm(seed, groups=3 + seed, jobs=1 + seed % 9, curves=seed % 2)
    reference = relaxation.solve_limit(farm)
    monkeypatch.setattr(flow_lp, "_GREEDY_FROM", 0)
    monkeypatch.setattr(lp_solver, "solve_lp", None)
    greedy = relaxation.solve_limit(farm)
    assert greedy.history.to_numpy() == pytest.approx(reference.history.to_numpy(), abs=1e-9)
    assert greedy.jobs["price"].to_list() == pytest.approx(reference.jobs["price"].to_list())
    assert_feasible_forests(farm, greedy)


@pytest.mark.parametrize("seed", range(24))
def test_sizes_and_speeds_against_mixtures_of_modes(seed):
    farm = small_farm(seed, groups=4, jobs=3, curves=seed % 2).with_rates(1 + seed % 3)
    farm = with_work(farm, seed, spread=30 if seed % 4 else 3)
    solution, limit = (
        relaxation.solve_limit(farm),
        relaxation.heavy_traffic(farm).availability_limit,
    )
    most = best_surplus(farm, limit, 0)
    assert solution.opt == pytest.approx(best_mixture(farm, levels, limit))
    assert solution.max_throughput == pytest.approx(most)
    assert solution.opt_max_throughput == pytest.approx(best_mixture(farm, levels, limit, most))
    work = np.bincount(farm.edges.group, solution.flows["rate"] * farm.work, 4)
    assert solution.groups["utilization"].to_numpy() == pytest.approx(work / farm.capacities)
    assert solution.groups["carried"].sum() == pytest.approx(solution.throughput)


def test_fleet_sizes_against_a_separate_implementation():
    solution = relaxation.solve_limit("fleet-sizes")
    assert solution.opt == pytest.approx(0.32465162, abs=1e-8)
    assert solution.opt_max_throughput == pytest.approx(0.31583332, abs=1e-8)
    limit = relaxation.heavy_traffic("fleet-sizes").availability_limit
    assert limit == pytest.approx([2.8853813, 2.0877695, 0.8085262], abs=1e-7)


@pytest.mark.parametrize("name", ["fleet-sizes", "fleet-curves", "case2", "starved", "trap"])
def test_doubling_every_size_and_service_rate_changes_nothing(name):
    farm = rf.example(name)
    doubled = rebuilt(
        farm, lambda g: {"service_rate": 2 * g.rates[1:]}, lambda j: {"size": 2 * j.size}
    )

    def results(farm):
        solution, traffic = relaxation.solve_limit(farm), relaxation.heavy_traffic(farm)
        indices = [relaxation.whittle_indices(farm, finite=flag)["index"] for flag in (0, 1)]
        optima = solution.opt, solution.opt_max_throughput
        loads = traffic.load, traffic.factor, traffic.max_throughput, *traffic.job_loads
        prices = solution.jobs["price"], solution.groups["server_worth"] * 1e3
        return np.concatenate([optima, loads, traffic.availability, *prices, *indices])

    assert results(doubled) == pytest.approx(results(farm), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("fault", ["fails", "is inaccurate", "is not optimal"])
def test_with_sizes_a_bad_answer_of_the_solver_is_refused(fault, monkeypatch):
    solve_lp = lp_solver.solve_lp

    def faulty(problem, method):
        if fault == "is not optimal":
            problem.param_dict["charge"].value = problem.param_dict["charge"].value * 0
        status = solve_lp(problem, method)
        if fault == "is inaccurate":
            problem.var_dict["f"].value *= 0.999999
        return "solver_error" if fault == "fails" else status

    monkeypatch.setattr(lp_solver, "solve_lp", faulty)
    with pytest.raises(rf.SolverError, match="could not solve the flow LP"):
        relaxation.solve_limit("fleet-sizes")


def test_a_server_that_just_pays_for_its_idle_power_is_worth_exactly_nothing():
    """On `trap`, one more g1 saves 0.1 of a g2's power, and idles at 0.1."""
    assert relaxation.solve_limit(rf.example("trap").scaled(100)).groups["server_worth"][0] == 0
