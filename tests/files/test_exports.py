"""Load, prices and schedules as monitoring tools and people write them."""

import datetime
import gzip
import json
import warnings
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
from support import ROOT

import rmab_farm as rf
from rmab_farm._base import limits
from rmab_farm.demand.profile import how_read, part
from rmab_farm.demand.schedule import schedule_for
from rmab_farm.files.output import write_table
from rmab_farm.files.prices import with_prices
from rmab_farm.files.profiles import finest_profile
from rmab_farm.files.tables import table_reader
from rmab_farm.files.traces import read_trace

CASES = ROOT / "tests/data/cases/inputs"
HOUR = 3600
DAY = 24 * HOUR
FARM = rf.Farm(
    [rf.ServerGroup("new", 10, 4, 200, 50, 4), rf.ServerGroup("old", 10, 2, 300, 100, 4)],
    [rf.JobType("web", 5)],
)
DMY = rf.TableOptions(date_order="dmy")


def hourly(start, hours):
    return rf.Profile(np.arange(hours + 1) * HOUR, {"web": np.ones(hours)}, start=start)


def on_by_hour(schedule, load):
    """The servers of the group `old` in the middle of each hour of the load."""
    played = schedule.aligned(load, load.edges[-1])
    middles = np.arange(HOUR / 2, load.edges[-1], HOUR)
    return played.servers_for(FARM)[played.starts.searchsorted(middles) - 1, 1].tolist()


def lines(header, rows):
    return "\n".join([header, *rows]) + "\n"


# Profiles


@pytest.mark.parametrize(
    ("name", "options", "windows", "jobs"),
    [
        ("gap.csv", {"counts": True, "fill": "zero"}, 9, 2560),
        ("gap.csv", {"counts": True, "fill": "previous"}, 9, 2560 + 315),
        ("query_range.json", {}, 3, 1800),
        ("negative_price.csv", {}, 3, 432_000),
        ("carbon_heading.csv", {}, 2, 475_200),
        ("intervals.csv", {}, 3, 54_000),
        ("formatted.csv", {}, 2, 1530),
        ("counts_req.csv", {"counts": True}, 3, 1800),
        (
            "compact_hours.csv",
            {"counts": True, "table": rf.TableOptions(date_order="ymd")},
            3,
            345_600,
        ),
    ],
)
def test_an_export_has_its_jobs(name, options, windows, jobs):
    profile = rf.load_profile(CASES / name, **options)
    assert (len(profile), profile.offered) == (windows, pytest.approx(jobs))
    assert np.ptp(profile.lengths) == 0
    assert profile.rates_for(FARM).shape == (windows, 1)
    if name == "compact_hours.csv":
        assert profile.lengths[0] == DAY


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("gap.csv", "follows a gap.*`fill` zero"),
        ("compact_hours.csv", "'2026030200' is ambiguous"),
        ("price_only.csv", "there is no column of rates.*is the price"),
        ("minutes_across.csv", "time seems to run across the columns"),
    ],
)
def test_an_export_is_refused_for_its_cause(name, message):
    with pytest.raises(rf.InputError, match=message):
        rf.load_profile(CASES / name, counts=True)


def test_a_heading_that_may_count_jobs_gets_both_totals():
    with pytest.warns(rf.FarmWarning, match="108,000 jobs in all.*`counts`, for 1,800"):
        profile = rf.load_profile(CASES / "counts_req.csv")
    assert "108,000 jobs" in how_read(profile)[0]
    assert "1,800 jobs" in how_read(rf.load_profile(CASES / "query_range.json"))[0]
    assert how_read(rf.load_profile(CASES / "formatted.csv")) == []


@pytest.mark.parametrize(
    ("heading", "cells", "rates"),
    [
        ("sum(increase(hits_total[1m]))", [600, 120], [10, 2]),
        ('increase(hits_total{path="/a"}[5m])', [600, 150], [2, 0.5]),
        ("sum(rate(hits_total[5m]))", [3, 4], [3, 4]),
        ("web", ["900 req/s", "1.2K req/s"], [900, 1200]),
        ("web", ["0", "90 ops/min"], [0, 1.5]),
        ("web", ["1e2", "1.5e2 rps"], [100, 150]),
    ],
)
def test_a_unit_in_a_query_or_in_cells(heading, cells, rates):
    (found,) = rf.load_profile(pl.DataFrame({"time": [0, 60], heading: cells})).rates.values()
    assert found.tolist() == rates


