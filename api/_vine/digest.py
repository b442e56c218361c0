"""What a vine fit says in the terminal, in JSON and in the report."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from lossbayes._output.digest import INTERVAL_PROBABILITY, Digest, Plot, Table
from lossbayes._vine import stress
from lossbayes._vine.assessment import Assessment
from lossbayes._vine.dependence import INDEPENDENT, family_table, nu_note, strength_table
from lossbayes._vine.plots import MOST_PANELS
from lossbayes._vine.posterior import VinePosterior
from lossbayes._vine.record import VineRecord
from lossbayes._vine.selection import inclusion_table, jump_table, model_table
from lossbayes.numerics._checks import headline_level, percent
from lossbayes.numerics._pairs.registry import NAMES

_LISTED_CELLS = 12
_LISTED_PAIRS = 45
_LISTED_MODELS = 5
_MEANS = ["mean", "mean_mcse"]


def digest(
    fit: Assessment,
    levels: Sequence[float],
    shares: Callable[[], pd.DataFrame],
    layers: pd.DataFrame | None,
    warnings: Sequence[str],
    shown: Sequence[Plot],
) -> Digest:
    record, posterior, level = fit.record, fit.posterior, headline_level(levels)
    risk = cache(lambda: fit.risk.table(np.array(levels)))
    low, high = fit.risk.by_draw.interval(None, np.array(levels), INTERVAL_PROBABILITY)
    found = fit.law().risk(np.array(levels))
    columns = {"var": found.var, "lower": low, "upper": high, "tvar": found.tvar}
    columns |= {"var_mcse": found.var_mcse, "tvar_mcse": found.tvar_mcse}
    total = pd.DataFrame(columns, pd.Index(levels, name="level"))
    span = "" if record.periods == 1 and not record.period else f" over {_span(record)}"
    span += record.what_if.phrase(record.table.names)
    many = len(record.table.names) > _LISTED_CELLS
    summary = posterior.summary(None, None, None)
    summary = summary[summary["mean"].notna()]
    tables = [
        Table(
            "total",
            f"The total{span}",
            total,
            f"The true VaR lies between lower and upper with {percent(INTERVAL_PROBABILITY)} "
            "probability. TVaR is the mean loss beyond the VaR. An MCSE is the simulation's error.",
        ),
        *_what_if_tables(fit, levels, layers),
        Table(
            "risk",
            f"Value at risk by cell{span}",
            lambda: risk().drop(columns="mean_mcse"),
            f"From {fit.risk.size:,} simulated outcomes. Each MCSE is the error of that "
            "simulation alone, and does not say how well the figure is known.",
            detail=many,
        ),
        Table(
            "allocation",
            f"Shares of the total's {percent(level)} TVaR",
            shares,
            "Euler shares. Diversification is a cell's TVaR alone, less its share.",
            main=not (many or record.what_if),
        ),
        Table(
            "reverse_stress",
            f"What each cell loses when the total is at its {percent(level)} VaR",
            lambda: fit.risk.reverse_stress(level, INTERVAL_PROBABILITY),
            f"{percent(INTERVAL_PROBABILITY)} of such losses lie between lower and upper.",
            detail=many,
        ),
    ]
    if record.margins.tail_names:
        note = (
            "Each is fitted to the losses above its threshold. A shape of 0 is an exponential "
            "tail, and a larger one is heavier; lower and upper are its 95% interval."
        )
        tails = record.margins.tail_table(posterior.dataset)
        tables.append(Table("tails", "Pareto tails", tails, note, detail=many))
    tables += [
        *_parameter_tables(posterior, summary),
        Table("means", "Means", lambda: risk().loc[level, _MEANS].iloc[:-2], detail=True),
        Table("bins", "The bins", posterior.bin_table, detail=True),
    ]
    return Digest(
        title="Loss cells and their dependence",
        headline=f"{percent(level)} value at risk of the total{span}",
        value=float(total.loc[level, "var"]),
        interval=(float(total.loc[level, "lower"]), float(total.loc[level, "upper"])),
        warnings=list(dict.fromkeys([*warnings, *fit.interval_warnings(max(levels), None)])),
        convergence=_convergence(posterior, summary),
        tables=tables,
        assumptions=_assumptions(posterior),
        plots=shown,
        settings=_settings(record),
    )


def _span(record: VineRecord) -> str:
    unit = (
        record.period if record.period in ("day", "week", "month", "quarter", "year") else "period"
    )
    return f"one {unit}" if record.periods == 1 else f"{record.periods:,} {unit}s"


def _what_if_tables(
    fit: Assessment, levels: Sequence[float], layers: pd.DataFrame | None
) -> Iterator[Table]:
    if fit.conditional:
        note = "The chance is that of one row."
        if any(box.is_point for box in fit.conditional.boxes.values()):
            note += " An exact value has none; its rows are those at least as far out."
        conditions = stress.condition_table(
            fit.record, fit.conditional, fit.risk.joint, fit.one_row.posterior.predictive
        )
        yield Table("condition", "How likely the condition is", conditions, note, main=True)
    if fit.record.what_if:
        stages = {
            name.replace(" ", "_"): stage.risk.joint.measures(None, np.array(levels))
            for name, stage in fit.stages.items()
        }
        columns = {
            f"{measure}_{name}": getattr(measures, measure).value
            for measure in ("var", "tvar")
            for name, measures in stages.items()
        }
        frame = pd.DataFrame(columns, pd.Index(levels, name="level"))
        yield Table("comparison", "The total, before and after", frame, main=True)
    if layers is not None:
        note = "Reached and exhausted are chances" + (
            ", in any of the rows." if fit.record.periods > 1 else "."
        )
        yield Table("layers", "The layers", layers, note, main=True)


def _convergence(posterior: VinePosterior, summary: pd.DataFrame) -> str:
    if posterior.sampling_warnings:
        return ""
    if posterior.selects or len(posterior.record.candidates) > 1 or summary["r_hat"].isna().all():
        return "The chains converged."
    return (
        f"The chains converged: R-hat is at most {summary['r_hat'].max():.3f}, and the effective "
        f"sample size at least {summary['ess_bulk'].min():,.0f}."
    )


def _parameter_tables(posterior: VinePosterior, summary: pd.DataFrame) -> list[Table]:
    dependence = summary[~summary.index.str.startswith(("tail_shape", "tail_scale"))]
    record, draws = posterior.record, posterior.draws
    many = len(dependence) > _LISTED_PAIRS + 5
    tables = [
        Table(
            "dependence",
            "Dependence",
            dependence[["mean", "sd", "lower", "upper"]],
            "rho is a pair's correlation, given the cells after the bar; a smaller nu means more "
            "joint extremes. Intervals are 95%."
            + (" Each pair's row describes the draws that include it." * posterior.selects)
            + nu_note(record, draws),
            detail=many,
        ),
        Table(
            "tail_dependence",
            "Kendall's tau and upper-tail dependence",
            lambda: strength_table(draws, posterior.pairs),
            "Upper-tail dependence is the chance that one cell is extreme when the other is, in "
            "the limit, and given the cells after the bar. Intervals are 95%.",
            detail=many or draws.families is None,
            headings={
                f"{name}_{end}": f"{short} {end}"
                for name, short in (("tau", "tau"), ("upper_tail", "tail"))
                for end in ("lower", "upper")
            },
        ),
    ]
    if len(record.candidates) > 1:
        tables.append(
            Table(
                "families",
                "The probability of each pair's family",
                family_table(record, draws, posterior.pairs).round(3).rename_axis(columns=None),
                "The risk figures average over the families. Gumbel, Joe and survival Clayton "
                "pairs tie large losses together; their mirror images tie small ones.",
                detail=many,
            )
        )
    if posterior.selects:
        note = ""
        if not record.own_draws:
            jumps = jump_table(posterior.statistics)["acceptance"].fillna(0)
            note = f"Accepted: {jumps['birth']:.1%} of births and {jumps['death']:.1%} of deaths."
        tables += [
            Table(
                "inclusion",
                "The probability that each pair is dependent",
                inclusion_table(posterior.flags(), posterior.pairs),
                note,
                detail=many,
            ),
            Table(
                "models",
                "The most probable models",
                model_table(posterior.flags(), posterior.pairs, _LISTED_MODELS).rename(index=str),
                "The risk figures average over all models, each by its probability.",
                detail=len(posterior.record.table.names) > 6,
            ),
        ]
    scenarios = _scenario_table(posterior.record, summary)
    if len(scenarios):
        tables.append(Table("scenarios", "Scenarios: the chance in one row", scenarios))
    columns = ["mcse", "cd", "nif", "acceptance", "r_hat", "ess_bulk"]
    note = "R-hat should be at most 1.02, ESS at least 400, and CD mostly between -2 and 2."
    folded = many or not posterior.sampling_warnings
    return [*tables, Table("diagnostics", "Diagnostics", summary[columns], note, detail=folded)]


def _scenario_table(record: VineRecord, summary: pd.DataFrame) -> pd.DataFrame:
    stated = [
        {"cell": binning.name, "loss": s.loss, "strength": s.strength, "stated": s.probability}
        for binning in record.table.binnings
        for s in binning.scenarios
    ]
    fitted = summary[summary.index.str.startswith("scenario_probability[")]
    return pd.DataFrame(stated).assign(
        fitted=fitted["mean"].to_numpy(),
        lower=fitted["lower"].to_numpy(),
        upper=fitted["upper"].to_numpy(),
    )


class _Plotting:
    """Stands for a module of plots, so that Matplotlib is imported only if one is drawn."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return pkgutil.resolve_name(f"lossbayes.{self._module}:{name}")


