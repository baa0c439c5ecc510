"""The logs that operators have: rows that are not jobs, units and shapes."""

import io
import json
import re

import numpy as np
import polars as pl
import pytest
from support import ROOT, command

import rmab_farm as rf
from rmab_farm.files.traces import read_trace

CASES = ROOT / "tests/data/cases/inputs"
FLEET = rf.example("fleet")
PLAIN = {"arrivals": 5, "energy": 91_050}


def simulate(words, code=0):
    name, *options = words.split()
    return command(
        "simulate", CASES / "one.toml", "--trace", CASES / name, *options, "--json", code=code
    )


def read(text, **options):
    return read_trace(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("words", "right"),
    [
        (
            "sacct_steps.txt --time-column Submit --size-column ElapsedRaw",
            {"arrivals": 3, "skipped": 6, "energy": 791_682_600},
        ),
        (
            "sacct_elapsed.txt --time-column Submit --size-column Elapsed",
            {"arrivals": 3, "skipped": 0, "energy": 791_682_600},
        ),
        (
            "size_ms.csv --size-column duration_ms",
            {"completed": 9, "response_time": 0.5, "energy": 270_675},
        ),
        ("no_header.csv --time-column 6", {"arrivals": 5, "duration": 70}),
        *(
            (f"plain.{end}", PLAIN)
            for end in ("csv", "csv.bz2", "csv.xz", "csv.zst", "tar.gz", "zip")
        ),
        ("parts", {"arrivals": 4, "duration": 20}),
        ("parts/*.csv", {"arrivals": 4, "duration": 20}),
        (
            "empty_times.csv --time-column creation_time --skip-missing-times",
            {"arrivals": 4, "skipped": 2},
        ),
        ("access.log", {"arrivals": 3, "duration": 9}),
        ("clf_time.csv", {"arrivals": 3, "duration": 9}),
    ],
)
def test_cases_that_are_read(words, right):
    result = simulate(words)
    report = json.loads(result.stdout)
    report["skipped"] = sum(report["skipped"].values())
    report["response_time"] = report["response_time"]["mean"]
    assert {key: report[key] for key in right} == pytest.approx(right)
    assert "warning" not in result.stderr


@pytest.mark.parametrize(
    ("words", "code", "messages"),
    [
        ("rate_series.csv", 0, ["'value' look like counts or rates", "--profile"]),
        ("events2019.jsonl --time-unit us", 0, ["4 of 6 rows repeat an id in 'collection_id'"]),
        ("empty_times.csv --time-column creation_time", 2, ["row 2", "--skip-missing-times"]),
        ("jobs_doc.json --time-column subtime", 2, ["one JSON document, not a table"]),
        ("no_header.csv", 2, ["may have no header", "position from 1 as --time-column"]),
        ("no_header.csv --time-column 1000", 2, ["no column 1000, as there are 7"]),
        ("parts/*.tsv", 2, ["no file has this name, or fits it"]),
    ],
)
def test_cases_that_get_a_message(words, code, messages):
    said = simulate(words, code).stderr
    assert [message for message in messages if message not in said] == []


def test_the_rate_series_holds_1200_jobs_as_counts():
    profile = rf.load_profile(CASES / "rate_series.csv", counts=True)
    assert 60 * profile.rates["value"].sum() == pytest.approx(1200)


def test_a_shells_list_of_parts():
    report = json.loads(simulate(f"parts/a.csv {CASES / 'parts/b.csv'}").stdout)
    assert (report["arrivals"], report["duration"]) == (4, 20)


def test_a_part_of_a_folder_is_not_written_over(write, tmp_path):
    part = write("time\n0\n1\n")
    command("simulate", CASES / "one.toml", "--trace", tmp_path, "--out", part, code=2)
    assert part.read_text() == "time\n0\n1\n"


