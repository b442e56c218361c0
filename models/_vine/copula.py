"""The D-vine copula as PyMC distributions, for continuous and for binned rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, get_args

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform, logodds
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from lossbayes.models._compat import draw_symbolically
from lossbayes.models._vine.ops import run_program
from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._pairs.registry import HAS_NU, NAMES, family_codes
from lossbayes.numerics._vine.dvine import SUPPORTS, DVine, check_included, in_range
from lossbayes.numerics._vine.program import (
    MARGINAL,
    Layout,
    Program,
    Scale,
    binned_program,
    density_program,
    inverse_program,
)
from lossbayes.numerics._vine.structure import count_trees

_Families: TypeAlias = str | Sequence[str] | TensorVariable | None
_SCALES: tuple[Scale, ...] = get_args(Scale)
# The uniform 1/2 on each scale.
_MEDIANS = {"uniform": 0.5, "normal": 0.0, "log": -np.log(2.0)}


class BinnedInputs(NamedTuple):
    """The tensors that a `BinnedVine` was given."""

    rho: TensorVariable
    nu: TensorVariable
    included: TensorVariable
    cdf: TensorVariable
    latent: TensorVariable
    # None if all pairs are t copulas.
    families: TensorVariable | None = None


def binned_inputs(observed: TensorVariable) -> BinnedInputs:
    """The inputs of a `BinnedVine` variable, by name."""
    _rng, _size, *parameters = observed.owner.inputs
    return BinnedInputs(*parameters)


class _Pairs(NamedTuple):
    """The pairs' parameters, as vectors of known length."""

    rho: TensorVariable
    nu: TensorVariable
    included: TensorVariable
    # Their codes; None if all pairs are t copulas.
    families: TensorVariable | None


def _fixed_vector(value: TensorLike, name: str) -> TensorVariable:
    """A vector whose length is known now: it fixes the program, and the kernel checks no index."""
    vector = pt.atleast_1d(pt.as_tensor(value))
    if vector.ndim != 1:
        raise ValueError(f"{name} must be a vector, got {vector.ndim} dimensions")
    return _fixed_length(vector)


def _fixed_length(tensor: TensorVariable) -> TensorVariable:
    if tensor.type.shape[0] is not None:
        return tensor
    length = int(tensor.shape[0].eval(mode="FAST_COMPILE"))
    return pt.specify_shape(tensor, (length, *[None] * (tensor.ndim - 1)))


def _family_tensor(families: _Families, pairs: int) -> TensorVariable | None:
    """Each pair's code, from names or from a tensor of codes."""
    if not isinstance(families, Variable):
        codes = family_codes(families, pairs)
        return None if codes is None else pt.constant(codes)
    tensor = _fixed_vector(families, "families")
    if tensor.type.shape != (pairs,) or not np.issubdtype(tensor.dtype, np.integer):
        raise ValueError(
            f"families as a tensor must hold one whole number for each of the {pairs} pairs, "
            f"got {tensor.type.shape[0]} of type {tensor.dtype}"
        )
    if not isinstance(tensor, Constant):
        return tensor
    if not np.isin(tensor.data, range(len(NAMES))).all():
        raise ValueError(f"families must hold codes from 0 to {len(NAMES) - 1}, got {tensor.data}")
    return tensor if tensor.data.any() else None


def _checked_pairs(
    rho: TensorLike,
    nu: TensorLike | None,
    included: TensorLike | None,
    families: _Families,
    trees: int | None,
) -> tuple[_Pairs, Layout]:
    given_rho, given_nu = pt.as_tensor(rho), pt.as_tensor(1.0 if nu is None else nu)
    rhos, nus = _fixed_vector(given_rho, "rho"), _fixed_vector(given_nu, "nu")
    if not hasattr(included, "owner"):
        included = check_included(included, rhos.type.shape[0])
    flags = _fixed_vector(included, "included")
    codes = _family_tensor(families, rhos.type.shape[0])
    known_nu = given_nu.data if isinstance(given_nu, Constant) else np.ones(nus.type.shape)
    # The plain class checks the lengths, and the range of whatever is constant.
    vine = DVine(
        given_rho.data if isinstance(given_rho, Constant) else np.zeros(rhos.type.shape),
        None if nu is None else known_nu,
        flags.data if isinstance(flags, Constant) else np.ones(flags.type.shape),
        [NAMES[code] for code in codes.data] if isinstance(codes, Constant) else None,
        trees=trees,
    )
    shared_maps = nus.type.shape == (1,) and codes is None
    return _Pairs(rhos, nus, flags, codes), Layout(vine.cells, vine.trees, shared_maps)