def plots(fit: Assessment, level: float) -> dict[str, Plot]:
    """The plots that only a vine has, by kind."""
    charts, dependence, exceedance = (
        _Plotting(f"_vine.plots.{name}") for name in ("charts", "dependence", "exceedance")
    )
    chains = _Plotting("diagnostics._chain_plots")
    posterior, risk, margins = fit.posterior, fit.risk, fit.record.margins
    observed = margins.table.losses if fit is fit.one_row else None
    names = ["nu", "rho"] if posterior.draws.included.any() else ["nu"]
    if posterior.draws.included.any() and not posterior.draws.uses_nu.any():
        names = ["rho"]
    available = {
        "margins": Plot(
            "The chance that each cell exceeds each amount."
            if len(risk.names) <= MOST_PANELS
            else "The chance of exceeding each amount, for the cells with the largest VaR.",
            lambda: exceedance.plot_margins(fit, observed, level),
        ),
        "tail": Plot(
            "Pareto tails, over the losses that they were fitted to. Points that leave the band "
            "together suggest a poor fit; the last few scatter by chance.",
            lambda: exceedance.plot_tails(
                fit.one_row, margins.table.losses, margins.tail_table(posterior.dataset), level
            ),
        ),
        "vine": Plot(
            "The vine. Each box joins the two cells at the ends of its lines, given those between.",
            lambda: charts.plot_vine(
                posterior.draws.rho,
                posterior.draws.included,
                risk.names,
                posterior.selects,
                _likeliest_families(posterior),
            ),
        ),
        "dependence": Plot(
            "How often two cells are both among their largest, in the data and in the fit. A "
            "misfit is a gap that is beyond chance, and large enough to matter.",
            lambda: dependence.plot_dependence(fit.joint_extremes, risk.names),
        ),
        "models": Plot(
            "The chains' paths through the models.",
            lambda: charts.plot_model_path(posterior.flags()),
        ),
        "trace": Plot(
            "Draws of nu and rho. Chains that have converged look alike.",
            lambda: chains.plot_trace(posterior.idata, names, max_panels=6),
        ),
        "density": Plot(
            "Posterior densities.", lambda: chains.plot_density(posterior.idata, names)
        ),
        "autocorrelation": Plot(
            "Autocorrelations.", lambda: chains.plot_autocorrelation(posterior.idata, names)
        ),
    }
    if not posterior.selects:
        del available["models"]
    if not margins.tail_names:
        del available["tail"]
    return available


