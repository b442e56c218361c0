"""Fit binned margins and a D-vine t copula to a table of losses."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lossbayes._output.provenance import Provenance
from lossbayes._vine.record import VineRecord
from lossbayes._vine.result import VineFit
from lossbayes.data._columns.cells import choose_cells
from lossbayes.data._margins.scenarios import Scenarios
from lossbayes.data._margins.table import BinnedTable, bin_table, match_cell
from lossbayes.data._tables import as_frame
from lossbayes.numerics._checks import check_choice, check_count, whole_seed
from lossbayes.numerics._types import Seed
from lossbayes.numerics._vine.association import correlation_from_kendall, strongest_path
from lossbayes.numerics._vine.dvine import pair_names
from lossbayes.numerics._warnings import warn_of

MOST_TRACE_BYTES = 4_000_000_000


def fit_vine(
    table: Any,
    *,
    columns: Sequence[Any] | None = None,
    bins: Any = "auto",
    margins: str = "estimated",
    concentration: Any = None,
    scenarios: Scenarios = None,
    order: str | Sequence[Any] = "given",
    shared_nu: bool = True,
    select: bool = False,
    model_prior: str | float | tuple[float, float] = "uniform",
    allow_empty: bool = True,
    included: Any = None,
    rho_prior: Any = None,
    nu_prior: Any = None,
    bin_prior: Any = None,
    sampler: str = "auto",
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    mp_ctx: Any = None,
    keep_latents: bool = False,
    log_likelihood: bool = False,
) -> VineFit:
    """Fit several cells of losses and their dependence.

    Parameters
    ----------
    table : pandas.DataFrame or array_like
        One column a cell; one row a period, policy or event. A missing value is integrated out.
    columns : list, optional
        The cells. By default every column but those that are plainly a year, an id, a count, a
        premium or a total; `VineFit.notes` says which were left out.
    bins : "auto", int, edges, or a dict of these by column
        "auto" keeps zero and other repeated values as atoms, and narrows the bins toward the tail.
        It, and a number of equal-width bins, keep each bin's mean. Between given edges, losses
        are uniform; a bin holds its lower edge, and the last holds both.
    margins : {"estimated", "empirical"}
        "empirical" holds the bins' probabilities at the observed shares.
    concentration : float, array_like, or a dict of these by column, optional
        The Dirichlet prior's count for each bin; by default 1 / bins. Suzuki uses 1.
    scenarios : Scenario, list of them, DataFrame or path, optional
        Expert scenarios; a table has the columns cell, loss, period and, optionally, strength.
    order : {"given", "auto"} or list of columns
        The order of the cells along the vine. "auto" makes the strongest pairs neighbours.
    shared_nu : bool
        One nu for all pairs, or one for each.
    select : bool
        Let reversible jump find which pairs are independent, and average the risk over models.
    model_prior, allow_empty
        The prior over models when selecting; see `lossbayes.models.Inclusion`.
    included : array_like of bool, optional
        One flag a pair, to hold a model fixed.
    rho_prior, nu_prior : optional
        In place of U(-1, 1) and U(1, 20): a ``pm.X.dist(...)``, a fixed value, or a function
        that takes the name and returns a PyMC variable, which may have hyperpriors.
    bin_prior : function or dict of functions by column, optional
        Takes a name and the number of bins, and returns their probabilities as a PyMC variable.
    sampler : {"auto", "gibbs"}
        "gibbs" is Suzuki's Metropolis-within-Gibbs, which mixes too slowly for real use.
    draws, tune, chains, cores, random_seed, progressbar, mp_ctx
        As in ``pm.sample``; `cores` defaults to all of them, and the seed is one number or a
        Generator.
    keep_latents : bool
        Store the latent uniforms, rows x cells for each draw, as ``latent``.
    log_likelihood : bool
        Call `VineFit.compute_log_likelihood`, for ``az.loo`` and ``az.compare``.

    Returns
    -------
    VineFit
        After Ctrl-C, it holds the draws made since tuning and is marked `partial`.

    References
    ----------
    Suzuki (2023), "A proposal of methods for analysing operational risk loss data".

    Examples
    --------
    >>> import lossbayes as lb
    >>> fit = lb.fit_vine(lb.example("thesis"), random_seed=1, progressbar=False)
    >>> 40 < fit.value_at_risk(0.99) < 44
    True
    """
    frame = as_frame(table)
    choice = choose_cells(frame, columns)
    labels, notes = choice.used, choice.describe()
    binned = bin_table(frame[labels], bins, scenarios)
    if isinstance(order, str) and order == "auto":
        refuse_by_pair(included=included, rho_prior=rho_prior, nu_prior=nu_prior)
    binned = binned.reordered(_choose_order(binned, order))
    included, rho_prior, nu_prior = (
        _in_pair_order(value, name, binned.names)
        for name, value in {
            "included": included,
            "rho_prior": rho_prior,
            "nu_prior": nu_prior,
        }.items()
    )
    run: dict[str, Any] = {
        "sampler": check_choice(sampler, "sampler", ("auto", "gibbs")),
        "draws": check_count(draws, "draws"),
        "tune": check_count(tune, "tune", 0),
        "chains": check_count(chains, "chains"),
        "seed": whole_seed(random_seed),
        "keep_latents": bool(keep_latents),
    }
    _check_memory(binned, run, log_likelihood)
    cores = None if cores is None else check_count(cores, "cores")
    arguments = {
        "margins": margins,
        "concentration": concentration,
        "shared_nu": bool(shared_nu),
        "select": bool(select),
        "model_prior": model_prior,
        "allow_empty": bool(allow_empty),
        "included": included,
    }
    priors = {"rho_prior": rho_prior, "nu_prior": nu_prior, "bin_prior": bin_prior}
    priors = {name: prior for name, prior in priors.items() if prior is not None}

    # Only now, so that bad input is refused without waiting for PyMC.
    from lossbayes._vine.sampling import Run, sample_vine
    from lossbayes.models._vine.model import vine_model

    if columns is None and choice.left_out:
        warnings.warn(f"{' '.join(notes)} Pass columns=[...] to choose.", stacklevel=2)
    model = vine_model(binned, **arguments, **priors)
    idata, partial = sample_vine(model, Run(**run), cores, progressbar, mp_ctx)
    record = VineRecord(
        binned,
        [
            int(label) if str(label).isdigit() and not isinstance(label, str) else str(label)
            for label in labels
        ],
        _as_json(arguments),
        run,
        _as_json(bins),
        tuple(frame.attrs.get("warnings", ())),
        partial,
        str(frame.attrs.get("period", "")),
        priors=priors,
    )
    fit = VineFit._from_sample(idata, record, model)
    fit._running = {"cores": cores, "progressbar": progressbar, "mp_ctx": mp_ctx}
    fit._record(Provenance(notes=(*frame.attrs.get("notes", ()), *notes)))
    if log_likelihood and not partial:
        fit.compute_log_likelihood()
    warn_of(fit.warnings)
    return fit


def refuse_by_pair(**arguments: Any) -> None:
    """Values listed pair by pair cannot follow the cells into a new order."""
    for name, value in arguments.items():
        if not callable(value) and (value.ndim if hasattr(value, "ndim") else np.ndim(value)):
            raise ValueError(
                f"{name} lists the pairs of one order of the cells; give that order, or {name}=None"
            )


def _in_pair_order(value: Any, name: str, cells: list[str]) -> Any:
    """Match a labelled Series to the pairs by name."""
    if not isinstance(value, pd.Series) or isinstance(value.index, pd.RangeIndex):
        return value
    pairs = pair_names(cells)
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
        return strongest_path(correlation_from_kendall(table.bins))
    places = [names.index(match_cell(label, names, "order")) for label in order]
    if sorted(places) != list(range(len(names))):
        raise ValueError(f"order must name each of the cells once: {', '.join(names)}")
    return places


def _check_memory(table: BinnedTable, run: Mapping[str, Any], log_likelihood: bool) -> None:
    rows, cells = table.losses.shape
    per_draw = cells * (2 * max(map(len, table.margins)) + cells)
    per_draw += 2 * rows * cells * run["keep_latents"] + rows * bool(log_likelihood)
    needed = 8 * per_draw * run["chains"] * (run["draws"] + run["tune"])
    if needed > MOST_TRACE_BYTES:
        raise ValueError(
            f"the draws would take {needed / 1e9:,.1f} GB, and the limit is "
            f"{MOST_TRACE_BYTES / 1e9:g} GB; ask for fewer draws, chains or bins"
            + (", or leave out keep_latents" if run["keep_latents"] else "")
        )
