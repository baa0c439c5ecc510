"""Profiles from tables and traces: the rates are those meant, or the fault is named."""

import datetime
import pickle
import warnings

import numpy as np
import polars as pl
import pytest
from support import ROOT, one_group, real_data

import rmab_farm as rf
from rmab_farm.cli.load_flags import LoadFlags
from rmab_farm.demand.profile import size_doubts, windows_of
from rmab_farm.demand.trace import Trace
from rmab_farm.files.traces import read_trace

FARM = rf.Farm([rf.ServerGroup("g", 9, 1, 2, 1, 1)], [rf.JobType("web", 1), rf.JobType("batch", 1)])
RATES = [[2, 0], [0, 0], [1.5, 4], [3, 1]]
HOURS = [0, 3600, 7200, 10800, 14400]
SECONDS = ["0", "3600", "7200", "10800"]
DATES = [f"2026-03-02 {hour:02}:00:00" for hour in range(4)]


def wide(times=SECONDS, header="time,web,batch", factor=1):
    rows = (f"{t},{a * factor},{b * factor}" for t, (a, b) in zip(times, RATES, strict=True))
    return "\n".join([header, *rows]) + "\n"


def long(times=SECONDS, header="time,job,rate", names=("web", "batch")):
    rows = (
        f"{t},{name},{RATES[k][j]}" for j, name in enumerate(names) for k, t in enumerate(times)
    )
    return "\n".join([header, *rows]) + "\n"


def backwards(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *reversed(rows)])


