"""Farms and loads on which savings once gave wrong advice."""

import json

import numpy as np
import polars as pl
import pytest
from support import ROOT, command

import rmab_farm as rf
from rmab_farm import simulate, studies
from rmab_farm.files.traces import read_trace
from rmab_farm.operations.capacity import measurement

CASES = ROOT / "tests/data/cases/savings"
INPUTS = ROOT / "tests/data/cases/inputs"


@pytest.fixture
def small_samples(monkeypatch):
    monkeypatch.setattr(measurement, "MOST_ARRIVALS", 20_000)


def study(name, **options):
    return studies.savings(CASES / f"{name}.toml", CASES / f"{name}.csv", rng=1, **options)


def best(result):
    return next(each for each in result.scenarios if each.name == result.best)


def on_one(profile, *flags):
    words = INPUTS / "one.toml", "--profile", INPUTS / profile, "--policy", "jsq", "--seed", 1
    return json.loads(command("savings", *words, *flags, "--json").stdout)


def test_the_policy_is_chosen_together_with_the_servers():
    assert best(study("double", max_p99=0.491, price=0.25)).cost_per_year <= 17_200


def test_a_slow_group_is_retired_to_meet_the_limit(small_samples):
    result = study("slow", max_p99=0.15, policy="least-connections")
    assert [each.meets for each in result.scenarios] == [False, False, True, True]
    assert best(result).servers["small"] == 0
    assert best(result).kwh_per_year <= 20_148 * 1.005
    assert result.shortages == ()


def test_servers_that_take_longer_to_boot_than_the_lull_stay_on():
    result = study("boot")
    assert result.best == "retired"
    assert result.schedule.servers["rack"].tolist() == [13] * 4
    assert best(result).cost_per_year == pytest.approx(6814, rel=0.005)


def test_a_cost_of_nothing_is_the_least(small_samples):
    result = study("price0", price=0)
    assert (result.best, best(result).cost_per_year) == ("scheduled", 0)


def test_the_servers_for_a_trace_hold_on_another_day():
    result = studies.savings(CASES / "trace.toml", read_trace(CASES / "trace.csv"), rng=1)
    assert result.best == "scheduled"
    other_day = read_trace(CASES / "trace-day2.csv")
    replay = simulate.replay(CASES / "trace.toml", other_day, "jsq", schedule=result.schedule)
    assert replay.blocking.mean <= 0.001
    assert "hindsight, untested on other days" in " ".join(str(result).split("\n\n")[1].split())


def test_a_trivial_saving_does_not_buy_a_longer_p99(small_samples):
    """pas queues jobs on the first servers, which saves nothing where all cost the same."""
    farm = rf.Farm([rf.ServerGroup("rack", 10, 10, 300, 100, 8)], [rf.JobType("web", 1)])
    day = rf.Profile([0, 86_400], {"web": [30]})
    today, routed, *_ = studies.savings(farm, day, baseline="pas", rng=1).scenarios
    assert routed.kwh_per_year == pytest.approx(today.kwh_per_year, rel=0.01)
    assert routed.worst_p99 < today.worst_p99 / 2


def test_a_saved_schedule_keeps_its_clock_and_repeats(small_samples, tmp_path):
    noon, out = tmp_path / "noon.csv", tmp_path / "on.csv"
    noon.write_text("time,web\n12:00,15\n00:00,2")
    command(
        "savings",
        INPUTS / "one.toml",
        "--profile",
        noon,
        "--policy",
        "jsq",
        "--seed",
        1,
        "--out",
        out,
    )
    times = ["2026-03-02 00:00", "2026-03-02 12:00", "2026-03-03 00:00", "2026-03-03 12:00"]
    two_days = rf.load_profile(pl.DataFrame({"time": times, "web": [2, 15, 2, 15]}))
    replay = simulate.replay(
        INPUTS / "one.toml", two_days, "jsq", schedule=out, arrivals=20_000, rng=1
    )
    assert replay.blocking.mean <= 0.001


def test_a_spare_server_stays_on_through_a_night_with_no_load(small_samples):
    def at_night(*flags):
        schedule = on_one("night_zero.csv", *flags)["schedule"]
        return sum(row["servers"] for row in schedule if row["start"] == 0)

    assert (at_night(), at_night("--spare", 1)) == (0, 1)


def test_prices_that_may_be_per_mwh_are_doubted(small_samples):
    assert any("MWh" in each for each in on_one("price_mwh.csv")["warnings"])


def test_a_negative_price_is_earned_and_buys_no_waste(small_samples):
    found = on_one("negative_price.csv")
    scheduled = found["scenarios"][3]
    assert scheduled["cost_per_year"] / scheduled["kwh_per_year"] == pytest.approx(0.0502, rel=0.03)
    assert not any(row["servers"] for row in found["schedule"] if row["group"] == "old")


def test_carbon_may_come_from_a_file_of_its_own(monkeypatch):
    monkeypatch.setattr(measurement, "MOST_ARRIVALS", 500)
    monkeypatch.setattr(measurement, "FEWEST_ARRIVALS", 500)
    flags = "--max-blocking", 0.05, "--carbon", INPUTS / "carbon_series.csv"
    today = on_one("quiet.csv", *flags)["scenarios"][0]
    assert 1e6 * today["tonnes_per_year"] / today["kwh_per_year"] == pytest.approx(175, rel=1e-3)


def test_windows_that_are_averaged_are_judged_on_the_finer_data(small_samples):
    farm = rf.Farm([rf.ServerGroup("rack", 40, 10, 300, 100, 8)], [rf.JobType("web", 1)])
    load = rf.Profile(1800 * np.arange(5), {"web": [10, 200, 10, 10]})
    result = studies.savings(farm, load, window="1h", rng=1)
    busy, quiet = result.schedule.servers["rack"]
    assert busy > 20 > 4 > quiet
    assert result.scenarios[3].peak_utilization == pytest.approx(20 / busy, rel=0.03)


def test_spare_servers_that_the_farm_lacks_get_a_warning(small_samples):
    farm = rf.Farm([rf.ServerGroup("rack", 10, 10, 300, 100, 8)], [rf.JobType("web", 1)])
    with pytest.warns(rf.FarmWarning, match="in 1 window, .* after 4 failures"):
        studies.savings(farm, rf.Profile([0, 3600, 7200], {"web": [61, 59]}), spare=4, rng=1)
