"""The verdict says what is true, on the farms where the easy reading is wrong."""

from dataclasses import replace

import pytest
from support import REFERENCE, assert_near

import rmab_farm as rf
from rmab_farm import exact, studies


def analyze(name, scale):
    return studies.analyze(rf.example(name).scaled(scale), precision=0.002, rng=1)


def test_the_deviation_and_headroom_agree_with_the_exact_chain():
    result = analyze("trap", 10)
    pas, best = exact.evaluate(result.farm).efficiency, exact.optimum(result.farm).efficiency
    assert_near(result.deviation, 1 - pas / REFERENCE["trap"]["opt"])
    assert best / pas - 1 <= result.headroom <= best / pas - 1 + 0.02
    assert "will not close" in result.verdict[0]
    assert "Use the planned policy" in " ".join(result.verdict)


def test_the_condition_alone_does_not_make_pas_optimal():
    result = analyze("starved", 200)
    assert result.check.holds
    assert "will not close" in result.verdict[0]


def test_opt_is_not_called_a_bound():
    result = analyze("overshoot", 20)
    assert result.deviation.high < 0
    assert "does not bound" in result.verdict[0]
    assert result.plan is None


def test_curves_bring_the_whittle_policy():
    curves = rf.example("fleet-curves")
    farm = replace(curves, jobs=[rf.JobType("all", 26_000)])
    result = studies.analyze(farm, rng=1)
    assert result.whittle.efficiency.mean == pytest.approx(result.solution.opt, rel=0.01)
    assert result.deviation.low > 0.03


def test_a_farm_too_large_to_simulate_gets_the_theory():
    result = analyze("fleet", 10**6)
    assert result.run is result.deviation is None
    assert result.solution.opt == pytest.approx(REFERENCE["fleet"]["opt"], rel=1e-6)
    assert "too large to simulate" in result.verdict[0]


def test_a_fluid_approximation_alone_does_not_say_that_a_gap_stays():
    # The approximation is 6.4% below OPT here, and a large farm is in truth above it.
    shapes = [(10, 1), (2, 1.1), (2, 20), (2, 1), (2, 1.1), (2, 22)]
    groups = [rf.ServerGroup(f"g{k}", n, 1, power, 0, 1) for k, (n, power) in enumerate(shapes)]
    reach = [(14, "g0 g1"), (2, "g1 g2"), (1.5, "g3 g4"), (1.5, "g3 g5")]
    jobs = [rf.JobType(f"j{j}", rate, names.split()) for j, (rate, names) in enumerate(reach)]
    for scale in (1, 2, 10):
        verdict = studies.analyze(
            rf.Farm(groups, jobs).scaled(scale), precision=0.01, rng=1
        ).verdict
        assert "`scaling` can check" in verdict[0]


def test_the_verdict_names_the_job_types_that_are_lost():
    shapes = {"new": (20, 230, 720, 125), "middle": (58, 58, 430, 50), "old": (200, 12, 230, 50)}
    groups = [rf.ServerGroup(name, *shape, 4) for name, shape in shapes.items()]
    web, batch = (
        rf.JobType("web", 5000, ["new", "middle"]),
        rf.JobType("batch", 3000, ["new", "old"]),
    )
    farm = rf.Farm(groups, [web, batch, rf.JobType("pay", 50, ["middle"])])
    assert "of 'pay', where PAS blocks 0.0%" in studies.analyze(farm, rng=1).verdict[-1]
    farm = rf.Farm(groups, [rf.JobType("web", 4000), rf.JobType("batch", 3000, ["new"])])
    assert "of 'batch', though the farm has the capacity" in studies.analyze(farm, rng=1).verdict[1]