TAGGED = [f'"hits{{env=""prod"", app=""{name}""}}"' for name in ("web", "batch")]
FORMS = {
    "seconds": (wide(), {}),
    "counts": (wide(factor=3600), {"counts": True}),
    "hours": (wide(range(4)), {"time_unit": "h"}),
    "hours by the heading": (wide(range(4), "Hour,web,batch"), {}),
    "date and hour": (wide([f"2026-03-02,{h}" for h in range(4)], "date,hour,web,batch"), {}),
    "dates": (wide(DATES, "Timestamp,Web,BATCH"), {}),
    "newest first": (backwards(wide(DATES)), {}),
    "date and time": (wide([d.replace(" ", ",") for d in DATES], "date,time,web,batch"), {}),
    "past midnight": (wide(["22:00", "23:00", "0:00", "01:00:00"]), {}),
    "24:00": (wide(["22:00", "23:00", "24:00", "25:00"]), {}),
    "am and pm": (wide(["10 PM", "11:00 pm", "12:00 AM", "1am"]), {}),
    "clocks, newest first": (backwards(wide(["08:00", "09:00", "10:00", "11:00"])), {}),
    "per minute": (wide(header="time,web (req/min),batch [rpm]", factor=60), {}),
    "newest first, past midnight": (backwards(wide(["22:00", "23:00", "00:00", "01:00"])), {}),
    "per five minutes": (wide(header="time,web (req/5min),batch (per 5 minutes)", factor=300), {}),
    "counts per window": (wide(header="time,web (1/h),batch (1/h)", factor=3600), {"counts": True}),
    "camel case": (long(header="time,job,requestsPerSecond"), {}),
    "no header": (wide().partition("\n")[2], {"time_column": 1, "labels": {2: "web", 3: "batch"}}),
    "summer time": (wide([f"2026-03-29T0{h}:00+0{1 + (h > 2)}:00" for h in (0, 1, 3, 4)]), {}),
    "long": (long(), {}),
    "long past midnight": (long(["22:00", "23:00", "00:00", "01:00"]), {}),
    "long, named": (long(header="at,app,n"), {"time_column": "at", "job_column": "app"}),
    "mapped": (long(names=(0, 1)), {"labels": {0: "web", "1": "batch"}}),
    "prometheus": (long([1772409600 + t for t in HOURS[:4]], "timestamp,metric,value", TAGGED), {}),
    "grafana": ("sep=,\n" + wide(DATES, f'"Time",{",".join(TAGGED)}'), {}),
    "cloudwatch": (
        "Id,m1,m2\nStatusCode,Complete,Complete\nMessages,,\nFull label,a,b\n"
        + wide([date.replace("-", "/") for date in DATES], "Label,web,batch"),
        {},
    ),
    "decimal commas": (wide().replace(",", ";").replace(".", ","), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_as_it_is_exported(write, form):
    text, options = FORMS[form]
    with warnings.catch_warnings(action="error"):
        profile = rf.load_profile(write(text), **options)
    assert profile.edges.tolist() == HOURS
    assert profile.rates_for(FARM).tolist() == RATES


def test_times_of_day_in_a_workbook_and_a_frame(workbook):
    times = [datetime.time(hour) for hour in (22, 23, 0, 1)]
    rows = [[time, *rates] for time, rates in zip(times, RATES, strict=True)]
    header = ["time", "web", "batch"]
    for source in workbook(Load=[header, *rows]), pl.DataFrame(rows, header, orient="row"):
        profile = rf.load_profile(source)
        assert profile.rates_for(FARM).tolist() == RATES
        assert [profile.time_label(t) for t in (0, 9000)] == ["22:00", "day 2 00:30"]


def test_times_of_day_over_two_days():
    profile = rf.load_profile(pl.DataFrame({"time": ["00:00", "12:00"] * 2, "j": [1, 2, 3, 4]}))
    assert (profile.edges[-1], profile.rates["j"].tolist()) == (2 * 86_400, [1, 2, 3, 4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (wide([0, 60, 180, 240]), r"row 4, column 'time': '180' follows a gap.*none from 120"),
        (wide(["22:00", "23:00", "01:00", "02:00"]), "gap.*none from day 2 00:00"),
        (wide().replace("1.5", ""), "row 4, column 'web': the empty cell is a gap"),
        (wide().replace("1.5", "NaN"), "row 4, column 'web': 'NaN' is not a plain number"),
        (wide().replace("1.5", "-1"), "'-1' is not from 0"),
        (long().replace("7200,batch,4\n", ""), "'batch' has a gap: no row at 7200"),
        (wide([0, 60, 60, 120]), "row 4, column 'time': '60' is there twice"),
        (wide(["08:00", "09:00", "noon", "11:00"]), "'noon' is not a time"),
        (wide(header="time,web,bach"), "no job type 'bach'; did you mean 'batch'"),
        (
            wide(header="time,web,total"),
            r"its job type \(total=JOB\), or to leave it out \(total=\)",
        ),
        (wide([f"2026-03-29 0{h}:00" for h in (0, 1, 3, 4)]), "gap.*If the clocks changed"),
        (wide(header="time,web_krps,batch"), "give single jobs"),
        (wide(header="time,web,web"), "two columns are named 'web'"),
        ("time,web\n0,1\n1,1", "no rates for the job type 'batch'"),
        ("time,web,batch\n0,1,1", "how long a window is"),
        ("time\n0\n1", "no column of rates"),
        ("time,job,a,b\n0,web,1,1", "one column of rates, and there are 'a', 'b'"),
        (wide(header="time,web (%),batch"), "is in '%'"),
        (wide(header="time,web,carbon (lb/MWh)"), "must be in g/kWh"),
        ("time,job,rate,price\n0,web,1,2\n0,batch,1,3\n1,web,1,2\n1,batch,1,2", "'3' differs"),
    ],
)
def test_a_fault_is_named(write, text, message):
    with pytest.raises(rf.InputError, match=message):
        rf.load_profile(write(text)).rates_for(FARM)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"time": [0, 10, 40], "web": [1, 1, 1]}, "last from 10 s to 30 s"),
        ({"time": range(24), "web": [1] * 24}, "if they are hours"),
        ({"time": range(168), "web": [1] * 168}, "if they are hours"),
        ({"time": [0, 60], "num_requests": [1, 1]}, "give `counts`"),
        ({"time": [0, 60], "web (jobs/week)": [1, 1]}, "read as jobs per second"),
        ({"time": [0, 60], "RequestCount": [1, 1]}, "give `counts`"),
        ({"time": range(20), "hits_total": range(20)}, "running total"),
    ],
)
def test_a_doubt_is_voiced(columns, message):
    with pytest.warns(rf.FarmWarning, match=message):
        rf.load_profile(pl.DataFrame(columns))


def test_each_series_of_a_long_table_has_its_own_unit(write):
    text = long(names=("web (req/min)", "batch (req/s)"))
    assert rf.load_profile(write(text)).rates_for(FARM)[2].tolist() == [1.5 / 60, 4]
    rows = [[t, "web", 120, "Count/Minute"] for t in (0, 60)]
    frame = pl.DataFrame(rows, ["Timestamp", "Label", "Average", "Unit"], orient="row")
    assert rf.load_profile(frame).rates["web"].tolist() == [2, 2]


