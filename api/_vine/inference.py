"""From a table and the arguments of `fit_vine` to a posterior."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lossbayes._vine.cost import check_cost
from lossbayes._vine.posterior import VinePosterior
from lossbayes._vine.record import VineRecord
from lossbayes.data._columns.cells import choose_cells
from lossbayes.data._margins.table import BinnedTable, bin_table, match_cell
from lossbayes.data._periods import row_period
from lossbayes.data._tables import TableLike, as_frame
from lossbayes.data._wording import listing
from lossbayes.models._margins.kinds import make_margins
from lossbayes.numerics._checks import check_choice, check_count, whole_seed
from lossbayes.numerics._vine.structure import pair_names
from lossbayes.numerics._warnings import warn_of

PRIORS = ("rho_prior", "nu_prior", "bin_prior", "tail_prior")
_BY_VARIABLE = dict(zip(("rho", "nu", "bin_probability", "tail_shape"), PRIORS, strict=True))
# How this machine runs a fit. A refit repeats these, and they are not saved.
RUNNING = ("cores", "progressbar", "mp_ctx")
_BY_PAIR = ("included", "rho_prior", "nu_prior")
_OF_MARGINS = ("margins", "tail", "cap", "concentration")
_SWITCHES = ("shared_nu", "select", "allow_empty")


class Inferred(NamedTuple):
    posterior: VinePosterior
    notes: tuple[str, ...]
    running: dict[str, Any]


def infer(table: TableLike, given: Mapping[str, Any]) -> Inferred:
    """`given` holds every other argument of `fit_vine`."""
    frame, given = as_frame(table), {**given, **_named_priors(given)}
    choice = choose_cells(frame, given["columns"])
    labels, notes = choice.used, choice.describe()
    binned = bin_table(frame[labels], given["bins"], given["scenarios"])
    if isinstance(given["order"], str) and given["order"] == "auto":
        _refuse_by_pair({name: given[name] for name in _BY_PAIR})
    binned = binned.reordered(_choose_order(binned, given["order"]))
    trees = None if given["trees"] is None else check_count(given["trees"], "trees")
    pairs = pair_names(binned.names, trees)
    given = {
        **given,
        **{name: _in_pair_order(given[name], name, pairs) for name in _BY_PAIR},
    }
    run: dict[str, Any] = {
        "sampler": check_choice(given["sampler"], "sampler", ("auto", "gibbs")),
        "draws": check_count(given["draws"], "draws"),
        "tune": check_count(given["tune"], "tune", 0),
        "chains": check_count(given["chains"], "chains"),
        "seed": whole_seed(given["random_seed"]),
        "keep_latents": bool(given["keep_latents"]),
    }
    check_cost(binned, trees, run, given)
    running = {name: given[name] for name in RUNNING}
    if running["cores"] is not None:
        check_count(running["cores"], "cores")
    arguments = {
        name: given[name] for name in (*_OF_MARGINS, "model_prior", "included", "trees", "families")
    }
    arguments |= {name: bool(given[name]) for name in _SWITCHES}
    priors = {name: given[name] for name in PRIORS if given[name] is not None}
    of_margins = {name: given[name] for name in (*_OF_MARGINS, "bins")}
    if run["sampler"] == "gibbs":
        if callable(given["tail_prior"]):
            raise ValueError(
                "with sampler='gibbs', tail_prior must be a number or a pm.X.dist(...)"
            )
        if given["margins"] == "auto":
            of_margins["margins"] = "estimated"
    margins = make_margins(binned, **of_margins, priors=priors)

    # Only now, so that bad input is refused without waiting for PyMC.
    from lossbayes._vine.sampling import Run, sample_vine
    from lossbayes.models._vine.model import build_model

    if given["columns"] is None and choice.left_out:
        warnings.warn(f"{' '.join(notes)} Pass columns=[...] to choose.", stacklevel=3)
    model = build_model(margins, arguments, leave_out_exact=True)
    idata, partial = sample_vine(model, Run(**run), **running)
    record = VineRecord(
        margins,
        [
            int(label) if str(label).isdigit() and not isinstance(label, str) else str(label)
            for label in labels
        ],
        _as_json(arguments),
        run,
        _as_json(given["bins"]),
        tuple(frame.attrs.get("warnings", ())),
        partial,
        str(frame.attrs.get("period") or row_period(frame.drop(columns=labels))),
    )
    posterior = VinePosterior.from_sample(idata, record)
    if given["log_likelihood"] and not partial:
        posterior.add_log_likelihood()
    return Inferred(posterior, (*frame.attrs.get("notes", ()), *notes), running)


def table_of(record: VineRecord) -> pd.DataFrame:
    table = pd.DataFrame(record.table.losses, columns=record.table.names)
    table = table[list(map(str, record.columns))].set_axis(record.columns, axis=1)
    table.attrs = {"warnings": record.input_warnings, "period": record.period}
    return table


def arguments_of(record: VineRecord, replaced: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `fit_vine` that made the fit. A prior that was not saved must be `replaced`."""
    run = dict(record.run)
    return {
        "columns": record.columns,
        "order": record.table.names,
        "bins": record.bins,
        "scenarios": [each for binning in record.table.binnings for each in binning.scenarios],
        "random_seed": run.pop("seed"),
        "log_likelihood": False,
        **run,
        **record.model_arguments,
        **dict.fromkeys(PRIORS) | record.own_priors(replaced),
    }


