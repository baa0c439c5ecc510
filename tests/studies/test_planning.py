"""A plan keeps to the rule, by the exact chain or by fresh runs, and says what it costs."""

import json

import numpy as np
import pytest
from support import ROOT, assert_near, command, one_group, small_farm

import rmab_farm as rf
from rmab_farm import exact, relaxation, simulate, studies
from rmab_farm.operations.planning import local_search, planner, shortlist
from rmab_farm.operations.planning.plan import _orders, missed_limits, outcome, unconfirmed_limits
from rmab_farm.operations.planning.rule import CAUTIOUS, HOPEFUL, Intervals, Rule, Scores, Standing
from rmab_farm.operations.service_limits import service_limits
from rmab_farm.policy import named
from rmab_farm.resolve import resolve_policy

CASES = ROOT / "tests/data/cases/advice"
TWO_TYPES = rf.example("trap")


def best(efficiency, throughput, blocking, noise=0.0, caution=CAUTIOUS, limit=None):
    """The rule's choice among made-up policies, of which the first stands for PAS."""
    blocking = np.array(blocking, dtype=float)
    losses = Intervals(blocking - noise, blocking, blocking + noise)
    untimed = Intervals(*np.zeros((3, *blocking.shape)))
    scores = Scores(np.array(efficiency), np.array(throughput), noise, losses, untimed)
    return Rule(service_limits(TWO_TYPES, limit, None), caution).best(scores)


def test_the_rule_takes_its_steps_in_order():
    # Step 1 compares each type with the worst-served under PAS, and not with itself.
    assert best([1, 2, 3], [1, 1, 1], [[0, 0.1], [0.109, 0], [0, 0.111]]) == 1
    # Step 2 counts only the policies that pass step 1.
    assert best([3, 2, 1, 1], [1, 1.096, 1.1, 2], [[0, 0]] * 3 + [[0.5, 0]]) == 1
    assert best([3, 2, 1], [1, 1.094, 1.1], [[0, 0]] * 3) == 2


def test_a_real_rise_in_blocking_must_be_shown_to_be_small():
    risen = [1, 2], [1, 1], [[0, 0.1], [0.105, 0]]
    assert best(*risen, noise=0.001) == 1
    assert best(*risen, noise=0.02) == 0
    assert best(*risen, noise=0.02, caution=HOPEFUL) == 1


def test_a_difference_within_the_noise_decides_nothing():
    assert best([1, 2], [1, 1], [[0, 0.1], [0, 0.13]], noise=0.05) == 1
    assert best([1, 2], [1, 1], [[0, 0.1], [0, 0.13]], noise=0.01) == 0
    assert best([2, 1], [1, 1.01], [[0, 0]] * 2, noise=0.02) == 0
    assert best([2, 1], [1, 1.01], [[0, 0]] * 2, noise=0.002) == 1
    # PAS may be within 0.5% of the most, so a less efficient policy does not displace it.
    assert best([2, 1], [1, 1.004], [[0, 0]] * 2, noise=0.002) == 0


@pytest.mark.parametrize("seed", range(6))
def test_short_runs_near_the_limits_of_the_rule_never_give_less_than_pas(seed):
    # PAS loses 0.45% of the jobs here, and the policies that lose fewer are up to 31% worse.
    plan = studies.plan(rf.example("trap").scaled(10), arrivals=5_000, rng=seed)
    assert plan.gain.mean >= 0


@pytest.mark.parametrize("seed", range(4))
def test_the_luck_of_the_arrivals_is_not_taken_for_jobs_carried(seed):
    plan = studies.plan(CASES / "plan-noise.toml", arrivals=150_000, rng=seed)
    assert plan.gain.mean > -0.005


@pytest.mark.parametrize("seed", range(3))
def test_a_limit_is_never_called_met_on_too_few_jobs(seed):
    # No job waits, so the p99 is ln 100 = 4.6 under any policy. About ten `rare` jobs come.
    plan = studies.plan(CASES / "rare.toml", max_p99={"rare": 4}, arrivals=100_000, rng=seed)
    assert not plan.meets
    assert plan.misses or plan.unconfirmed == ("rare",)
    assert "It meets the limits" not in " ".join(str(plan).split())


