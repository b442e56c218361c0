"""The `events` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lossbayes._cli.options import by_name, names, numbers, option
from lossbayes._cli.what_if import Ceded, Each, Total, read_what_if

if TYPE_CHECKING:
    import pandas as pd

    from lossbayes._result import Result


def events(
    table: "pd.DataFrame",
    threshold: Annotated[
        list[str] | None, option("X", "The least loss that is reported. NAME=X is for one cell.")
    ] = None,
    start: Annotated[str | None, option("DATE", "When the log begins.")] = None,
    end: Annotated[str | None, option("DATE", "When the log ends.")] = None,
    horizon: Annotated[float, option("YEARS", "Add up the losses this far ahead.")] = 1.0,
    discount: Annotated[float, typer.Option(help="The yearly discount: 0.04 is 4%.")] = 0.0,
    date: Annotated[str | None, option("NAME", "The column of dates, or YEAR,MONTH.")] = None,
    cell: Annotated[list[str] | None, option("NAME", "The column of cells; repeatable.")] = None,
    amount: Annotated[str | None, option("NAME", "The column of losses.")] = None,
    pool: Annotated[bool, typer.Option("--pool", help="Fit all events as one cell.")] = False,
    cap: Annotated[
        list[str] | None, option("X", "The largest possible loss. NAME=X is for one cell.")
    ] = None,
    inflation: Annotated[float, typer.Option(help="The yearly growth of losses.")] = 0.0,
    scenarios: Annotated[
        Path | None, option("FILE", "A table of cell, loss, period in years and perhaps strength.")
    ] = None,
    below_threshold: Annotated[
        str, option("RULE", "For losses below the threshold: error or drop.")
    ] = "error",
    missing_amount: Annotated[
        str, option("RULE", "For events with no amount: error, zero or drop.")
    ] = "error",
    each: Each = None,
    total: Total = None,
    ceded: Ceded = False,
    draws: Annotated[
        int | None, option("N", "Sets of parameters for each cell.  [default: up to 2048]")
    ] = None,
    random_seed: Annotated[
        int | None,
        typer.Option("--random-seed", "--seed", metavar="N", help="[default: chosen, and shown]"),
    ] = None,
) -> "Result":
    """Value at risk of next year's total, from a log of past events.

    Each row is an event, with a date or a year and an amount. Columns are found unless they are
    named.
    """
    from lossbayes._events.fit import fit_events

    what_if = read_what_if(None, each, total, ceded)
    reading: dict[str, Any] = {
        "date": names([date], table.columns) if date else None,
        "cell": names(cell, table.columns),
        "below_threshold": below_threshold,
        "missing_amount": missing_amount,
    }
    fit = fit_events(
        table,
        _amounts(threshold, "--threshold"),
        start,
        end,
        horizon,
        discount,
        amount=amount,
        pool=pool,
        cap=_amounts(cap, "--cap"),
        inflation=inflation,
        scenarios=scenarios,
        draws=draws,
        random_seed=random_seed,
        **reading,
    )
    return what_if.applied(fit)


def _amounts(settings: list[str] | None, name: str) -> Any:
    def read(text: str) -> float:
        if len(values := numbers(text, name)) != 1:
            raise ValueError(f"{name} takes one number, with no thousands separators; got {text!r}")
        return values[0]

    return by_name(settings, read) if settings else None
