"""Wall time and peak memory of whole commands, from the start of Python. Prints Markdown.

    python validation/bench_commands.py [--google-trace job_submits_29d.csv.gz]

Each time is the median of three runs, after one that fills the caches.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measure import apart, header, peak_megabytes, row

GOOGLE_COLUMNS = "--time-column time_us --time-unit us --job-column scheduling_class"


def once(arguments):
    start = time.perf_counter()
    command = [sys.executable, "-m", "rmab_farm", *arguments]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    return time.perf_counter() - start, peak_megabytes(usage)


def measure(command, trace=None, note=""):
    arguments = command.split() + ([] if trace is None else ["--trace", str(trace)])
    seconds, peaks = zip(*[once(arguments) for _ in range(4)][1:], strict=True)
    label = f"`{' '.join(command.split()[:2])}`{note}"
    row(label, f"{statistics.median(seconds):.2f} s", f"{max(peaks):,.0f} MB")


def write_trace(path, rows):
    import bench_files  # not in the parent, since a child's peak memory starts at its parent's

    bench_files.write_trace(path, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--google-trace", type=Path)
    google = parser.parse_args().google_trace
    header("Command", "Time", "Peak memory")
    for command in ("--help", "check fleet", "solve fleet", "plan fleet", "analyze fleet"):
        measure(command)
    if google:
        measure(f"simulate google {GOOGLE_COLUMNS}", google, ", 29 days of the Google trace")
    for rows in (10**6, 10**7):
        with tempfile.TemporaryDirectory() as folder:
            trace = Path(folder, "iso.csv")
            apart(write_trace, trace, rows)
            measure("simulate fleet --speedup 2500", trace, f", a CSV trace of {rows:,} rows")


if __name__ == "__main__":
    main()
