"""The PyMC model of binned margins joined by a D-vine copula."""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors

from lossbayes.data._margins.binning import BinsLike
from lossbayes.data._margins.scenarios import Scenarios
from lossbayes.data._margins.table import BinnedTable, ByColumn, bin_table
from lossbayes.data._tables import TableLike
from lossbayes.models._compat import new_model
from lossbayes.models._margins.bin_prior import BinPrior
from lossbayes.models._margins.binned import BinnedMargins
from lossbayes.models._margins.kinds import Method, TailChoice, make_margins
from lossbayes.models._priors import Prior, register_prior
from lossbayes.models._vine.copula import BinnedVine, binned_inputs
from lossbayes.models._vine.default_priors import (
    DefaultPrior,
    Fixed,
    InclusionPrior,
    SparseRhoPrior,
    UniformPrior,
)
from lossbayes.models._vine.family_prior import FamilyPrior, family_prior
from lossbayes.models._vine.inclusion import ModelPrior
from lossbayes.models._vine.parts import Default
from lossbayes.numerics._checks import check_count
from lossbayes.numerics._vine.dvine import DVine, check_included
from lossbayes.numerics._vine.structure import count_pairs, count_trees, pair_names

LATENT = "latent_score"
_BOUNDS = {"rho": (-1.0, 1.0), "nu": (1.0, 20.0)}
# Loaded as a plug-in: the model uses nothing in it.
_STEP_METHODS = "lossbayes.samplers._vine.reversible_jump"


def vine_model(
    table: TableLike | BinnedTable,
    *,
    bins: ByColumn[BinsLike] = "auto",
    margins: Method = "auto",
    tail: ByColumn[TailChoice] = "auto",
    cap: ByColumn[float | None] = None,
    concentration: ByColumn[ArrayLike | None] = None,
    scenarios: Scenarios = None,
    trees: int | None = None,
    families: str | Sequence[str] = "t",
    shared_nu: bool = True,
    select: bool = False,
    model_prior: ModelPrior = "uniform",
    allow_empty: bool = True,
    included: ArrayLike | None = None,
    rho_prior: Prior = None,
    nu_prior: Prior = None,
    bin_prior: ByColumn[BinPrior | None] = None,
    tail_prior: Prior | str = None,
) -> pm.Model:
    """Build the model of binned losses under a D-vine copula, without sampling it.

    Row i falls in bin h of cell j when its latent uniform lies between the cumulative
    probabilities of bins h - 1 and h, and the rows of uniforms are independent draws from the
    vine. With separate margins the vine sees the observed shares there, and `bin_cdf` has a
    multinomial likelihood of its own.

    Any valid sampler gives this model's posterior. A plain ``pm.sample()`` takes the one that is
    made for it: `lb.samplers.VineHMC` or, with `select=True` or several families,
    `lb.samplers.ReversibleJump`. The variable `family` holds the codes of `DVineCopula`.

    Parameters
    ----------
    table : pandas.DataFrame or array_like
        Every column is a cell, in the vine's order.
    bins, margins, tail, cap, concentration, scenarios, bin_prior, tail_prior
        The margins, as in `lb.fit_vine`.
    trees, families, shared_nu, select, model_prior, allow_empty, included, rho_prior, nu_prior
        The dependence, as in `lb.fit_vine`.

    Returns
    -------
    pymc.Model

    References
    ----------
    Suzuki (2023), "A proposal of methods for analysing operational risk loss data", (2.7).

    Examples
    --------
    >>> import lossbayes as lb, pymc as pm
    >>> table = lb.example("health").iloc[:200, :3]
    >>> model = lb.models.vine_model(table, nu_prior=pm.Gamma.dist(2, 0.1))
    >>> [variable.name for variable in model.free_RVs]
    ['rho', 'nu', 'bin_weight', 'tail_shape', 'tail_scale', 'tail_bend', 'latent_score']
    """
    binned = table if isinstance(table, BinnedTable) else bin_table(table, bins, scenarios)
    given = {"rho": rho_prior, "nu": nu_prior, "bin": bin_prior, "tail": tail_prior}
    priors = {f"{name}_prior": prior for name, prior in given.items() if prior is not None}
    chosen = make_margins(
        binned,
        bins=bins,
        margins=margins,
        tail=tail,
        cap=cap,
        concentration=concentration,
        priors=priors,
    )
    dependence = {
        "trees": None if trees is None else check_count(trees, "trees"),
        "families": families,
        "shared_nu": shared_nu,
        "select": select,
        "model_prior": model_prior,
        "allow_empty": allow_empty,
        "included": included,
    }
    return build_model(chosen, dependence)