SACCT = [
    ("JobID", "Submit", "Start", "Elapsed"),
    ("7", "2026-03-02T09:00:00", "2026-03-02T09:00:01", "01:40"),
    ("7.batch", "2026-03-02T09:00:01", "2026-03-02T09:00:01", "01:40"),
    ("7.0", "2026-03-02T09:00:02", "2026-03-02T09:00:02", "00:05"),
    ("8_1", "2026-03-02T09:00:10", "2026-03-02T09:00:11", "1-02:03:04"),
    ("8_1.ext+", "2026-03-02T09:00:11", "2026-03-02T09:00:11", "1-02:03:04"),
    ("8_2", "2026-03-02T09:00:10", "2026-03-02T09:00:31", "00:20.500"),
    ("8_[3-9%2]", "2026-03-02T09:00:10", "Unknown", "00:00:00"),
    ("9", "2026-03-02T09:00:50", "None", "00:00:00"),
]


@pytest.mark.parametrize("style", ["parsable2", "parsable", "default"])
def test_sacct_as_it_prints(style, monkeypatch):
    lines = ["|".join(row) + "|" * (style == "parsable") for row in SACCT]
    if style == "default":
        lines = ["".join(f"{cell:>19} " for cell in row) for row in SACCT]
        lines.insert(1, f"{'-' * 19} " * 4)
    monkeypatch.setattr("rmab_farm.files.tables.table_reader.BLOCK_ROWS", 1)
    text = "\n".join(lines)
    trace = read(text, size_column="Elapsed")
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 10, 10], [100, 93_784, 20.5])
    assert list(trace.skipped.values()) == [3, 1, 1]
    assert read(text, size_column="").times.tolist() == [0, 10, 10, 50]
    assert read(text, time_column="Start", size_column="").times.tolist() == [0, 10, 30]


def test_a_pending_job_has_no_size():
    text = "JobID|Submit|Elapsed|State\n1|5|00:00:00|COMPLETED\n2|7|00:00:00|PENDING"
    assert read(text, size_column="Elapsed").times.tolist() == [0]


def test_sacct_without_ids_may_hide_steps():
    with pytest.warns(rf.FarmWarning, match="without JobID"):
        read("JobName|Submit\nsim|2026-03-02T09:00:00\nbatch|2026-03-02T09:00:01")


def test_sacct_without_its_header():
    text = (CASES / "sacct_steps.txt").read_text().partition("\n")[2]
    assert read(text, time_column=3, size_column=5).sizes.tolist() == [100, 93_784, 20]


def test_columns_that_serve_only_a_check_do_no_harm():
    assert len(read(",time,id,id,event\n0,1,a,b,submit\n1,7,c,d,start")) == 2
    assert len(read("time,id\n1,web\n7,web", job_column="id")) == 2


def test_a_row_of_totals_is_questioned():
    with pytest.warns(rf.FarmWarning, match="row of totals"):
        read("name,time\na,1\nb,2.5\nc,4\nd,8\ne,9\nTotal,24.5")


def test_other_schedulers_have_a_dot_in_the_id_of_a_job():
    assert len(read("JobID,time\n12.0,0\n12.1,3\n13.0,4")) == 3


def test_an_id_that_repeats_in_another_part_is_noticed():
    parts = [io.StringIO(f"request_id,time\n{rows}") for rows in ("a,0\n,1\n,2", "b,7\na,9")]
    with pytest.warns(rf.FarmWarning, match="1 of 5 rows repeat an id"):
        read_trace(parts)


def test_series_are_told_from_logs():
    rng = np.random.default_rng(1)
    minutes = np.delete(np.arange(200) * 60, [17, 18, 90])
    for times in (minutes, minutes.repeat(3), minutes + rng.uniform(0, 0.3, len(minutes))):
        with pytest.warns(rf.FarmWarning, match="'y' look like counts or rates"):
            read_trace(pl.DataFrame({"time": times, "y": rng.poisson(50, len(times))}))
    rounded = rng.exponential(0.1, 5000).cumsum().round()
    assert len(read_trace(pl.DataFrame({"time": rounded, "y": rng.poisson(50, 5000)}))) == 5000
    assert len(read_trace(pl.DataFrame({"time": minutes, "n": range(197), "by": "me"}))) == 197


