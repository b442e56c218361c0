"""How a command ends: one line and an exit status, never a traceback."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import typer

FAILED = 1
# What a shell reports for a program ended by SIGINT and by SIGPIPE.
INTERRUPTED = 130
BROKEN_PIPE = 141


def say(message: str) -> None:
    """Write one line on standard error."""
    line = "".join(c if c.isprintable() or c == "\u3000" else " " for c in message)
    print(line, file=sys.stderr, flush=True)


@contextmanager
def exit_status() -> Iterator[None]:
    """Turn whatever goes wrong inside into a message and an exit status."""
    try:
        yield
    except KeyboardInterrupt:
        say("Interrupted.")
        raise typer.Exit(INTERRUPTED) from None
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(BROKEN_PIPE) from None
    except (typer.Exit, typer.BadParameter):
        raise
    except Exception as error:
        if os.environ.get("LOSSBAYES_TRACEBACK"):
            raise
        say(f"Error: {_describe(error)}")
        raise typer.Exit(FAILED) from None


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | TypeError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "there is not enough memory for this job; try fewer draws or a smaller table"
    return (
        f"{type(error).__name__}: {error}. This was not expected; "
        "set LOSSBAYES_TRACEBACK=1 to see where it happened."
    )
