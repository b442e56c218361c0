"""What every command does with its result: print it, and write the files asked for."""

from __future__ import annotations

import dataclasses
import io
import math
import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lossbayes._cli.status import say

if TYPE_CHECKING:
    from lossbayes._output.digest import Digest
    from lossbayes._output.provenance import Provenance
    from lossbayes._result import Result
    from lossbayes._review.validation import Validation


_INPUT = "an input file"


def _text(name: str, metavar: str, description: str) -> Any:
    return Annotated[str | None, typer.Option(name, metavar=metavar, help=description)]


def _path(name: str, metavar: str, description: str) -> Any:
    return Annotated[Path | None, typer.Option(name, metavar=metavar, help=description)]


def _flag(name: str, description: str) -> Any:
    return Annotated[bool, typer.Option(name, help=description)]


AsJson = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
OUTPUT_OPTIONS = {
    "level": Annotated[
        list[float] | None,
        typer.Option(
            "--level",
            metavar="LEVEL",
            help="A confidence level; repeat for several.  [default: 0.95, 0.99, 0.999]",
        ),
    ],
    "validate": _flag("--validate", "Also test how firm the VaR is, and run any backtest."),
    "details": _flag("--details", "Print every table, and the assumptions."),
    "json": AsJson,
    "out": _path("--out", "FIT.nc", "Save the result, for `lossbayes show` and Python."),
    "csv": _path("--csv", "FOLDER", "Write every table as CSV in this folder."),
    "report": _path("--report", "PAGE.html", "Write a self-contained report."),
    "title": _text("--title", "TEXT", "The report's heading."),
    "unit": _text("--unit", "TEXT", "What the amounts are in, such as 'DKK million'."),
    "as_of": _text("--as-of", "DATE", "The date that the figures are for."),
}


class Output:
    """The values of `OUTPUT_OPTIONS` that a command was given, checked before any work starts."""

    def __init__(self, given: Mapping[str, Any], inputs: Sequence[Path]) -> None:
        from lossbayes._output.files import check_folder, check_writable
        from lossbayes._result import DEFAULT_LEVELS, REPORT_LEVELS
        from lossbayes.numerics._checks import check_levels

        self.levels = tuple(dict.fromkeys(given["level"] or DEFAULT_LEVELS))
        check_levels(self.levels, "--level")
        self.has_several_levels = len(set(given["level"] or ())) > 1
        self._report_levels = self.levels if given["level"] else REPORT_LEVELS
        self._as_json, self._details = given["json"], given["details"]
        self._validate = given.get("validate", False)
        self._labels = [given[name] for name in ("title", "unit", "as_of")]
        self._warnings: list[str] = []
        self._taken = [(path.expanduser(), _INPUT) for path in inputs]
        out, report, csv = (given[name] for name in ("out", "report", "csv"))
        self._out = out and check_writable(self._claim(out, "--out"))
        self._report = report and check_writable(self._claim(report, "--report"))
        self._csv = csv and check_folder(self._claim(csv, "--csv"))

    def reading(self, path: Path) -> Path:
        """Refuse an input that an output would overwrite."""
        for other, use in self._taken:
            if use != _INPUT and _is_same_file(path.expanduser(), other):
                raise ValueError(f"{use.split()[-1]} would overwrite {other}, which is {_INPUT}")
        self._taken.append((path.expanduser(), _INPUT))
        return path

    def _claim(self, path: Path, option: str) -> Path:
        """Refuse a path that is an input, or another output."""
        if str(path) == "-":
            raise ValueError(f"{option} needs a path; only --json writes to standard output")
        path = path.expanduser()
        for other, use in self._taken:
            if _is_same_file(path, other):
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
            validation = self._validation(result, failures) if self._validate else None
            digest = self._digest(result, self.levels, validation)
            if digest.value is None or math.isnan(digest.value):
                failures.append(ValueError(f"there is no figure for the {digest.headline}"))
            if self._report:
                from lossbayes._output.report import write_report

                same = self._report_levels == self.levels
                page = digest if same else self._digest(result, self._report_levels, validation)
                with writing(f"the report to {self._report}"):
                    write_report(page, provenance, self._report)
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

    def _validation(self, result: Any, failures: list[Exception]) -> Validation | None:
        from lossbayes.numerics._checks import headline_level

        if hasattr(result, "validate"):
            return result.validate(headline_level(self.levels), progressbar=sys.stderr.isatty())
        failures.append(
            ValueError(
                "--validate tests the VaR of one fit, so it does not apply to a backtest, a "
                "batch of series or a finished check"
            )
        )
        return None

    def _digest(
        self, result: Result, levels: Sequence[float], validation: Validation | None
    ) -> Digest:
        digest = result._digest_at(levels).labelled(*self._labels)
        digest = digest if validation is None else validation._added_to(digest)
        listed = tuple(dict.fromkeys([*digest.warnings, *self._warnings]))
        return dataclasses.replace(digest, warnings=listed)

    def _print(self, digest: Digest, provenance: Provenance) -> None:
        if self._as_json or not _one_destination():
            for warning in digest.warnings:
                say(f"Warning: {warning}")
        if self._as_json:
            from lossbayes._output.export import render_json

            text = render_json(digest, provenance) + "\n"
        else:
            from rich.console import Console

            from lossbayes._output.text import render_short, render_text

            console = Console()
            with console.capture() as styled:
                render = partial(render_text, details=True) if self._details else render_short
                console.print(render(digest, provenance, console.width), soft_wrap=True)
            text = styled.get()
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A legacy code page cannot hold every column name.
            sys.stdout.reconfigure(errors="backslashreplace")
        print(text, end="", flush=True)


def _is_same_file(path: Path, other: Path) -> bool:
    both_exist = path.exists() and other.exists()
    return path.samefile(other) if both_exist else path.resolve() == other.resolve()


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