@pytest.mark.parametrize(
    "cells", [["1 MB/s", "2 MB/s"], ["5 ms", "6 ms"], ["1 req/s", "9 req/min"]]
)
def test_cells_in_a_unit_that_will_not_do(cells):
    with pytest.raises(rf.InputError, match=r"not a plain number|several units"):
        rf.load_profile(pl.DataFrame({"time": [0, 60], "web": cells}))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"page_views": [60, 70]}, "give `counts`"),
        ({"rate(hits[1m]) * 60": [1.5, 2]}, "read as jobs per second"),
        ({"avg_price": [0.2, 0.3]}, "is read as arrivals"),
        ({"job": "web", "rate": [1, 2], "host": "a"}, "not used: 'host'"),
        ({"job": "web", "rate": [1, 2], "Spot (EUR/MWh)": 9}, "is taken for the price"),
    ],
)
def test_nothing_is_guessed_in_silence(columns, message):
    with pytest.warns(rf.FarmWarning, match=message):
        rf.load_profile(pl.DataFrame({"time": [0, 60]} | columns))


def test_each_kind_of_gap_is_filled(write):
    text = "time,a,b,price\n0,1,,0.1\n60,NaN,2,\n120,3,4,0.3\n180,3,4,0.3\n300,5,6,-0.1\n"
    profile = rf.load_profile(write(text), fill="zero")
    assert profile.rates["a"].tolist() == [1, 0, 3, 3, 0, 5]
    assert profile.price.tolist() == [0.1, 0.1, 0.3, 0.3, 0.3, -0.1]
    assert how_read(profile)[0].startswith("4 of 12 values are gaps")
    profile = rf.load_profile(write(text), fill="previous", labels={"b": None})
    assert profile.rates["a"].tolist() == [1, 1, 3, 3, 3, 5]
    with pytest.raises(rf.InputError, match=r"row 2, column 'b'.*nothing comes before"):
        rf.load_profile(write(text), fill="previous")


def test_a_series_that_is_mostly_gaps():
    minutes = np.array([0, 1, 2, 5, 9, 10, 17, 30])
    profile = rf.load_profile(
        pl.DataFrame({"time": minutes * 60, "j": 6}), counts=True, fill="zero"
    )
    assert np.flatnonzero(profile.rates["j"]).tolist() == minutes.tolist()
    assert profile.offered == pytest.approx(48)


@pytest.mark.parametrize("apart", [1, -1, 20, 30])
@pytest.mark.parametrize("wide", [False, True])
def test_series_that_are_stamped_apart_share_their_windows(apart, wide):
    times = 1000 + 60 * np.arange(6)
    jitter = np.array([0, 1, 0, -1, 0, 0])
    first = pl.DataFrame({"time": times, "job": "a", "rate": np.arange(6)})
    second = pl.DataFrame({"time": times + apart + jitter, "job": "b", "rate": 7})
    frame = pl.concat([first, second.cast(first.schema)])
    profile = rf.load_profile(frame.pivot("job", index="time") if wide else frame)
    assert profile.lengths.tolist() == pytest.approx([60] * 6, abs=1)
    assert (profile.rates["a"].tolist(), profile.rates["b"].tolist()) == ([*range(6)], [7] * 6)


def test_series_that_share_uneven_times_keep_them():
    times = [0, 60, 120, 130, 190, 250]
    with pytest.warns(rf.FarmWarning, match="last from 10 s to 60 s"):
        profile = rf.load_profile(pl.DataFrame({"time": times, "a": 1, "b": 2}))
    assert profile.edges[:-1].tolist() == times


def test_spans_give_each_window_its_length(write):
    text = "time,web\n00:00-08:00,1\n08:00 - 19:59,2\n20:00 to 24:00,3\n"
    assert (rf.load_profile(write(text)).edges / HOUR).tolist() == pytest.approx(
        [0, 8, 20, 24], abs=0.01
    )
    text = "start,end,web\n0,10,1\n30,35,2\n"
    with pytest.raises(rf.InputError, match="none from 10"):
        rf.load_profile(write(text))
    assert rf.load_profile(write(text), fill="zero").offered == 20


def test_the_limit_on_windows_applies_after_joining():
    minutes = np.arange(100_080)
    frame = pl.DataFrame({"time": 60 * minutes, "web": minutes % 7})
    with pytest.raises(rf.LimitError, match="join them with `window`"):
        rf.load_profile(frame)
    joined = rf.load_profile(frame, window="1h")
    assert joined.rates["web"] == pytest.approx((minutes % 7).reshape(1668, 60).mean(axis=1))
    assert set(finest_profile(frame, window="1h").lengths) == {120}


