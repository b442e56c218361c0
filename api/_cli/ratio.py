"""The command `lossbayes ratio`."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lossbayes._cli.options import names, numbers, option
from lossbayes._cli.what_if import Ceded, Total, read_what_if

if TYPE_CHECKING:
    import pandas as pd

    from lossbayes._result import Result


def ratio(
    table: "pd.DataFrame",
    column: Annotated[
        list[str] | None, option("NAME", "A column of ratios; repeatable.  [default: detected]")
    ] = None,
    by: Annotated[
        list[str] | None,
        option(
            "NAME", "A column that names a long table's series; repeatable.  [default: detected]"
        ),
    ] = None,
    pool: Annotated[
        bool, typer.Option("--pool", help="Treat all rows of a long table as one series.")
    ] = False,
    prior: Annotated[
        str,
        option("NAME", "jeffreys, reference, flat, or a normal-gamma's ALPHA,BETA,GAMMA,DELTA."),
    ] = "jeffreys",
    families: Annotated[
        list[str] | None,
        option(
            "A,B",
            "From normal, lognormal, gamma, weibull and frechet; or all.  "
            "[default: normal,lognormal]",
        ),
    ] = None,
    weights: Annotated[
        str | None, option("A,B", "The families' prior weights.  [default: equal]")
    ] = None,
    evidence: Annotated[
        str, option("NAME", "auto, or fractional for fractional Bayes factors throughout.")
    ] = "auto",
    cap: Annotated[
        float | None,
        option("X", "Cap the outcome in means and TVaRs.  [default: 10 times the largest value]"),
    ] = None,
    total: Total = None,
    ceded: Ceded = False,
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Count each answer's exceedances out of sample.")
    ] = False,
    scheme: Annotated[
        str | None,
        option("NAME", "The backtest's scheme: leave-one-out or expanding.  [default: the first]"),
    ] = None,
    min_train: Annotated[
        int | None, option("N", "The fewest values a backtest predicts from.  [default: 5]")
    ] = None,
) -> "Result":
    """Value at risk of loss ratios, with parameter and model risk."""
    from lossbayes._ratio.backtest import backtest_loss_ratio
    from lossbayes._ratio.batch import fit_loss_ratios
    from lossbayes.numerics._ratio.conjugate import NormalGammaPrior
    from lossbayes.numerics._warnings import RiskWarning

    what_if = read_what_if(None, None, total, ceded)
    if pool and by:
        raise ValueError("give --by or --pool, not both")
    options: dict[str, Any] = {
        "column": names(column, table.columns),
        "by": () if pool else names(by, table.columns),
        "prior": prior.lower(),
        "families": names(families, ()) or ("normal", "lognormal"),
        "weights": None if weights is None else numbers(weights, "--weights"),
        "evidence": evidence,
    }
    if "," in prior:
        if len(values := numbers(prior, "--prior")) != 4:
            raise ValueError("a normal-gamma --prior has four numbers: ALPHA,BETA,GAMMA,DELTA")
        options["prior"] = NormalGammaPrior(*values)
    given: dict[str, Any] = {"scheme": scheme, "min_train": min_train}
    testing = {name: value for name, value in given.items() if value is not None}
    if backtest:
        if cap is not None or total is not None:
            raise ValueError(
                "--cap and --total do not apply to a backtest, which uses only the VaR"
            )
        return backtest_loss_ratio(table, **options | testing)
    if testing:
        raise ValueError("--scheme and --min-train need --backtest")
    # The result repeats its warnings, and a lone fit words them otherwise than its batch.
    with warnings.catch_warnings(action="ignore", category=RiskWarning):
        batch = fit_loss_ratios(table, **options, cap=cap)
    if len(batch) > 1 or batch.errors:
        if total is not None:
            raise ValueError("--total is a layer on one series; choose it with --column or --where")
        return batch
    (fit,) = batch.fits.values()
    fit._record(batch._provenance)
    fit._state = replace(fit._state, table_warnings=batch._table_warnings)
    return what_if.applied(fit)
