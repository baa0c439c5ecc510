"""savings against Erlang's formula and against replays, and what its reports say."""

import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
from scipy.stats import poisson
from support import command

import rmab_farm as rf
from rmab_farm import simulate, studies
from rmab_farm.files.traces import read_trace
from rmab_farm.operations.capacity import measurement, savings_report, savings_study, search
from rmab_farm.report import savings_page
from rmab_farm.report.json_output import to_json

HOURS = np.array([0, 8, 16, 24]) * 3600
# With a buffer of 1, each window is Erlang's loss system.
RACK = rf.ServerGroup("rack", 90, 1, 300, 100, 1, off_power=10, boot_time=60, yearly_cost=50)
LOSS = rf.Farm([RACK], [rf.JobType("web", 1)])
LOADS = np.array([50.0, 0.0, 4.0])
DAY = rf.Profile(HOURS, {"web": LOADS}, price=[0.3, 0.1, 0.2])
# priced fills the few new servers with type a, and b has no others.
CROWDED = rf.Farm(
    [rf.ServerGroup("old", 30, 24, 300, 100, 4), rf.ServerGroup("new", 5, 30, 200, 100, 4)],
    [rf.JobType("a", 1), rf.JobType("b", 1, ["new"])],
)


@pytest.fixture(autouse=True, scope="module")
def small_samples():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(measurement, "MOST_ARRIVALS", 20_000)
        yield


@pytest.fixture(scope="module")
def erlang_day(small_samples):
    return study(LOSS, DAY, max_blocking=0.01, carbon=400, pue=1.5)


def study(farm, load, **options):
    return studies.savings(farm, load, **{"rng": 0, "workers": 1, **options})


def steady(*rates):
    return rf.Profile([0, 86_400], {name: [rate] for name, rate in zip("ab", rates, strict=False)})


def erlang(servers, load):
    return poisson.pmf(servers, load) / poisson.cdf(servers, load)


def fewest(load, limit):
    return next(n for n in range(1000) if erlang(n, load) <= limit)


def text(result):
    return " ".join(str(result).split())


def test_the_schedule_meets_erlangs_formula_with_few_servers_to_spare(erlang_day):
    peak, night, evening = erlang_day.schedule.servers["rack"]
    assert fewest(50, 0.01) <= peak <= fewest(50, 0.01) + 8
    assert night == 0
    assert fewest(4, 0.01) <= evening <= fewest(4, 0.01) + 2
    assert [each.name for each in erlang_day.scenarios] == [
        "baseline",
        "routed",
        "retired",
        "scheduled",
    ]
    assert all(each.meets for each in erlang_day.scenarios)
    assert erlang_day.best == "scheduled"
    assert erlang_day.offered == 54 * 8 * 3600


def test_the_accounts_are_those_done_by_hand(erlang_day):
    for each in erlang_day.scenarios:
        owned = each.servers["rack"]
        on = erlang_day.schedule.servers["rack"] if each.name == "scheduled" else np.full(3, owned)
        busy = LOADS * (1 - erlang(on, LOADS))
        boots = np.maximum(np.roll(on, -1) - on, 0)  # for the next window
        joules = 8 * 3600 * (100 * on + 10 * (owned - on) + 200 * busy) + boots * 60 * 300
        kwh = joules * 1.5 * 365 / 3.6e6
        # The busy time of 20,000 jobs has a standard error of 0.7%, and is half of the energy.
        assert each.kwh_per_year == pytest.approx(kwh.sum(), rel=0.015)
        assert each.cost_per_year == pytest.approx(kwh @ DAY.price + 50 * owned, rel=0.015)
        assert each.tonnes_per_year == pytest.approx(each.kwh_per_year * 400e-6)
        assert each.windows["kw"][1] == pytest.approx(joules[1] * 1.5 / 8 / 3.6e6)
    joules = 8 * 3600 * (54 * 300 + (50 + 46) * 10) + 50 * 60 * 300
    assert erlang_day.floor_kwh_per_year == pytest.approx(joules * 1.5 * 365 / 3.6e6)
    assert erlang_day.floor_with_blocking_kwh_per_year == pytest.approx(
        0.99 * erlang_day.floor_kwh_per_year
    )


