"""Time and memory of the file readers, each case in a process of its own.

python validation/bench_files.py [--rows 10000000] [--groups 10000] [--ratios | --limits]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from measure import apart, header, peak_megabytes, row

import rmab_farm as rf
from rmab_farm.files import farms, traces


def write_trace(path, rows):
    """Three job types with sizes at full precision. The file's name says how times are written."""
    rng = np.random.default_rng(1)
    seconds = np.cumsum(rng.exponential(0.1, rows))
    stamps = pl.Series(1_700_000_000 * 10**9 + (seconds * 1e9).astype(int)).cast(pl.Datetime("ns"))
    spellings = {"iso": "%Y-%m-%d %H:%M:%S%.9f", "us-dates": "%m/%d/%Y %I:%M:%S%.3f %p"}
    spelling = spellings.get(path.stem)
    frame = pl.DataFrame(
        {
            "time": stamps.dt.to_string(spelling) if spelling else seconds,
            "job": pl.Series(["web", "search", "batch"]).gather(rng.integers(3, size=rows)),
            "size": rng.exponential(size=rows),
        }
    )
    if path.stem == "unsorted":
        frame = frame[rng.permutation(rows)]
    writers = {
        ".csv": frame.write_csv,
        ".parquet": frame.write_parquet,
        ".jsonl": frame.write_ndjson,
    }
    writers[path.suffix](path)


def write_farm(path, count):
    """`count` groups, and a fifth as many job types with 20 groups each."""
    rng = np.random.default_rng(1)
    groups = [rf.ServerGroup(f"g{k}", 10, 1 + rng.random(), 3.5, 1.0, 4) for k in range(count)]
    reach = [[f"g{k}" for k in rng.choice(count, 20, replace=False)] for _ in range(count // 5)]
    jobs = [rf.JobType(f"j{j}", 30.0, names) for j, names in enumerate(reach)]
    if path.suffix != ".csv":
        farms.save(rf.Farm(groups, jobs), path)
        return
    pl.DataFrame(groups).write_csv(path)
    listed = pl.DataFrame(jobs).with_columns(pl.col("groups").list.join("; "))
    listed.write_csv(path.with_name("jobs.csv"))


def read_farm(path):
    return rf.load(path, path.with_name("jobs.csv") if path.suffix == ".csv" else None).groups


def measure(read, path):
    wall = time.perf_counter()
    cpu = time.process_time()
    rows = len(read(path))
    wall = time.perf_counter() - wall
    cpu = time.process_time() - cpu
    row(path.name, f"{rows:,}", f"{wall:.2f} s", f"{cpu:.2f} s", f"{peak_megabytes():,.0f} MB")


def against_polars(path):
    """The best of five turns each, in one process."""
    theirs = pl.read_ndjson if path.suffix == ".jsonl" else pl.read_csv
    spent = np.empty((5, 2, 2))
    for turn in spent:
        for read, cell in zip((traces.read_trace, theirs), turn, strict=True):
            begun = time.process_time(), time.perf_counter()
            read(path)
            cell[:] = np.subtract((time.process_time(), time.perf_counter()), begun)
    ours, polars = spent.min(axis=0)
    row(path.name, f"{ours[0]:.2f} s", f"{polars[0]:.2f} s", *(f"{r:.2f}" for r in ours / polars))


def write_series(path, header, cell, times, names):
    """A row for each of `times` and `names`. A `cell` such as "{}s" spells the time."""
    rows = max(1, 10**6 // names)
    with path.open("wb") as file:
        file.write(header.encode() + b"\n")
        for first in range(0, times, rows):
            steps = pl.int_range(first * names, min(first + rows, times) * names)
            block = pl.select(
                time=pl.format(cell, steps // names * 5),
                name=pl.format("g{}", steps % names),
                value=steps % 7,
            )
            block = block if header.count(",") == 2 else block.drop("name")
            file.write(block.write_csv(include_header=False).encode())


def joined_by_day(path):
    return rf.load_profile(path, window="1d")


def measure_limit(case, read, path):
    cpu = time.process_time()
    try:
        read(path)
        outcome = "read"
    except rf.LimitError:
        outcome = "refused"
    row(case, outcome, f"{time.process_time() - cpu:.2f} s", f"{peak_megabytes():,.0f} MB")


def at_the_limits():
    """Profiles and schedules that are just within a limit, or past one."""
    wide = "time,web", "{}"
    long = "time,job,rate", "{}"
    schedule = "start,group,servers", "{}s"
    cases = [
        ("profile, 100,000 times", rf.load_profile, long, 10**5, 1),
        ("schedule, 100,000 starts", rf.load_schedule, schedule, 10**5, 1),
        ("profile, 100,000 times × 20 job types", rf.load_profile, long, 10**5, 20),
        ("schedule, 100,000 starts × 20 groups", rf.load_schedule, schedule, 10**5, 20),
        ("schedule, 2,000,000 starts", rf.load_schedule, schedule, 2 * 10**6, 1),
        ("schedule, 100,000 starts × 21 groups", rf.load_schedule, schedule, 10**5, 21),
        ("profile, 50,000,001 times", rf.load_profile, wide, 5 * 10**7 + 1, 1),
        ("the same with a window", joined_by_day, None, 0, 0),
        ("profile, 50,001 times × 1,000 job types", rf.load_profile, long, 50_001, 1000),
    ]
    header("Table", "Is", "CPU time", "Peak memory")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for case, read, form, times, names in cases:
            if form:
                apart(write_series, path, *form, times, names)
            apart(measure_limit, case, read, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10**7)
    parser.add_argument("--groups", type=int, default=10**4)
    parser.add_argument("--ratios", action="store_true", help="only compare with polars")
    parser.add_argument("--limits", action="store_true", help="only tables at the limits")
    given = parser.parse_args()
    if given.limits:
        at_the_limits()
        return
    header("File", "read_trace, CPU", "polars, CPU", "Ratio of CPU time", "Ratio of time")
    for name in ("seconds.csv", "seconds.jsonl"):
        with tempfile.TemporaryDirectory() as folder:
            apart(write_trace, Path(folder, name), given.rows)
            apart(against_polars, Path(folder, name))
    if given.ratios:
        return
    header("File", "Rows", "Time", "CPU time", "Peak memory")
    names = "seconds.csv unsorted.csv iso.csv us-dates.csv seconds.parquet seconds.jsonl"
    cases = [(name, write_trace, traces.read_trace, given.rows) for name in names.split()]
    cases += [(f"farm.{end}", write_farm, read_farm, given.groups) for end in ("toml", "csv")]
    for name, write, read, size in cases:
        with tempfile.TemporaryDirectory() as folder:
            apart(write, Path(folder, name), size)
            apart(measure, read, Path(folder, name))


if __name__ == "__main__":
    main()
