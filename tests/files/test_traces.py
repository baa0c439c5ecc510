import copy
import datetime as dt
import gzip
import json
import pickle

import numpy as np
import polars as pl
import pytest
from support import command, one_group, real_data

import rmab_farm as rf
from rmab_farm._base import limits
from rmab_farm._base.spelling import parse_duration
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.files.traces import read_trace

FLEET = rf.example("fleet")  # web, search, batch
FRAME = pl.DataFrame(
    {
        "time": [12.5, 10.0, 12.5, 11.1, 12.5],
        "job": ["batch", "web", "web", "search", "search"],
        "size": [1.0, 2.0, 3.0, 1 / 3, 5.0],
    }
)
SWF_REST = "1 -1 -1 1 200 -1"


def times_of(*cells, **options):
    return read_trace(pl.DataFrame({"time": cells}), **options).times.tolist()


def assert_is_frame(trace):
    assert trace.start == 10
    assert trace.times.tolist() == [0, 11.1 - 10, 2.5, 2.5, 2.5]
    assert trace.sizes.tolist() == [2, 1 / 3, 1, 3, 5]
    assert trace.job_indices(FLEET).tolist() == [0, 1, 2, 0, 1]


@pytest.mark.parametrize("cut", [False, True])
def test_every_kind_of_source_sorts_stably(write, tmp_path, request, cut):
    if cut:
        request.getfixturevalue("tiny_blocks")
    FRAME.write_parquet(tmp_path / "a.parquet")
    sources = [
        FRAME,
        FRAME.with_columns(pl.col("job").cast(pl.Categorical)),
        tmp_path / "a.parquet",
        write(FRAME.write_csv()),
        write(gzip.compress(FRAME.write_csv(separator=";").replace(".", ",").encode()), "a.gz"),
        write(FRAME.write_ndjson(), "a.jsonl"),
        [FRAME[:1], write(FRAME[1:].write_csv(), "rest.csv")],
    ]
    for source in sources:
        assert_is_frame(read_trace(source))


def test_workbooks_with_dates_and_with_times_of_day(workbook):
    moments = [dt.datetime(2026, 3, 4, 23, 59, 58, 250_000), dt.datetime(2026, 3, 5)]
    whole = workbook(A=[["Time"], *([each] for each in moments)])
    split = workbook("b.xlsx", A=[["Date", "Time"], *([m.date(), m.time()] for m in moments)])
    for trace in map(read_trace, (whole, split)):
        assert (trace.start, trace.times.tolist()) == (moments[0], [0, 1.75])


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f", "%Y/%m/%d %H:%M:%S,%f", "%Y%m%dT%H%M%S"),
        *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y, %H.%M.%S", "%m/%d/%y %H:%M:%S"),
        *("%d-%b-%y %H:%M:%S", "%B %d, %Y %I:%M:%S%p", "%a %b %d %H:%M:%S %Y"),
        *("%a, %d %b %Y %H:%M:%S GMT", "%d/%b/%Y:%H:%M:%S +0000", "%Y-%m-%dT%H:%M:%SZ"),
    ],
)
def test_date_spellings(spelling):
    start = dt.datetime(2024, 2, 3, 0, 5, 7)
    seconds = [0, 12 * 3600, 13 * 3600 + 1, 26 * 86_400, 40 * 86_400]
    cells = [(start + dt.timedelta(seconds=each)).strftime(spelling) for each in seconds]
    trace = read_trace(pl.DataFrame({"time": cells}))
    assert trace.times.tolist() == seconds
    assert trace.start.replace(tzinfo=None) == start


def test_time_zones():
    cells = "2026-03-29T00:30Z", "2026-03-29 03:30+02:00", "2026-03-29 01:30 -0030"
    assert times_of(*cells) == [0, 3600, 5400]
    with pytest.raises(rf.InputError, match=r"row 1.*no time zone"):
        times_of(cells[0], "2026-03-29 03:30")


@pytest.mark.parametrize(("order", "days"), [("dmy", 30), ("mdy", 1)])
def test_an_ambiguous_date_is_settled_by_the_option(order, days):
    with pytest.raises(rf.InputError, match=r"03/04/2026.*`date_order` dmy or `date_order` mdy"):
        times_of("03/04/2026", "03/05/2026")
    options = TableOptions(date_order=order)
    assert times_of("03/04/2026", "03/05/2026", table=options) == [0, days * 86_400]


