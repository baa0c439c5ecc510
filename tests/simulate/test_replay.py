"""Replays: events traced by hand, a plain second simulator, and the public traces."""

import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from support import ROOT, one_group, random_policy, real_data, small_farm, with_work

import rmab_farm as rf
from rmab_farm import simulate
from rmab_farm.demand.schedule import Schedule
from rmab_farm.files.traces import read_trace


def trace(*rows):
    return pl.DataFrame(rows, schema={"time": float, "size": float}, orient="row")


# At rate 2 these jobs need 4, 1 and 2 of time. The last arrival only ends the replay.
THREE = trace((0, 8), (1, 2), (1.5, 4), (10, 1))


@pytest.mark.parametrize(
    ("discipline", "departures"),
    [("fcfs", [4, 5, 7]), ("srpt", [7, 2, 4]), ("ps", [7, 3.75, 6.25])],
)
def test_three_jobs_on_one_server(discipline, departures):
    farm = one_group(1, rate=2, buffer=3)
    result = simulate.replay(farm, THREE, discipline=discipline, window=0.25)
    stays = np.subtract(departures, [0, 1, 1.5])
    assert result.windows.filter(pl.col("completed") > 0)["start"].to_list() == sorted(departures)
    assert result.response_time == simulate.Estimate(pytest.approx(stays.mean()))
    assert result.response_p50.mean == np.median(stays)
    assert (result.arrivals, result.completed, result.blocked, result.unfinished) == (4, 3, 0, 1)
    assert result.energy == 7 * 2 + 3 * 0.5
    assert result.efficiency == simulate.Estimate(3 / 15.5, None, None)


def test_a_load_curve():
    """Alone until 1, with 1 left; then both run at 1.5 each until 1⅔, and the second until 3⅔."""
    farm = one_group(1, rate=[1, 3], busy=[2, 5], buffer=2)
    result = simulate.replay(farm, trace((0, 2), (1, 3), (5, 1)))
    assert result.energy == pytest.approx(1 * 2 + 2 / 3 * 5 + 2 * 2 + 4 / 3 * 0.5)
    assert result.response_time.mean == pytest.approx((5 / 3 + 8 / 3) / 2)


def test_a_departure_goes_before_an_arrival_at_the_same_time():
    result = simulate.replay(one_group(1), trace((2, 1), (0, 1), (1, 1), (1, 1), (3, 0)))
    assert (result.completed, result.blocked, result.unfinished) == (4, 1, 0)


def test_windows_and_speedup():
    rows = trace((100, 1.5), (102, 1), (106, 1), (110, 1))
    result = simulate.replay(one_group(1), rows, window=4, speedup=2)
    assert result.windows.select(
        "start", "end", "arrivals", "blocked", "completed", "energy"
    ).rows() == [
        (0, 2, 2, 1, 1, 1.5 * 2 + 0.5 * 0.5),
        (2, 4, 1, 0, 0, 2.5),
        (4, 5, 1, 0, 1, 0.5),
    ]
    assert result.windows["response_time"].to_list() == [1.5, None, 1]


def test_windows_do_not_change_the_totals():
    rows = pl.DataFrame({"time": np.random.default_rng(1).uniform(0, 1000, 5000)})
    farm = one_group(1, servers=5, buffer=2)
    few, many = (simulate.replay(farm, rows, "random", window=w, rng=1) for w in (1e9, 0.7))
    assert (few.completed, few.blocked) == (many.completed, many.blocked)
    assert few.energy == pytest.approx(many.windows["energy"].sum(), rel=1e-12)


def test_nothing_completed_has_no_response_time():
    result = simulate.replay(one_group(1), trace((0, 9), (1, 1)))
    assert result.efficiency.mean == 0
    assert math.isnan(result.response_time.mean)


