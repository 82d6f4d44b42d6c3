"""A progress bar for each long stage: in a terminal or a notebook, and nothing in a pipe."""

import contextlib
import html
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

QUIET_SECONDS = 0.5
"""Unless progress was asked for, a stage shows itself only after this long."""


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
    due = time.monotonic() + (0 if wanted else QUIET_SECONDS)
    with contextlib.ExitStack() as stack:
        show: Callable[[int], None] | None = None

        def update(done: int) -> None:
            nonlocal show, due
            if time.monotonic() < due and (show is None or done < total):
                return
            if show is None:
                bar = _notebook_bar if notebook else _terminal_bar
                show = stack.enter_context(bar(title, total))
            show(done)
            due = time.monotonic() + 0.1

        update(0)
        yield update


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def _terminal_bar(title: str, total: int) -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=console.is_terminal, redirect_stdout=False) as bar:
        step = bar.add_task(title, total=total)
        yield lambda done: bar.update(step, completed=done)


@contextlib.contextmanager
def _notebook_bar(title: str, total: int) -> Iterator[Callable[[int], None]]:
    # Plain HTML needs no widget extension, which many notebook servers lack.
    display: Any = sys.modules["IPython"].display

    def bar(done: int) -> dict[str, str]:
        markup = f'<progress value="{done}" max="{total}"></progress> {html.escape(title)}'
        return {"text/html": markup, "text/plain": f"{title}: {done} of {total}"}

    handle = display.display(bar(0), raw=True, display_id=True)
    try:
        yield lambda done: handle.update(bar(done), raw=True)
    finally:
        handle.update({"text/html": "", "text/plain": ""}, raw=True)