def test_more_load_is_measured_and_headroom_plans_for_it():
    farm = rf.Farm([replace(RACK, servers=200, buffer=20)], [rf.JobType("a", 1)])
    tight, roomy = (study(farm, steady(100), headroom=each) for each in (0, 0.25))
    assert tight.scenarios[2].servers["rack"] < 115 <= 125 <= roomy.scenarios[2].servers["rack"]
    assert roomy.scenarios[2].worst_blocking_at_more_load == 0
    result = study(LOSS, steady(50), max_blocking=0.2)
    exact = erlang(result.scenarios[2].servers["rack"], 55)
    assert result.scenarios[2].worst_blocking_at_more_load == pytest.approx(exact, rel=0.25)
    assert "can fall below it (retired, scheduled) by the jobs that it loses" in text(result)


def test_a_limit_on_p99_adds_servers_for_the_job_type_that_has_it():
    groups = [rf.ServerGroup(name, 60, 1, 300, 100, 8) for name in "AB"]
    farm = rf.Farm(groups, [rf.JobType("a", 1, ["A"]), rf.JobType("b", 1, ["B"])])
    result = study(farm, steady(20, 20), max_p99={"a": 5.5}, policy="priced")
    owned = result.scenarios[2].servers
    assert owned["A"] > owned["B"]
    replay = simulate.replay(farm, steady(20, 20), "priced", schedule=result.schedule, rng=1)
    a, b = replay.job_windows["response_p99"]
    assert a <= 5.5 < b


@pytest.mark.parametrize(("yearly_cost", "kept"), [(100, "new"), (2000, "old")])
def test_new_servers_are_bought_only_where_they_pay(yearly_cost, kept):
    # A new server saves 200 W at full load, which is 350 a year.
    old = rf.ServerGroup("old", 40, 1, 300, 100, 8)
    new = rf.ServerGroup("new", 40, 1, 100, 30, 8, yearly_cost=yearly_cost)
    result = study(
        rf.Farm([old, new], [rf.JobType("a", 1)]), steady(20), price=0.2, policy="priced"
    )
    assert [name for name, owned in result.scenarios[2].servers.items() if owned] == [kept]


def test_the_answer_gives_energy_apart_from_ownership(erlang_day):
    today, *_, best = erlang_day.scenarios
    owning = 50 * (90 - best.servers["rack"])
    energy = (today.windows["kw"] - best.windows["kw"]).to_numpy() @ DAY.price * 8 * 365
    assert f"{energy:,.0f} in energy cost, {owning:,} in ownership cost" in text(erlang_day)
    assert f"<b>{owning:,}</b> in ownership cost" in savings_page.page(erlang_day)


def test_a_farm_that_is_too_small_gets_the_window_the_job_and_the_servers_missing():
    farm = rf.Farm(
        [RACK, replace(RACK, name="other")],
        [rf.JobType("a", 1, ["other"]), rf.JobType("b", 1, ["rack"])],
    )
    result = study(
        farm,
        rf.Profile(HOURS, {"a": [5, 5, 5], "b": [20, 100, 90]}),
        max_blocking=0.01,
        policy="jsq",
    )
    (short,) = result.shortages
    assert (short.job, short.start, short.windows, short.group) == ("b", 8 * 3600, 2, "rack")
    assert short.missing_rate == pytest.approx(100 * erlang(90, 100), rel=0.15)
    assert fewest(100, 0.01) <= 90 + short.missing_servers <= fewest(100, 0.01) + 18
    assert result.schedule.servers["rack"][1] == 90
    assert result.schedule.servers["other"].max() < 20
    assert (result.best, result.floor_kwh_per_year) == (None, None)
    assert savings_report.report(result).exit_code == 1
    assert "No scenario meets the limits" in text(result)
    assert "energy saved - misses misses misses" in text(result)


