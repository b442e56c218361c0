"""Making a command of a function from a table to a result, with the options that all share."""

import copy
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args, get_type_hints

import typer
from typer.core import TyperCommand

from lossbayes._cli.options import option
from lossbayes._cli.output import (
    OUTPUT_OPTIONS,
    Output,
)
from lossbayes._cli.status import INTERRUPTED, exit_status, say

if TYPE_CHECKING:
    import pandas as pd

    from lossbayes._result import Result


def _text(metavar: str, description: str) -> Any:
    return Annotated[str | None, option(metavar, description)]


_NO_TABLE = "give a FILE, - for standard input, or --example NAME"
_SOURCE_OPTIONS = {
    "file": Annotated[
        str | None,
        typer.Argument(
            metavar="FILE", help="A CSV, Excel, ODS or Parquet file; - is standard input."
        ),
    ],
    "example": _text("NAME", "Use a bundled table in place of FILE."),
}
_READING_OPTIONS = {
    "sheet": _text("NAME", "The sheet of a workbook."),
    "encoding": _text("NAME", "The file's encoding, such as cp932.  [default: detected]"),
    "delimiter": _text("CHAR", "What separates the fields.  [default: detected]"),
    "decimal": _text("CHAR", "The decimal mark: . or ,  [default: detected]"),
    "date_order": _text("ORDER", "How dates are written: dmy, mdy or ymd.  [default: detected]"),
    "where": Annotated[
        list[str] | None, option("COLUMN=VALUE", "Keep only the rows with a value; repeatable.")
    ],
}