def _likeliest_families(posterior: VinePosterior) -> list[str] | None:
    """If the pair is dependent; None for a t vine."""
    if posterior.draws.families is None:
        return None
    table = family_table(posterior.record, posterior.draws, posterior.pairs)
    return list(table.drop(columns=INDEPENDENT, errors="ignore").idxmax(axis=1))


def _copula_assumption(record: VineRecord) -> str:
    *others, last = (NAMES[code] for code in record.candidates)
    opening = "Cells depend on each other through a D-vine"
    if others:
        return (
            f"{opening}. Each pair is a {', '.join(others)} or {last} copula, all equally likely "
            "beforehand, and the figures average over them."
        )
    if last == "t":
        return f"{opening} of t copulas, which treats joint highs and joint lows alike."
    return f"{opening} of {last} copulas. Doubt about that family is not in the figures."


def _assumptions(posterior: VinePosterior) -> list[str]:
    record = posterior.record
    sentences = [
        "Rows are independent and alike, and the next is like them: no trend or season.",
        *record.margins.assumptions(),
        _copula_assumption(record),
    ]
    if record.periods > 1:
        sentences.append(
            f"The figures are for a sum of {record.periods:,} rows. These are independent given "
            "the parameters, whose uncertainty they share."
        )
    if record.what_if.conditions:
        sentences.append(
            "The condition is on gross losses, and a posterior draw counts by how likely it "
            "makes the condition."
            + " It holds in one of the rows; the others are ordinary."
            * (record.periods > 1)
        )
    if record.what_if.covers:
        sentences.append(
            "Layers pay in full. One on a cell applies to each row's loss, not to each event; the "
            "cells share one on the total as they do the loss."
        )
    if (trees := record.model_arguments["trees"]) and trees < len(record.table.names) - 1:
        sentences.append(
            f"The vine ends at tree {trees}: cells further apart are independent, given those "
            "between them."
        )
    if not posterior.fixed_flags.all():
        sentences.append("Some pairs are held independent. Doubt about that is not in the figures.")
    if missing := int(np.isnan(record.table.losses).sum()):
        sentences.append(
            f"Missing values ({missing:,}) are taken as missing at random, and integrated out."
        )
    return sentences


def _settings(record: VineRecord) -> dict[str, Any]:
    arguments = record.model_arguments
    settings = {
        "rows": len(record.table.losses),
        "order": record.table.names,
        "bins": [len(binning) for binning in record.table.binnings],
        "margins": record.margins.method,
        "tail": arguments["tail"],
        "cap": arguments["cap"],
        "concentration": "1 / bins"
        if arguments["concentration"] is None
        else arguments["concentration"],
        "trees": arguments["trees"] or "all",
        "families": arguments["families"],
        "shared_nu": arguments["shared_nu"],
        **{name: record.run[name] for name in ("sampler", "chains", "tune", "draws")},
        "random_seed": record.run["seed"],
    }
    if arguments["select"]:
        settings |= {name: arguments[name] for name in ("model_prior", "allow_empty")}
    return settings | {
        name: prior if isinstance(prior, str) else "the user's own"
        for name, prior in record.priors.items()
    }
