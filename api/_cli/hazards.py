"""The `present-value` command."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from lossbayes._cli.options import numbers, option
from lossbayes._cli.what_if import Ceded, Each, Total, read_what_if

if TYPE_CHECKING:
    import pandas as pd

    from lossbayes._result import Result


def _unless_default(context: typer.Context, value: float) -> float | None:
    source = context.get_parameter_source("tolerance")
    return None if source is not None and source.name == "DEFAULT" else value


def present_value(
    table: "pd.DataFrame",
    rates: Annotated[str | None, option("COLUMN", "Events a year.")] = None,
    return_periods: Annotated[
        str | None, option("COLUMN", "Cumulative return periods, in years.")
    ] = None,
    curve: Annotated[
        str | None,
        option("KIND", "What they are of: events, occurrence or aggregate.  [default: detected]"),
    ] = None,
    counts: Annotated[
        str | None, option("COLUMN", "Events seen; the rates are then uncertain.")
    ] = None,
    years: Annotated[
        str | None, option("N|COLUMN", "The years that the counts or events cover.")
    ] = None,
    losses: Annotated[
        str | None, option("COLUMN", "The loss of one event, or LEAST,LIKELY,GREATEST.")
    ] = None,
    loss_sd: Annotated[
        str | None, option("COLUMN", "Its standard deviation, two parts to add as A,B, or none.")
    ] = None,
    loss_max: Annotated[
        str | None, option("COLUMN", "The largest it can be, such as the exposure, or none.")
    ] = None,
    names: Annotated[str | None, option("COLUMN", "The hazards' names.")] = None,
    discount: Annotated[float, typer.Option(help="The yearly discount: 0.04 is 4%.")] = 0.04,
    horizon: Annotated[
        float | None,
        option("YEARS", "Count losses this far ahead, not forever."),
    ] = None,
    prior: Annotated[
        str,
        option("jeffreys|SHAPE,RATE", "With counts: each rate's gamma prior."),
    ] = "jeffreys",
    tolerance: Annotated[
        float,
        typer.Option(
            help="The relative numerical error allowed; where losses vary, 1e-4 by default.",
            callback=_unless_default,
        ),
    ] = 1e-6,
    each: Each = None,
    total: Total = None,
    ceded: Ceded = False,
) -> "Result":
    """Value at risk of the discounted losses from recurring hazards.

    Each row is a hazard: a loss beside a rate, a return period or a count. Columns are found
    from their headers unless they are named.
    """
    from lossbayes._hazards.fit import DEFAULT_TOLERANCE
    from lossbayes._hazards.fit import present_value as compute
    from lossbayes._output.provenance import Provenance
    from lossbayes.data._columns.hazards import choose_hazard_columns

    what_if = read_what_if(None, each, total, ceded)
    columns = choose_hazard_columns(
        table,
        rates=rates,
        return_periods=return_periods,
        counts=counts,
        years=years,
        losses=losses,
        names=names,
        loss_sd=loss_sd,
        loss_max=loss_max,
        curve=curve,
    )
    result = compute(
        **columns.arguments,
        discount=discount,
        horizon=horizon,
        prior=_parse_prior(prior),
        tolerance=DEFAULT_TOLERANCE if tolerance is None else tolerance,
    )
    result._column_warnings = tuple(columns.warnings)
    result._record(Provenance(notes=tuple(columns.notes)))
    return what_if.applied(result)


def _parse_prior(text: str) -> Any:
    if text.casefold() == "jeffreys":
        return "jeffreys"
    if text.count(",") != 1:
        raise ValueError(f"--prior takes jeffreys or SHAPE,RATE such as 2,10; got {text!r}")
    shape, rate = numbers(text, "--prior")
    return shape, rate
