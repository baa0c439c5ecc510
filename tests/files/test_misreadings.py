"""Files that could give a wrong number in silence, and more of the forms that tools write."""

import datetime
import io
import json
import tarfile
from zoneinfo import ZoneInfo

import networkx as nx
import numpy as np
import pytest

import rmab_farm as rf
from rmab_farm.demand.schedule import schedule_for
from rmab_farm.files.output import write_table
from rmab_farm.files.prices import with_prices
from rmab_farm.files.traces import read_trace

HOUR = 3600
MARCH_2 = 1772409600
PARIS = ZoneInfo("Europe/Paris")
FARM = rf.Farm([rf.ServerGroup("old", 30, 2, 300, 100, 4)], [rf.JobType("web", 5)])
TWO_HOURS = rf.Profile([0, HOUR, 2 * HOUR], {"web": [1, 1]}, start=MARCH_2)
POINTS = [(MARCH_2 + 60 * k, 5 * k + 5) for k in range(3)]  # 1,800 jobs


def text(*lines):
    return io.StringIO("\n".join(lines) + "\n")


@pytest.mark.parametrize(
    "lines",
    [
        ["Time,web", *(f"{time}000,{rate}" for time, rate in POINTS)],
        ["Time,web", *(f'"Mar 2, 2026 @ 00:0{k}:00.000",{5 * k + 5}' for k in range(3))],
        ["Time,web", "00:00,15", "00:01,undefined", "00:02,15"],
        ["group,time,value", "a,0,5", "b,0,5", "a,60,10", "b,60,10"],
        [json.dumps({"series": [{"pointlist": [[1000.0 * t, rate] for t, rate in POINTS]}]})],
        [json.dumps([{"target": "web", "datapoints": [[rate, t] for t, rate in POINTS]}])],
        [json.dumps({"result": [{"metric": {}, "values": POINTS}]})],
    ],
)
def test_an_export_loads_without_a_word(lines):
    assert rf.load_profile(text(*lines), fill="zero").offered == pytest.approx(1800)


@pytest.mark.parametrize(
    ("heading", "doubt"),
    [
        ("cost", "read as arrivals"),
        ("EUR", "read as arrivals"),
        ('"histogram_quantile(0.99, rate(wait[5m]))"', "read as arrivals"),
        ("web (MB/s)", "though it is in 'MB/s'"),
        ("web (ms)", "though it is in 'ms'"),
        ("sum:hits{*}.as_count()", "give `counts`, for 36"),
        ("req/min web", "if it counts over 60 s"),
        ("rpm_web", "if it counts over 60 s"),
        ("served_total", "running total"),
    ],
)
def test_a_series_that_may_be_no_rate(heading, doubt):
    rows = [f"{60 * k},{value}" for k, value in enumerate([5, 7, 9, 1, 5, 9])]
    with pytest.warns(rf.FarmWarning, match=doubt):
        rf.load_profile(text(f"time,{heading}", *rows))


def test_a_column_group_names_series_only_where_times_repeat():
    with pytest.warns(rf.FarmWarning, match="'group' holds no numbers"):
        profile = rf.load_profile(text("time,group,web,api", "0,prod,1,2", "60,prod,1,2"))
    assert list(profile.rates) == ["web", "api"]


@pytest.mark.parametrize(
    "lines",
    [
        ["time,price_eurocent_per_kwh", "00:00,-10", "01:00,20"],
        ["time,price", "00:00,-$0.10", "01:00,$0.20"],
        ["time,price", f"{MARCH_2}000,-0.1", f"{MARCH_2 + HOUR}000,0.2"],
        [
            "Datetime (Local),Datetime (UTC),Price (EUR/MWhe)",
            "2026-03-02 01:00,2026-03-02 00:00,-100",
            "2026-03-02 02:00,2026-03-02 01:00,200",
        ],
    ],
)
def test_prices_as_they_are_published(lines):
    assert with_prices(TWO_HOURS, text(*lines)).price.tolist() == pytest.approx([-0.1, 0.2])


@pytest.mark.parametrize(
    ("lines", "doubt"),
    [
        (["days,start,price", "Mon-Fri,00:00,0.1", "Sat-Sun,12:00,0.3"], "'days' is not used"),
        (["time,Price (GBp/kWh)", "00:00,10", "01:00,20"], "in cents"),
        (["Time (EST),price", "2026-03-02 00:00,0.1", "2026-03-02 01:00,0.2"], "load's UTC"),
    ],
)
def test_prices_that_may_mean_something_else(lines, doubt):
    with pytest.warns(rf.FarmWarning, match=doubt):
        with_prices(TWO_HOURS, text(*lines))


