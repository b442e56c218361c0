"""Phrases that the notes and errors about input share."""

from __future__ import annotations

import shlex
from collections.abc import Iterable


def option(name: str, value: object) -> str:
    """Spell an option for Python and for the command line."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {shlex.quote(str(value))})"


def quote(value: object, most: int = 60) -> str:
    """Quote a value from a file, cut short and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= most else text[: most - 3] + "...")


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items with commas, and count those past the first few."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: int, noun: str) -> str:
    """Write a count with its noun: 1 row, 2 rows."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