def series(times, heading="y", cell="{}"):
    rows = (f"{time},{cell.format(100 + k)}" for k, time in enumerate(times))
    return "\n".join([f"time,{heading}", *rows])


@pytest.mark.parametrize(
    "text",
    [
        series(range(0, 600, 60)),
        series(range(0, 600, 60), cell="{} req/s"),
        series(range(0, 600, 60), cell="{}.5K"),
        series(range(0, 600, 60), "size,requests_total", "2,{}"),
        series(60 * (k + k // 2) for k in range(40)),  # every third minute has no row
        series(60 * (2 * k // 3) for k in range(40)),  # one of two series has none in most minutes
        series(15 * k + k * k % 7 / 10 for k in range(20)),
        "time,y\n" + "".join(f"{60 * k},{k if k > 25 else ''}\n" for k in range(60)),
        series(f"2025-{month:02}-01" for month in range(1, 13)),
    ],
)
def test_a_series_that_is_ragged_or_formatted_is_noticed(text):
    with pytest.warns(rf.FarmWarning, match="look like counts or rates.*`profile`"):
        read(text)


def test_evenly_spaced_jobs_and_rounded_logs_are_no_series():
    for heading in ("size", "status", "End time"):
        assert len(read(series(range(9), heading), size_column="")) == 9
    assert len(read(series(range(9), "size,cores", "1,{}"))) == 9
    rng = np.random.default_rng(2)
    for rate in (0.1, 0.3, 0.7, 1.5, 4):
        assert len(read(series(rng.exponential(1 / rate, 500).cumsum().round()))) == 500


def test_a_series_is_named_in_the_json_and_in_a_refusal():
    assert "--profile" in json.loads(simulate("rate_series.csv").stdout)["warnings"][0]
    assert "warnings" not in json.loads(simulate("plain.csv").stdout)
    for path in (CASES / "rate_series.csv", ROOT / "rmab_farm/examples/fleet-day.csv"):
        assert "--profile" in command("check", "fleet", "--trace", path, code=2).stderr


@pytest.mark.parametrize(
    ("header", "options", "size"),
    [
        ("time,Size (ms)", {}, 0.09),
        ("time,runTimeUs", {"size_column": 2}, 9e-5),
        ("time_s,Run time [min]", {"size_column": 2}, 5400),
        ("time,DURATIONMS", {"size_column": 2}, 0.09),
        ("time,DurationMilliSeconds", {"size_column": 2}, 0.09),
        ("time,took_micro", {"size_column": 2}, 9e-5),
        ("Time (h),Size (h)", {"time_unit": "s"}, 90),  # both stay in the farm's unit
        ("time,ms_elapsed", {"size_column": 2}, 0.09),
        ("time,size", {"size_unit": "ms"}, 0.09),
        ("time,Size (ms)", {"size_unit": "s"}, 90),
        ("time,tokens_per_min", {"size_column": 2}, 90),
    ],
)
def test_units_of_sizes(header, options, size):
    assert read(f"{header}\n0,90", **options).sizes.tolist() == [size]


def test_doubtful_units_of_sizes():
    for text, unit in (
        ("time,Size (h)\n0,2", None),
        ("time_us,Size (ms)\n0,2", "s"),
        ("time,Size (M)\n0,2", "s"),
    ):
        with pytest.raises(rf.InputError, match="not in seconds; give `size_unit`"):
            read(text, time_unit=unit)
    with pytest.warns(rf.FarmWarning, match="times are in ms, but 'duration' is taken to be in s"):
        read("time_ms,duration\n0,2", size_column="duration")
    with pytest.raises(rf.InputError, match=r"row 3.*'1-02:03' is not a duration"):
        read("time,size\n0,0 days 00:01:40\n1,1-02:03")


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n5,2\n9,1",
        "0;1,0\n5;2,0\n9;1,0",
        "  0   1\n  5   2\n  9   1",
        "Jobs of Monday\n\n0\t1\n5\t2\n9\t1",
        "when,work\n0,1\n5,2\n9,1",
        "2026-03-02 09:00:00,1,a;b\n2026-03-02 09:00:05,2,c\n2026-03-02 09:00:09,1,d",
    ],
)
def test_columns_by_position(text):
    trace = read(text, time_column=1, size_column="2")
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 5, 9], [1, 2, 1])