def test_the_answers_of_cloudwatch_and_prometheus(write):
    stamps = [f"2026-03-02T09:0{minute}:00+00:00" for minute in (2, 1, 0)]
    results = [
        {"Id": "m1", "Label": "web", "Timestamps": stamps, "Values": [540.0, 660.0, 600.0]},
        {"Id": "m2", "Label": "batch", "Timestamps": stamps[:1], "Values": [60.0]},
    ]
    path = write(json.dumps({"MetricDataResults": results, "Messages": []}, indent=4), "a.json")
    profile = rf.load_profile(path, counts=True, fill="zero")
    assert (profile.rates["web"].tolist(), profile.rates["batch"].tolist()) == (
        [10, 11, 9],
        [0, 0, 1],
    )
    with pytest.warns(rf.FarmWarning, match="not complete"):
        rf.load_profile(write(json.dumps({"MetricDataResults": results[:1], "NextToken": "x"})))

    series = [
        {
            "metric": {"env": "prod", "app": app},
            "values": [[1772442000.5, "1"], [1772442015.5, "2"]],
        }
        for app in ("web", "batch")
    ]
    profile = rf.load_profile(write(json.dumps({"data": {"result": series}})))
    assert (list(profile.rates), profile.offered) == (["web", "batch"], 90)
    with pytest.raises(rf.InputError, match="an error message: too many points"):
        rf.load_profile(write('{\n"status": "error", "error": "too many points"}'))


@pytest.mark.parametrize(
    ("read", "header", "row"),
    [(rf.load_profile, "time,web", "{},1"), (rf.load_schedule, "start,group,servers", "{}s,g,1")],
)
def test_a_table_of_too_many_times_is_refused_before_its_end(write, read, header, row):
    rows = [row.format(k) for k in range(110_000)] + [row.format(0) + " " * 9999] * 600
    with pytest.raises(rf.LimitError, match=r"at least [\d,]+ windows"):
        read(write(lines(header, rows) + '"never closed'))


def test_the_lines_of_a_long_table_are_counted_first(write, monkeypatch, tiny_blocks):
    monkeypatch.setattr(table_reader, "LONG_TABLE", 3)
    monkeypatch.setattr(limits, "ROWS", limits.Limit("rows", 50))
    text = lines("time,job,rate", [f"0,j{k},1" for k in range(9)] + ["1,2,3,4"] * 50)
    with pytest.raises(rf.LimitError, match=r"at least 5\d rows"):
        rf.load_profile(write(gzip.compress(text.encode())))


# Prices and carbon


def test_prices_and_carbon_in_a_profile():
    assert rf.load_profile(CASES / "negative_price.csv").price.mean() == pytest.approx(
        0.0502, abs=5e-5
    )
    assert rf.load_profile(CASES / "carbon_heading.csv").carbon.tolist() == [210, 140]
    with pytest.warns(rf.FarmWarning, match="cost about 120; if that is per MWh"):
        rf.load_profile(CASES / "price_mwh.csv")
    with pytest.warns(rf.FarmWarning, match="per MWh"):
        with_prices(hourly(0, 1), "120")
    joined = rf.load_profile(rf.Profile([0, 1, 2], {"j": [1, 1]}, price=[-3, 1]), window=2)
    assert joined.price.tolist() == [-1]


def test_a_tariff_by_time_of_day_repeats_on_the_clock_of_the_load(write):
    quiet = with_prices(rf.load_profile(CASES / "quiet.csv"), carbon=CASES / "carbon_series.csv")
    assert quiet.carbon.tolist() == ([210] * 12 + [140] * 12) * 2
    tariff = write("time,price\n07:30,0.3\n22:00,0.1\n")
    prices = with_prices(hourly(datetime.time(21), 12), tariff).price
    assert prices.tolist() == pytest.approx([0.3] + [0.1] * 9 + [0.2, 0.3])


def test_the_export_of_entsoe_through_both_changes_of_the_clocks(write):
    """Each quarter of an hour costs its number since 22:00 UTC, so the means are known."""
    header = '"MTU (CET/CEST)","Area","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"'
    quarter = datetime.timedelta(minutes=15)
    for month, day in (3, 28), (10, 24):
        start = datetime.datetime(2026, month, day, 22, tzinfo=datetime.UTC)
        local = [(start + k * quarter).astimezone(ZoneInfo("Europe/Paris")) for k in range(25)]
        for mark in "", " (%Z)":
            cells = [moment.strftime(f"%d/%m/%Y %H:%M:%S{mark}") for moment in local]
            rows = [f'"{cells[k]} - {cells[k + 1]}","BZN|FR","{k - 4}",""' for k in range(24)]
            load = hourly(start.timestamp() + HOUR, 5)
            prices = with_prices(load, write(lines(header, rows))).price
            assert 1000 * prices == pytest.approx([1.5, 5.5, 9.5, 13.5, 17.5])


