"""The command `lossbayes vine`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lossbayes._cli.cells import loss_cells
from lossbayes._cli.options import names, numbers, option

if TYPE_CHECKING:
    import pandas as pd

    from lossbayes._result import Result


def vine(
    table: "pd.DataFrame",
    columns: Annotated[
        list[str] | None, option("A,B", "The loss cells.  [default: detected]")
    ] = None,
    bins: Annotated[
        list[str] | None,
        option(
            "BINS",
            "auto, a number of equal widths, or edges as 0,5,10. NAME=BINS is for one column.",
        ),
    ] = None,
    margins: Annotated[str, option("NAME", "estimated, or empirical.")] = "estimated",
    concentration: Annotated[
        float | None, option("X", "The prior count for each bin.  [default: 1 / bins]")
    ] = None,
    scenarios: Annotated[
        Path | None, option("FILE", "A table of cell, loss, period and, optionally, strength.")
    ] = None,
    order: Annotated[str, option("ORDER", "given, auto, or the columns as A,B,C.")] = "given",
    shared_nu: Annotated[bool, typer.Option(help="One nu for all pairs, or one for each.")] = True,
    select: Annotated[
        bool, typer.Option("--select", help="Find which pairs are independent.")
    ] = False,
    model_prior: Annotated[
        str, option("PRIOR", "uniform, an inclusion probability, beta-binomial, or its shapes A,B.")
    ] = "uniform",
    allow_empty: Annotated[bool, typer.Option(help="Allow the model with no dependence.")] = True,
    included: Annotated[
        str | None, option("VECTOR", "Hold a model fixed, such as 1101001010.")
    ] = None,
    rho_prior: Annotated[
        str | None,
        option("MEAN,SD", "A normal prior on each rho, cut to (-1, 1).  [default: flat]"),
    ] = None,
    periods: Annotated[
        int, option("N", "Give the risk of a sum of N rows, such as 12 months.")
    ] = 1,
    sampler: Annotated[str, option("NAME", "auto, or gibbs for the thesis's.")] = "auto",
    draws: Annotated[
        int | None, option("N", "Draws kept from each chain.  [default: 1000]")
    ] = None,
    tune: Annotated[int | None, option("N", "Tuning draws in each chain.  [default: 400]")] = None,
    chains: Annotated[int, option("N", "The number of chains.")] = 4,
    cores: Annotated[int | None, option("N", "Processes.  [default: all cores]")] = None,
    random_seed: Annotated[
        int | None,
        typer.Option("--random-seed", "--seed", metavar="N", help="[default: chosen, and shown]"),
    ] = None,
    progressbar: Annotated[bool, typer.Option(help="Show progress on standard error.")] = True,
    log_likelihood: Annotated[
        bool,
        typer.Option("--log-likelihood", help="Store the pointwise log-likelihood with --out."),
    ] = False,
    date: Annotated[
        str | None, option("NAME", "An event log's column of dates, or YEAR,MONTH.")
    ] = None,
    cell: Annotated[
        list[str] | None, option("NAME", "An event log's column of cells; repeatable.")
    ] = None,
    amount: Annotated[str | None, option("NAME", "An event log's column of losses.")] = None,
    period: Annotated[
        str | None,
        option(
            "NAME", "Sum a log by day, week, month, quarter, year or a column.  [default: detected]"
        ),
    ] = None,
    start: Annotated[str | None, option("DATE", "When the log begins.")] = None,
    end: Annotated[str | None, option("DATE", "When the log ends.")] = None,
    missing_amount: Annotated[
        str | None,
        option("RULE", "For events with no amount: error, zero or drop.  [default: error]"),
    ] = None,
) -> "Result":
    """Value at risk of several loss cells and their total, with their dependence."""
    from lossbayes._output.provenance import Provenance
    from lossbayes._vine.fit import fit_vine
    from lossbayes._vine.result import check_periods

    check_periods(periods)
    log = _given(
        date=date,
        cell=cell,
        amount=amount,
        period=period,
        start=start,
        end=end,
        missing_amount=missing_amount,
    )
    months = periods > 1 or scenarios is not None or bins is not None
    table, choice = loss_cells(table, columns, log, months)
    if included is not None and set(included) - {"0", "1"}:
        raise ValueError(f"--included must be zeros and ones, one for each pair, got {included!r}")
    fit = fit_vine(
        table,
        columns=choice.used,
        bins=_bins(bins or ["auto"]),
        margins=margins,
        concentration=concentration,
        scenarios=scenarios,
        order=order if order in ("given", "auto") else names([order], ()) or [],
        shared_nu=shared_nu,
        select=select,
        model_prior=_model_prior(model_prior),
        allow_empty=allow_empty,
        included=None if included is None else [digit == "1" for digit in included],
        rho_prior=None if rho_prior is None else _rho_prior(rho_prior),
        sampler=sampler,
        chains=chains,
        cores=cores,
        random_seed=random_seed,
        progressbar=progressbar,
        log_likelihood=log_likelihood,
        **_given(draws=draws, tune=tune),
    )
    notes = [*table.attrs.get("notes", ()), *choice.describe()]
    if rho_prior is not None:
        notes.append(f"Each rho has a normal prior with mean and SD {rho_prior}, cut to (-1, 1).")
    fit._record(Provenance(notes=tuple(notes)))
    return fit if periods == 1 else fit.over(periods)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _bins(settings: list[str]) -> Any:
    from lossbayes.data._margins.table import OTHER_COLUMNS

    chosen: dict[Any, Any] = {}
    for setting in settings:
        column, _, text = setting.rpartition("=")
        value = text if text == "auto" else int(text) if text.isdigit() else numbers(text, "--bins")
        chosen[column or OTHER_COLUMNS] = value
    return chosen[OTHER_COLUMNS] if list(chosen) == [OTHER_COLUMNS] else chosen


def _rho_prior(text: str) -> Any:
    values = numbers(text, "--rho-prior")
    if len(values) != 2 or not (abs(values[0]) < 1 and 0 < values[1] <= 100):
        raise ValueError(
            "--rho-prior takes a mean between -1 and 1 and a standard deviation above 0 and at "
            f"most 100, such as 0,0.3; got {text!r}"
        )
    import pymc as pm

    return pm.TruncatedNormal.dist(*values, lower=-1, upper=1)


def _model_prior(text: str) -> Any:
    if not text[:1].isdigit() and not text.startswith("."):
        return text
    values = numbers(text, "--model-prior")
    return values[0] if len(values) == 1 else tuple(values)