def test_units_in_the_heading_of_a_farms_only_column():
    columns = {"time": [0, 60], "RequestsPerMinute": [60, 120], "price (ct/kWh)": [30, 25]}
    profile = rf.load_profile(pl.DataFrame(columns))
    assert profile.rates_for(one_group(1)).tolist() == [[1], [2]]
    assert profile.price.tolist() == [0.3, 0.25]
    with pytest.raises(rf.InputError, match="holds rates"):
        rf.load_profile(pl.DataFrame(columns | {"time": [0, 300]}), counts=True)


def test_a_job_type_may_have_the_name_of_a_job_column():
    profile = rf.load_profile(pl.DataFrame({"time": [0, 1], "service": [5, 6], "batch": [1, 2]}))
    assert (profile.rates["service"].tolist(), profile.offered) == ([5, 6], 14)


def test_a_pandas_frame_with_times_as_its_index():
    pd = pytest.importorskip("pandas")
    index = pd.date_range("2026-03-02", periods=4, freq="h", name="time")
    profile = rf.load_profile(pd.DataFrame(RATES, index, ["web", "batch"]))
    assert (profile.edges.tolist(), profile.rates_for(FARM).tolist()) == (HOURS, RATES)


def test_columns_are_added_together_or_left_out():
    frame = pl.DataFrame({"time": [0, 1], "a": [1, 2], "b": [3, 4], "note": ["x", None]})
    profile = rf.load_profile(frame, labels={"a": "web", "b": "web", "note": None})
    assert {name: rates.tolist() for name, rates in profile.rates.items()} == {"web": [4, 6]}
    with pytest.raises(rf.InputError, match=r"`labels` names 'notes'.*did you mean 'note'"):
        rf.load_profile(frame, labels={"notes": None})


def test_a_column_of_remarks_is_passed_over_but_one_of_gaps_is_not(write):
    with pytest.warns(rf.FarmWarning, match="'Remarks' holds no numbers"):
        profile = rf.load_profile(write("time,web,Remarks\n0,5,checked\n60,7,\n"))
    assert {job: rates.tolist() for job, rates in profile.rates.items()} == {"web": [5, 7]}
    for gaps in ("", "n/a", "NaN", "#REF!"):
        with pytest.raises(rf.InputError, match="row 2, column 'batch'"):
            rf.load_profile(write(f"time,web,batch\n0,5,{gaps}\n60,7,{gaps}\n"))


def test_price_and_carbon_are_per_kwh():
    columns = {
        "time": [0, 1],
        "j": [1, 1],
        "Price (EUR/MWh)": ["€80", "120 €"],
        "CO2 (kg/kWh)": [0.2, 0],
    }
    profile = rf.load_profile(pl.DataFrame(columns))
    assert list(profile.rates) == ["j"]
    assert (profile.price.tolist(), profile.carbon.tolist()) == ([0.08, 0.12], [200, 0])


def test_a_series_of_counts_on_a_farm_of_one_job_type():
    profile = rf.load_profile(ROOT / "tests/data/cases/inputs/rate_series.csv", counts=True)
    assert profile.rates_for(one_group(1))[:, 0] @ profile.lengths == pytest.approx(1200)
    assert profile.time_label(60) == "2026-03-02 09:01"


def test_the_three_long_columns_of_servegen():
    path = real_data("servegen/rates_10min.csv")
    with pytest.raises(rf.InputError, match=r"the empty cell is a gap.*`labels`"):
        rf.load_profile(path)
    profile = rf.load_profile(path, labels={"mm-image": None, "deepseek-r1": None})
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2, 3))
    assert (len(profile), profile.offered) == (2016, pytest.approx(600 * expected.sum()))


def test_longer_windows_and_a_speedup_keep_every_job():
    profile = rf.Profile([0, 10, 20, 30], {"j": [1, 3, 0]}, price=[1, 2, 4])
    changed = rf.load_profile(profile, window=20, speedup=2)
    assert changed.edges.tolist() == [0, 10, 15]
    assert (changed.rates["j"].tolist(), changed.price.tolist()) == ([4, 0], [1.5, 4])


def test_a_trace_gives_rates_and_sizes_and_may_lack_a_job_type():
    log = pl.DataFrame({"time": [5, 6, 15, 35], "job": "batch", "size": [1, 2, 3, 6]})
    profile = rf.load_profile(read_trace(log), window=10, speedup=2)
    assert profile.rates_for(FARM).tolist() == [[0, 0.4], [0, 0.2], [0, 0.2]]
    assert (profile.start, profile.sizes_for(FARM).tolist()) == (5, [1, 3])
    with pytest.raises(rf.InputError, match="`counts` is for reading a table"):
        rf.load_profile(read_trace(log), counts=True)
    with pytest.raises(rf.InputError, match="no column of job types"):
        rf.load_profile(read_trace(log.drop("job"))).rates_for(FARM)