def test_a_load_with_no_zone_is_on_the_summer_time_of_the_prices():
    hours = [f"2026-03-29T0{h}:00+0{1 + (h > 2)}:00" for h in (0, 1, 3, 4, 5)]
    series = pl.DataFrame({"time": hours, "price": [0.0, 0.1, 0.3, 0.4, 0.5]})
    with pytest.warns(rf.FarmWarning, match=r"both are taken as UTC\+02:00"):
        load = with_prices(hourly(datetime.datetime(2026, 3, 29, 4), 2), series)
    assert load.price.tolist() == [0.4, 0.5]


def test_the_export_of_electricity_maps(write):
    header = (
        "Datetime (UTC),Zone id,Carbon intensity gCO₂eq/kWh (direct),"
        "Carbon intensity gCO₂eq/kWh (Life cycle),Carbon-free energy percentage (CFE%)"
    )
    path = write(lines(header, [f"2026-03-02 0{h}:00:00,SE,{10 * h},99,80" for h in range(6)]))
    load = hourly(datetime.datetime.fromisoformat("2026-03-02T03:00+01:00"), 2)
    with pytest.warns(rf.FarmWarning, match=r"the carbon is column '.*\(direct\)'"):
        assert with_prices(load, carbon=path).carbon.tolist() == [20, 30]


@pytest.mark.parametrize(("first", "missing"), [(0, "00:00"), (2, "04:00"), (5, "07:00")])
def test_dated_prices_must_cover_the_load(write, first, missing):
    path = write(lines("time,price", [f"2026-03-02 0{h}:00,0.{h}" for h in (1, 2, 3, 5, 6)]))
    load = hourly(datetime.datetime(2026, 3, 2, first), 3)
    with pytest.raises(rf.InputError, match=f"no price at 2026-03-02 {missing}"):
        with_prices(load, path)
    if first == 2:
        assert with_prices(load, path, fill="zero").price.tolist() == [0.2, 0.3, 0.3]


@pytest.mark.parametrize(
    ("heading", "cell", "meant"),
    [
        ("price_eur_mwh", "80", 0.08),
        ("Tariff p/kWh", "24", 0.24),
        ("price", "80 €/MWh", 0.08),
        ("Price (JPY/kWh)", "30", 30),
        ("CO2 (t/MWh)", "0.3", 300),
    ],
)
def test_the_units_of_a_series(heading, cell, meant):
    quantity = "carbon" if "CO2" in heading else "price"
    series = pl.DataFrame({"time": ["00:00"], heading: [cell]})
    found = getattr(with_prices(hourly(0, 1), **{quantity: series}), quantity)
    assert found.tolist() == pytest.approx([meant])


# Schedules


@pytest.mark.parametrize(
    ("schedule", "load", "watts", "warning"),
    [
        ("off_until.csv", "quiet.csv", 1167, "holds only until its 'end'"),
        ("weekdays.csv", "quiet.csv", 750, "the days in 'day'"),
        ("morning.csv", "spring.csv", 1129, None),
    ],
)
def test_an_idle_farm_draws_what_its_schedule_says(schedule, load, watts, warning):
    with pytest.warns(rf.FarmWarning, match=warning) if warning else warnings.catch_warnings():
        schedule = rf.load_schedule(CASES / schedule)
    assert round(500 + 100 * np.mean(on_by_hour(schedule, rf.load_profile(CASES / load)))) == watts


def test_all_are_on_before_and_after_a_dated_span(write):
    with pytest.warns(rf.FarmWarning, match="holds only until"):
        schedule = rf.load_schedule(
            write("start,end,group,servers\n2026-03-06 02:00,2026-03-06 04:00,old,3")
        )
    assert on_by_hour(schedule, hourly(datetime.datetime(2026, 3, 6), 5)) == [10, 10, 3, 3, 10]


def test_a_trace_in_unix_milliseconds_has_its_time_of_day():
    six = (NOON.timestamp() - 6 * HOUR) * 1000
    trace = read_trace(pl.DataFrame({"time": [six, six + 2000 * HOUR]}), time_unit="ms")
    played = rf.load_schedule(CASES / "morning.csv").aligned(trace, 2 * HOUR)
    assert (played.starts.tolist(), played.servers["old"].tolist()) == ([0, HOUR], [0, 10])


