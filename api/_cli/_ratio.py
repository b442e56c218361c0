"""The command `lossbayes ratio`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    import pandas as pd

    from lossbayes._result import Result


def _option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description)


def ratio(
    table: "pd.DataFrame",
    column: Annotated[
        list[str] | None, _option("NAME", "A column of ratios; repeatable.  [default: detected]")
    ] = None,
    by: Annotated[
        list[str] | None,
        _option(
            "NAME", "A column that names a long table's series; repeatable.  [default: detected]"
        ),
    ] = None,
    pool: Annotated[
        bool, typer.Option("--pool", help="Treat all rows of a long table as one series.")
    ] = False,
    prior: Annotated[
        str,
        _option("NAME", "jeffreys, reference, flat, or a normal-gamma's ALPHA,BETA,GAMMA,DELTA."),
    ] = "jeffreys",
    families: Annotated[
        list[str] | None,
        _option(
            "A,B",
            "From normal, lognormal, gamma, weibull and frechet; or all.  "
            "[default: normal,lognormal]",
        ),
    ] = None,
    weights: Annotated[
        str | None, _option("A,B", "The families' prior weights.  [default: equal]")
    ] = None,
    evidence: Annotated[
        str, _option("NAME", "auto, or fractional for fractional Bayes factors throughout.")
    ] = "auto",
    cap: Annotated[
        float | None,
        _option("X", "Cap the outcome in means and TVaRs.  [default: 10 times the largest value]"),
    ] = None,
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Count each answer's exceedances out of sample.")
    ] = False,
    scheme: Annotated[
        str | None,
        _option("NAME", "The backtest's scheme: leave-one-out or expanding.  [default: the first]"),
    ] = None,
    min_train: Annotated[
        int | None, _option("N", "The fewest values a backtest predicts from.  [default: 5]")
    ] = None,
) -> "Result":
    """Value at risk of loss ratios, with parameter and model risk."""
    from lossbayes._ratio_backtest import backtest_loss_ratio
    from lossbayes._ratio_batch import fit_loss_ratios
    from lossbayes.numerics._conjugate import NormalGammaPrior

    if pool and by:
        raise ValueError("give --by or --pool, not both")
    options: dict[str, Any] = {
        "column": _names(column, table.columns),
        "by": () if pool else _names(by, table.columns),
        "prior": prior.lower(),
        "families": _names(families, ()) or ("normal", "lognormal"),
        "weights": None if weights is None else _numbers(weights, "--weights"),
        "evidence": evidence,
    }
    if "," in prior:
        if len(values := _numbers(prior, "--prior")) != 4:
            raise ValueError("a normal-gamma --prior has four numbers: ALPHA,BETA,GAMMA,DELTA")
        options["prior"] = NormalGammaPrior(*values)
    given: dict[str, Any] = {"scheme": scheme, "min_train": min_train}
    testing = {name: value for name, value in given.items() if value is not None}
    if backtest:
        if cap is not None:
            raise ValueError("--cap does not apply to a backtest, which uses only the VaR")
        return backtest_loss_ratio(table, **options | testing)
    if testing:
        raise ValueError("--scheme and --min-train need --backtest")
    batch = fit_loss_ratios(table, **options, cap=cap)
    if len(batch) > 1 or batch.errors:
        return batch
    (fit,) = batch.fits.values()
    fit._record(batch._provenance)
    return fit


def _names(given: list[str] | None, whole: Any) -> list[str] | None:
    """Split lists at commas, but not a name that has one in it."""
    known = {str(name).casefold() for name in whole}
    parts = ([text] if text.casefold() in known else text.split(",") for text in given or ())
    return [name.strip() for names in parts for name in names] or None


def _numbers(text: str, option: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{option} must be numbers separated by commas, got {text!r}") from None
