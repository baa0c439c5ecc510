"""Damaged input gets the library's own errors, and the quick parser changes no meaning."""

import gzip
import io
import json
import os
import random
import re
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import polars as pl
import pytest

import rmab_farm as rf
from rmab_farm._base import limits
from rmab_farm.files import farms
from rmab_farm.files.specpower import read_specpower
from rmab_farm.files.tables import delimited, json_tables
from rmab_farm.files.tables.headers import Column
from rmab_farm.files.tables.table_reader import read_table
from rmab_farm.files.traces import read_trace
from rmab_farm.resolve import resolve_policy

pytestmark = pytest.mark.filterwarnings("ignore::rmab_farm.errors.FarmWarning")

TRIES = int(os.environ.get("RMAB_FARM_TRIES", "120"))
STORED = Path(__file__).parent / "stored"
CASES = Path(__file__).parents[1] / "data/cases/inputs"
FARM = rf.load(STORED / "farm-v1.toml")
GROUPS = b"""name,servers,service_rate,busy_power,idle_power,buffer
old,3,1.5,200,50,2
new,2,2; 3.5; 4,"[120, 150, 210]",40,3
"""
JOBS = b"name;arrival_rate;groups\nweb;6;old, new\nbatch;2,5;new\n"
TRACE = b"time,job,size\n0.5,web,1\n1700000000.25,batch,2.5\n3,web,1e3\n"
SCRAPS = [
    *(bytes([byte]) for byte in b"\"',;\t|\n\r []{}=.-:/\\\0\xff\xe9#0"),
    *b"nan inf -1 1e999 1e-999 true null 1,234 \\ud800 [] {} 12:30 2026-02-30 time".split(),
    *(b"9" * 20, b"9" * 5000, "٣²".encode(), b"\xef\xbb\xbf", b'""', b"\n\n"),
]


def use_trace(source, **options):
    trace = read_trace(source, **options)
    assert trace.times[0] == 0
    trace.window_edges("1d")
    trace.job_indices(FARM)


def use_results(source):
    read_specpower(source).group("One", 1, ops_per_job=1)