def infer_again(
    posterior: VinePosterior,
    running: Mapping[str, Any],
    model: int | str | None,
    changes: Mapping[str, Any],
) -> Inferred:
    """Fit the same rows with some arguments changed, and perhaps with one model held fixed."""
    record = posterior.record
    table = own_table = table_of(record)
    changes = {("data" if name == "table" else name): value for name, value in changes.items()}
    if "data" in changes:
        table = changes.pop("data")
    if "priors" in changes:
        changes = dict.fromkeys(PRIORS) | changes | _named_priors(changes)
        del changes["priors"]
    defaults = {"cores": None, "progressbar": True, "mp_ctx": None}
    arguments = arguments_of(record, changes) | defaults | dict(running)
    for name in changes.keys() - arguments.keys():
        raise TypeError(f"refit() got {name!r}, which is not an argument of fit_vine")
    if model is not None and (posterior.selects or model != "best") and not changes.get("select"):
        arguments |= {"select": False, "included": posterior.flags_of(model)}
    if "order" in changes or "columns" in changes:
        arguments["order"] = "given"
    if changes.keys() & {"order", "columns", "trees"}:
        _refuse_by_pair({name: arguments[name] for name in _BY_PAIR if name not in changes})
    if changes.get("select"):
        arguments["included"] = None
    elif not changes.get("select", arguments["select"]):
        arguments |= {"model_prior": "uniform", "allow_empty": True}
    if changes.get("margins") == "empirical":
        arguments |= {"concentration": None, "bin_prior": None}
    if changes.get("tail", "auto") is None:
        arguments["tail_prior"] = None
    if "columns" not in changes and table is not own_table:
        choice = choose_cells(as_frame(table), None)
        if others := [label for label in choice.used if str(label) not in record.table.names]:
            warn_of(
                [f"The refit leaves out {listing(others)}, as the fit did; give columns= to add."]
            )
    return infer(table, arguments | dict(changes))


def _named_priors(given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that `priors` stands for."""
    if given.get("priors") is None:
        return {}
    from lossbayes.models._priors import named_priors

    found = {}
    for name, prior in named_priors(given["priors"], _BY_VARIABLE).items():
        if given.get(argument := _BY_VARIABLE[name]) is not None:
            raise ValueError(f"{argument} and priors[{name!r}] are the same prior; give one")
        found[argument] = prior
    return found


def _refuse_by_pair(arguments: Mapping[str, Any]) -> None:
    """Values listed pair by pair cannot follow the cells into a new order."""
    for name, value in arguments.items():
        if not callable(value) and (value.ndim if hasattr(value, "ndim") else np.ndim(value)):
            raise ValueError(
                f"{name} lists the pairs of one order of the cells; give that order and its "
                f"trees, or {name}=None"
            )


def _in_pair_order(value: Any, name: str, pairs: list[str]) -> Any:
    """Match a labelled Series to the pairs by name."""
    if not isinstance(value, pd.Series) or isinstance(value.index, pd.RangeIndex):
        return value
    if sorted(map(str, value.index)) != sorted(pairs):
        raise ValueError(
            f"{name} is labelled for other pairs than this order has ({'; '.join(pairs)}); "
            "pass the order that it came from, as in order=fit.cells"
        )
    return value[pairs].to_numpy()


def _as_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_json(item) for key, item in value.items()}
    return np.asarray(value).tolist()


def _choose_order(table: BinnedTable, order: Any) -> list[int]:
    names = table.names
    if isinstance(order, str):
        if check_choice(order, "order", ("given", "auto")) == "given":
            return list(range(len(names)))
        from lossbayes.numerics._vine.association import correlation_from_kendall, strongest_path

        return strongest_path(correlation_from_kendall(table.bins))
    places = [names.index(match_cell(label, names, "order")) for label in order]
    if sorted(places) != list(range(len(names))):
        raise ValueError(f"order must name each of the cells once: {', '.join(names)}")
    return places
