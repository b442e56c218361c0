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

_DEFAULTS = ("jeffreys", "auto")


def _pooled(metavar: str, description: str) -> Any:
    return option(metavar, f"With --credibility: {description[0].lower()}{description[1:]}")


def _fixed(settings: list[str] | None) -> dict[str, Any] | None:
    fixed: dict[str, Any] = {}
    for setting in settings or ():
        name, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--priors takes NAME=NUMBER, such as nu=5; got {setting!r}")
        if name.strip() in fixed:
            raise ValueError(f"--priors sets {name.strip()} twice; keep one")
        values = numbers(text, f"--priors {name}")
        fixed[name.strip()] = values if len(values) > 1 else values[0]
    return fixed or None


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
    each: Annotated[
        list[str] | None,
        option("LAYER", "With --credibility: a layer on each series. SERIES=LAYER is for one."),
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
    credibility: Annotated[
        bool,
        typer.Option(
            "--credibility", help="Fit the series together, and give the portfolio's risk."
        ),
    ] = False,
    volume: Annotated[
        str | None, _pooled("NAME", "The column of premiums or exposures.  [default: detected]")
    ] = None,
    no_volume: Annotated[
        bool, typer.Option("--no-volume", help="With --credibility: use no volume.")
    ] = False,
    group: Annotated[
        list[str] | None, _pooled("NAME", "The column that says which series are alike.")
    ] = None,
    period: Annotated[
        list[str] | None, _pooled("NAME", "The column of years.  [default: detected]")
    ] = None,
    divide: Annotated[
        bool | None,
        typer.Option(
            "--divide/--no-divide",
            help="With --credibility: divide the column by the volume.  [default: detected]",
            show_default=False,
        ),
    ] = None,
    next_volume: Annotated[
        str | None, _pooled("NAME", "The column of next year's volumes.  [default: the latest]")
    ] = None,
    transform: Annotated[
        str | None, _pooled("NAME", "The model's scale: cube-root or none.  [default: the first]")
    ] = None,
    priors: Annotated[
        list[str] | None, _pooled("NAME=X", "A parameter to hold fixed, as nu=5; repeatable.")
    ] = None,
    draws: Annotated[
        int | None, _pooled("N", "Draws from each chain.  [default: 2000; in a backtest 500]")
    ] = None,
    tune: Annotated[
        int | None, _pooled("N", "Tuning draws in each chain.  [default: 300; in a backtest 200]")
    ] = None,
    chains: Annotated[int | None, _pooled("N", "The number of chains.  [default: 4]")] = None,
    cores: Annotated[int | None, _pooled("N", "Processes.  [default: all cores]")] = None,
    random_seed: Annotated[
        int | None,
        typer.Option("--random-seed", "--seed", metavar="N", help="[default: chosen, and shown]"),
    ] = None,
    progressbar: Annotated[bool, typer.Option(help="Show progress on standard error.")] = True,
) -> "Result":
    """Value at risk of loss ratios, with parameter and model risk."""
    from lossbayes._ratio.backtest import backtest_loss_ratio
    from lossbayes._ratio.batch import fit_loss_ratios
    from lossbayes.data._margins.table import OTHER_COLUMNS
    from lossbayes.numerics._ratio.conjugate import NormalGammaPrior
    from lossbayes.numerics._warnings import RiskWarning

    what_if = read_what_if(None, each, total, ceded)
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
    if no_volume and volume is not None:
        raise ValueError("give --volume or --no-volume, not both")
    given = {
        "volume": False if no_volume else volume,
        "group": names(group, table.columns),
        "period": names(period, table.columns),
        "divide": divide,
        "next_volume": next_volume,
        "transform": transform,
        "priors": _fixed(priors),
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "cores": cores,
        "random_seed": random_seed,
    }
    pooling = {name: value for name, value in given.items() if value is not None}
    if credibility:
        pooling["progressbar"] = progressbar
    elif pooling or each:
        raise ValueError(f"--{next(iter(pooling), 'each').replace('_', '-')} needs --credibility")
    if backtest:
        if cap is not None or what_if.layers:
            raise ValueError(
                "--cap and --total do not apply to a backtest, which uses only the VaR"
                + "; nor does --each" * bool(each)
            )
        if next_volume is not None:
            raise ValueError("--next-volume does not apply to a backtest, which has each year's")
        if credibility and scheme == "leave-one-out":
            raise ValueError("--credibility forecasts from earlier years: use --scheme expanding")
        return backtest_loss_ratio(table, **options | testing | pooling, credibility=credibility)
    if testing:
        raise ValueError("--scheme and --min-train need --backtest")
    if credibility:
        from lossbayes._credibility.fit import fit_credibility

        if pool or families or weights or cap is not None or (prior, evidence) != _DEFAULTS:
            raise ValueError(
                "--pool, --prior, --families, --weights, --evidence and --cap are for series "
                "fitted alone, and do not apply with --credibility"
            )
        layers = what_if.layers
        if isinstance(layers.get("each"), dict) and OTHER_COLUMNS in layers["each"]:
            raise ValueError("give --each as one LAYER for all series, or as SERIES=LAYER for some")
        return what_if.applied(
            fit_credibility(table, column=options["column"], by=options["by"], **pooling)
        )
    # The result repeats its warnings, and a lone fit words them otherwise than its batch.
    with warnings.catch_warnings(action="ignore", category=RiskWarning):
        batch = fit_loss_ratios(table, **options, cap=cap)
    if len(batch) > 1 or batch.errors:
        if total:
            raise ValueError("--total is a layer on one series; choose it with --column or --where")
        return batch
    (fit,) = batch.fits.values()
    fit._record(batch._provenance)
    fit._state = replace(fit._state, table_warnings=batch._table_warnings)
    return what_if.applied(fit)
