"""The backtest against the rule run by hand, and against sums that a fluid would give."""

import json
import shlex
import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from support import command

import rmab_farm as rf
from rmab_farm import studies
from rmab_farm.demand.profile import part
from rmab_farm.files.traces import read_trace
from rmab_farm.operations.capacity import measurement
from rmab_farm.operations.capacity.backtest import backtest
from rmab_farm.operations.capacity.savings_study import read_load
from rmab_farm.operations.capacity.search import Search
from rmab_farm.operations.provisioning import servers_for_each
from rmab_farm.operations.service_limits import service_limits
from rmab_farm.policy.named import jsq
from rmab_farm.policy.priced import priced

RACK = rf.ServerGroup("rack", 60, 10, 300, 100, 8)
FARM = rf.Farm([RACK], [rf.JobType("web", 1)])
STEP = 4 * 3600
# Four days, of which the last two are busier.
RATES = np.outer([1, 1, 1.05, 1.12], [40, 60, 100, 200, 180, 80]).ravel()


@pytest.fixture(autouse=True, scope="module")
def small_samples():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(measurement, "MOST_ARRIVALS", 5000)
        patch.setattr(measurement, "FEWEST_ARRIVALS", 5000)
        yield


def profile(rates):
    return rf.Profile(STEP * np.arange(len(rates) + 1), {"web": rates})


def study(rates, farm=FARM, **options):
    return studies.savings(farm, profile(rates), max_blocking=0.005, rng=0, workers=1, **options)


def alone(farm, load, *, window=None, max_blocking=0.005, max_p99=None, spare=0):
    """The backtest, without the scenarios that `savings` would spend most of its time on."""
    history, steps = read_load(farm, load, window)
    limits = service_limits(farm, max_blocking, max_p99)
    simulator = measurement.Simulator(limits, np.random.SeedSequence(0), 1, most_steps=100)
    search = Search(steps, history.edges, [jsq(farm)], simulator, headroom=0, spare=spare, pue=1)
    return backtest(search, history, jsq(farm))


def by_hand(rule, farm, rates):
    with warnings.catch_warnings(action="ignore"):  # of a history that is shorter than `days`
        return [rule.servers(farm, part(profile(rates), 0, t))["rack"] for t in range(12, 24)]


@pytest.fixture(scope="module")
def growing(small_samples):
    return study(RATES, price=0.2)


def test_the_schedule_is_what_the_rule_gives_window_by_window(growing):
    tested = growing.backtest
    assert tested.start == 2 * 86_400
    assert tested.schedule.servers["rack"].tolist() == by_hand(tested.autoscaler, FARM, RATES)


def test_the_strategies_have_the_figures_of_a_fluid(growing):
    tested = growing.backtest
    always_on, usual, repeated, autoscaled = tested.strategies
    rates = RATES[12:]
    assert tested.floor_kwh_per_year == pytest.approx(30 * rates.mean() * 8.76)
    for strategy, on in (
        (always_on, np.full(12, 60)),
        (usual, np.ceil(RATES[11:-1] / 6.5)),
        (repeated, np.ceil(0.11 * RATES[:12] - 1e-9)),
        (autoscaled, tested.schedule.servers["rack"]),
    ):
        carried = np.minimum(rates, 10 * on)
        watts = (100 * on + 20 * carried).mean()
        assert strategy.kwh_per_year == pytest.approx(watts * 8.76, rel=0.015), strategy.name
        assert strategy.cost_per_year == pytest.approx(0.2 * strategy.kwh_per_year)
        assert strategy.blocking == pytest.approx(1 - carried.sum() / rates.sum(), abs=0.01)
        assert strategy.peak_utilization == pytest.approx(max(carried / on / 10), abs=0.03)
    assert (always_on.meets, usual.meets, autoscaled.meets) == (True, False, True)


def test_another_future_changes_no_decision_before_it(growing):
    changed = study(np.append(RATES[:18], 3 * RATES[18:]), price=0.2)
    assert changed.backtest.autoscaler == growing.backtest.autoscaler
    before, after = (each.backtest.schedule.servers["rack"] for each in (growing, changed))
    assert before[:7].tolist() == after[:7].tolist()
    assert before[7] < after[7]

    # The farm is now too small for the last day.
    assert changed._report().exit_code == 1
    text = " ".join(str(changed).split())
    assert "Nothing meets the limits in the last 48 h. The closest is always-on" in text
    rates = np.append(RATES[12:18], 3 * RATES[18:])
    over = changed.backtest.strategies[3].windows["over"].to_numpy()
    assert over[rates > 10.5 * after].all()
    assert not over[rates < 8 * after].any()
    assert f"over a limit in {over.sum()} of the 12 windows. In the worst, from time" in text


