"""The `events` command."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lossbayes._cli.options import by_name, names, numbers, option
from lossbayes._cli.what_if import Ceded, Each, Total, read_what_if

if TYPE_CHECKING:
    import pandas as pd

    from lossbayes._result import Result


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def events(
    table: "pd.DataFrame",
    threshold: Annotated[
        list[str] | None,
        option("X", "The least loss that is reported, or its column. NAME=X is for one cell."),
    ] = None,
    start: Annotated[str | None, option("DATE", "When the log begins.")] = None,
    end: Annotated[str | None, option("DATE", "When the log ends.")] = None,
    horizon: Annotated[float, option("YEARS", "Add up the losses this far ahead.")] = 1.0,
    discount: Annotated[float, typer.Option(help="The yearly discount: 0.04 is 4%.")] = 0.0,
    date: Annotated[str | None, option("NAME", "The column of dates, or YEAR,MONTH.")] = None,
    cell: Annotated[list[str] | None, option("NAME", "The column of cells; repeatable.")] = None,
    amount: Annotated[
        list[str] | None, option("NAME", "The column of losses; several are added.")
    ] = None,
    pool: Annotated[bool, typer.Option("--pool", help="Fit all events as one cell.")] = False,
    cap: Annotated[
        list[str] | None, option("X", "The largest possible loss. NAME=X is for one cell.")
    ] = None,
    inflation: Annotated[
        Any,
        typer.Option(
            metavar="X",
            parser=_number_or_name,
            help="The yearly growth of losses, or a file with a price index by year.",
        ),
    ] = 0.0,
    tail: Annotated[str, option("RULE", "auto, or none for one family for all sizes.")] = "auto",
    trend: Annotated[str, option("RULE", "auto, or none for a constant rate and size.")] = "auto",
    exposure: Annotated[
        str | None, option("FILE", "A table of exposure by year, or the log's column of it.")
    ] = None,
    next_exposure: Annotated[
        list[str] | None, option("X", "That of the years ahead. NAME=X is for one cell.")
    ] = None,
    limit: Annotated[str | None, option("NAME", "The column of each loss's limit.")] = None,
    is_open: Annotated[str | None, option("NAME", "The column that marks open claims.")] = None,
    event: Annotated[
        str | None, option("NAME", "The column that ties an event's rows, or none.")
    ] = None,
    reported: Annotated[str | None, option("NAME", "The column of report dates, or none.")] = None,
    valued: Annotated[str | None, option("NAME", "The column of valuation dates, or none.")] = None,
    scenarios: Annotated[
        Path | None, option("FILE", "A table of cell, loss, period in years and perhaps strength.")
    ] = None,
    below_threshold: Annotated[
        str, option("RULE", "For losses below the threshold: error or drop.")
    ] = "error",
    missing_amount: Annotated[
        str, option("RULE", "For events with no amount: error, zero or drop.")
    ] = "error",
    missing_date: Annotated[
        str, option("RULE", "For events with no date: error, drop or keep.")
    ] = "error",
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Forecast the log's last years from those before.")
    ] = False,
    window: Annotated[
        int | None, option("N", "The years that a backtest fits each time.  [default: 10]")
    ] = None,
    years: Annotated[
        int | None, option("N", "The years that a backtest forecasts.  [default: 12]")
    ] = None,
    each: Each = None,
    total: Total = None,
    ceded: Ceded = False,
    draws: Annotated[int | None, option("N", "Posterior draws.  [default: up to 2048]")] = None,
    random_seed: Annotated[
        int | None,
        typer.Option("--random-seed", "--seed", metavar="N", help="[default: chosen, and shown]"),
    ] = None,
) -> "Result":
    """Value at risk of next year's total, from a log of past events.

    Each row is an event, with a date or a year and an amount. Columns are found unless they are
    named.
    """
    from lossbayes._events.backtest import backtest_events
    from lossbayes._events.fit import fit_events

    what_if = read_what_if(None, each, total, ceded)
    testing = {name: x for name, x in (("window", window), ("years", years)) if x is not None}
    if testing and not backtest:
        raise ValueError("--window and --years need --backtest")
    if backtest and (what_if.layers or (horizon, discount) != (1, 0)):
        raise ValueError("--backtest judges one gross year: it takes no layer, horizon or discount")
    amounts = names(amount, table.columns)
    roles = {
        "limit": limit,
        "is_open": is_open,
        "event": event,
        "reported": reported,
        "valued": valued,
    }
    options: dict[str, Any] = {
        "date": names([date], table.columns) if date else None,
        "cell": names(cell, table.columns),
        "amount": amounts[0] if amounts and len(amounts) == 1 else amounts,
        "pool": pool,
        "cap": _amounts(cap, "--cap"),
        "inflation": inflation,
        "tail": None if _is_none(tail) else tail,
        "trend": None if _is_none(trend) else trend,
        "exposure": exposure,
        "next_exposure": _amounts(next_exposure, "--next-exposure"),
        **{name: False if _is_none(x, table) else x for name, x in roles.items()},
        "scenarios": scenarios,
        "below_threshold": below_threshold,
        "missing_amount": missing_amount,
        "missing_date": missing_date,
        "draws": draws,
        "random_seed": random_seed,
    }
    # One word that starts as no number does is a column's name, or a file's.
    named = (
        threshold and len(threshold) == 1 and not re.search(r"^[-+.\d]+([,e ]|$)|=", threshold[0])
    )
    least = threshold[0] if threshold and named else _amounts(threshold, "--threshold")
    if backtest:
        options |= testing
        return backtest_events(table, least, start, end, **options)
    return what_if.applied(fit_events(table, least, start, end, horizon, discount, **options))


def _is_none(text: str | None, table: "pd.DataFrame | None" = None) -> bool:
    return (
        str(text).casefold() == "none" and text is not None and (table is None or text not in table)
    )


def _amounts(settings: list[str] | None, name: str) -> Any:
    def read(text: str) -> float:
        if len(values := numbers(text, name)) != 1:
            raise ValueError(f"{name} takes one number, with no thousands separators; got {text!r}")
        return values[0]

    return by_name(settings, read) if settings else None