class Command(TyperCommand):
    """Refuses two values for an option that takes one. Typer would keep the last in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        single = [p for p in self.params if p.param_type_name == "option" and not p.multiple]
        listing = copy.copy(self)
        listing.params = [copy.copy(p) if p in single else p for p in self.params]
        for parameter in listing.params:
            parameter.multiple |= parameter.param_type_name == "option"
        given = listing.make_parser(ctx).parse_args(list(args))[0]
        for parameter in single:
            values = given.get(parameter.name)
            if isinstance(values, list) and len(set(values)) > 1:
                if parameter.secondary_opts:
                    ctx.fail(f"give {parameter.opts[0]} or {parameter.secondary_opts[0]}, not both")
                ctx.fail(
                    f"{parameter.opts[0]} takes one value, but is given "
                    f"{' and '.join(map(repr, dict.fromkeys(values)))}; keep one, or run the "
                    "command once for each"
                )
        return super().parse_args(ctx, args)


def as_command(function: Callable[..., "Result"]) -> Callable[..., None]:
    """Wrap `function(table, **options)` as a command.

    The function's own options are kept. It is given the chosen levels if it has a parameter
    `levels`. Where its table has the default None, the command also runs without a file.
    """
    table_parameter, *parameters = inspect.signature(function).parameters.values()
    wants_levels = any(parameter.name == "levels" for parameter in parameters)
    own = [parameter for parameter in parameters if parameter.name != "levels"]

    def command(file: str | None, example: str | None, **options: Any) -> None:
        options = {name: _as_typed(value) for name, value in options.items()}
        reading = {name: options.pop(name) for name in _READING_OPTIONS}
        destinations = {name: options.pop(name) for name in OUTPUT_OPTIONS}
        with exit_status():
            if file is None and example is None and table_parameter.default is not None:
                raise ValueError(_NO_TABLE)
            # Standard input may itself be a file that an output names.
            inputs = [] if file is None else [Path("/dev/stdin" if file == "-" else file)]
            inputs += [value for value in options.values() if isinstance(value, Path)]
            output = Output(destinations, inputs)
            if wants_levels:
                options["levels"] = output.levels
            with output.working():
                table = _read(file, example, reading)
                result = function(table, **options)
            if table is not None:
                _record_source(result, table, file, example)
            output.deliver(result)
            if getattr(result, "partial", False):
                say("Interrupted: these figures come from the draws made so far.")
                raise typer.Exit(INTERRUPTED)

    signature = [
        *_shared(_SOURCE_OPTIONS),
        *(_resolved(parameter, function) for parameter in own),
        *_shared(OUTPUT_OPTIONS),
        *_shared(_READING_OPTIONS),
    ]
    return _declared(command, signature, function)


def on_saved_fits(function: Callable[..., "Result"], *left_out: str) -> Callable[..., None]:
    """Wrap `function(output, **options)` as a command, with all output options but `left_out`."""
    _, *own = inspect.signature(function).parameters.values()
    shared = {name: each for name, each in OUTPUT_OPTIONS.items() if name not in left_out}

    def command(**options: Any) -> None:
        options = {name: _as_typed(value) for name, value in options.items()}
        destinations = {name: options.pop(name) for name in shared}
        with exit_status():
            output = Output(destinations, [])
            with output.working():
                result = function(output, **options)
            output.deliver(result)

    signature = [*(_resolved(parameter, function) for parameter in own), *_shared(shared)]
    return _declared(command, signature, function)


def as_reader(function: Callable[..., None]) -> Callable[..., None]:
    """Wrap `function(table, **options)` as a command that reads a table and prints for itself."""
    _, *own = inspect.signature(function).parameters.values()

    def command(file: str | None, example: str | None, **options: Any) -> None:
        options = {name: _as_typed(value) for name, value in options.items()}
        reading = {name: options.pop(name) for name in _READING_OPTIONS}
        with exit_status():
            if file is None and example is None:
                raise ValueError(_NO_TABLE)
            function(_read(file, example, reading), **options)

    signature = [
        *_shared(_SOURCE_OPTIONS),
        *(_resolved(parameter, function) for parameter in own),
        *_shared(_READING_OPTIONS),
    ]
    return _declared(command, signature, function)


def _declared(
    command: Callable[..., None], signature: list[inspect.Parameter], function: Callable[..., Any]
) -> Callable[..., None]:
    """Give a command the parameters and the help that Typer is to see."""
    command.__signature__ = inspect.Signature(signature)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in signature}
    command.__doc__ = function.__doc__
    return command


def _as_typed(value: Any) -> Any:
    """Under an ASCII locale, a name such as 損害率 arrives as undecoded UTF-8 bytes."""
    if isinstance(value, list):
        return [_as_typed(item) for item in value]
    if isinstance(value, str) and sys.getfilesystemencoding() == "ascii":
        return value.encode("utf-8", "surrogateescape").decode("utf-8", "surrogateescape")
    return value


def _shared(options: dict[str, Any]) -> Iterator[inspect.Parameter]:
    for name, annotation in options.items():
        default = False if get_args(annotation)[0] is bool else None
        yield inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
        )


def _resolved(parameter: inspect.Parameter, function: Callable[..., Any]) -> inspect.Parameter:
    """Evaluate one annotation by itself: those of the table and the result name heavy modules."""
    holder = type("Holder", (), {"__annotations__": {"value": parameter.annotation}})
    hints = get_type_hints(holder, function.__globals__, include_extras=True)
    return parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY, annotation=hints["value"])


def _read(file: str | None, example: str | None, reading: dict[str, Any]) -> "pd.DataFrame | None":
    import lossbayes

    given = {name: value for name, value in reading.items() if value not in (None, [])}
    if file is None:
        if given:
            raise ValueError(f"--{next(iter(given)).replace('_', '-')} applies only to a FILE")
        return None if example is None else lossbayes.example(example)
    if example is not None:
        raise ValueError("give either a FILE or --example, not both")
    if "where" in given:
        given["where"] = _conditions(given["where"])
    if file == "-" and sys.stdin.isatty():
        say("Reading the table from standard input; end it with Ctrl-D.")
    return lossbayes.read_table(sys.stdin.buffer if file == "-" else file, **given)


def _conditions(texts: list[str]) -> dict[str, list[str]]:
    conditions: dict[str, list[str]] = {}
    for text in texts:
        column, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"--where takes COLUMN=VALUE, such as currency=EUR; got {text!r}")
        conditions.setdefault(column.strip(), []).append(value)
    return conditions


def _record_source(
    result: "Result", table: "pd.DataFrame", file: str | None, example: str | None
) -> None:
    from lossbayes._output.provenance import Provenance

    if file is None:
        source = f"the bundled example {example}"
    else:
        # Only the name: a report is passed on, and the folders are nobody's business.
        source = "standard input" if file == "-" else Path(file).name
    notes = dict.fromkeys([*table.attrs.get("notes", ()), *result._provenance.notes])
    result._record(Provenance(source, tuple(notes)))