def test_no_row_is_lost_to_a_header_that_is_not_there(workbook):
    assert len(read("a,7\nb,2\nc,3", time_column=2)) == 3  # and not the heading "2" in row 2
    assert len(read("a,1\u00a0000\nb,2", time_column=2)) == 2
    with pytest.raises(rf.InputError, match=r"row 1.*'never'"):
        read("never,7\n1,2", time_column=1)
    assert len(read_trace(workbook(A=[["a", 7], ["b", 2]]), time_column=2)) == 2
    assert read("a,\nb,2\nc,3", time_column=2, skip_missing_times=True).skipped == {"no time": 1}
    assert read(",0,1\n0,a,10\n1,b,14", time_column="1").times.tolist() == [0, 4]  # from pandas
    with pytest.raises(rf.InputError, match=r"'0\.5' looks like data.* which is 2"):
        read("a,0.5\nb,2", time_column="0.5")


def test_access_logs():
    lines = [
        'ET /cut HTTP/1.1" 200 5',
        '::1 - ann lee [02/Mar/2026:09:00:00 +0000] "GET /a,b HTTP/1.1" 304 - 0.25',
        'x.test:80 192.0.2.1 - - [02/Mar/2026:10:00:04 +0100] "-" 408 7 "-" "-" rt=1.5',
        "",
        r'192.0.2.1, ::1 - - [02/Mar/2026:09:00:09 +0000] "POST /\"q HTTP/2" 200 9 "" "a \"b" 2',
    ]
    with pytest.raises(rf.InputError, match=r"row 1.*`skip_missing_times`"):
        read("\n".join(lines))
    labels = {"GET": "web", "POST": "batch", "-": "search"}
    named = {"job_column": "method", "labels": labels, "skip_missing_times": True}
    trace = read("\n".join(lines), size_column="last", **named)
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 4, 9], [0.25, 1.5, 2])
    assert (trace.job_indices(FLEET).tolist(), trace.skipped) == ([0, 1, 2], {"no time": 1})
    assert read("\n".join(lines[1:]), size_column="bytes").sizes.tolist() == [0, 7, 9]


@pytest.mark.parametrize("host", ["fe80::1%eth0", "[2001:db8::1]:443", "-"])
def test_hosts_in_an_access_log(host):
    line = host + ' - - [29/Mar/2026:{}] "GET / HTTP/1.1" 200 - "-" "-"\n'
    text = line.format("01:59:58 +0100") + line.format("03:00:01 +0200")
    assert read(text).times.tolist() == [0, 3]


def test_words_for_a_missing_time():
    trace = read("time,by\nNA,a\nnull,a\n2026-03-02 09:00,a\n-,a", skip_missing_times=True)
    assert (len(trace), trace.skipped) == (1, {"no time": 3})
    with pytest.raises(rf.InputError, match="'soon'"):
        read("time\n1\nsoon", skip_missing_times=True)


@pytest.mark.parametrize("text", ['{"jobs": [{"time": 0}]}', '[\n {\n  "time": 0\n }\n]'])
def test_json_documents(text):
    with pytest.raises(rf.InputError, match="one JSON document"):
        read(text)


