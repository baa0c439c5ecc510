"""A progress bar for long runs, shown only inside `progress_bar()` and only on a terminal."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_display: ContextVar[Callable[[], Progress | None]] = ContextVar("display", default=lambda: None)


@contextmanager
def progress_bar() -> Iterator[None]:
    """Show the progress of the library calls in this block on standard error."""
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
    if (display := _display.get()()) is None:
        yield lambda _: None
        return
    bar = display.add_task(description, total=total)
    try:
        yield lambda amount: display.advance(bar, amount)
    finally:
        display.remove_task(bar)
