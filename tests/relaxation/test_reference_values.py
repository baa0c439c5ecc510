"""The bundled farms, against the values of a separate implementation."""

import pytest
from support import REFERENCE, reference_cases

import rmab_farm as rf
from rmab_farm import relaxation

TWO_MODE = [name for name, entry in REFERENCE.items() if "indices" in entry]


@pytest.mark.parametrize("name", TWO_MODE)
def test_the_limit(name):
    farm, expected = rf.example(name), REFERENCE[name]
    solution = relaxation.solve(farm)
    for key in ("opt", "opt_max_throughput", "pas_fluid"):
        assert getattr(solution, key) == pytest.approx(expected[key], rel=1e-7)
    traffic = relaxation.heavy_traffic(farm)
    assert traffic.availability_limit == pytest.approx(expected["availability_limit"], rel=1e-7)
    indices = relaxation.whittle_indices(farm).filter(occupancy=0)["index"]
    assert indices.to_list() == pytest.approx(expected["indices"], rel=1e-7)


@pytest.mark.parametrize(("name", "scale", "pooled_bound"), reference_cases("pooled_bound"))
def test_finite_sizes(name, scale, pooled_bound):
    farm, expected = rf.example(name).scaled(scale), REFERENCE[name]["by_scale"][str(scale)]
    solution = relaxation.solve(farm)
    assert relaxation.heavy_traffic(farm).availability == pytest.approx(expected["availability"])
    assert solution.opt_finite == pytest.approx(expected["opt_finite"], rel=1e-7)
    assert solution.opt_finite_exact
    assert expected.get("optimum", 0) - 1e-9 <= solution.upper_bound <= pooled_bound + 1e-9


def test_load_curves():
    opt = relaxation.solve(rf.example("fleet-curves")).opt
    assert opt == pytest.approx(REFERENCE["fleet-curves"]["opt"], rel=1e-8)


def test_the_bound_sees_the_overflow_on_trap():
    optimum = REFERENCE["trap"]["by_scale"]["10"]["optimum"]
    assert relaxation.solve(rf.example("trap").scaled(10)).upper_bound < 1.003 * optimum


def test_opt_drops_batch_jobs_that_the_fleet_could_carry():
    jobs = relaxation.solve_limit(rf.example("fleet")).jobs
    assert jobs["dropped"].to_list() == pytest.approx([0, 0, 0.218], abs=1e-3)
    assert jobs["dropped_max_throughput"].to_list() == [0, 0, 0]