def test_no_number_of_servers_makes_a_job_shorter():
    result = study(LOSS, steady(5), max_p99=1)
    assert result.shortages[0].missing_servers is None
    assert result.shortages[0].p99 == pytest.approx(np.log(100), rel=0.1)


def test_a_policy_that_starves_a_job_type_is_not_advised():
    groups = [rf.ServerGroup("good", 30, 1, 100, 50, 4), rf.ServerGroup("poor", 60, 1, 300, 50, 4)]
    farm = rf.Farm(groups, [rf.JobType("a", 1), rf.JobType("b", 1, ["good"])])
    result = study(farm, steady(30, 15), policy="pas")
    assert result.scenarios[1].kwh_per_year < result.scenarios[0].kwh_per_year
    assert result.best == "baseline"
    assert "Keep least-connections" in text(result)
    assert (result.shortages, result.scenarios[3].policy) == ((), "pas")
    assert "pas misses the limits for b" in text(result)
    assert f"under {result.fallback}, give it as `policy`" in text(result)


def test_the_policy_is_one_that_meets_the_limits():
    result = study(CROWDED, steady(300, 30), baseline="pas")
    scheduled = result.scenarios[3]
    assert scheduled.meets
    assert scheduled.policy != "pas"
    assert sum(scheduled.servers.values()) < 35
    assert (result.shortages, result.fallback) == ((), None)
    replay = simulate.replay(
        CROWDED, steady(300, 30), scheduled.policy, schedule=result.schedule, arrivals=50_000, rng=1
    )
    assert replay.job_windows["blocking"].max() <= 0.001


def test_a_trace_gets_servers_for_its_bursts_and_its_own_sizes():
    rng = np.random.default_rng(0)
    times = np.sort(np.append(rng.uniform(0, 6000, 3000), np.full(40, 3500.0)))
    trace = read_trace(pl.DataFrame({"time": times, "size": np.where(times < 2000, 20.0, 2.0)}))
    result = study(LOSS, trace, window=1000)
    on = result.schedule.servers["rack"]
    assert on[3] >= 40 > on[0] > 10 > on[4]
    assert (result.method, result.offered) == ("trace", 3040)
    replay = simulate.replay(LOSS, trace, "priced", schedule=result.schedule, window=1000)
    assert replay.job_windows["blocking"].max() <= 0.001
    idle = (90 - on.max()) * 10 * replay.duration  # of the servers that are not owned
    kwh = (replay.energy - idle) / 3.6e6 * 365 * 86_400 / replay.duration
    assert result.scenarios[3].kwh_per_year == pytest.approx(kwh, rel=1e-3)


def test_a_trace_that_ends_before_its_jobs_do_is_doubted():
    trace = read_trace(pl.DataFrame({"time": np.arange(40.0), "size": np.full(40, 9.5)}))
    result = study(LOSS, trace, window=20)
    assert result.scenarios[3].unfinished == 10 / 40
    assert "25% of the jobs are unfinished" in text(result)


def test_sizes_that_look_like_durations_are_doubted():
    trace = read_trace(pl.DataFrame({"time": np.arange(40.0), "size": np.full(40, 0.1)}))
    farm = rf.Farm([replace(RACK, service_rate=10)], LOSS.jobs)
    assert "sizes average 0.1 times the farm's own" in " ".join(
        str(study(farm, trace, window=20)).split("\n\n")[1].split()
    )


def test_jobs_that_outlast_a_window_are_played_through_the_schedule(monkeypatch):
    monkeypatch.setattr(measurement, "MOST_ARRIVALS", 1000)
    monkeypatch.setattr(measurement, "FEWEST_ARRIVALS", 1000)
    farm = rf.Farm(
        [replace(RACK, servers=900, service_rate=1 / 7200, boot_time=0)], [rf.JobType("a", 1)]
    )
    load = rf.Profile(3600 * np.arange(7), {"a": np.array([50, 50, 5, 5, 0, 5]) / 720})
    result = study(farm, load, max_blocking=0.02)
    assert result.method == "played"
    assert result.scenarios[3].meets
    assert result.floor_kwh_per_year < result.scenarios[3].kwh_per_year
    replay = simulate.replay(farm, load, "priced", schedule=result.schedule, rng=1)
    assert replay.job_windows["blocking"].max() <= 0.02


