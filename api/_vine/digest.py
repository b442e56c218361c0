"""What a vine fit says in the terminal, in JSON and in the report."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lossbayes._output.digest import Digest, Plot, Table
from lossbayes.numerics._checks import headline_level, percent

if TYPE_CHECKING:
    from lossbayes._vine.result import VineFit

_LISTED_PAIRS = 45
_LISTED_MODELS = 5


def digest(fit: VineFit, levels: Sequence[float]) -> Digest:
    record, level = fit._fitted, headline_level(levels)
    risk = fit._risk.table(np.array(levels))
    span = "" if record.periods == 1 and not record.period else f" over {_span(fit)}"
    tables = [
        Table(
            "risk",
            f"Value at risk{span}",
            risk,
            f"From {fit._risk.size:,} posterior predictive outcomes; each error is a Monte Carlo "
            "standard error. Bins end at their top edge, so no loss is larger than that.",
        ),
        Table(
            "allocation",
            f"Shares of the total's {percent(level)} TVaR",
            fit._risk.allocation(level),
            "Euler shares. Diversification is a cell's TVaR alone, less its share.",
        ),
        *_parameter_tables(fit),
        Table("bins", "The bins", fit.bins, detail=True),
    ]
    shown = plots(fit, level)
    return Digest(
        title="Loss cells and their dependence",
        headline=f"{percent(level)} value at risk of the total{span}",
        value=float(risk.loc[(level, fit._risk.total_name), "var"]),
        warnings=fit._doubts(levels),
        tables=tables,
        assumptions=_assumptions(fit),
        plots=[plot for kind, plot in shown.items() if kind not in ("density", "autocorrelation")],
        settings=_settings(fit),
    )


def _span(fit: VineFit) -> str:
    record = fit._fitted
    unit = (
        record.period if record.period in ("day", "week", "month", "quarter", "year") else "period"
    )
    return f"one {unit}" if record.periods == 1 else f"{record.periods:,} {unit}s"


def _parameter_tables(fit: VineFit) -> list[Table]:
    summary, selects = fit.summary(), fit._posterior.selects
    summary = summary[summary["mean"].notna()]
    many = len(summary) > _LISTED_PAIRS + 5
    tables = [
        Table(
            "dependence",
            "Dependence",
            summary[["mean", "sd", "lower", "upper"]],
            "rho is a pair's correlation, given the cells after the bar; a smaller nu means more "
            "joint extremes. Intervals are 95%."
            + (" Each pair's row describes the draws that include it." if selects else ""),
            detail=many,
        )
    ]
    if selects:
        jumps = fit.jumps["acceptance"].fillna(0)
        models = fit.models(_LISTED_MODELS)
        tables += [
            Table(
                "inclusion",
                "The probability that each pair is dependent",
                fit.inclusion,
                f"Accepted: {jumps['birth']:.1%} of births and {jumps['death']:.1%} of deaths.",
                detail=many,
            ),
            Table(
                "models",
                "The most probable models",
                models.rename(index=str),
                "The risk figures average over all models, each by its probability.",
                detail=len(fit.cells) > 6,
            ),
        ]
    scenarios = _scenario_table(fit, summary)
    if len(scenarios):
        tables.append(Table("scenarios", "Scenarios: the chance in one row", scenarios))
    columns = ["mcse", "cd", "nif", "acceptance", "r_hat", "ess_bulk"]
    note = "R-hat should be at most 1.02, ESS at least 400, and CD mostly between -2 and 2."
    return [*tables, Table("diagnostics", "Diagnostics", summary[columns], note, detail=many)]


def _scenario_table(fit: VineFit, summary: pd.DataFrame) -> pd.DataFrame:
    stated = [
        {"cell": margin.name, "loss": s.loss, "strength": s.strength, "stated": s.probability}
        for margin in fit._fitted.table.margins
        for s in margin.scenarios
    ]
    fitted = summary[summary.index.str.startswith("scenario_probability[")]
    return pd.DataFrame(stated).assign(
        fitted=fitted["mean"].to_numpy(),
        lower=fitted["lower"].to_numpy(),
        upper=fitted["upper"].to_numpy(),
    )


def plots(fit: VineFit, level: float) -> dict[str, Plot]:
    """Every plot of the fit, by kind."""
    from lossbayes._vine import plots as draw
    from lossbayes.diagnostics import _chain_plots as chains

    posterior, risk = fit._posterior, fit._risk
    observed = fit._fitted.table.losses if fit._fitted.periods == 1 else None
    names = ["nu", "rho"] if posterior.draws.included.any() else ["nu"]
    available = {
        "risk": Plot(
            "The chance that the total exceeds each amount.",
            lambda: draw.plot_total(risk.joint.total, risk.independent.total, observed, level),
        ),
        "margins": Plot(
            "The same for each cell.",
            lambda: draw.plot_margins(risk.joint.losses, observed, fit.cells),
        ),
        "allocation": Plot(
            "What each cell adds to the total's TVaR, beside its TVaR alone.",
            lambda: draw.plot_allocation(risk.allocation(level).iloc[:-1], level),
        ),
        "vine": Plot(
            "The vine. Each box joins the two cells at the ends of its lines, given those between.",
            lambda: draw.plot_vine(
                posterior.draws.rho, posterior.draws.included, fit.cells, posterior.selects
            ),
        ),
        "models": Plot(
            "The chains' paths through the models.", lambda: draw.plot_model_path(posterior.flags())
        ),
        "trace": Plot(
            "Draws of nu and rho. Chains that have converged look alike.",
            lambda: chains.plot_trace(fit.idata, names, max_panels=6),
        ),
        "density": Plot("Posterior densities.", lambda: chains.plot_density(fit.idata, names)),
        "autocorrelation": Plot(
            "Autocorrelations.", lambda: chains.plot_autocorrelation(fit.idata, names)
        ),
    }
    if not posterior.selects:
        del available["models"]
    return available


def _assumptions(fit: VineFit) -> list[str]:
    record = fit._fitted
    table, arguments = record.table, record.model_arguments
    tops = ", ".join(f"{margin.name} {margin.upper[-1]:,.10g}" for margin in table.margins)
    sentences = [
        "Rows are independent and alike, and the next is like them: no trend or season.",
        f"Bins end at the top edge, so no single row's loss exceeds it: {tops}.",
        "Cells depend on each other through a D-vine of t copulas, which treats joint highs "
        "and joint lows alike.",
    ]
    if record.periods > 1:
        sentences.append(
            f"The figures are for a sum of {record.periods:,} rows. These are independent given "
            "the parameters, whose uncertainty they share."
        )
    if arguments["margins"] == "empirical":
        sentences.append(
            "Margins are held at the observed shares. Their uncertainty is not in the figures."
        )
    if not fit._posterior.fixed_flags.all():
        sentences.append("Some pairs are held independent. Doubt about that is not in the figures.")
    if any(margin.scenarios for margin in table.margins):
        sentences.append(
            "A scenario gives the chance of its loss or more. Beyond the bins it is a loss of "
            "exactly that amount, and nothing falls between the largest bin and it."
        )
    if missing := int(np.isnan(table.losses).sum()):
        sentences.append(
            f"Missing values ({missing:,}) are taken as missing at random, and integrated out."
        )
    return sentences


def _settings(fit: VineFit) -> dict[str, Any]:
    record = fit._fitted
    arguments = record.model_arguments
    settings = {
        "rows": len(record.table.losses),
        "order": fit.cells,
        "bins": [len(margin) for margin in record.table.margins],
        "margins": arguments["margins"],
        "concentration": "1 / bins"
        if arguments["concentration"] is None
        else arguments["concentration"],
        "shared_nu": arguments["shared_nu"],
        **{name: record.run[name] for name in ("sampler", "chains", "tune", "draws")},
        "random_seed": record.run["seed"],
    }
    if arguments["select"]:
        settings |= {name: arguments[name] for name in ("model_prior", "allow_empty")}
    return settings | dict.fromkeys(record.priors, "the user's own")