@pytest.mark.parametrize("price", ["20c", "€0.20", "0,20", "0.2 EUR/kWh"])
def test_a_price_with_a_unit_is_not_taken_for_a_missing_file(price):
    with pytest.raises(rf.InputError, match="neither a number nor a file"):
        with_prices(TWO_HOURS, price)


@pytest.mark.parametrize(
    ("starts", "doubt"),
    [("0 6 22", "as in 22h"), ("0000 0600 2200", "write 06:30"), ("00:00 06:00 24:00", "repeat")],
)
def test_a_schedule_that_may_be_meant_daily(starts, doubt):
    table = text("start,group,servers", *(f"{start},old,1" for start in starts.split()))
    with pytest.warns(rf.FarmWarning, match=doubt):
        rf.load_schedule(table).aligned(0, 48 * HOUR)


def test_a_day_in_a_start_is_refused_by_name():
    with pytest.raises(rf.InputError, match="'Fri 22:00' names a day of the week"):
        rf.load_schedule(text("start,group,servers", "Fri 22:00,old,1"))


@pytest.mark.parametrize("days", [2, 7, 9])
@pytest.mark.parametrize("saturday", [(3, 28), (10, 24)])
def test_a_schedule_made_across_a_change_of_the_clocks_keeps_its_hours(tmp_path, saturday, days):
    def load(first_day, days):
        """An hourly load, and the hour on the wall in each window."""
        end = first_day + datetime.timedelta(days)
        times = np.arange(first_day.timestamp(), end.timestamp() + 1, HOUR)
        hours = [datetime.datetime.fromtimestamp(time, PARIS).hour for time in times[:-1]]
        return rf.Profile(times - times[0], {"web": np.ones(len(hours))}, start=first_day), hours

    def on_by_hour(schedule, profile):
        played = schedule.aligned(profile, profile.edges[-1])
        return played.servers["old"][played.starts.searchsorted(profile.edges[1:]) - 1].tolist()

    first_day = datetime.datetime(2026, *saturday, tzinfo=PARIS)
    made_for, hours = load(first_day, days)
    made = schedule_for(made_for, {"old": np.array(hours)})
    write_table(made.to_frame(), tmp_path / "schedule.csv")
    for schedule in (made, rf.load_schedule(tmp_path / "schedule.csv")):
        for later in (-20, -3, 0, 1, 14):
            other, hours = load(first_day + datetime.timedelta(later), 18)
            # The hour that the clocks skipped has no row of its own.
            wrong = {
                hour
                for hour, on in zip(hours, on_by_hour(schedule, other), strict=True)
                if on != hour
            }
            assert wrong <= {2}

    # On its own load it is played as it is, the hour that is there twice included.
    counts = np.arange(len(made_for))
    assert on_by_hour(schedule_for(made_for, {"old": counts}), made_for) == counts.tolist()


HAPROXY = '1.1.1.1:3 [02/Mar/2026:10:00:0{}.655] web b/s 1/0/3/6/200 200 27 - - ---- "GET /"'


def test_logs_from_docker_and_in_the_w3c_format():
    docker = read_trace(text(*(f"lb-1  | {HAPROXY.format(k)}" for k in (0, 4))))
    w3c = ["#Fields: date time taken", "2026-03-02\t10:00:00\t0.2", "2026-03-02\t10:00:04\t0.2"]
    for trace in (docker, read_trace(text(*w3c), time_column=1, size_column=3)):
        assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 4], [0.2, 0.2])


def test_logs_that_may_be_misread():
    with pytest.warns(rf.FarmWarning, match="leave out `time_is_end`"):
        read_trace(text(HAPROXY.format(0), HAPROXY.format(4)), time_is_end=True)
    envoy = [f'[2026-03-02T10:00:0{k}.310Z] "GET / HTTP/2" 200 {k + 2}' for k in (0, 1, 4)]
    with pytest.warns(rf.FarmWarning, match="many logs are in milliseconds"):
        read_trace(text(*envoy), time_column=1, size_column=4)


def test_a_job_cancelled_in_the_queue_has_no_size():
    rows = ["1|0|01:00:00|COMPLETED", "2|5|00:00:00|CANCELLED by 7", "3|9|00:10:00|CANCELLED"]
    trace = read_trace(text("JobID|Submit|Elapsed|State", *rows), size_column="Elapsed")
    assert trace.sizes.tolist() == [3600, 600]