def plain_replay(farm, policy, rows, discipline, switches):
    """Every job's work is brought up to date at every event, and the dispatcher routes.

    `switches` maps the times of some arrivals to whether each server is on from then.
    """
    dispatcher = rf.Dispatcher(farm, policy)
    groups = [group for group in farm.groups for _ in range(group.servers)]
    jobs = {job.name: job for job in farm.jobs}
    queues = [[] for _ in groups]
    on = [True] * len(groups)
    now, energy, stays, blocked = rows[0, "time"], 0.0, [], 0
    for time, job, size in rows.iter_rows():
        while True:
            running = []
            for server, queue in enumerate(queues):
                served = {"ps": queue, "fcfs": queue[:1], "srpt": sorted(queue)[:1]}[discipline]
                rate = groups[server].rates[len(queue)]
                running += [(each, rate / len(served), server) for each in served]
            first = min(running, key=lambda r: r[0][0] / r[1], default=None)
            departs = first is not None and now + first[0][0] / first[1] <= time
            step = first[0][0] / first[1] if departs else time - now
            for group, queue, is_on in zip(groups, queues, on, strict=True):
                energy += step * (group.powers[len(queue)] if queue or is_on else group.off_power)
            now += step
            for each, rate, _ in running:
                each[0] -= step * rate
            if not departs:
                break
            queues[first[2]].remove(first[0])
            dispatcher.release(first[2])
            stays.append((first[0][2], now - first[0][1]))
        for server, (was, will) in enumerate(zip(on, on := switches.get(time, on), strict=True)):
            if was != will:
                (dispatcher.enable if will else dispatcher.disable)(server)
        if (server := dispatcher.assign(job)) is None:
            blocked += 1
        else:
            queues[server].append(
                [size / (jobs[job].speed or {}).get(groups[server].name, 1), time, job]
            )
    return energy, stays, blocked


@pytest.mark.parametrize("discipline", ["ps", "srpt", "fcfs"])
@pytest.mark.parametrize("seed", range(12))
def test_against_a_plain_simulator(seed, discipline):
    """Half the seeds have speeds and a schedule too."""
    farm = small_farm(seed, servers=4, buffer=5, curves=discipline == "ps" and seed % 2)
    rng = np.random.default_rng(seed)
    times = np.cumsum(np.append(0, rng.exponential(0.6 / farm.arrival_rates.sum(), 399)))
    rows = pl.DataFrame(
        {
            "time": times,
            "job": rng.choice([job.name for job in farm.jobs], 400),
            "size": rng.lognormal(-0.5, 1, 400),
        }
    )
    schedule, switches = None, {}
    if seed >= 6:
        groups = [replace(group, off_power=group.idle_power / 3) for group in farm.groups]
        farm = with_work(rf.Farm(groups, farm.jobs), seed)
        counts = rng.integers(0, farm.servers + 1, (20, len(groups)))
        schedule = Schedule(times[::20], {g.name: counts[:, k] for k, g in enumerate(groups)})
        for time, row in zip(times[::20], counts, strict=True):
            switches[time] = [i < row[k] for k, g in enumerate(groups) for i in range(g.servers)]
    policy = random_policy(farm, seed, ("label", "queue", "turn")[seed // 2 % 3])
    energy, stays, blocked = plain_replay(farm, policy, rows, discipline, switches)
    result = simulate.replay(
        farm,
        rows.sample(fraction=1, shuffle=True),
        policy,
        discipline=discipline,
        schedule=schedule,
    )
    assert (result.completed, result.blocked) == (len(stays), blocked)
    assert result.energy == pytest.approx(energy, rel=1e-9)
    found = {None: (result.response_time.mean, result.response_p95.mean)}
    found |= {
        name: row for name, *row in result.jobs["name", "response_time", "response_p95"].rows()
    }
    for name, (mean, tail) in found.items():
        own = [stay for job, stay in stays if name in (None, job)]
        assert mean == pytest.approx(np.mean(own), rel=1e-9)
        assert tail == pytest.approx(np.percentile(own, 95, method="inverted_cdf"), rel=5e-4)


@pytest.mark.parametrize("servers", [3, 200, 9000])
def test_round_robin_passes_over_full_servers_at_each_depth_of_the_bitsets(servers):
    """The first lap leaves one short job, on the last server of the dear group but one."""
    groups = [rf.ServerGroup("a", servers, 1, 1, 0, 1), rf.ServerGroup("b", servers, 1, 5, 0, 1)]
    sizes = np.full(2 * servers + 4, 1e3)
    sizes[[0, 2 * servers - 2]] = 1
    times = np.append(np.zeros(2 * servers), [2, 2, 2, 3])
    jobs = pl.DataFrame({"time": times, "size": sizes})
    result = simulate.replay(rf.Farm(groups, [rf.JobType("j", 1)]), jobs, "round-robin")
    assert (result.completed, result.blocked) == (2, 2)
    assert result.energy == pytest.approx(6 * (3 * servers - 1))


def test_a_boot_and_a_drain():
    """Server 1 is switched off at 2, finishes its job at 5, and is switched on again at 8."""
    group = rf.ServerGroup("g", 2, 1, 100, 10, 1, off_power=1, boot_time=0.5)
    schedule = pl.DataFrame({"start": [0, 2, 8], "group": "g", "servers": [2, 1, 2]})
    jobs = trace((0, 7), (1, 4), (6, 1), (8, 1), (8, 1), (10, 0))
    farm = rf.Farm([group], [rf.JobType("j", 1)])
    result = simulate.replay(farm, jobs, schedule=schedule, window=2)
    assert (result.completed, result.blocked) == (5, 1)  # the job at 6 finds server 1 off
    first = [200, 200, 200, 110, 110]
    second = [110, 200, 101, 2, 0.5 * 100 + 110]
    assert result.windows["energy"].to_list() == pytest.approx(np.add(first, second))
    assert result.windows["servers_g"].to_list() == [2, 1, 1, 1, 2]


def test_utilisation_by_window_and_a_note_on_a_short_trace():
    inputs = ROOT / "tests/data/cases/inputs"
    plain = simulate.replay(inputs / "one.toml", inputs / "plain.csv", window=10)
    assert plain.windows["utilization_new"].to_list() == pytest.approx([0.02, 0, 0.015])
    short = simulate.replay(inputs / "one.toml", inputs / "unfinished.csv")
    assert any("90% of the jobs are unfinished" in note for note in short.notes)


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (THREE, {"sizes": "pareto-f"}, "sizes of its own"),
        (THREE, {"speedup": 0}, "`speedup` must be above zero"),
        (trace((5, 1), (5, 1)), {}, "arrivals at different times"),
        (trace((0, 1e-9), (1e9, 1e-9)), {}, "clock resolves"),
    ],
)
def test_refusals(rows, settings, message):
    with pytest.raises(rf.InputError, match=message):
        simulate.replay(one_group(1), rows, **settings)