def test_evidence_in_a_later_block_settles_an_earlier_one(write, tiny_blocks):
    rows = ["01/02/2026;1,500", "02/02/2026;2,500", "03/02/2026;3", "13/02/2026;0,5"]
    trace = read_trace(write("\n".join(["time;size", *rows])))
    assert (trace.times / 86_400).tolist() == [0, 1, 2, 12]
    assert trace.sizes.tolist() == [1.5, 2.5, 3, 0.5]
    for last, message in (("02/14/2026;1", "order of the rows"), ("14/02/2026;0.5", "keep to one")):
        with pytest.raises(rf.InputError, match=f"row 6.*{message}"):
            read_trace(write("\n".join(["time;size", *rows, last])))


def test_large_offsets_cost_no_precision(write):
    assert times_of("1700000000000000001", "1700000000000000004", time_unit="ns") == [0, 3e-9]
    assert times_of("2023-11-16 18:17:03.9799600", "2023-11-16 18:17:03.9799601") == [0, 1e-7]
    assert times_of("1700000000.999999999", "1700000001.000000001")[1] == pytest.approx(
        2e-9, 1e-6, 0
    )
    assert times_of(-(2**63), 2**63 - 1) == [0, 2.0**64]
    lines = '{"time": 1700000000000000001}\n{"time": 1700000000000000004}'
    assert read_trace(write(lines), time_unit="ns").times[1] == 3e-9


def test_units(write):
    assert times_of(1, 3, time_unit="min") == [0, 120]
    assert times_of(dt.timedelta(seconds=1), dt.timedelta(seconds=2.5)) == [0, 1.5]
    assert read_trace(write("Time (ms)\n0\n1500")).times[1] == 1.5
    assert read_trace(write("time_us\n0\n1500"), time_unit="s").times[1] == 1500
    digits = times_of(20260131235959, 20260201000001, table=TableOptions(date_order="ymd"))
    assert digits == [0, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time (h)\n0\n1", "`time_unit` h"),
        ("time\n1700000000000\n1700000000500", "Unix time in ms"),
        ("time\n45246.76\n45246.77", "`time_unit` d"),
        ("time\n20260131235959\n20260201000001", "a date or a number"),
        ("time\n23:59:59\n00:00:01", "row 2.*has no date"),
        ("time\n2026-02-28 10:00:00\n2026-02-30 10:00:00", "row 3.*not a date"),
        ("time\n2026-02-28 10:00\n2026-02-28 13:00 PM", "row 3.*not a date-time"),
        ("time,size\n2026-02-28 10:00:00,1\n,1", "row 3.*empty cell"),
        ("time,size\n1,1\n\n2,-1", "row 4, column 'size': '-1'"),
        ("time,size\n1,1\nnan,1", "row 3, column 'time': 'nan'"),
        ("time,job\n1,web\n2,", "row 3, column 'job'"),
        ("when,job\n1,web", "no column 'time'.*`time_column`"),
        ("time,job\n", "no rows"),
        ("day,time\n1,23.59\n2,0.01", "start anew with each 'day'"),
        ("day,time\n1,900\n1,1700\n2,930", "start anew with each 'day'"),
        ("time\n2026-01-01 10:00:00 EST", "row 2.*not a date-time"),
        ('{"time": 1}\n{"time": 2, "time": 3}', "row 2.*duplicate key"),
        ('{"time": 1}\n{"tim": 2}', "row 2.*empty cell"),
        ('[{"time": 1}]', "one JSON document"),
    ],
)
def test_doubtful_and_bad_traces_are_refused(write, text, message):
    with pytest.raises(rf.InputError, match=f"table.csv: .*{message}"):
        read_trace(write(text))


def test_columns_by_name(write):
    path = write("t,kind,tokens,job\n0,web,1,17\n1,batch,3,18\n")
    named = {"time_column": "t", "job_column": "Kind", "size_column": "tokens"}
    trace = read_trace(path, **named, normalize_sizes=True)
    assert (trace.job_indices(FLEET).tolist(), trace.sizes.tolist()) == ([0, 2], [0.5, 1.5])
    assert read_trace(path, time_column="t", job_column="").job_indices(one_group(1)).tolist() == [
        0,
        0,
    ]
    with pytest.raises(rf.InputError, match=r"no column 'size'.*`size_column`"):
        read_trace(path, time_column="t", size_column="size")
    with pytest.raises(rf.InputError, match="no sizes to normalize"):
        read_trace(path, time_column="t", normalize_sizes=True)