def test_a_limit_inside_the_interval_is_neither_met_nor_missed():
    run = simulate.run(one_group(1.0), percentiles=True, arrivals=10_000, rng=1)
    low, mean, high = run.blocking.low, run.blocking.mean, run.blocking.high
    found = []
    for limit in (0.99 * low, (low + mean) / 2, (mean + high) / 2, 1.01 * high):
        limits = service_limits(run.farm, limit, None)
        found.append((len(missed_limits(limits, run)), len(unconfirmed_limits(limits, run))))
    assert found == [(1, 0), (0, 1), (0, 1), (0, 0)]


def test_a_cheap_group_fills_as_deep_as_a_limit_on_p99_allows():
    farm = rf.load(CASES / "depth.toml")
    plan = studies.plan(farm, max_p99=0.4, arrivals=200_000, rng=1)
    two_deep = rf.Policy({"web": {"a": [0, 0] + [2] * 14, "b": [1] + [2] * 15}}, "queue")
    by_hand, planned = studies.compare(farm, [two_deep, plan.policy], arrivals=200_000, rng=2).runs
    assert plan.meets
    assert planned.response_p99.low < 0.4
    assert planned.efficiency.mean > 0.999 * by_hand.efficiency.mean


@pytest.mark.parametrize(("busy_power", "chosen"), [(1.02, "no-wait"), (1.3, "depth")])
def test_within_one_percent_in_energy_the_shorter_p99_wins(busy_power, chosen):
    groups = [rf.ServerGroup("a", 50, 1, 1, 0, 16), rf.ServerGroup("b", 50, 1, busy_power, 0, 16)]
    farm = rf.Farm(groups, [rf.JobType("web", 55)])
    plan = studies.plan(farm, arrivals=200_000, rng=1)
    assert chosen in plan.chosen
    assert plan.gain.mean > -0.01  # PAS keeps `a` full, which no policy can better
    assert plan.run.response_p99.high < plan.pas_run.response_p99.low / 2
    assert "Its p99 is" in outcome(plan)


def test_limits_replace_the_default_rule_where_they_are_given():
    lossy = [1, 2], [1, 0.8], [[0, 0], [0.3, 0]]
    assert best(*lossy, limit=0.4) == 1
    assert best(*lossy, limit={"j2": 0.4}) == 0
    # All miss: the closest wins, and of those that noise cannot tell apart the most efficient.
    missing = [1, 2, 3], [1, 1, 1], [[0.1, 0], [0.101, 0], [0.2, 0]]
    assert best(*missing, noise=0.002, limit=0.01) == 1


@pytest.mark.parametrize("seed", range(4))
def test_the_exact_chain_confirms_the_rule_and_the_report(seed):
    farm = small_farm(seed, jobs=3, curves=seed % 3 == 0)
    plan = studies.plan(farm, arrivals=900_000, rng=seed)
    planned, pas, priced = (exact.evaluate(farm, each) for each in (plan.policy, "pas", "priced"))
    assert_near(plan.gain, planned.efficiency / pas.efficiency - 1)
    worst = pas.jobs["blocking"].max()
    assert planned.jobs["blocking"].max() <= worst + 0.01
    fair = [pas, *[priced] * (priced.jobs["blocking"].max() <= worst)]
    assert planned.throughput >= 0.995 * max(each.throughput for each in fair)
    for job in planned.jobs.filter(planned.jobs["blocking"] > pas.jobs["blocking"] + 0.01)["name"]:
        assert f"of {job!r}, where PAS blocks" in " ".join(plan.notes)
    for factor, gain in plan.other_rates["factor", "gain"].rows():
        with pytest.warns(rf.FarmWarning, match="other arrival rates"):
            there = exact.evaluate(farm.with_rates(factor), plan.policy).efficiency
        expected = there / exact.evaluate(farm.with_rates(factor), "pas").efficiency - 1
        assert gain == pytest.approx(expected, abs=0.015)  # some five errors of one short run


def test_a_plan_carries_the_jobs_that_pas_loses():
    plan = studies.plan(CASES / "retired.toml", arrivals=300_000, rng=1)
    assert plan.run.blocking.high < 1e-4
    assert plan.run.efficiency.mean == pytest.approx(0.00213, rel=0.01)
    assert_near(plan.throughput_gain, 0.125)
    assert "less efficient than PAS because it carries 12." in outcome(plan)


def test_a_small_job_type_is_spared():
    plan = studies.plan(CASES / "small-type.toml", arrivals=900_000, rng=1)
    assert plan.run.jobs["blocking"][2] == pytest.approx(0.0625, abs=0.02)  # Erlang's B(3, 1)
    assert plan.run.efficiency.mean == pytest.approx(0.559, rel=0.005)
    ranks = plan.policy.ranks["web"]
    assert max(ranks, key=ranks.get) == "gpu"


