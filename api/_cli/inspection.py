"""`lossbayes inspect`: how each command would read a table."""

import io
import json as json_module
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from lossbayes._cli.cells import loss_cells
from lossbayes._cli.output import AsJson

if TYPE_CHECKING:
    import pandas as pd

# What a command would take from a table: a sentence, its notes and its warnings.
Reading = tuple[str, list[str], list[str]]
_MOST_COLUMNS = 40
_READING_OPTIONS = "--sheet, --encoding, --delimiter, --decimal, --date-order, --where"


def inspect(table: "pd.DataFrame", json: AsJson = False) -> None:
    """Show how each command would read a table, and how to change that. Fits nothing."""
    warnings = list(table.attrs.get("warnings", ()))
    notes = list(table.attrs.get("notes", ()))
    found = {
        "rows": len(table),
        "columns": [_describe(name, column) for name, column in table.items()],
        "notes": [note for note in notes if note not in warnings],
        "warnings": warnings,
        "commands": {name: _try(*each, table, notes) for name, each in _COMMANDS.items()},
    }
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a legacy code page
    print(json_module.dumps(found, indent=2) if json else "\n".join(_lines(found)), flush=True)


def _describe(name: Any, column: "pd.Series") -> dict[str, Any]:
    from lossbayes.data._columns.rows import spell_value
    from lossbayes.data._wording import listing, quote

    present = column.dropna()
    kind = {"i": "numbers", "u": "numbers", "f": "numbers", "M": "dates"}.get(column.dtype.kind)
    if present.empty:
        kind, values = "empty", ""
    elif kind == "numbers":
        values = f"{present.min():.10g} to {present.max():.10g}, mean {present.mean():.6g}"
    elif kind == "dates":
        values = f"{spell_value(present.min())} to {spell_value(present.max())}"
    else:
        distinct = present.unique()
        texts = [value for value in distinct if isinstance(value, str)]
        kind = "mixed" if 0 < len(texts) < len(distinct) else "text"
        values = listing((quote(value, 20) for value in texts or distinct), 3)
    return {
        "name": str(name),
        "holds": kind,
        "missing": len(column) - len(present),
        "values": values,
    }


def _try(
    read: Callable[["pd.DataFrame"], Reading], options: str, table: "pd.DataFrame", said: list[str]
) -> dict[str, Any]:
    try:
        summary, notes, warnings = read(table)
    except ValueError as error:
        return {"reads": None, "error": str(error), "notes": [], "warnings": [], "options": options}
    return {
        "reads": summary,
        "error": None,
        "notes": [note for note in notes if note not in said and note not in warnings],
        "warnings": [warning for warning in warnings if warning not in said],
        "options": options,
    }


def _vine(table: "pd.DataFrame") -> Reading:
    from lossbayes.data._margins.table import bin_table
    from lossbayes.data._wording import counted

    table, choice = loss_cells(table, None, {})
    summary = f"{counted(len(choice.used), 'cell')} over {counted(len(table), 'row')}"
    notes = [*table.attrs.get("notes", ()), *choice.describe()]
    try:
        bin_table(table[choice.used])
    except ValueError as error:
        summary += f", and then stop: {error}"
    return summary, notes, list(table.attrs.get("warnings", ()))


def _ratio(table: "pd.DataFrame") -> Reading:
    from lossbayes.data._columns.ratios import describe_key, split_series
    from lossbayes.data._wording import counted, listing

    found = split_series(table)
    failures = [f"{describe_key(key)}: {error}" for key, error in found.errors.items()]
    if not found.series:
        raise ValueError(failures[0])
    each = (f"{describe_key(k)} ({counted(s.count(), 'value')})" for k, s in found.series.items())
    return (
        f"{len(found.series):,} series: {listing(each, 4)}",
        found.notes,
        found.warnings + failures[:3],
    )


def _present_value(table: "pd.DataFrame") -> Reading:
    from lossbayes.data._columns.hazards import choose_hazard_columns
    from lossbayes.data._hazards.table import hazard_table
    from lossbayes.data._wording import counted

    columns = choose_hazard_columns(table)
    given = columns.arguments.get
    frequencies = {kind: given(kind) for kind in ("rates", "return_periods", "counts")}
    curve = given("curve", "events")
    hazards = hazard_table(
        given("losses"), frequencies, given("years"), given("names"), curve=curve
    )
    summary = f"{counted(len(hazards.losses), 'hazard')}, with a mean loss of "
    return (
        f"{summary}{hazards.rates @ hazards.losses:,.10g} a year",
        columns.notes,
        columns.warnings,
    )


def _events(table: "pd.DataFrame") -> Reading:
    from lossbayes.data._events.log import read_log
    from lossbayes.data._wording import counted

    log = read_log(table)
    summary = f"{counted(len(log.amounts), 'event')} in {counted(len(log.names), 'cell')}"
    if not log.regular:
        summary += ". The table looks like an event log, so this command suits it"
    return summary, list(log.notes), list(log.warnings)


_COMMANDS = {
    "vine": (
        _vine,
        "--columns; for a log, --date, --cell, --amount, --period, --start, --end, "
        "--missing-amount, --missing-date, --valued",
    ),
    "ratio": (_ratio, "--column, --by, --pool"),
    "present-value": (
        _present_value,
        "--rates, --return-periods, --counts, --years, --losses, --loss-sd, --loss-max, --names",
    ),
    "events": (
        _events,
        "--date, --cell, --pool, --amount, --threshold, --start, --end, --missing-date, "
        "--valued, --event, --reported, --limit, --is-open",
    ),
}


def _lines(found: dict[str, Any]) -> Iterator[str]:
    from rich.cells import cell_len

    from lossbayes.data._wording import counted

    width = min(shutil.get_terminal_size((100, 24)).columns, 100)

    def wrapped(text: str, lead: str = "  ") -> str:
        # A file's control characters must not reach the terminal.
        text = "".join(c if c.isprintable() else " " for c in text)
        return textwrap.fill(
            text,
            width,
            initial_indent=lead,
            subsequent_indent="    ",
            break_on_hyphens=False,
            break_long_words=False,
        )

    def remarks(part: dict[str, Any], options: str) -> Iterator[str]:
        yield from map(wrapped, part["notes"])
        yield from (wrapped(f"Warning: {warning}") for warning in part["warnings"])
        yield wrapped(f"Options: {options}")

    columns = found["columns"]
    yield f"The table has {counted(found['rows'], 'row')} and {counted(len(columns), 'column')}."
    longest = min(max(cell_len(column["name"]) for column in columns), 30)
    for column in columns[:_MOST_COLUMNS]:
        name = column["name"] + " " * (longest - cell_len(column["name"]))
        missing = f"; {column['missing']:,} missing" if column["missing"] else ""
        yield wrapped(f"{name}  {column['holds']:7}  {column['values']}{missing}", "    ")
    if len(columns) > _MOST_COLUMNS:
        yield f"    and {len(columns) - _MOST_COLUMNS:,} more, which --json lists"
    yield from remarks(found, _READING_OPTIONS)
    for name, command in found["commands"].items():
        verdict = f"stop: {command['error']}" if command["error"] else f"read {command['reads']}"
        yield ""
        yield wrapped(f"lossbayes {name} would {verdict}.", "")
        yield from remarks(command, command["options"])
