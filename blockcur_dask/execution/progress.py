"""A progress bar for each long stage: in a terminal or a notebook, and nothing in a pipe."""

import contextlib
import contextvars
import html
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

QUIET_SECONDS = 0.5
"""Unless progress was asked for, a stage shows itself only after this long."""
REDRAW_SECONDS = 0.2


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextlib.contextmanager
def progress_bar(title: str, total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the number of steps done so far."""
    notebook = in_notebook()
    if wanted is False or (wanted is None and not notebook and not _is_terminal()):
        yield lambda done: None
        return
    bar = (_notebook_bar if notebook else _terminal_bar)(title, total)
    steps = 0
    finished = threading.Event()
    quiet = 0 if wanted else QUIET_SECONDS

    def update(done: int) -> None:
        nonlocal steps
        steps = done

    def paint() -> None:
        if quiet and finished.wait(quiet):
            return
        with bar as show:
            while not finished.is_set():
                show(steps)
                finished.wait(REDRAW_SECONDS)
            show(steps)

    # On a thread of its own, the bar appears even while a stage's first task is still running.
    # The context tells a notebook's kernel which cell the output belongs to.
    painter = threading.Thread(
        target=contextvars.copy_context().run, args=(paint,), name="blockcur-progress", daemon=True
    )
    painter.start()
    try:
        yield update
    finally:
        finished.set()
        painter.join()


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def _terminal_bar(title: str, total: int) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=console,
        auto_refresh=False,
        transient=console.is_terminal,
        redirect_stdout=False,
    ) as bar:
        step = bar.add_task(title, total=total)
        yield lambda done: bar.update(step, completed=done, refresh=True)


@contextlib.contextmanager
def _notebook_bar(title: str, total: int) -> Iterator[Callable[[int], None]]:
    # Plain HTML needs no widget extension, which many notebook servers lack.
    display: Any = sys.modules["IPython"].display

    def bar(done: int) -> dict[str, str]:
        words = f"{title}: {done:,} of {total:,}"
        markup = f'<progress value="{done}" max="{total}"></progress> {html.escape(words)}'
        return {"text/html": markup, "text/plain": words}

    handle = display.display(bar(0), raw=True, display_id=True)
    shown = 0

    def show(done: int) -> None:
        nonlocal shown
        if done != shown:
            handle.update(bar(shown := done), raw=True)

    try:
        yield show
    finally:
        handle.update({"text/html": "", "text/plain": ""}, raw=True)