def test_a_plan_that_falls_behind_at_other_rates_says_so(monkeypatch):
    farm = rf.example("trap").scaled(100)
    fixed = rf.Policy({"j1": {"g1": 1, "g2": 0}, "j2": {"g1": 0, "g3": 1}}, name="fixed")
    monkeypatch.setattr(shortlist, "candidates", lambda f: [named.pas(f), fixed])
    plan = studies.plan(farm, arrivals=100_000, rng=1)
    assert plan.gain.low > 0.5
    assert plan.other_rates["factor"].to_list() == [0.5, 1.25]
    assert (loss := -plan.other_rates["gain"][0]) > 0.02
    assert f"At 0.5 times these arrival rates the plan is {loss:.1%} less" in " ".join(plan.notes)


def test_a_light_farm_gets_a_plan_that_holds_up_or_the_loss_in_its_report():
    farm = rf.load(CASES / "light.toml")
    plan = studies.plan(farm, arrivals=300_000, rng=166)
    with pytest.warns(rf.FarmWarning, match="other arrival rates"):
        pas, planned = studies.compare(
            farm.with_rates(0.5), ["pas", plan.policy], arrivals=200_000, rng=2
        ).runs
    at_half = planned.efficiency.mean / pas.efficiency.mean - 1
    assert plan.other_rates["gain"][0] == pytest.approx(at_half, abs=0.02)
    assert at_half > -0.03 or "At 0.5 times" in " ".join(plan.notes)
    assert plan.gain.low > 0.15


def exact_judge(farm):
    def judge(policies, _):
        return [Standing(0, 0, 0, 1 / exact.evaluate(farm, each).efficiency) for each in policies]

    return judge


def test_the_search_moves_among_tied_ranks():
    farm = rf.load(CASES / "tied.toml")
    *_, found = local_search.adjust(named.pas(farm), exact_judge(farm), 0, np.random.default_rng(0))
    assert exact.evaluate(farm, found).efficiency > 0.10242


def test_adjusting_pas_by_exact_scores_reaches_the_exact_optimum():
    farm = rf.example("trap").scaled(10)
    *_, found = local_search.adjust(named.pas(farm), exact_judge(farm), 0, np.random.default_rng(0))
    assert exact.evaluate(farm, found).efficiency > 0.995 * exact.optimum(farm).efficiency


def test_tidying_holds_changes_no_routing():
    farm = rf.example("trap").scaled(2)
    ranks = {"j1": {"g1": 0, "g2": 1}, "j2": {"g1": 0, "g3": 2}}
    policy = rf.Policy(ranks, holds={"j1": {"g1": [(9, 2)]}, "j2": {"g1": [(2, 1), (1, 3)]}})
    tidy = local_search.tidied(policy, farm)
    assert tidy.holds == {"j2": {"g1": (1, 3)}}
    assert exact.evaluate(farm, tidy).power == pytest.approx(exact.evaluate(farm, policy).power)


def test_a_finalist_that_fails_a_type_on_fresh_numbers_gives_way(monkeypatch):
    groups = [rf.ServerGroup("new", 3, 1, 0.1, 0, 1), rf.ServerGroup("old", 30, 1, 1, 0, 1)]
    farm = rf.Farm(groups, [rf.JobType("web", 10), rf.JobType("rare", 0.03, ["new"])])
    kind = rf.Policy({"web": {"new": 1, "old": 0}, "rare": {"new": 0}}, name="kind")
    # Here `kind` stands first, as the baseline. PAS is more efficient, and loses most of `rare`.
    monkeypatch.setattr(planner.Search, "finalists", lambda *_, **__: [kind, named.pas(farm)])
    assert studies.plan(farm, arrivals=50_000, rng=1).chosen == "kind"
    assert studies.plan(farm, arrivals=50_000, rng=1, max_blocking=0.9).chosen == "pas"