def build_model(
    margins: BinnedMargins,
    arguments: Mapping[str, Any],
    leave_out_exact: bool = False,
) -> pm.Model:
    """The whole model, or just the part of it that needs a chain."""
    table, select, shared_nu = margins.table, arguments["select"], arguments["shared_nu"]
    pairs, priors = pair_names(table.names, arguments["trees"]), margins.priors
    rho, nu = _fixed(priors.get("rho_prior"), 0), _fixed(priors.get("nu_prior"), 1)
    DVine(rho * np.ones(len(pairs)), nu, trees=count_trees(len(pairs), len(table.names)))
    coords = {
        "cell": table.names,
        "pair": pairs,
        "bin": range(max(map(len, table.binnings))),
        "row": range(len(table.losses)),
    }
    flags = _flags_prior(arguments, len(pairs))
    defaults: dict[str, DefaultPrior | None] = {"included": flags}
    defaults["families"] = families = family_prior(arguments["families"], len(pairs))
    inputs = {}
    with new_model(coords) as model:
        for name, dims in ("rho", "pair"), ("nu", None if shared_nu else "pair"):
            if (own := priors.get(f"{name}_prior")) is None:
                defaults[name] = default = _default_prior(name, dims, margins, arguments["trees"])
            inputs[name] = default.register() if own is None else register_prior(own, name, dims)
            _check_shape(inputs[name], name, (len(pairs),) if dims else ())
        inputs["included"] = flags.register()
        inputs["families"] = None if families is None else families.register()
        inputs["cdf"], defaults["cdf"] = margins.register(leave_out_exact)
        latent = pm.Normal(LATENT, dims=("row", "cell"))
        observed = BinnedVine(
            "observed_bin", **inputs, latent=latent, observed=table.bins, dims=("row", "cell")
        )
    # Our steps register with PyMC as they load, and then claim the variables with these tags.
    importlib.import_module(_STEP_METHODS)
    for variable in model.free_RVs:
        variable.tag.of_vine_model = True
        variable.tag.of_selecting_model = select or isinstance(families, FamilyPrior)
    observed.tag.defaults = {
        name: Default(tensor, [rv for rv in model.free_RVs if rv in ancestors([tensor])], prior)
        for name, tensor in binned_inputs(observed)._asdict().items()
        if (prior := defaults.get(name)) is not None
    }
    return model


def _default_prior(
    name: str, dims: str | None, margins: BinnedMargins, trees: int | None
) -> DefaultPrior:
    """Joint and empirical margins keep Suzuki's priors."""
    if name == "rho" and margins.method == "separate":
        return SparseRhoPrior(margins.table.bins, trees)
    size = count_pairs(len(margins.table.names), trees) if dims else 1
    return UniformPrior(name, *_BOUNDS[name], dims, size)


def _flags_prior(arguments: Mapping[str, Any], pairs: int) -> DefaultPrior:
    model_prior, allow_empty = arguments["model_prior"], arguments["allow_empty"]
    if arguments["select"]:
        if arguments["included"] is not None:
            raise ValueError(
                "give select=True to search over models, or included to fix one; not both"
            )
        return InclusionPrior(pairs, model_prior, allow_empty)
    if not isinstance(model_prior, str) or model_prior != "uniform" or not allow_empty:
        raise ValueError("model_prior and allow_empty need select=True")
    return Fixed(check_included(arguments["included"], pairs))


def _fixed(prior: Prior, otherwise: float) -> Any:
    """A prior that is plain numbers, whose range can be checked at once."""
    return (
        np.asarray(prior)
        if isinstance(prior, int | float | list | tuple | np.ndarray)
        else otherwise
    )


def _check_shape(variable: Any, name: str, expected: tuple[int, ...]) -> None:
    shape = variable.type.shape
    if None in shape:
        shape = tuple(variable.shape.eval(mode="FAST_COMPILE").tolist())
    if shape != expected:
        hint = "dims='pair'" if expected else "no dims, or pass shared_nu=False"
        raise ValueError(f"{name}_prior must have shape {expected}, got {shape}; give it {hint}")
