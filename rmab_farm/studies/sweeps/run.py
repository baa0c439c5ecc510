"""Every combination of farms, scales, policies, disciplines and sizes, in one frame."""

import warnings
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace

import polars as pl

from rmab_farm._base import progress
from rmab_farm._base.seeds import Seed, seed_of
from rmab_farm.errors import FarmWarning, InputError, positive, whole
from rmab_farm.files.farms import FarmLike
from rmab_farm.files.streams import FilePath
from rmab_farm.resolve import PolicyLike
from rmab_farm.simulate.replications import worker_count
from rmab_farm.simulate.sizes import Sizes
from rmab_farm.studies.sweeps.axes import KEYS, make_grid, to_frame
from rmab_farm.studies.sweeps.executors import (
    check_executor,
    describe,
    on_executor,
    on_processes,
    without_fork,
)
from rmab_farm.studies.sweeps.journal import Journal
from rmab_farm.studies.sweeps.one_cell import Cell, Row, cell_seed, measure


def sweep(
    farms: FarmLike | Iterable[FarmLike] | Mapping[str, FarmLike] | Mapping[float, FarmLike],
    *,
    scales: Iterable[float] = (1,),
    policies: Iterable[PolicyLike] = ("pas",),
    disciplines: Iterable[str] = ("ps",),
    sizes: Iterable[Sizes] = ("exponential",),
    arrivals: int | None = None,
    precision: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
    out: FilePath | None = None,
    parameter: str | None = None,
) -> pl.DataFrame:
    """Simulate every combination of farms, scales, policies, disciplines and sizes.

    Each combination is a *cell*. The cells of one farm and scale share their random numbers.

    Parameters
    ----------
    farms : farm, list of farms, or mapping of labels to farms
        Each is a `Farm`, a networkx graph, a path or the name of an example.
    scales : list of float
        Factors h on the servers and the arrival rates.
    policies : list of Policy, name or path
        "planned" plans each cell anew, with no more `arrivals` to a run than the cell has.
    disciplines, sizes : list
        Values of `discipline` and `sizes` in `simulate.run`.
    arrivals, precision : int and float, optional
        The effort in each cell, as in `simulate.run`.
    rng : int or numpy.random.Generator, optional
        The seed; by default that of the file `out`, or a fresh one.
    workers : int, optional
        Local processes, by default one for each core. They do not change the result.
    executor : concurrent.futures.Executor, optional
        Where to run instead, such as a `cluster`. A pool that forks is replaced by as many fresh
        processes.
    out : path, optional
        A JSON Lines file that takes each cell as it ends. The same call later measures only what
        is missing.
    parameter : str, optional
        If the labels of `farms` are numbers, the name of a column that keeps them as numbers.
        It is "parameter" by default.

    Returns
    -------
    polars.DataFrame
        A row for each cell: farm (its label or name), scale, policy, discipline, sizes, seed;
        heavy_traffic, heavy_traffic_limit, opt, opt_max_throughput; efficiency, throughput,
        blocking, response_time and deviation, each with its _low and _high; events, converged,
        error; and the parameter, if any. A failed cell has its `error` and no metrics.

    Examples
    --------
    >>> from rmab_farm import example
    >>> farms = {load: example("trap").with_rates(load) for load in (0.5, 1.0)}
    >>> frame = sweep(farms, parameter="load", arrivals=10_000, rng=1, workers=1)
    >>> frame.select("load", "policy").rows()
    [(0.5, 'pas'), (1.0, 'pas')]
    """
    check_executor(executor)
    grid = make_grid(farms, scales, policies, disciplines, sizes, parameter)
    workers = worker_count(workers)
    if arrivals is not None:
        arrivals = whole("arrivals", arrivals, least=100)
    if precision is not None:
        precision = positive("precision", precision)
        if precision >= 1:
            raise InputError(f"precision is a share of the mean, such as 0.001, not {precision}")

    journal = None if out is None else Journal(out)
    seed = seed_of(journal.settings.get("seed") if journal and rng is None else rng)
    if journal:
        journal.start(grid, {"seed": seed, "arrivals": arrivals, "precision": precision})

    cells = [
        Cell(
            grid.farms[farm],
            scale,
            grid.policies[policy],
            cell_seed(seed, farm, scale),
            arrivals,
            precision,
            grid.disciplines[discipline],
            grid.sizes[size],
        )
        for farm, scale, policy, discipline, size in grid.labels.cells
    ]

    # Measure what the file lacks. A failed cell is not stored, so the next call tries it again.
    rows = journal.rows if journal else {}
    missing = {cell: position for position, cell in enumerate(cells) if position not in rows}
    with (
        progress.task("sweeping", len(missing)) as advance,
        without_fork(executor) as pool,
        closing(_outcomes(list(missing), workers, pool)) as outcomes,
    ):
        for cell, outcome in outcomes:
            if isinstance(outcome, Exception):
                outcome = {"error": describe(outcome)}
            elif journal:
                journal.add(missing[cell], outcome)
            rows[missing[cell]] = outcome
            advance(1)

    frame = to_frame(grid.labels, seed, rows)
    _warn(frame)
    return frame


def read_sweep(path: FilePath) -> pl.DataFrame:
    """Open the file `out` of a sweep, of any release, finished or not, and measure nothing.

    Parameters
    ----------
    path : path

    Returns
    -------
    polars.DataFrame
        That of `sweep`. A cell that the file lacks has the `error` "not measured". Release 0.1.0
        stored no farm's label, so in its files the farms are "#1", "#2" and on, with no `seed`.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     frame = sweep("trap", arrivals=10_000, rng=1, out=f"{folder}/sweep.jsonl")
    ...     read_sweep(f"{folder}/sweep.jsonl").equals(frame)
    True
    """
    journal = Journal(path)
    if not journal.settings:
        raise InputError(f"{path} holds no sweep: it is missing or empty")
    return journal.frame()


def _outcomes(
    cells: list[Cell], workers: int, executor: Executor | None
) -> Generator[tuple[Cell, Row | Exception]]:
    if executor is not None:
        yield from on_executor(measure, cells, executor)
    elif workers > 1 and len(cells) > 1:
        yield from on_processes(measure, cells, workers)
    else:
        for cell in cells:
            try:
                yield cell, measure(replace(cell, threads=workers))
            except Exception as error:
                yield cell, error


def _warn(frame: pl.DataFrame) -> None:
    for cells, what in (
        (pl.col("error").is_not_null(), "failed, and have their `error` in place of metrics"),
        (~pl.col("converged"), "did not settle or reach the precision, and have `converged` False"),
    ):
        found = frame.filter(cells)
        if found.height:
            first = found.row(0, named=True)
            place = ", ".join(f"{key} {first[key]!r}" for key in KEYS)
            warnings.warn(
                f"{found.height} of {frame.height} cells {what}; the first is {place}: "
                f"{first['error'] or 'allow more arrivals'}",
                FarmWarning,
                stacklevel=3,
            )