def test_the_google_trace_against_a_separate_implementation():
    path = real_data("google2011/job_submits_29d.csv.gz")
    jobs = read_trace(path, time_column="time_us", time_unit="us", job_column="scheduling_class")
    cases = [("pas", "ps"), ("pas", "srpt"), ("pas-sqtb", "ps"), ("jsq", "ps")]
    for speedup, figures in [(1, [3.21, 3.27, 3.27, 3.12]), (3, [6.56, 7.21, 6.90, 4.97])]:
        for (policy, discipline), expected in zip(cases, figures, strict=True):
            result = simulate.replay(
                rf.example("google"), jobs, policy, discipline=discipline, speedup=speedup, rng=1
            )
            # Both sides drew 668,089 sizes: a standard error of 0.1%, and rounding of 0.15%.
            assert result.efficiency.mean == pytest.approx(expected * 1e-4, rel=0.006)
            assert (result.arrivals, result.blocked) == (668_089, 0)


def test_the_azure_trace_with_tokens_as_sizes():
    path = real_data("azure/AzureLLMInferenceTrace_code.csv")
    jobs = read_trace(path, time_column="TIMESTAMP", size_column="GeneratedTokens")
    result = simulate.replay(one_group(1, servers=500, rate=1e6, busy=1, idle=0), jobs)
    assert (result.arrivals, result.completed) == (8819, 8818)
    tokens = pl.read_csv(path)["GeneratedTokens"]
    assert result.energy == pytest.approx(tokens[:-1].sum() / 1e6, rel=1e-4)


@pytest.mark.parametrize(
    ("times", "size", "note"),
    [
        (np.arange(200.0), 1.0, None),
        (np.arange(200.0), 5000.0, "sizes average 5e+03; see `normalize_sizes`"),
        (np.arange(200.0) * 1000, 1.0, "offers 0.000101 times"),
        (np.arange(200.0) // 20 * 20, 1.0, "share 10 instants"),
        (np.append(-400, np.arange(200.0)), 1.0, "One gap, after arrival 1 "),
        (np.arange(200.0) / 15, 1.0, "unfinished at the end"),
    ],
)
def test_a_trace_that_makes_the_figures_doubtful_gets_a_note(times, size, note):
    farm = rf.Farm([rf.ServerGroup("g", 10, 1, 2, 1, 10)], [rf.JobType("j", 1)])
    notes = simulate.replay(farm, pl.DataFrame({"time": times, "size": size})).notes
    assert any(note in each for each in notes) if note else notes == ()


def test_sizes_that_may_be_durations_get_a_note():
    durations = trace(*((time, 0.1) for time in np.arange(50) / 20))
    assert "speed twice" in simulate.replay(one_group(1, rate=10), durations).notes[0]
    assert not simulate.replay(one_group(1, servers=4), durations).notes
