"""The command `lossbayes vine`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lossbayes._cli.cells import loss_cells
from lossbayes._cli.options import by_name, names, numbers, option
from lossbayes._cli.what_if import Ceded, Each, Given, Total, read_what_if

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
    margins: Annotated[str, option("NAME", "auto, separate, estimated or empirical.")] = "auto",
    tail: Annotated[
        list[str] | None, option("TAIL", "auto, pareto or none. NAME=TAIL is for one column.")
    ] = None,
    cap: Annotated[
        list[str] | None, option("X", "The largest possible loss. NAME=X is for one column.")
    ] = None,
    tail_prior: Annotated[
        str | None,
        option("MEAN,SD", "A normal prior on each tail's shape, one fixed shape, or v0.2."),
    ] = None,
    concentration: Annotated[
        float | None, option("X", "The prior count for each bin.  [default: 1 / bins]")
    ] = None,
    scenarios: Annotated[
        Path | None, option("FILE", "A table of cell, loss, period and, optionally, strength.")
    ] = None,
    order: Annotated[str, option("ORDER", "given, auto, or the columns as A,B,C.")] = "given",
    trees: Annotated[
        int | None, option("N", "Keep only the first N trees.  [default: all]")
    ] = None,
    families: Annotated[
        str, option("A,B", "The pairs' copulas: t, all, or candidates such as t,gaussian,gumbel.")
    ] = "t",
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
        option("MEAN,SD", "A normal prior on each rho, within (-1, 1)."),
    ] = None,
    periods: Annotated[
        int, option("N", "Give the risk of a sum of N rows, such as 12 months.")
    ] = 1,
    given: Given = None,
    each: Each = None,
    total: Total = None,
    ceded: Ceded = False,
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Fit small samples, and judge them on all the rows.")
    ] = False,
    rows: Annotated[
        int | None, option("N", "The rows in a backtest's sample.  [default: 50]")
    ] = None,
    samples: Annotated[int | None, option("N", "A backtest's samples.  [default: 60]")] = None,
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
    amount: Annotated[
        list[str] | None, option("NAME", "An event log's column of losses; repeat it to add parts.")
    ] = None,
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
    missing_date: Annotated[
        str | None,
        option("RULE", "For events with no date: error, keep or drop.  [default: error]"),
    ] = None,
    valued: Annotated[
        str | None,
        option("NAME", "A loss run's column of valuation dates, or none.  [default: detected]"),
    ] = None,
) -> "Result":
    """Value at risk of several loss cells and their total, with their dependence."""
    from lossbayes._output.provenance import Provenance
    from lossbayes._vine.fit import fit_vine
    from lossbayes._vine.result import VineFit, check_periods
    from lossbayes._vine.studies.backtest import backtest_vine

    check_periods(periods)
    what_if, testing = read_what_if(given, each, total, ceded), _given(rows=rows, samples=samples)
    if testing and not backtest:
        raise ValueError("--rows and --samples need --backtest")
    if backtest and (periods > 1 or what_if.conditions or what_if.layers or log_likelihood):
        raise ValueError(
            "--backtest judges one gross row: it takes no --periods, --given, layer or "
            "--log-likelihood"
        )
    log = _given(
        date=date,
        cell=cell,
        amount=amount,
        period=period,
        start=start,
        end=end,
        missing_amount=missing_amount,
        missing_date=missing_date,
        valued=valued,
    )
    months = periods > 1 or scenarios is not None or bins is not None
    table, choice = loss_cells(table, columns, log, months)
    if included is not None and set(included) - {"0", "1"}:
        raise ValueError(f"--included must be zeros and ones, one for each pair, got {included!r}")
    what_if.check_cells([str(label) for label in choice.used])
    options: dict[str, Any] = dict(
        columns=choice.used,
        bins=by_name(bins or ["auto"], _bins),
        margins=margins,
        tail=by_name(tail or ["auto"], lambda text: None if text.lower() == "none" else text),
        cap=by_name(cap, _cap) if cap else None,
        tail_prior=None if tail_prior is None else _tail_prior(tail_prior),
        trees=trees,
        concentration=concentration,
        scenarios=scenarios,
        order=order if order in ("given", "auto") else names([order], ()) or [],
        families=[name.strip() for name in families.split(",")] if "," in families else families,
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
    if tail_prior is not None:
        notes.append(f"The prior on each tail's shape is --tail-prior {tail_prior}.")
    result = backtest_vine(table, **testing, **options) if backtest else fit_vine(table, **options)
    result._record(Provenance(notes=tuple(notes)))
    return what_if.applied(
        result.over(periods) if isinstance(result, VineFit) and periods > 1 else result
    )


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _bins(text: str) -> Any:
    return text if text == "auto" else int(text) if text.isdigit() else numbers(text, "--bins")


def _cap(text: str) -> float:
    if len(values := numbers(text, "--cap")) != 1:
        raise ValueError(f"--cap takes one number, with no thousands separators; got {text!r}")
    return values[0]


def _tail_prior(text: str) -> Any:
    if text == "v0.2":
        return text
    if len(values := numbers(text, "--tail-prior")) == 1:
        return values[0]
    if len(values) != 2 or not (abs(values[0]) < 10 and 0 < values[1] <= 100):
        raise ValueError(
            "--tail-prior takes one shape, or a mean and a standard deviation above 0, such as "
            f"0.5,0.5; got {text!r}"
        )
    import pymc as pm

    return pm.Normal.dist(*values)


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
