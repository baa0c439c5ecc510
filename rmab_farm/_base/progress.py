"""Long calls: a progress bar while they work, and a prompt end on Ctrl-C."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

Result = TypeVar("Result")

_display: ContextVar[Callable[[], Progress | None]] = ContextVar("display", default=lambda: None)
_abandoned: ContextVar[Callable[[], bool]] = ContextVar("abandoned", default=lambda: False)


@contextmanager
def progress_bar() -> Iterator[None]:
    """Show the progress of the library calls in this block.

    The bars go to standard error, if that is a terminal or a notebook, and vanish at the end.

    Examples
    --------
    >>> from rmab_farm import exact
    >>> with progress_bar():
    ...     exact.evaluate("trap").states
    8
    """
    with ExitStack() as stack:
        # Opened by the first task, so that a quick command never imports it.
        stack.callback(_display.reset, _display.set(cache(lambda: _open(stack))))
        yield


def _open(stack: ExitStack) -> Progress | None:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    if not (console.file.isatty() or console.is_jupyter):
        return None
    columns = TextColumn("{task.description}"), BarColumn(), TimeRemainingColumn()
    display = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    return stack.enter_context(display)


@contextmanager
def task(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """One bar. It yields a function, safe in any thread, that adds to the work done."""
    open_display = _display.get()
    display = open_display()
    if display is None:
        yield lambda _: None
        return
    bar = display.add_task(description, total=total)
    try:
        yield lambda amount: display.advance(bar, amount)
    finally:
        display.remove_task(bar)


def interruptible(work: Callable[[], Result]) -> Result:
    """`work()`, on a thread of its own, as compiled code does not see Ctrl-C.

    Work that is interrupted runs on in the background, to its next `checkpoint` or its end.
    """
    outcome: Future[Result] = Future()
    abandoned = threading.Event()

    def run() -> None:
        _abandoned.set(abandoned.is_set)
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    # Python would wait at its exit for the thread of an executor, but not for a daemon.
    threading.Thread(target=copy_context().run, args=[run], daemon=True).start()
    try:
        while not wait([outcome], timeout=0.2).done:  # Windows sees Ctrl-C only in between
            pass
    finally:
        abandoned.set()
    return outcome.result()


def checkpoint() -> None:
    """End the `interruptible` work that calls this, if nobody waits for it any more."""
    if _abandoned.get()():
        raise CancelledError