def _log_density(program: Program, rows: TensorVariable, pairs: _Pairs, **bins: Any) -> Any:
    """The kernel raises at an unknown code, where `_within_range` gives minus infinity."""
    if pairs.families is not None:
        pairs = pairs._replace(families=pt.clip(pairs.families, 0, len(NAMES) - 1))
    return run_program(program, rows, **pairs._asdict(), **bins)[0]


def _within_range(log_density: TensorVariable, pairs: _Pairs) -> TensorVariable:
    """Where flags or families are free, the range truncates the priors of unused parameters too.

    Otherwise a prior's mass outside the range would count in favour of not using them.
    """
    nu = pairs.nu
    if isinstance(pairs.families, Constant):
        nu = pt.switch(HAS_NU[pairs.families.data], nu, 1.0)
    valid = in_range(pairs.rho, nu)
    if isinstance(pairs.included, Constant):
        valid |= pt.eq(pairs.included, 0)
    if pairs.families is not None:
        valid &= (pairs.families >= 0) & (pairs.families < len(NAMES))
    return check_parameters(log_density, valid, msg="-1 < rho < 1, 0 < nu <= 1e6, known families")


def _draw_rows(
    rng: Any, size: Any, pairs: _Pairs, layout: Layout, scale: Scale = "uniform"
) -> tuple[Any, TensorVariable]:
    shape = (layout.cells,) if rv_size_is_none(size) else (*tuple(size), layout.cells)
    next_rng, uniforms = draw_symbolically(pt.random.uniform, 1e-300, 1.0, size=shape, rng=rng)
    program = inverse_program(layout, "uniform", scale)
    _, rows = run_program(program, uniforms.reshape((-1, layout.cells)), **pairs._asdict())
    return next_rng, rows.reshape(shape)


def _read_options(options: TensorVariable | None) -> tuple[int | None, Scale]:
    """PyMC passes only tensors on to `logp`, so the trees and the scale travel as a constant."""
    if options is None:
        return None, "uniform"
    trees, scale = options.data.tolist()
    return trees, _SCALES[scale]


def _copula_inputs(pairs: _Pairs, layout: Layout, scale: Scale) -> list[TensorVariable]:
    options = pt.constant(np.array([layout.trees, _SCALES.index(scale)]), name="options")
    all_t = pt.constant(np.zeros(pairs.rho.type.shape, np.int64))
    families = all_t if pairs.families is None else pairs.families
    return [pairs.rho, pairs.nu, pairs.included, families, options]


class DVineCopulaRV(SymbolicRandomVariable):
    name = "dvine_copula"
    extended_signature = "[rng],[size],(p),(k),(p),(p),(o)->[rng],(m)"
    _print_name = ("DVineCopula", "\\operatorname{DVineCopula}")

    @classmethod
    def rv_op(
        cls,
        rho: TensorLike,
        nu: TensorLike,
        included: TensorLike | None,
        families: TensorVariable | None = None,
        options: TensorVariable | None = None,
        *,
        size: int | tuple[int, ...] | TensorVariable | None = None,
        rng: Variable | None = None,
    ) -> TensorVariable:
        """Build the graph that draws from the distribution. PyMC calls this; use `dist`.

        Parameters
        ----------
        rho, nu, included, families : tensor_like
            As for `DVineCopula`.
        options : TensorVariable, optional
            The constant in which `dist` records `trees` and `scale`.
        size : int or tuple of int, optional
            The shape of the batch of rows.
        rng : Variable, optional
            PyTensor's random generator.
        """
        trees, scale = _read_options(options)
        pairs, layout = _checked_pairs(rho, nu, included, families, trees)
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inputs = [rng, size, *_copula_inputs(pairs, layout, scale)]
        outputs = _draw_rows(rng, size, pairs, layout, scale)
        return cls(inputs=inputs, outputs=list(outputs))(*inputs)