def test_a_job_type_too_rare_to_be_sampled_still_gets_a_server():
    groups = [rf.ServerGroup(name, 60, 1, 300, 100, 8) for name in "AB"]
    farm = rf.Farm(groups, [rf.JobType("a", 1, ["A"]), rf.JobType("b", 1, ["B"])])
    result = study(farm, steady(20, 1e-9), policy="jsq")
    assert result.scenarios[3].servers["B"] >= 1
    assert "too few jobs of b" in text(result)


def test_every_window_of_a_long_profile_is_provided_for(monkeypatch):
    monkeypatch.setattr(measurement, "MOST_ARRIVALS", 1000)
    monkeypatch.setattr(measurement, "FEWEST_ARRIVALS", 1000)
    for module in measurement, search, savings_study:
        monkeypatch.setattr(module, "MOST_STEPS", 16)
    loads = np.random.default_rng(0).uniform(1, 40, 50)
    result = study(LOSS, rf.Profile(3600 * np.arange(51), {"web": loads}), max_blocking=0.02)
    assert erlang(result.schedule.servers["rack"], loads).max() <= 0.02
    retired = result.scenarios[2]
    assert erlang(retired.servers["rack"], loads.max()) <= 0.02
    # The windows that were not simulated have their energy from those that were.
    busy = loads * (1 - erlang(retired.servers["rack"], loads))
    watts = 100 * retired.servers["rack"] + 200 * busy
    assert retired.windows["kw"].to_numpy() == pytest.approx(watts / 1000, rel=0.05)
    assert retired.peak_utilization == pytest.approx(busy.max() / retired.servers["rack"], rel=0.05)


def test_servers_that_idle_for_nothing_are_still_retired():
    free = replace(RACK, idle_power=0, off_power=0, boot_time=0)
    result = study(rf.Farm([free], [rf.JobType("a", 1)]), steady(4))
    assert result.scenarios[2].servers["rack"] <= fewest(4, 0.001) + 3