def test_a_sliver_at_the_end_of_a_trace_is_no_peak():
    profile = rf.Profile.from_trace(read_trace(pl.DataFrame({"time": [0.0, 50, 100.001]})), 100)
    assert profile.rates["jobs"].tolist() == pytest.approx([0.03, 0.03], rel=1e-4)
    assert profile.offered == pytest.approx(3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": [1, 2, 3]}, "`edges` must begin with 0"),
        ({"edges": [0, 2, 2]}, "`edges` must rise"),
        ({"rates": {"j": [1]}}, "has 1 values, and needs 2"),
        ({"rates": {"j": [1, np.nan]}}, "not nan"),
        ({"rates": [1, 2]}, "`rates` must map"),
        ({"price": ["1", "2"]}, "`price` must be a list of numbers"),
        ({"start": "noon"}, "`start`"),
    ],
)
def test_a_profile_is_validated(change, message):
    with pytest.raises(rf.InputError, match=message):
        rf.Profile(**{"edges": [0, 1, 2], "rates": {"j": [1, 2]}} | change)


def test_a_profile_cannot_be_changed():
    mine = np.ones(2)
    profile = rf.Profile([0, 1, 2], {"j": mine})
    mine[0] = 5
    for each in profile, pickle.loads(pickle.dumps(profile)):
        assert each.offered == 2
        with pytest.raises(ValueError, match="read-only"):
            each.rates["j"][0] = 5
        with pytest.raises(TypeError):
            each.rates["k"] = mine


def test_the_flags_give_a_profile_a_trace_or_nothing(write):
    table, path = rf.TableOptions(), write("time\n0\n1\n")
    assert LoadFlags().load(table) is None
    assert len(LoadFlags(trace=[path]).load(table)) == 2
    day = LoadFlags(profile="fleet-day", label=["batch="], window="12h").load(table)
    assert (len(day), list(day.rates)) == (2, ["web", "search"])
    assert LoadFlags(profile=str(path)).files == LoadFlags(trace=[path]).files == [path]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"counts": True}, "--counts needs a profile"),
        ({"window": "1h"}, "--window needs a trace"),
        ({"profile": "fleet-day", "trace": ["a.csv"]}, "not both"),
        ({"profile": "fleet-day", "size_column": "s"}, "--size-column is for a trace"),
        ({"profile": "fleet-days"}, "did you mean 'fleet-day'"),
    ],
)
def test_flags_that_do_not_apply_are_refused(flags, message):
    with pytest.raises(rf.InputError, match=message):
        LoadFlags(**flags).load(rf.TableOptions())


@pytest.mark.parametrize("last", [30, 5])
def test_a_closing_burst_shows_its_overload(last):
    times = np.concatenate([np.arange(0, 100, 2.5), np.linspace(100, 100 + last, 12 * last)])
    trace = read_trace(pl.DataFrame({"time": times}))
    counted = windows_of(one_group(1), trace, 100)
    assert counted.arrivals.tolist() == [40, 12 * last]
    assert counted.rates[:, 0].tolist() == [0.4, 12]
    assert rf.Profile.from_trace(trace, 100).rates["jobs"].tolist() == [0.4, 12]


def test_a_trace_leaves_the_callers_array_alone():
    mine = np.array([0.0, 1])
    trace = Trace(mine, mine, 0.0, {}, "mine", None)
    mine[1] = 5
    assert trace.times.tolist() == trace.sizes.tolist() == [0, 1]


def test_a_log_of_frontends_and_durations_keeps_its_names_and_its_doubt_as_a_profile():
    farm = rf.Farm([rf.ServerGroup("g", 9, 20, 2, 1, 1)], FARM.jobs)
    trace = read_trace(pl.DataFrame({"time": [0, 1], "job": ["j0_web", "j1_batch"], "size": 0.05}))
    profile = rf.Profile.from_trace(trace, 1)
    assert profile.rates_for(farm).tolist() == [[1, 1]]
    assert size_doubts(farm, profile) == size_doubts(farm, trace)
    assert "average 0.05 times" in size_doubts(farm, trace)[0]