class DVineCopula(Continuous):
    """A D-vine of pair copulas, by default t copulas, on rows of uniforms.

    The density of a row is the product over pairs of c(F(u_i | between), F(u_j | between)),
    where c is the pair's copula density. It has gradients in the rows, `rho` and `nu`. It has no
    second derivative, and no JAX form.

    Parameters
    ----------
    rho : tensor_like
        One correlation in (-1, 1) for each pair, tree by tree: 12, 23, ..., 13|2, ... In every
        family it is sin(pi tau / 2), where tau is Kendall's.
    nu : tensor_like
        Degrees of freedom in (0, 1e6]: one for all pairs, or one for each. Only t pairs use it, so
        a vine with none may leave it out.
    included : tensor_like, optional
        1 for a dependent pair and 0 for an independent one; see `Inclusion`.
    families : str, sequence of str or TensorVariable, optional
        One name for all pairs, or one for each; see `lb.DVine`. A tensor holds one code for each
        pair, and may be a random variable: 0 for "t", then "gaussian", "frank", "clayton",
        "gumbel", "joe", "survival_clayton", "survival_gumbel", and 8 for "survival_joe".
    trees : int, optional
        Truncate the vine: only the first `trees` trees have pairs, and `rho` lists only those.
    scale : {"uniform", "normal", "log"}
        Whether the rows hold uniforms, their normal scores or their logarithms. A uniform within
        1e-16 of 1 rounds to 1, so give a margin's CDF in one of the other two ways. The
        log-density is the copula's on every scale, with no Jacobian, ready to add to the margins'.
        For that reason a free variable must have the scale "uniform".

    References
    ----------
    Suzuki (2023), "A proposal of methods for analysing operational risk loss data", chapter 2.

    Examples
    --------
    >>> import lossbayes as lb, pymc as pm
    >>> u = lb.DVine([0.5, 0.3, 0.1], nu=5).rvs(200, random_state=1)
    >>> with pm.Model():
    ...     rho = pm.Uniform("rho", -1, 1, shape=3)
    ...     _ = lb.models.DVineCopula("u", rho, pm.Gamma("nu", 2, 0.1), observed=u)
    """

    rv_type = DVineCopulaRV
    rv_op = DVineCopulaRV.rv_op

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        observed = kwargs.get("observed")
        scale = check_choice(kwargs.get("scale", "uniform"), "scale", _SCALES)
        if observed is None and scale != "uniform":
            raise ValueError(
                f"{name!r} is a free variable, so it needs scale='uniform': the copula's density "
                f"is that of uniforms. With scale={scale!r}, give observed= or use "
                "pm.logp(DVineCopula.dist(...), rows) in a Potential"
            )
        if observed is not None and not hasattr(observed, "owner"):
            values, (low, high, rule) = np.asarray(observed, dtype=float), SUPPORTS[scale]
            if not ((values > low) & (values < high)).all():
                hint = "; divide ranks by rows + 1" if scale == "uniform" else ""
                raise ValueError(
                    f"each observed value of {name!r} must {rule}, with none missing{hint}"
                )
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def dist(
        cls,
        rho: TensorLike,
        nu: TensorLike | None = None,
        included: TensorLike | None = None,
        families: str | Sequence[str] | TensorVariable | None = None,
        *,
        trees: int | None = None,
        scale: Scale = "uniform",
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution outside a model.

        Parameters
        ----------
        rho, nu, included, families, trees, scale
            As for `DVineCopula`.
        **kwargs
            PyMC's own, such as `size` and `shape`.
        """
        check_choice(scale, "scale", _SCALES)
        pairs, layout = _checked_pairs(rho, nu, included, families, trees)
        return super().dist(_copula_inputs(pairs, layout, scale), **kwargs)

    def support_point(
        rv: TensorVariable,
        size: TensorVariable,
        rho: TensorVariable,
        nu: TensorVariable,
        included: TensorVariable,
        families: TensorVariable | None = None,
        options: TensorVariable | None = None,
    ) -> TensorVariable:
        """The centre of the unit cube, where a sampler may start. PyMC calls this.

        Parameters
        ----------
        rv : TensorVariable
            The random variable.
        size, rho, nu, included, families, options : TensorVariable
            Its inputs, as for `rv_op`.
        """
        return pt.full(rv.shape, _MEDIANS[_read_options(options)[1]])

    def logp(
        value: TensorVariable,
        rho: TensorLike,
        nu: TensorLike,
        included: TensorLike | None,
        families: TensorVariable | None = None,
        options: TensorVariable | None = None,
    ) -> TensorVariable:
        """The copula's log-density at each row. PyMC calls this; use `pm.logp`.

        Parameters
        ----------
        value : TensorVariable
            Rows, with the cells along the last axis. One that stands for no point inside the unit
            cube gets minus infinity.
        rho, nu, included, families, options : tensor_like
            As for `rv_op`.
        """
        trees, scale = _read_options(options)
        pairs, layout = _checked_pairs(rho, nu, included, families, trees)
        cells, support = layout.cells, SUPPORTS[scale]
        if value.type.shape[-1] not in (None, cells):
            raise ValueError(
                f"rho describes {cells} cells, but the rows have {value.type.shape[-1]}"
            )
        value = pt.specify_shape(value, (None,) * (value.ndim - 1) + (cells,))
        inside = (value > support.low) & (value < support.high)
        rows = pt.switch(inside, value, _MEDIANS[scale]).reshape((-1, cells))
        log_density = _log_density(density_program(layout, scale), rows, pairs)
        log_density = log_density.reshape(tuple(value.shape)[:-1])
        return _within_range(pt.switch(inside.all(axis=-1), log_density, -np.inf), pairs)


@_default_transform.register(DVineCopulaRV)
def _unit_cube_transform(op: Any, rv: Any) -> Any:
    return logodds


def _checked_binned(*parameters: Any) -> tuple[BinnedInputs, _Pairs, Layout]:
    """The cells are the cdf's, so the length of rho tells the trees."""
    given = BinnedInputs(*parameters)
    cdf = _fixed_length(pt.as_tensor(given.cdf))
    trees = count_trees(_fixed_vector(given.rho, "rho").type.shape[0], cdf.type.shape[0])
    pairs, layout = _checked_pairs(given.rho, given.nu, given.included, given.families, trees)
    return (
        given._replace(cdf=cdf, latent=pt.as_tensor(given.latent), **pairs._asdict()),
        pairs,
        layout,
    )


def _given(inputs: BinnedInputs) -> list[TensorVariable]:
    return [tensor for tensor in inputs if tensor is not None]


class BinnedVineRV(SymbolicRandomVariable):
    name = "binned_vine"
    extended_signature = "[rng],[size],(p),(k),(p),(m,l),(n,m)->[rng],(m)"
    _print_name = ("BinnedVine", "\\operatorname{BinnedVine}")

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        given, pairs, layout = _checked_binned(*parameters)
        next_rng, rows = _draw_rows(rng, size, pairs, layout)
        bins = (rows[..., None] >= given.cdf).sum(axis=-1)
        inputs = [rng, size, *_given(given)]
        kind = BinnedVineRV if given.families is None else _BinnedFamiliesRV
        return kind(inputs=inputs, outputs=[next_rng, bins])(*inputs)


class _BinnedFamiliesRV(BinnedVineRV):
    """PyMC counts a variable's inputs by its class, and this one also has the families."""

    extended_signature = "[rng],[size],(p),(k),(p),(m,l),(n,m),(p)->[rng],(m)"


class BinnedVine(Discrete):
    """The bins of rows from the vine; -1 is a missing value. A short `rho` truncates the vine.

    `latent` holds independent standard normals, the scores of each latent uniform's position in
    its bin. The density is joint with them: integrating them out gives the probability of the
    row's box. New rows are drawn without them, so predictions need no latents in the trace.
    """

    rv_type = BinnedVineRV
    rv_op = BinnedVineRV.rv_op

    @classmethod
    def dist(
        cls,
        rho: TensorLike,
        nu: TensorLike,
        included: TensorLike | None,
        cdf: TensorLike,
        latent: TensorLike,
        families: _Families = None,
        **kwargs: Any,
    ) -> TensorVariable:
        given, _, _ = _checked_binned(rho, nu, included, cdf, latent, families)
        return super().dist(_given(given), **kwargs)

    def logp(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        given, pairs, layout = _checked_binned(*parameters)
        positions = 0.5 * pt.erfc(-given.latent / np.sqrt(2))
        program = binned_program(layout, (MARGINAL,) * layout.cells)
        log_density = _log_density(program, positions, pairs, bins=value, cdf=given.cdf)
        return _within_range(log_density, pairs)


@_logprob.register(_BinnedFamiliesRV)
def _logp_with_families(op: Any, values: Any, rng: Any, size: Any, *inputs: Any, **_: Any) -> Any:
    return BinnedVine.logp(*values, *inputs)
