"""The verdict says what is true, on the farms where the easy reading is wrong."""

import math
import re
from dataclasses import replace

import pytest
from support import REFERENCE, ROOT, assert_near, command, one_group

import rmab_farm as rf
from rmab_farm import exact, simulate, studies
from rmab_farm.studies import analysis

CASES = ROOT / "tests/data/cases/advice"


def analyze(name, scale):
    return studies.analyze(rf.example(name).scaled(scale), precision=0.002, rng=1)


@pytest.mark.usefixtures("no_plan")
def test_the_deviation_and_headroom_agree_with_the_exact_chain():
    result = analyze("trap", 10)
    pas, best = exact.evaluate(result.farm).efficiency, exact.optimum(result.farm).efficiency
    assert_near(result.deviation, 1 - pas / REFERENCE["trap"]["opt"])
    assert best / pas - 1 <= result.headroom <= best / pas - 1 + 0.02
    assert "will not close" in result.verdict[0]


@pytest.mark.usefixtures("no_plan")
def test_the_condition_alone_does_not_make_pas_optimal():
    result = analyze("starved", 200)
    assert result.check.holds
    assert "will not close" in result.verdict[0]


@pytest.mark.usefixtures("no_plan")
def test_opt_is_not_called_a_bound():
    result = analyze("overshoot", 20)
    assert result.deviation.high < 0
    assert "does not bound" in result.verdict[0]


@pytest.mark.usefixtures("no_plan")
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


@pytest.mark.usefixtures("no_plan")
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


def test_the_answer_comes_first_and_names_the_types_that_do_worse():
    result = studies.analyze(CASES / "tied.toml", precision=0.003, rng=1)
    assert exact.evaluate(result.farm, result.plan.policy).efficiency > 0.1023  # PAS: 0.099
    _, answer, *rest = str(result).split("\n\n")
    assert result.plan.chosen in answer.split(". ")[0]
    assert "of 'j1', where PAS blocks" in answer
    assert "'j1' is slower under the plan" in answer
    assert "Priorities accounting for Available Servers" in rest[0]


def test_lost_jobs_call_for_a_plan_even_without_headroom():
    # With no idle power and equal costs, every policy is as efficient as any other.
    groups = [rf.ServerGroup(name, 20, 1, 1, 0, 2) for name in ("shared", "spare")]
    farm = rf.Farm(groups, [rf.JobType("web", 14), rf.JobType("batch", 12, ["shared"])])
    result = studies.analyze(farm, rng=1)
    assert result.headroom < 0.001
    assert "of 'batch', though the farm has the capacity" in result.verdict[1]
    assert result.plan.run.blocking.high < 0.01 < result.run.blocking.low
    assert f"Use `{result.plan.chosen}`" in " ".join(result.verdict)


def test_pas_is_kept_unless_a_policy_as_efficient_has_a_clearly_shorter_p99():
    kept, left = (studies.analyze(one_group(5, servers=20, buffer=b), rng=1) for b in (1, 4))
    assert kept.verdict[-1].startswith("Keep PAS")
    assert "Use `priced`" in " ".join(left.verdict)
    assert left.plan.run.response_p99.mean == pytest.approx(math.log(100), rel=0.05)


def test_the_printed_bound_is_not_below_the_printed_gain():
    text = " ".join(studies.analyze("fleet", rng=1).verdict)
    gain, noise = re.search(r"It is ([\d.]+)% ± ([\d.]+) more efficient", text).groups()
    (bound,) = re.search(r"No policy can be over ([\d.]+)%", text).groups()
    assert float(gain) + float(noise) <= float(bound) < 21


@pytest.fixture
def no_plan(monkeypatch):
    """For tests of the findings alone."""
    monkeypatch.setattr(analysis, "plan", lambda *_, **__: None)
    monkeypatch.setattr(analysis, "_faster_plan", lambda *_: None)


@pytest.mark.usefixtures("no_plan")
def test_a_gap_that_mostly_closes_is_said_to_narrow():
    assert "narrows to 0.27%" in studies.analyze(CASES / "narrows.toml", rng=1).verdict[0]


@pytest.mark.usefixtures("no_plan")
def test_the_bound_leaves_out_disciplines_that_see_sizes():
    result = studies.analyze(CASES / "srpt.toml", precision=0.003, rng=1)
    srpt = simulate.run(result.farm, "pas-sqtb", discipline="srpt", precision=0.003, rng=1)
    assert srpt.efficiency.low > result.solution.upper_bound
    assert all("SRPT" in each for each in result.verdict if "No policy can" in each)
    assert "No policy can" in " ".join(result.verdict)


@pytest.mark.usefixtures("no_plan")
def test_what_cannot_honour_sizes_is_named_and_left_out():
    groups = [rf.ServerGroup(name, 5, 1, 2, 1, 2) for name in ("gpu", "cpu")]
    farm = rf.Farm(groups, [rf.JobType("web", 3), rf.JobType("ml", 1, size=4, speed={"gpu": 4})])
    result = studies.analyze(farm, precision=0.03, rng=1)
    assert "(pas_fluid)" in result.verdict[0]
    assert "(opt_finite)" in result.verdict[0]
    assert "priority  job" in str(result)


@pytest.mark.usefixtures("no_plan")
def test_only_the_default_precision_gives_way_to_a_long_run(monkeypatch):
    def reached(**options):
        run = studies.analyze("case1", rng=1, **options).run
        assert run.converged
        return run.efficiency.half_width / run.efficiency.mean

    assert reached() <= 0.001
    monkeypatch.setattr(analysis, "LONG_RUN", 0)
    assert reached(precision=0.001) <= 0.001 < reached() <= 0.005


def test_a_slow_farm_shows_its_theory_before_it_is_simulated(monkeypatch):
    def stop(*_, **__):
        raise rf.InputError("the simulation began")

    monkeypatch.setattr(analysis.entry, "run", stop)
    slow = command("analyze", CASES / "slow.toml", "--json", code=2)
    assert slow.stdout == ""
    assert slow.stderr.index("OPT is the best") < slow.stderr.index("the simulation began")
    assert "OPT" not in command("analyze", "fleet", code=2).stderr