def damaged(content, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        start = rng.randrange(len(content) + 1)
        end = start + rng.choice([0, 0, 1, 1, 3, 12, 10**6])
        copied = content[rng.randrange(len(content) + 1) :][:20]
        content = (
            content[:start] + rng.choice([b"", copied, *rng.sample(SCRAPS, 4)]) + content[end:]
        )
    return content


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


SAMPLES = {
    "farm.toml": ((STORED / "farm-v1.toml").read_bytes(), rf.load),
    "farm.json": (json.dumps(farms.to_document(FARM)).encode(), rf.load),
    **{
        name: ((STORED / name).read_bytes(), lambda path: resolve_policy(FARM, path))
        for name in ("policy-v1.toml", "policy-v1.json")
    },
    "groups.csv": (GROUPS, lambda path: rf.load(path, pl.read_csv(b"name,arrival_rate\nj,1"))),
    "jobs.csv": (JOBS, lambda path: rf.load(pl.read_csv(GROUPS), path)),
    "trace.csv": (TRACE, use_trace),
    "trace.csv.gz": (gzip.compress(TRACE, mtime=0), use_trace),
    **{
        name: ((CASES / name).read_bytes(), read_trace)
        for name in ("plain.zip", "plain.tar.gz", "plain.csv.zst", "access.log")
    },
    "sacct.txt": ((CASES / "sacct_steps.txt").read_bytes(), partial(read_trace, size_column=5)),
    "bare.csv": ((CASES / "no_header.csv").read_bytes(), partial(read_trace, time_column=6)),
    "utf16.csv": (TRACE.decode().encode("utf-16"), use_trace),
    "trace.jsonl": (pl.read_csv(TRACE).write_ndjson().encode(), use_trace),
    "trace.parquet": (saved(pl.read_csv(TRACE).write_parquet), use_trace),
    "trace.xlsx": (saved(pl.read_csv(TRACE).write_excel), use_trace),
    "iso.csv": (b"time,job\n2026-01-30 10:00:00.5,web\n2026-02-01 00:00:00,web\n", use_trace),
    "dates.csv": (b"date,time,job\n13/1/2026,1:05 PM +01,web\n2 Feb 26,2:30Z,web\n", use_trace),
    "google.csv": (
        b"0,,1,0,u,web,a,b\n5,,2,0,u,web,a,b\n7,,2,1,u,web,a,b\n9,,3,0,u,web,a,b\n",
        lambda path: use_trace(path, format="google2011"),
    ),
    "trace.swf": (
        b"; note\n1 0 5 9" + b" 1" * 14 + b"\n2 7 5 3" + b" 1" * 14,
        lambda path: read_trace(path, format="swf"),
    ),
    "spec.csv": (
        b"System,Nodes,ssj_ops @ 100%,watts @ 100%,watts @ active idle\n"
        b'One,2,"1,200,000",200,50.5\nTwo,1,NC,NC,NC\n',
        use_results,
    ),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_files(write, name):
    content, read = SAMPLES[name]
    read(write(content, name))
    for seed in range(TRIES):
        with suppress(rf.InputError):
            read(write(damaged(content, random.Random(seed)), name))


def test_damage_inside_a_workbook(write):
    with zipfile.ZipFile(io.BytesIO(SAMPLES["trace.xlsx"][0])) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    for rng in map(random.Random, range(TRIES)):
        hit = rng.choice(["xl/worksheets/sheet1.xml", "xl/sharedStrings.xml", "xl/workbook.xml"])
        with zipfile.ZipFile(content := io.BytesIO(), "w") as book:
            for name, part in parts.items():
                book.writestr(name, damaged(part, rng) if name == hit else part)
        with suppress(rf.InputError):
            use_trace(write(content.getvalue(), "trace.xlsx"))


def test_frames_with_columns_of_any_type():
    numbers = pl.Series([1, 2, None])
    kinds = [pl.Boolean, pl.Date, pl.Time, pl.Datetime, pl.Duration, pl.Float32, pl.Decimal(9, 2)]
    columns = [numbers.cast(kind) for kind in [*kinds, pl.UInt64, pl.Int8, pl.String]]
    others = [[b"a", b"\xff"], [[1], []], [["old"], [None]], [{"a": 1}] * 2, [None] * 2]
    others += [[[[1]]] * 2, [object()] * 2, [float("inf"), 1e300], [2**64 - 1] * 2]
    columns = [column[k : k + 2] for column in columns for k in (0, 1)] + [
        pl.Series(values, dtype=pl.UInt64 if values[0] == 2**64 - 1 else None) for values in others
    ]
    groups, jobs = pl.read_csv(GROUPS), pl.read_csv(JOBS, separator=";")
    uses = [
        (pl.read_csv(TRACE)[:2], use_trace),
        (pl.read_csv(SAMPLES["dates.csv"][0]), use_trace),
        (pl.read_csv(SAMPLES["spec.csv"][0]), use_results),
        (groups, lambda changed: rf.load(changed, jobs)),
        (jobs, lambda changed: rf.load(groups, changed)),
    ]
    for table, use in uses:
        use(table)
        for name in table.columns:
            for column in columns:
                with suppress(rf.InputError):
                    use(table.with_columns(column.alias(name)))


def test_polars_and_the_csv_module_read_a_block_alike(monkeypatch):
    def read(block):
        try:
            return next(
                delimited.frames(iter([block]), ",", 3, {"a": 0, "b": 1, "c": 2}, 0, {})
            ).rows()
        except rf.InputError:
            return None

    pieces = ["a", "1", ",", ",", ",", "\n", "\n", '"', '""', " ", '"x,y"', "\t"]
    rng = random.Random(1)
    blocks = ["".join(rng.choices(pieces, k=rng.randint(1, 9))) for _ in range(8 * TRIES)]
    quick = list(map(read, blocks))
    monkeypatch.setattr(delimited, "_by_polars", lambda *_: None)
    assert [block for block, rows in zip(blocks, quick, strict=True) if read(block) != rows] == []


@pytest.mark.parametrize("form", ["{},{},{}", '{{"time":{},"job":"{}", "size": {}}}'])
def test_blocks_that_come_as_numbers_mean_what_their_text_does(monkeypatch, tiny_blocks, form):
    def read(text):
        try:
            trace = read_trace(io.StringIO(text))
        except rf.InputError as error:
            return re.match(r"the stream: row \d+", str(error))[0]
        return trace.times.tolist(), trace.sizes.tolist(), list(trace._jobs.places)

    odd = ["", " 7", "7 ", "1 000", "1e3", "-1", "-0", "+2", "07", "7.", "0x1", "2.5", "1e999"]
    odd += ["nan", "true", "null", '"3"', '"1,5"', "9" * 19, "01:40", "[1]", '1,"time":2', " web"]
    rows = [["1", "web", "0.5"], ["2", "web", "1.5"], ["3", "web", "2.5"], ["4", "web", "3.5"]]
    texts = [
        "time,job,size\n" * ("time" not in form)
        + "\n".join(form.format(*row) for row in [*rows, [*rows[0][:k], cell, *rows[0][k + 1 :]]])
        for cell in odd
        for k in range(3)
    ]
    quick = list(map(read, texts))
    for module in (delimited, json_tables):
        monkeypatch.setattr(module, "_by_polars", lambda *_: None)
    assert [text for text, read_as in zip(texts, quick, strict=True) if read(text) != read_as] == []


def test_short_rows_are_counted_on_request():
    columns = {"a": Column(["a"], "add it", counted=True)}
    table = read_table(io.StringIO("a,b,c\n1,2,\n1,2\n1"), columns, rf.TableOptions(), limits.ROWS)
    assert table.cells["short"].to_list() == [0, 1, 2]