@pytest.mark.parametrize(
    ("words", "sizes", "skipped", "warning"),
    [
        ("limit_raw.txt --size-column TimelimitRaw", [3600, 10_800], 0, None),
        ("partition_limit.txt --size-column Timelimit", [3600, 10_800], 1, None),
        ("sacct_running.txt --size-column Elapsed", [60, 5, 60], 0, "still running.*1 row"),
        ("sacct_cut.txt --size-column Elapsed", [60] * 7, 2, "`sacct -P` .4 rows"),
        ("apache_micros.log --size-column last", [250_000] * 3, 0, "%D is in microseconds"),
        ("apache_micros.log --size-column last --size-unit us", [0.25] * 3, 0, None),
        ("haproxy.log", [0.02, 0.03, 0.04], 0, None),
        ("ingress.log --size-column 11", [0.1, 0.2, 0.3], 0, None),
        ("ingress.log --time-column 4 --size-column 16", [0.1, 0.2, 0.3], 0, None),
        ("nginx_end.log --size-column last --time-is-end", [9, 0.1, 0.1], 0, None),
        ("dotted_ids.csv", [None] * 4, 0, None),
    ],
)
def test_the_sizes_of_real_logs(words, sizes, skipped, warning):
    result = simulate(words)
    report = json.loads(result.stdout)
    assert (report["arrivals"], sum(report["skipped"].values())) == (len(sizes), skipped)
    assert len(report.get("warnings", [])) == bool(warning)
    assert re.search(warning or "", "".join(report.get("warnings", [])))
    name, *options = words.split()
    checked = command("check", CASES / "one.toml", "--trace", CASES / name, *options, "--json")
    mean = json.loads(checked.stdout)["trace_jobs"][0]["size"]
    assert mean == (None if None in sizes else pytest.approx(np.mean(sizes)))


def test_a_time_may_be_that_of_the_end():
    trace = read_trace(CASES / "nginx_end.log", size_column="last", time_is_end=True)
    assert trace.times == pytest.approx([0, 9.9, 11.9])
    assert trace.start.isoformat() == "2026-10-10T13:55:01+00:00"
    text = "time_ms,Size (ms)\n5000,1000\n6000,5000"
    trace = read(text, time_is_end=True, normalize_sizes=True)
    assert (trace.start, trace.times.tolist()) == (1000, [0, 3])
    assert trace.sizes == pytest.approx([5 / 3, 1 / 3])
    with pytest.raises(rf.InputError, match="no sizes to subtract"):
        read("time\n1\n2", time_is_end=True)


def test_implausible_durations_in_a_table():
    for heading, size in (("latency", 250), ("duration", 250_000)):
        with pytest.warns(rf.FarmWarning, match="taken as seconds.*`size_unit`"):
            read(f"time,{heading}\n2026-03-02,{size}", size_column=heading)
    assert len(read("time,duration\n2026-03-02,250", size_column="duration")) == 1
    assert len(read("time,latency\n0,250", size_column="latency")) == 1  # in the farm's own unit


HAPROXY = """\
[NOTICE]   (1) : New worker (8) forked
Proxy j0_web started.
[WARNING]  (8) : Server g0_new/s1 is DOWN, reason: Layer4 timeout, check duration: 2001ms.
::1:4 [02/Mar/2026:09:00:01.500] j2_batch~ g0/s0 0/5/0/20/+40 200 +9 - - ---- 1/1/0/0/0 0/0 {a b|c} "GET /"
10.0.0.9:1 [02/Mar/2026:09:00:00.250] j0_web g0/s0 0/0/0/20/20 200 9 - - ---- 1/1/0/0/0 0/0 "GET / H"
10.0.0.9:2 [02/Mar/2026:09:00:00.300] j0_web/1: SSL handshake failure
10.0.0.9:3 [02/Mar/2026:09:00:02.250] j0_web g0/s0 1/0/60 116 -- 1/1/0/0/0 0/0
"""  # noqa: E501