def test_a_likely_column_is_not_passed_over_in_silence(write):
    with pytest.warns(rf.FarmWarning, match="`size_column` 'size_mb'"):
        assert read_trace(write("time,size_mb\n0,1")).sizes is None


def test_job_types_must_be_the_farms(write):
    with pytest.raises(rf.InputError, match=r"table\.csv: row 3, column 'job'.*'wbe'"):
        read_trace(write("time,job\n5,web\n4,wbe\n3,wbe")).job_indices(FLEET)
    with pytest.raises(rf.InputError, match="`job_column`"):
        read_trace(write("time\n1")).job_indices(FLEET)
    with pytest.raises(rf.InputError, match="`job_column` ''"):
        read_trace(write("time,job\n1,17")).job_indices(one_group(1))
    classes = read_trace(write("time,scheduling_class\n1,3.0\n2,1"))
    assert classes.job_indices(rf.example("google")).tolist() == [3, 1]
    assert classes.job_indices(one_group(1)).tolist() == [0, 0]


def test_the_files_of_a_trace_must_be_alike():
    with pytest.raises(rf.InputError, match=r"has no sizes, but .* has sizes"):
        read_trace([FRAME, FRAME.drop("size")])


def test_google_rules(write):
    rows = [(0, 0, 3), (2_000_000, 0, 1), (2_500_000, 1, 1), (3_500_000, 0, 2), (2**63 - 1, 0, 0)]
    text = "".join(f"{time},,7,{event},user=,{kind},a=,b=\n" for time, event, kind in rows)
    trace = read_trace(write(text), format="google2011")
    assert trace.times.tolist() == [0, 1.5]
    assert trace.job_indices(rf.example("google")).tolist() == [1, 2]
    assert list(trace.skipped.values()) == [1, 1, 1]


def test_standard_workload_format(write):
    rows = [(0, 100, 1, 2), (0, 60, 2, 2), (10, -1, 5, 1), (-1, 5, 1, 1), (25, 50.5, 0, 3)]
    text = '; Computer: "big", old\n\n' + "".join(
        f"  1\t{time}  5 {run} {SWF_REST} {status} 3 1 -1 {queue} -1 -1 -1\n"
        for time, run, status, queue in rows
    )
    trace = read_trace(write(text), format="swf", job_column="queue")
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 25], [100, 50.5])
    assert trace.job_indices(rf.example("google")).tolist() == [2, 3]
    assert list(trace.skipped.values()) == [1, 1, 1]
    with pytest.raises(rf.InputError, match=r"row 8.*18 fields"):
        read_trace(write(text + "9 30 5 1"), format="swf")


def test_window_edges():
    trace = read_trace(pl.DataFrame({"time": [100, 9100]}))
    assert trace.window_edges("1h", 2).tolist() == [0, 1800, 3600, 4500]
    assert trace.window_edges(4500).tolist() == [0, 4500, 9000]
    assert trace.window_edges("1d").tolist() == [0, 9000]
    assert trace.window_edges(None).tolist() == list(range(0, 9001, 375))
    short = read_trace(pl.DataFrame({"time": [0.0, 0.4]}))
    assert short.window_edges(0.1).tolist() == [0, 0.1, 0.2, 0.3, 0.4]
    with pytest.raises(rf.LimitError, match="longer `window`"):
        trace.window_edges("1us")
    with pytest.raises(rf.InputError, match="different times"):
        read_trace(pl.DataFrame({"time": [1, 1]})).window_edges(1)


def test_durations():
    assert list(map(parse_duration, [2, "90", "1.5h", "15 min", "100ms", "1e3"])) == [
        *(2, 90, 5400, 900, 0.1, 1000)
    ]
    for bad in ("", "h", "-1h", "0", "1 fortnight", "1,5h", float("nan"), None):
        with pytest.raises(rf.InputError):
            parse_duration(bad)


def test_limits(write, monkeypatch):
    with pytest.raises(rf.LimitError, match="`job_column`"):
        read_trace(pl.DataFrame({"time": range(30_000), "job": range(30_000)}))
    monkeypatch.setattr(limits, "ROWS", limits.Limit("rows", 1000))
    with pytest.raises(rf.LimitError, match="rows"):
        read_trace(write(gzip.compress(b"time\n" + b"\n" * 10**7)))