def test_a_limit_on_p99_is_met_at_a_cost_in_energy():
    groups = [rf.ServerGroup("slow", 10, 1, 1, 0, 8), rf.ServerGroup("fast", 10, 4, 12, 0, 8)]
    farm = rf.Farm(groups, [rf.JobType("web", 9)])
    free, held = (studies.plan(farm, max_p99=p, arrivals=100_000, rng=1) for p in (None, 5))
    fresh = [
        simulate.run(farm, plan.policy, percentiles=True, arrivals=100_000, rng=2).response_p99
        for plan in (free, held)
    ]
    assert held.meets
    assert fresh[1].high < 5 < fresh[0].low
    assert held.run.efficiency.high < free.run.efficiency.low


def test_a_limit_out_of_reach_is_named_and_the_command_exits_with_1(tmp_path):
    rf.save(one_group(1.0), farm := tmp_path / "farm.toml")  # Erlang's B(1, 1) is a half
    out = tmp_path / "plan.toml"
    line = "plan", farm, "--seed", 1, "--out", out, "--json", "--max-blocking"
    found = json.loads(command(*line, "j=20%", code=1).stdout)
    (miss,) = found["misses"]
    assert (found["meets"], miss["job"], miss["limit"]) == (False, "j", 0.2)
    assert miss["measured"] == pytest.approx(0.5, abs=0.003)
    assert "misses its limit of 20% on blocking by 30 points" in found["notes"][0]
    assert out.exists()


def test_sizes_and_speeds_are_planned():
    groups = [rf.ServerGroup("gpu", 60, 1, 1, 0, 2), rf.ServerGroup("cpu", 200, 1, 1.2, 0, 2)]
    farm = rf.Farm(groups, [rf.JobType("web", 80), rf.JobType("ml", 20, size=8, speed={"gpu": 4})])
    plan = studies.plan(farm, arrivals=50_000, rng=1)
    # At best `ml` takes 40 of the GPUs, and `web` the other 20 and 60 CPUs.
    assert plan.opt_max_throughput == pytest.approx(100 / (60 + 1.2 * 60))
    assert plan.run.efficiency.mean == pytest.approx(plan.opt_max_throughput, rel=0.05)
    assert plan.gain.low > 0.2
    assert " > " in str(plan)


def test_a_plan_is_reproducible_and_serves_its_own_farm_only(tmp_path):
    farm = rf.example("trap").scaled(10)
    one, two = (studies.plan(farm, rng=1, workers=n) for n in (1, 2))
    assert (one.policy, one.gain, one.notes) == (two.policy, two.gain, two.notes)
    # The optimum, 0.68, loses too many jobs. Single holds that keep to the rule reach 0.613.
    assert exact.evaluate(farm, one.policy).efficiency > 0.56  # PAS: 0.503
    rf.save_policy(one.policy, path := tmp_path / "plan.toml")
    assert rf.Dispatcher(farm, path).policy == one.policy
    with pytest.raises(rf.InputError, match="made for farm 'trap', and 'starved' is another"):
        simulate.run(rf.example("starved"), path)


def test_planned_is_a_policy_name():
    farm = rf.load(CASES / "srpt.toml")
    assert resolve_policy(farm, "planned") == studies.plan(farm, rng=0).policy


def test_whittle_nears_opt_on_real_curves_where_pas_does_not():
    farm = rf.Farm(rf.example("fleet-curves").groups, [rf.JobType("all", 26_000)])
    opt = relaxation.solve_limit(farm).opt
    assert simulate.run(farm, "whittle", rng=1).efficiency.low > 0.99 * opt
    assert simulate.run(farm, "pas", rng=1).efficiency.high < 0.97 * opt


def test_a_policy_is_printed_in_the_order_that_jobs_try_it():
    ranks = {"web": {"a": [0, 0, 3], "b": 1, "c": 1}, "ml": {"a": [0.2, 0.1, 0], "b": 1, "c": 2}}
    holds = {"ml": {"a": [(9, 1.5), (3, 2.5)], "b": (4, 5)}}
    assert dict(_orders(rf.Policy(ranks, holds=holds))) == {
        "web": "a to 2 jobs > b = c > a",
        "ml": "a* > b (leaving 4 slots) > c > the rest of b",
    }


def test_a_job_type_that_never_came_is_named():
    trap = rf.example("trap").scaled(20)
    farm = rf.Farm(trap.groups, [*trap.jobs, rf.JobType("tiny", 1e-9, ["g2"])])
    plan = studies.plan(farm, arrivals=20_000, max_blocking={"tiny": 1e-4}, rng=1)
    assert any("No job of 'tiny' came" in note for note in plan.notes)
    assert "No job type does worse" not in str(plan)
    assert not plan.meets