def inventory(headings, cells, jobs="Arrival rate\nweb,100"):
    groups = text(f"Name,Servers,Busy power,Idle power,{headings}", f"old,10,300,100,{cells}")
    return rf.load(groups, text(f"Name,{jobs}"))


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("vCPUs,Service time", "8,50 ms"),
        ("Cores,Service time (ms per request)", "8,50"),
        ("Cores,Service time (s/req)", "8,0.05"),
    ],
)
def test_a_service_time_is_put_in_the_unit_of_the_arrivals(headings, cells):
    farm = inventory(headings, cells, "Arrival rate (req/min)\nweb,6000")
    assert farm.capacities.tolist() == pytest.approx([10 * 8 * 20 * 60])


@pytest.mark.parametrize("unit", ["req per 5 min", "req/5min", "req/month"])
def test_rates_over_different_times_are_refused(unit):
    with pytest.raises(rf.InputError, match="different units"):
        inventory("Service rate (req/s),Buffer", "1,4", f"Arrival rate ({unit})\nweb,300")


def test_cores_that_may_mean_something_else():
    for headings in ("Cores,Service time,Sockets", "Cores (total),Service time,Rack"):
        with pytest.warns(rf.FarmWarning, match="all the cores of one server"):
            inventory(headings, "8,50ms,2")
    with pytest.warns(rf.FarmWarning, match="if both are durations"):
        inventory("Cores,Service time", "8,50ms", "Arrival rate,Size (ms)\nweb,100,50")
    for unit in ("k req/s", "per week"):
        with pytest.raises(rf.InputError, match="must count single jobs"):
            inventory("Cores,Service time (ms)", "8,50", f"Arrival rate ({unit})\nweb,1")


def test_a_graph_goes_to_the_methods_that_take_a_farm(tmp_path):
    graph = FARM.to_graph()
    trace = read_trace(text("time", "0", "1", "3"))
    assert trace.calibrate(graph) == FARM.with_rates({"web": 1})
    assert trace.by_job(graph)["arrivals"].to_list() == [3]
    assert trace.job_indices(graph).tolist() == [0, 0, 0]
    assert TWO_HOURS.rates_for(graph).tolist() == [[1], [1]]
    assert TWO_HOURS.sizes_for(graph).tolist() == [1]
    assert rf.Schedule([0], {"old": [3]}).servers_for(graph).tolist() == [[3]]
    rf.save(graph, tmp_path / "farm.toml")
    assert rf.load(tmp_path / "farm.toml") == FARM
    with pytest.raises(rf.InputError, match="must be a Farm"):
        TWO_HOURS.rates_for("fleet")


@pytest.mark.parametrize("key", ["mean_size", "job_size", "service_time"])
def test_a_job_types_work_under_another_name(key):
    graph = FARM.to_graph()
    nx.set_node_attributes(graph, {("job", "web"): {key: 2}})
    with pytest.warns(rf.FarmWarning, match=f"'{key}' is not used"):
        rf.load(graph)


def tar_member(name, content, kind=tarfile.REGTYPE, form=tarfile.PAX_FORMAT):
    entry = tarfile.TarInfo(name)
    entry.size = len(content)
    entry.type = kind
    return entry.tobuf(form) + content + bytes(-len(content) % 512)


def test_extended_headers_of_digits_are_refused():
    """Python's tarfile takes seconds over each of these."""
    member = tar_member("pax", b"1" * 60_000, tarfile.XHDTYPE) + tar_member("a.csv", b"time\n1\n")
    with pytest.raises(rf.InputError, match="tar file is damaged"):
        read_trace(io.BytesIO(50 * member + bytes(1024)))


def test_a_sparse_file_in_a_tar_is_refused():
    member = tar_member("a.csv", b"time\n1\n4\n", tarfile.GNUTYPE_SPARSE, tarfile.GNU_FORMAT)
    with pytest.raises(rf.InputError, match="sparse file"):
        read_trace(io.BytesIO(member + bytes(1024)))


@pytest.mark.parametrize("form", [tarfile.PAX_FORMAT, tarfile.GNU_FORMAT])
def test_long_names_in_a_tar(form):
    folder = "é" * 200
    members = [
        tarfile.TarInfo.create_pax_global_header({"comment": "by git"}),
        tar_member(folder, b"", tarfile.DIRTYPE, form),
        tar_member(f"{folder}/README.md", b"words\n" * 200, form=form),
        tar_member(f"{folder}/a.csv", b"time\n1\n4\n", form=form),
    ]
    assert read_trace(io.BytesIO(b"".join(members) + bytes(1024))).times.tolist() == [0, 3]
