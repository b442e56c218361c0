"""Fit binned margins and a D-vine copula to a table of losses."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from lossbayes._vine.inference import infer
from lossbayes._vine.result import VineFit
from lossbayes.numerics._warnings import warn_of

if TYPE_CHECKING:
    from multiprocessing.context import BaseContext

    from numpy.typing import ArrayLike

    from lossbayes.data._margins.binning import BinsLike
    from lossbayes.data._margins.scenarios import Scenarios
    from lossbayes.data._margins.table import ByColumn
    from lossbayes.data._tables import TableLike
    from lossbayes.models._margins.bin_prior import BinPrior
    from lossbayes.models._margins.kinds import Method, TailChoice
    from lossbayes.models._priors import Prior
    from lossbayes.numerics._types import Seed


def fit_vine(
    table: TableLike,
    *,
    columns: Sequence[Hashable] | None = None,
    bins: ByColumn[BinsLike] = "auto",
    margins: Method = "auto",
    tail: ByColumn[TailChoice] = "auto",
    cap: ByColumn[float | None] = None,
    concentration: ByColumn[ArrayLike | None] = None,
    scenarios: Scenarios = None,
    order: Literal["given", "auto"] | Sequence[Hashable] = "given",
    trees: int | None = None,
    families: str | Sequence[str] = "t",
    shared_nu: bool = True,
    select: bool = False,
    model_prior: Literal["uniform", "beta-binomial"] | float | tuple[float, float] = "uniform",
    allow_empty: bool = True,
    included: ArrayLike | None = None,
    rho_prior: Prior = None,
    nu_prior: Prior = None,
    bin_prior: ByColumn[BinPrior | None] = None,
    tail_prior: Prior | str = None,
    sampler: Literal["auto", "gibbs"] = "auto",
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    mp_ctx: str | BaseContext | None = None,
    keep_latents: bool = False,
    log_likelihood: bool = False,
    priors: Mapping[str, Any] | None = None,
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
    margins : {"auto", "separate", "estimated", "empirical"}
        "separate" fits each cell's bins to its own column, and keeps their uncertainty.
        "estimated" fits them jointly with the copula, as Suzuki does. "empirical" holds them at
        the observed shares. "auto" is "separate", or "estimated" under ``sampler="gibbs"``.
    tail : {"auto", "pareto", None}, or a dict of these by column
        "pareto" gives a cell's largest losses a generalised Pareto tail, which reaches beyond the
        largest seen. With None, bins end at their top edge. "auto" is "pareto" where bins are
        "auto" and margins are not "empirical".
    cap : float, or a dict of floats by column, optional
        The largest possible loss of a cell in one row; a larger one counts as this much. In a
        cell with a tail, a largest loss that several rows share is a cap unless you give one.
    concentration : float, array_like, or a dict of these by column, optional
        The Dirichlet prior's count for each bin; by default 1 / bins. Suzuki uses 1.
    scenarios : Scenario, list of them, DataFrame or path, optional
        Expert scenarios; a table has the columns cell, loss, period and, optionally, strength.
    order : {"given", "auto"} or list of columns
        The order of the cells along the vine. "auto" makes the strongest pairs neighbours.
    trees : int, optional
        Keep only so many of the vine's trees. Cells further apart than that are independent given
        those between them, and time and memory grow linearly in cells. By default, all.
    families : str or list of str
        The copulas that any pair may have: "all", or some of "t", "gaussian", "frank", "clayton",
        "gumbel", "joe", "survival_clayton", "survival_gumbel" and "survival_joe". Given several,
        each is equally likely beforehand, and the risk averages over them.
    shared_nu : bool
        One nu for all t pairs, or one for each.
    select : bool
        Let reversible jump find which pairs are independent, and average the risk over models.
    model_prior, allow_empty
        The prior over models when selecting; see `lossbayes.models.Inclusion`.
    included : array_like of bool, optional
        One flag a pair, to hold a model fixed.
    rho_prior, nu_prior : optional
        In place of U(-1, 1) and U(1, 20): a ``pm.X.dist(...)``, a fixed value, or a function
        that takes the name and returns a PyMC variable, which may have hyperpriors. With separate
        margins, the default for a pair that seldom loses together keeps away from -1 and 1.
    bin_prior : function or dict of functions by column, optional
        Takes a name and the number of bins, and returns their probabilities as a PyMC variable.
    tail_prior : optional
        The prior of each tail's shape, in any form that `rho_prior` takes. The default may pass 1,
        and bends to a lighter tail beyond the losses, which keeps means and TVaRs finite.
        Yours has no bend: with any density at 1 or more, they are infinite unless there is a cap.
        "v0.2" fits the tails as release 0.2 did.
    sampler : {"auto", "gibbs"}
        "gibbs" is Suzuki's Metropolis-within-Gibbs, which mixes too slowly for real use.
    draws, tune, chains, cores, random_seed, progressbar, mp_ctx
        As in ``pm.sample``; `cores` defaults to all of them, and the seed is one number or a
        Generator.
    keep_latents : bool
        Store the latent uniforms, rows x cells for each draw, as ``latent``.
    log_likelihood : bool
        Call `VineFit.compute_log_likelihood`, for ``az.loo`` and ``az.compare``.
    priors : dict, optional
        By variable: ``rho``, ``nu``, ``bin_probability`` and ``tail_shape``. They are the same as
        `rho_prior`, `nu_prior`, `bin_prior` and `tail_prior`.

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
    fit = VineFit._from_inference(infer(table, locals()))
    warn_of(fit._fit_warnings)
    return fit
