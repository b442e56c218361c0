"""What every command does with its result: print it, and write the files asked for."""

from __future__ import annotations

import dataclasses
import io
import math
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lossbayes._cli.status import say

if TYPE_CHECKING:
    from lossbayes._output.digest import Digest
    from lossbayes._output.provenance import Provenance
    from lossbayes._result import Result

Levels = Annotated[
    list[float] | None,
    typer.Option(
        "--level",
        metavar="LEVEL",
        help="A confidence level; repeat for several.  [default: 0.95, 0.99, 0.999]",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
Details = Annotated[
    bool, typer.Option("--details", help="Also print the long tables, such as the diagnostics.")
]
OutFile = Annotated[
    Path | None,
    typer.Option("--out", metavar="FIT.nc", help="Save the fit, for `lossbayes show` and Python."),
]
ReportFile = Annotated[
    Path | None,
    typer.Option("--report", metavar="PAGE.html", help="Write a self-contained report."),
]
CsvFolder = Annotated[
    Path | None,
    typer.Option("--csv", metavar="FOLDER", help="Write every table as CSV in this folder."),
]

OUTPUT_OPTIONS = {
    "level": Levels,
    "json": AsJson,
    "out": OutFile,
    "report": ReportFile,
    "csv": CsvFolder,
    "details": Details,
}


class Output:
    """The levels and destinations that a command was given, checked before any work starts."""

    def __init__(
        self,
        levels: Sequence[float] | None,
        as_json: bool,
        out: Path | None,
        report: Path | None,
        csv: Path | None,
        details: bool = False,
        *,
        inputs: Sequence[Path],
    ) -> None:
        from lossbayes._output.files import check_folder, check_writable
        from lossbayes._result import DEFAULT_LEVELS
        from lossbayes.numerics._checks import check_levels

        self.levels = tuple(dict.fromkeys(levels or DEFAULT_LEVELS))
        check_levels(self.levels, "--level")
        self._as_json, self._details = as_json, details
        self._warnings: list[str] = []
        self._taken = [(path.expanduser(), "an input file") for path in inputs]
        self._out = out and check_writable(self._claim(out, "--out"))
        self._report = report and check_writable(self._claim(report, "--report"))
        self._csv = csv and check_folder(self._claim(csv, "--csv"))

    def _claim(self, path: Path, option: str) -> Path:
        """Refuse a path that is an input, or another output."""
        if str(path) == "-":
            raise ValueError(f"{option} needs a path; only --json writes to standard output")
        path = path.expanduser()
        for other, use in self._taken:
            both_exist = path.exists() and other.exists()
            if path.samefile(other) if both_exist else path.resolve() == other.resolve():
                raise ValueError(f"{option} would overwrite {path}, which is {use}")
        self._taken.append((path, f"given to {option}"))
        return path

    @contextmanager
    def working(self) -> Iterator[None]:
        """Send stray printing to standard error, and keep risk warnings for the result."""
        from lossbayes.numerics._warnings import RiskWarning

        def route(message: Warning | str, category: type[Warning], *_: object) -> None:
            if issubclass(category, RiskWarning):
                self._warnings.append(str(message))
            elif not issubclass(category, DeprecationWarning | FutureWarning):
                say(f"Warning: {message}")

        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            warnings.simplefilter("always", RiskWarning)
            warnings.showwarning = route  # type: ignore[assignment]
            yield

    def deliver(self, result: Result) -> None:
        """Write the files and print the result. A file that fails loses neither it nor the rest."""
        written: list[str] = []
        failures: list[Exception] = []

        @contextmanager
        def writing(what: str) -> Iterator[None]:
            try:
                yield
                written.append(what)
            except (OSError, ValueError) as error:
                failures.append(error)

        provenance = result._provenance
        with self.working():
            if self._out:
                with writing(f"the fit to {self._out}"):
                    result.save(self._out)
            digest = result._digest_at(self.levels)
            if digest.value is None or math.isnan(digest.value):
                failures.append(ValueError(f"there is no figure for the {digest.headline}"))
            listed = tuple(dict.fromkeys([*digest.warnings, *self._warnings]))
            digest = dataclasses.replace(digest, warnings=listed)
            if self._report:
                from lossbayes._output.report import write_report

                with writing(f"the report to {self._report}"):
                    write_report(digest, provenance, self._report)
            if self._csv:
                from lossbayes._output.export import csv_paths, write_csv

                with writing(f"the tables to {self._csv}"):
                    for path in csv_paths(digest, self._csv):
                        self._claim(path, "--csv")
                    write_csv(digest, provenance, self._csv)

        self._print(digest, provenance)
        for what in written:
            say(f"Wrote {what}")
        for failure in failures[:-1]:
            say(f"Error: {failure}")
        if failures:
            raise failures[-1]

    def _print(self, digest: Digest, provenance: Provenance) -> None:
        if self._as_json or not _one_destination():
            for warning in digest.warnings:
                say(f"Warning: {warning}")
        if self._as_json:
            from lossbayes._output.export import render_json

            text = render_json(digest, provenance) + "\n"
        else:
            from rich.console import Console

            from lossbayes._output.text import render_text

            console = Console()
            with console.capture() as styled:
                page = render_text(digest, provenance, console.width, self._details)
                console.print(page, soft_wrap=True)
            text = styled.get()
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A legacy code page cannot hold every column name.
            sys.stdout.reconfigure(errors="backslashreplace")
        print(text, end="", flush=True)


def _one_destination() -> bool:
    """Tell whether standard output and standard error go to the same terminal, pipe or file."""
    try:
        if sys.stdout.isatty() and sys.stderr.isatty():
            return True
        out, err = os.fstat(sys.stdout.fileno()), os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    # Pipes on Windows all have the number 0.
    return out.st_ino != 0 and os.path.samestat(out, err)