def test_real_google_parts_are_the_start_of_the_29_days():
    paths = [real_data(f"google2011/part-0000{k}-of-00500.csv.gz") for k in range(3)]
    parts = read_trace(paths[::-1], format="google2011")
    month, farm = read_trace(real_data("google2011/job_submits_29d.csv.gz")), rf.example("google")
    assert (len(parts), len(month)) == (3075, 668_089)
    assert np.array_equal(parts.times, month.times[:3075])
    assert np.array_equal(parts.job_indices(farm), month.job_indices(farm)[:3075])
    rates = np.bincount(month.job_indices(farm)) / month.times[-1]
    assert rates == pytest.approx(farm.arrival_rates, rel=1e-3)


def test_real_azure_trace():
    path = real_data("azure/AzureLLMInferenceTrace_code.csv")
    trace = read_trace(path, size_column="GeneratedTokens")
    assert (len(trace), trace.times[1], trace.sizes[1]) == (8819, 0.052, 8)


def test_columns_and_files_that_may_not_mean_what_is_read_are_questioned(write):
    with pytest.warns(rf.FarmWarning, match="taken from 'time', not 'timestamp'"):
        read_trace(write("time,timestamp\n0.2,2026-01-01 10:00:00\n0.1,2026-01-01 10:00:01"))
    with pytest.warns(rf.FarmWarning, match="each row is one arrival"):
        read_trace(write("time,count\n0,5\n1,7"))
    with pytest.warns(rf.FarmWarning, match="given more than once"):
        read_trace([write("time\n0\n1")] * 2)


def test_a_decimal_time_on_an_edge_opens_its_window(write):
    trace = read_trace(write("time\n" + "\n".join(f"{n / 10}" for n in range(1, 22))))
    assert trace.times.searchsorted(trace.window_edges(0.1)).tolist() == list(range(21))


def test_a_trace_and_its_copies_cannot_be_changed():
    made = read_trace(FRAME)
    for trace in (made, copy.deepcopy(made), pickle.loads(pickle.dumps(made))):
        for array in (trace.times, trace.sizes, trace._jobs.codes):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 1
        for mapping in (trace.skipped, trace._jobs.places):
            with pytest.raises(TypeError, match="cannot be changed"):
                mapping["web"] = 1
        assert_is_frame(trace)


def test_labels_rename_merge_and_leave_out(write, tiny_blocks):
    path = write("time,job\nnever,probe\n1,GET\n2,7.0\n3,POST\n4,\n5,search\n9,probe")
    labels = {"GET": "web", "POST": "web", 7: "batch", "probe": None, "": None}
    trace = read_trace(path, labels=labels)
    assert (trace.times.tolist(), trace.job_indices(FLEET).tolist()) == ([0, 1, 2, 4], [0, 2, 0, 1])
    assert trace.skipped == {"labelled 'probe'": 2, "labelled ''": 1}
    flags = [f"--label={label}={job or ''}" for label, job in labels.items()]
    report = json.loads(command("check", "fleet", "--trace", path, *flags, "--json").stdout)
    assert sum(window["arrivals"] for window in report["windows"]) == 4
    with pytest.warns(rf.FarmWarning, match="no row has the label 'serch'; did you mean 'search'"):
        read_trace(path, labels=labels | {"serch": None})
    with pytest.raises(rf.InputError, match="`labels` needs a column"):
        read_trace(path, job_column="", labels=labels)
    with pytest.raises(rf.InputError, match="`labels` must map"):
        read_trace(path, labels=["web"])


def test_rates_and_sizes_come_from_the_trace():
    trace, sizes = read_trace(FRAME), [2.5, 8 / 3, 1]
    assert trace.by_job(FLEET)["arrival_rate"].to_list() == [0.8, 0.8, 0.4]
    farm = trace.calibrate(FLEET, speedup=10)
    assert farm.arrival_rates.tolist() == [8, 8, 4]
    assert farm.sizes.tolist() == pytest.approx(sizes)
    assert farm.groups == FLEET.groups
    with pytest.warns(rf.FarmWarning, match="no job of type 'batch'"):
        kept = read_trace(FRAME[1:].drop("size")).calibrate(farm)
    assert kept.sizes.tolist() == pytest.approx(sizes[:2])


def test_a_heading_may_be_a_number_past_the_last_column(write):
    trace = read_trace(write("host,2024\nx,1\nx,5\n"), time_column="2024")
    assert trace.times.tolist() == [0, 4]
