"""Where independent pieces of work run: on local processes, on any executor, or on Dask."""

import queue
import reprlib
import signal
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar

import rmab_farm
from rmab_farm.errors import FarmError, FarmWarning, InputError, import_extra, positive
from rmab_farm.files.streams import first_line

Item = TypeVar("Item")
Result = TypeVar("Result")

IN_FLIGHT = 1024  # enough to fill a large cluster, and few enough to cancel at once
# The processes fill the cores already, so their libraries need no threads.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"), "1")


@contextmanager
def cluster(address: str, *, timeout: float = 10.0) -> Iterator[Executor]:
    """Connect to a Dask cluster, for the `executor` of `sweep` or `scaling`.

    Parameters
    ----------
    address : str
        The scheduler's, such as "tcp://HOST:8786". Every worker needs this version of the library.
    timeout : float
        The seconds that the scheduler has to answer.

    Yields
    ------
    concurrent.futures.Executor
        It serves until the block ends. The cluster is left running.

    Examples
    --------
    >>> from rmab_farm import studies
    >>> def on_my_cluster(farms):
    ...     with studies.cluster("tcp://HOST:8786") as executor:
    ...         return studies.sweep(farms, scales=[1, 10], executor=executor)
    """
    if not isinstance(address, str) or not address.strip():
        raise InputError(
            f"the scheduler's address must be text such as 'tcp://HOST:8786', not {address!r}"
        )
    timeout = positive("timeout", timeout)
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address!r} ({first_line(error)}); start one with "
            "`dask scheduler`, and give the address that it prints"
        ) from None
    with client:
        if not client.nthreads():
            warnings.warn(
                f"the scheduler at {address} has no workers, so work will wait for one; "
                f"start it with `dask worker {address}`",
                FarmWarning,
                stacklevel=3,
            )
        # The function goes by value, so a worker of any version can run it.
        found = client.run(lambda: __import__("rmab_farm").__version__, on_error="return")
        for worker, version in found.items():
            _check_version(
                f"worker {worker}",
                version if isinstance(version, str) else None,
                rmab_farm.__version__,
            )
        yield client.get_executor(pure=False)


def check_executor(executor: object) -> None:
    """Refuse what is neither None nor an executor."""
    if not isinstance(executor, Executor | None):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {reprlib.repr(executor)}; "
            "for Dask, use `with studies.cluster(address) as executor` or client.get_executor()"
        )


@contextmanager
def without_fork(executor: Executor | None) -> Iterator[Executor | None]:
    """`executor`, or if it forks, as many fresh processes, since polars hangs after a fork."""
    inside = vars(executor) if isinstance(executor, ProcessPoolExecutor) else None
    if inside and inside["_mp_context"].get_start_method() == "fork":
        with _processes(inside["_max_workers"]) as fresh:
            yield fresh
    else:
        yield executor


def describe(error: Exception) -> str:
    """Why a piece of work failed, in one line."""
    if isinstance(error, FarmError):
        return str(error)
    return f"{type(error).__name__}: {first_line(error)}"


def on_executor(
    work: Callable[[Item], Result], items: Iterable[Item], executor: Executor
) -> Generator[tuple[Item, Result | Exception]]:
    """Each item with its result or its error, as they finish. Closing this cancels the rest."""
    waiting = deque(items)
    checked = partial(_in_version, rmab_farm.__version__, work)
    while waiting:
        yield from _until_broken(checked, waiting, executor, IN_FLIGHT)


def on_processes(
    work: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Generator[tuple[Item, Result | Exception]]:
    """`on_executor`, on processes of its own. An item that kills its process fails alone."""
    waiting = deque(items)
    while waiting:
        suspects = []
        with _processes(min(workers, len(waiting))) as pool:
            for item, outcome in _until_broken(work, waiting, pool, 2 * workers):
                if isinstance(outcome, BrokenExecutor):
                    suspects.append(item)
                else:
                    yield item, outcome
        # One death breaks the whole pool, so only a run alone shows which item was the cause.
        alone = deque(suspects)
        while alone:
            with _processes(1) as pool:
                yield from _until_broken(work, alone, pool, 1)


def _in_version(version: str, work: Callable[[Item], Result], item: Item) -> Result:
    """`work(item)`, unless this worker has another version. One may join a cluster at any time."""
    _check_version("a worker", rmab_farm.__version__, version)
    return work(item)


def _check_version(worker: str, found: str | None, wanted: str) -> None:
    if found != wanted:
        has = f"has version {found} of" if found else "cannot import"
        raise InputError(f"{worker} {has} rmab-farm; install version {wanted} on every machine")


@contextmanager
def _processes(workers: int) -> Iterator[Executor]:
    """Unlike the standard library's, loky's processes do not run the user's script again."""
    import loky

    # Ctrl-C reaches every process on the terminal, and only the parent should act on it.
    ignore_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
    # The timeout ends the processes of a parent that was killed.
    pool = loky.ProcessPoolExecutor(workers, initializer=ignore_ctrl_c, env=ONE_THREAD, timeout=60)
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def _until_broken(
    work: Callable[[Item], Result], waiting: deque[Item], executor: Executor, most: int
) -> Generator[tuple[Item, Result | Exception]]:
    """Take items from `waiting`, `most` at a time, until none is left or the executor breaks."""
    running: dict[Future[Result], Item] = {}
    finished: queue.SimpleQueue[Future[Result]] = queue.SimpleQueue()
    broken = False
    try:
        while running or (waiting and not broken):
            if waiting and not broken and len(running) < most and finished.empty():
                item = waiting.popleft()
                future = _submit(executor, work, item)
                running[future] = item
                future.add_done_callback(finished.put)
                continue
            with suppress(queue.Empty):
                future = finished.get(timeout=0.2)  # Windows sees Ctrl-C only in between
                outcome = _outcome(future)
                broken |= isinstance(outcome, BrokenExecutor)
                yield running.pop(future), outcome
    finally:
        for future in running:
            future.cancel()


def _submit(executor: Executor, work: Callable[[Item], Result], item: Item) -> Future[Result]:
    try:
        return executor.submit(work, item)
    except Exception as error:
        refused: Future[Result] = Future()
        refused.set_exception(error)
        return refused


def _outcome(future: Future[Result]) -> Result | Exception:
    if future.cancelled():
        return CancelledError("the executor cancelled it")
    try:
        return future.result()
    except Exception as error:
        return error
