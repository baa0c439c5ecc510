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
    assert "Use the planned policy" in result.verdict[-1]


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