def test_a_server_takes_jobs_only_once_it_has_booted():
    farm = rf.Farm([replace(RACK, boot_time=600)], FARM.jobs)
    tested = alone(farm, profile(RATES), spare=1)
    asked = by_hand(tested.autoscaler, farm, RATES)
    assert tested.autoscaler.spare == 1

    def ready(time):
        return tested.schedule.servers["rack"][tested.schedule.starts.searchsorted(time) - 1]

    for t in range(1, 12):
        assert ready(t * STEP + 599) == min(asked[t - 1], asked[t])
        assert ready(t * STEP + 601) == asked[t]


def test_under_four_days_there_is_no_backtest():
    assert alone(FARM, profile(RATES[:18])) is None


def test_a_rule_for_a_trace_knows_only_the_sizes_so_far():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 4 * 86_400, 2000))
    sizes = np.where(times < 3 * 86_400, 1e4, 2e4)
    log = pl.DataFrame({"time": times - times[0], "size": sizes})
    tested = alone(FARM, read_trace(log), window=STEP, max_blocking=0.05)
    rule = replace(tested.autoscaler, days=2)
    past = rf.Profile.from_trace(read_trace(log.filter(pl.col("time") < 15 * STEP)), STEP)
    assert tested.schedule.servers["rack"][3] == pytest.approx(
        rule.servers(FARM, part(past, 0, 15))["rack"], abs=1
    )


def test_the_command_that_the_report_prints_runs(tmp_path):
    farm, load, page, plot = (tmp_path / n for n in ("a farm.toml", "a.csv", "a.html", "a.svg"))
    rf.save(FARM, farm)
    counts = profile(RATES).to_frame().select("time", GET=pl.col("web") * STEP)
    counts.write_csv(load)
    words = "--profile", load, "--counts", "--label", "GET=web", "--max-blocking", 0.005
    outputs = "--max-p99", 9, "--html", page, "--plot", plot, "--json"
    found = json.loads(command("savings", farm, *words, "--seed", 0, *outputs).stdout)

    program, *printed = shlex.split(found["verdict"][-1])
    done = command(*printed, "--json")
    rule = rf.Autoscaler(**found["backtest"]["autoscaler"])
    assert (program, done.stderr) == ("rmab-farm", "")
    assert json.loads(done.stdout)["servers"] == rule.servers(FARM, profile(RATES))

    assert list(found["backtest"]["strategies"][3]) == [
        "name",
        "policy",
        "kwh_per_year",
        "cost_per_year",
        "blocking",
        "worst_blocking",
        "worst_p99",
        "peak_utilization",
        "meets",
    ]
    html = page.read_text("utf-8")
    assert html.count('class="judged"') == 6
    assert html.count('class="line dashed"') == 2
    assert "the half that was judged" in plot.read_text("utf-8")


def test_a_rule_that_saves_next_to_nothing_is_not_advised():
    farm = rf.Farm([replace(RACK, idle_power=0.1)], FARM.jobs)
    assert "Keep least-connections on every server" in str(study(RATES, farm))


def test_a_rare_type_is_not_certified_for_a_p99_that_nothing_can_meet():
    """With no queue, every job's p99 is ln(100)/10."""
    groups = [replace(RACK, buffer=1), replace(RACK, name="own", buffer=1)]
    farm = rf.Farm(groups, [rf.JobType("web", 1, ["rack"]), rf.JobType("rare", 1, ["own"])])
    load = rf.Profile(86_400 * np.arange(5), {"web": [200] * 4, "rare": [0.001] * 4})
    for strategy in alone(farm, load, max_blocking=0.01, max_p99={"rare": 0.4}).strategies:
        assert not strategy.meets
        assert strategy.jobs["p99"][1] >= 0.9 * np.log(100) / 10


def test_windows_that_are_not_simulated_lose_nothing_that_the_servers_can_carry():
    """Each type is four times as slow on the other's group, so an even spread would overflow."""
    groups = [replace(RACK, name=name, servers=30) for name in ("cpu", "gpu")]
    jobs = [rf.JobType("web", 1, speed={"gpu": 0.25}), rf.JobType("ml", 1, speed={"cpu": 0.25})]
    farm = rf.Farm(groups, jobs)
    rates = dict(
        zip(("web", "ml"), np.random.default_rng(0).uniform(20, 200, (2, 60)), strict=True)
    )
    _, load = read_load(farm, rf.Profile(3600 * np.arange(61), rates))
    limits = service_limits(farm, 0.005, None)
    simulator = measurement.Simulator(limits, np.random.SeedSequence(0), 1, most_steps=8)
    outcome = simulator.measure(load, priced(farm), servers_for_each(farm, 1.3 * load.rates))
    assert outcome.blocking.max() < 0.005


def test_the_second_half_of_a_trace_begins_with_the_jobs_that_the_first_left():
    times = np.arange(0, 4 * 86_400 + 1, 1800.0)
    trace = read_trace(pl.DataFrame({"time": times, "size": np.full(len(times), 10 * 72_000.0)}))
    tested = alone(FARM, trace, window="12h", max_blocking=0.5)
    # Each job takes 20 hours, so 40 servers are busy throughout.
    watts = 60 * 100 + 40 * 200
    assert tested.strategies[0].kwh_per_year == pytest.approx(watts * 8.76, rel=0.001)
