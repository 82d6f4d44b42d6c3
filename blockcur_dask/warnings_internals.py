"""Silencing a warning by editing the list of filters, whose form Python does not document."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def ignoring(*categories: type[Warning], message: str = "") -> Iterator[None]:
    """Ignore another library's warnings for a while, in a way that is safe on threads.

    `warnings.catch_warnings` restores the whole list of filters, so two threads that overlap leave
    one's filters in place for good. This adds and removes only its own.
    """
    filters: Any = warnings.filters
    ours = [("ignore", re.compile(message), each, None, 0) for each in categories]
    filters[:0] = ours
    try:
        yield
    finally:
        for each in ours:
            with contextlib.suppress(ValueError):  # Someone has reset the filters.
                filters.remove(each)