def test_a_seed_repeats_the_result_on_any_number_of_cores(erlang_day):
    again = study(LOSS, DAY, max_blocking=0.01, carbon=400, pue=1.5, workers=2)
    assert to_json(again._report().data) == to_json(erlang_day._report().data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pue": 0.5}, "`pue` .* at least 1"),
        ({"headroom": 10}, "0.1 for 10%"),
        ({"headroom": -0.1}, "`headroom` must be zero or more"),
        ({"spare": 0.5}, "`spare` must be a whole number"),
        ({"price": float("nan")}, "`price` must be a finite number"),
        ({"max_blocking": {"wbe": 0.1}}, "unknown job 'wbe'"),
        ({"profile": steady(0)}, "no jobs in any window"),
        ({"profile": rf.Profile([0, 1, 1e7], {"web": [50, 50]})}, "longer ones with `window`"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(rf.InputError, match=message):
        studies.savings(LOSS, **{"profile": DAY, **options})


def test_the_command_writes_a_schedule_that_simulate_plays(tmp_path):
    out, page, plot = (tmp_path / name for name in ("on.csv", "report.html", "day.png"))
    (tmp_path / "day.csv").write_text("time,web,search,batch\n00:00,4e3,5e3,8e3\n12:00,9e3,9e3,7e3")
    load = "fleet", "--profile", tmp_path / "day.csv", "--seed", 0, "--json"
    found = json.loads(
        command(
            "savings", *load, "--policy", "priced", "--out", out, "--html", page, "--plot", plot
        ).stdout
    )
    scheduled = found["scenarios"][3]
    assert scheduled["meets"]
    assert scheduled["cost_per_year"] is scheduled["tonnes_per_year"] is None
    assert 1 < scheduled["kwh_per_year"] / found["floor_kwh_per_year"] < 1.05
    assert found["offered"] == pytest.approx(21_000 * 86_400)
    assert pl.read_csv(out).select("start", "group", "servers").to_dicts() == found["schedule"]
    played = json.loads(
        command(
            "simulate", *load, "--policy", scheduled["policy"], "--schedule", out, "--arrivals", 1e5
        ).stdout
    )
    assert played["energy"] / 3.6e6 * 365 == pytest.approx(scheduled["kwh_per_year"], rel=0.015)
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert f"{scheduled['kwh_per_year']:,.0f}" in page.read_text("utf-8")


@pytest.fixture
def crowded(tmp_path):
    """The words that run savings on CROWDED and write its schedule."""
    farm, day = tmp_path / "farm.toml", tmp_path / "day.csv"
    rf.save(CROWDED, farm)
    day.write_text("time,a,b\n00:00,50,10\n12:00,300,30")
    return "savings", farm, "--profile", day, "--seed", 0, "--out", tmp_path / "on.csv"


def test_a_schedule_that_misses_the_limits_is_written_with_a_warning(crowded):
    assert "on.csv: this schedule misses" in command(*crowded, "--policy", "priced").stderr


def test_the_report_names_the_policy_that_replays_its_schedule(crowded):
    done = command(*crowded)
    *_, flag, file, _, policy = done.stdout.split()
    assert (flag, file) == ("--schedule", str(crowded[-1]))
    played = command(
        "simulate",
        *crowded[1:6],
        "--schedule",
        file,
        "--policy",
        policy,
        "--arrivals",
        5e4,
        "--json",
    )
    assert json.loads(played.stdout)["blocking"]["mean"] <= 0.001
    assert not done.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "add --profile FILE or --trace FILE"),
        (["--profile", "fleet-day", "--out", "on.txt"], "written as .csv or .parquet"),
        (["--profile", "fleet-day", "--out", "a.csv", "--html", "a.csv"], "two outputs"),
        (["--profile", "fleet-day", "--pue", "0.9"], "--pue is"),
    ],
)
def test_the_command_refuses_before_it_works(flags, message):
    assert message in command("savings", "fleet", *flags, code=2).stderr


def test_the_page_stands_alone_and_names_stay_text():
    name = '<img src="x">&$name'
    farm = rf.Farm([replace(RACK, name=name)], [rf.JobType(name, 1)], name)
    page = savings_page.page(study(farm, steady(100)))  # too small, so the names are in sentences
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, *dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(page)
    assert not {"img", "script", "link", "src", "href"} & {word for each in tags for word in each}
    assert not re.search(r"https?:|url\(|@import", page)
    assert sum(each[0] == "svg" for each in tags) == 6
    assert f"job type {name} misses a limit" in "".join(texts)


def test_a_type_too_rare_for_the_sample_gets_the_servers_that_erlang_asks_for():
    """One job in 5,000 is a batch job, so a sample of 20,000 would seldom see one lost."""
    groups = [rf.ServerGroup("w", 40, 100, 200, 100, 1), rf.ServerGroup("b", 9, 1, 100, 100, 1)]
    farm = rf.Farm(groups, [rf.JobType("a", 1, ["w"]), rf.JobType("b", 1, ["b"], size=5)])
    result = study(farm, steady(1000, 0.2), max_blocking=0.005, policy="jsq")
    assert fewest(1, 0.005) <= result.schedule.servers["b"][0] <= fewest(1, 0.005) + 2
    assert result.unresolved == result.approximated == ()
    assert result.scenarios[3].worst_p99 == pytest.approx(5 * np.log(100), rel=0.1)


def test_a_rare_type_that_is_crowded_out_misses_its_limit():
    """It sees the servers as the common type does: full as often as Erlang's formula says."""
    farm = rf.Farm([replace(RACK, servers=5)], [rf.JobType("a", 1), rf.JobType("b", 1)])
    result = study(farm, steady(3, 1e-6), max_blocking={"a": 0.5, "b": 0.01})
    assert (result.best, result.approximated) == (None, ("b",))
    assert result.scenarios[0].jobs["worst_blocking"][1] == pytest.approx(erlang(5, 3), abs=0.03)
