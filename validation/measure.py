"""What the benchmarks share: fresh processes, peak memory and Markdown tables."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def peak_megabytes(usage=None):
    """The most memory that a process has held, by default this one, on Linux or macOS."""
    peak = (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def header(*columns):
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)