def test_two_spellings_of_a_group_are_refused():
    with pytest.raises(rf.InputError, match="spells group 'old' as both"):
        rf.load_schedule(CASES / "two_spellings.csv").servers_for(FARM)


def test_a_time_zone_moves_a_schedule_with_its_clocks():
    load = hourly(datetime.datetime(2026, 10, 25, tzinfo=ZoneInfo("Europe/Paris")), 10)
    assert on_by_hour(rf.load_schedule(CASES / "morning.csv"), load) == [0] * 8 + [10] * 2
    assert load.time_label(8 * HOUR) == "2026-10-25 07:00 UTC+01:00"
    assert part(load, 2, 9).time_label(6 * HOUR) == "2026-10-25 07:00 UTC+01:00"


@pytest.mark.filterwarnings("ignore:.*holds only")
def test_ends_and_days_together(write):
    rows = ["daily,00:00,,old,6", '"Fri, Sun",22:00,02:00,old,1', "Sat-Mon,12:00,12:59,old,9"]
    rows += ["Sat-Mon,13:00,14:00,old,8"]
    schedule = rf.load_schedule(write(lines("day,start,end,group,servers", rows)))
    expected = np.full((7, 24), 6)
    expected[[4, 6], 22:] = expected[[5, 0], :2] = 1
    expected[[5, 6, 0], 12:14] = 9, 8
    a_monday = datetime.datetime(2026, 3, 2)
    assert on_by_hour(schedule, hourly(a_monday, 14 * 24)) == expected.ravel().tolist() * 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,start,group,servers\n1,06:00,old,1", "column 'day': '1' names no days of the week"),
        ("start,end,group,servers\n0,2h,old,1\n1h,3h,old,2", "'2h' is after the next start"),
        ("start,end,group,servers\n60,30,old,1", "not after its start"),
        ("start,group,servers,clock_time\n0,old,1,12:00\n3600,old,2,14:00", "'14:00' does not fit"),
    ],
)
def test_a_schedule_that_cannot_be_honoured(write, text, message):
    with pytest.raises(rf.InputError, match=message):
        rf.load_schedule(write(text))


def test_a_column_that_changes_nothing_is_silent_and_one_that_is_unknown_is_not(write):
    rf.load_schedule(write("start,end,group,servers\n08:00,20:00,old,9\n20:00,08:00,old,2"))
    with pytest.warns(rf.FarmWarning, match="are not used: 'rack', 'end'"):
        schedule = rf.load_schedule(write("start,end,rack,group,servers\n0,never,r1,old,9"))
    assert schedule.servers["old"].tolist() == [9]


NOON = datetime.datetime(2026, 3, 2, 12, tzinfo=datetime.UTC)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("noon", [NOON, NOON.timestamp(), datetime.time(12), 12.0 * HOUR])
def test_a_saved_schedule_keeps_its_clock_and_repeats(tmp_path, suffix, noon):
    counts = np.arange(24) // 3
    made_for = hourly(noon, 24)
    path = tmp_path / f"schedule.{suffix}"
    write_table(schedule_for(made_for, {"old": counts}).to_frame(), path)
    schedule = rf.load_schedule(path)
    assert on_by_hour(schedule, made_for) == counts.tolist()
    for midnight in datetime.time(0), 0.0, NOON + datetime.timedelta(hours=12, days=-40):
        assert on_by_hour(schedule, hourly(midnight, 48)) == np.roll(counts, 12).tolist() * 2


def test_a_schedule_of_odd_length_repeats_by_whole_weeks():
    counts = np.arange(9 * 24) // 24
    schedule = schedule_for(hourly(NOON, 9 * 24), {"old": counts})
    days = on_by_hour(schedule, hourly(NOON - datetime.timedelta(2), 18 * 24))[::24]
    assert days == [5, 6, *range(9), 2, 3, 4, 5, 6, 0, 1]


def test_a_schedule_that_does_not_reach_says_so():
    hours = np.arange(24)
    with pytest.warns(rf.FarmWarning, match="stays at its last row.*86400"):
        on_by_hour(rf.Schedule(hours * HOUR, {"old": hours // 3}), hourly(0, 48))
    morning = hourly(datetime.time(9), 3)
    schedule = schedule_for(morning, {"old": np.array([1, 2, 3])})
    assert on_by_hour(schedule, morning) == [1, 2, 3]
    with pytest.warns(rf.FarmWarning, match="covers only 09:00 to 12:00"):
        assert on_by_hour(schedule, hourly(datetime.time(8), 3)) == [3, 1, 2]