@pytest.mark.parametrize(
    "prefix",
    [
        "",
        "Mar  2 09:00:00 lb1 haproxy[14389]: ",
        "2026-03-02T09:00:00.123456+01:00 lb1 haproxy[14389]: ",
        "<134>1 2026-03-02T09:00:00Z lb1 haproxy 14389 - - ",
    ],
)
def test_haproxys_log(prefix):
    text = "".join(prefix + line for line in HAPROXY.splitlines(keepends=True))
    trace = read(text)
    assert (trace.times.tolist(), trace.sizes.tolist()) == ([0, 1.25, 2], [0.02, 0.04, 0.06])
    assert (trace.job_indices(FLEET).tolist(), trace.skipped) == ([0, 2, 0], {"not a request": 4})
    assert trace.job_indices(rf.load(CASES / "one.toml")).tolist() == [0, 0, 0]
    assert read(text, size_column="").sizes is None
    assert trace._sizes_are_times
    assert not read(text, size_column="total_ms")._sizes_are_times


def test_a_refused_request_arrived_and_has_the_mean_size_of_its_type():
    refused = "::1:5 [02/Mar/2026:09:00:03.250] j0_web none/<NOSRV> 0/-1/-1/-1/0 503 217 - - SC--"
    with pytest.warns(rf.FarmWarning, match="1 of 4 lines have no size"):
        sizes = read(HAPROXY.replace("+40", "900") + refused).sizes
    assert sizes == pytest.approx([0.02, 0.9, 0.06, 0.04])
    with pytest.raises(rf.InputError, match="no line has a size"):
        read(refused)


def test_a_table_that_quotes_haproxys_log_is_still_a_table():
    assert read(f"time,line\n0,{HAPROXY.splitlines()[4]}\n7,x").times.tolist() == [0, 7]


@pytest.mark.parametrize(
    ("line", "time", "job", "size"),
    [
        ('h2 2026-03-02T09:00:0{}.5Z app/lb 10.0.0.1:2 0.0 {} "GET / a, b" "{}" -', 2, 8, 6),
        ('[2026-03-02T09:00:0{}.310Z] "POST /a HTTP/2" 204 {}s "-" "x \\" y" "{}"', 1, 7, 4),
        ("177244200{}.779    {} 192.0.2.1 TCP_MISS/200 {}", 1, 5, 2),
        ("2026-03-02 09:00:0{} 192.0.2.1 {} GET {}", 2, 6, 4),
        ("2026-03-02 09:00:0{},123 INFO took={} [{}]", 1, 5, 4),
        ("x 3/14/2026 2:30:0{} PM {} {}", 2, 6, 5),
        ('::1 - - [02/Mar/2026:09:00:0{} +0000] "GET / H" 200 5 rt="{}" [{}] -', 4, 9, 8),
    ],
)
def test_any_log_with_blanks_between_its_fields_is_read_by_position(line, time, job, size):
    rows = [(0, 0.5, "web"), (1, 2, "batch"), (7, 0.25, "web")]
    text = "\n".join(line.format(*row) for row in rows)
    if not text.startswith("::1"):
        text = f"#Fields: some, or others\n\n{text}"
    trace = read(text, time_column=time, job_column=job, size_column=size)
    assert trace.times == pytest.approx([0, 1, 7])
    assert (trace.sizes.tolist(), trace.job_indices(FLEET).tolist()) == ([0.5, 2, 0.25], [0, 2, 0])
    assert read(text, time_column=time).times == pytest.approx([0, 1, 7])


@pytest.mark.parametrize("cell", ["14 Mar 2026 14:30:0{}", "3/14/2026 2:30:0{} p.m."])
def test_the_blanks_in_a_lone_date_do_not_split_it(cell):
    assert read(f"{cell.format(0)}\n{cell.format(5)}", time_column=1).times.tolist() == [0, 5]


def test_positions_in_an_access_log_keep_their_meaning_of_0_2():
    with pytest.warns(rf.FarmWarning, match="position 9 is 'last'"):
        assert read_trace(CASES / "nginx_end.log", size_column=9).sizes.tolist() == [9, 0.1, 0.1]
    with pytest.warns(rf.FarmWarning, match="2 is 'time' and 6 is 'bytes'"):
        assert read_trace(CASES / "nginx_end.log", time_column=2, size_column=6).sizes[0] == 512
