"""The warning that stands beside a doubtful figure, and silence for those of dependencies."""

import re
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any


class RiskWarning(UserWarning):
    """A figure was computed, but there is a reason to doubt it."""


def warn_of(messages: Iterable[str]) -> None:
    """Raise each warning at the user's line: the nearest caller outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("lossbayes."):
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(message, RiskWarning, stacklevel=level)


class _InThisThread:
    """Stands for a filter's pattern, and matches only in the thread that made it."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        self.thread: int | None = threading.get_ident()

    def match(self, text: str) -> bool:
        return threading.get_ident() == self.thread and bool(re.match(self.pattern, text))


@contextmanager
def ignoring(
    message: str = "", category: type[Warning] = Warning, module: str = ""
) -> Iterator[None]:
    """Ignore matching warnings in this thread alone.

    `warnings.catch_warnings` would silence other threads too, and when two threads overlap it
    restores the wrong filters.
    """
    pattern = _InThisThread(message)
    entry = ("ignore", pattern, category, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Another thread's `catch_warnings` may have copied the entry, and may bring it back.
        pattern.thread = None
        current: Any = warnings.filters
        for each in (filters, current):
            with suppress(ValueError):
                each.remove(entry)
