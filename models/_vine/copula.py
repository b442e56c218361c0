"""The D-vine t copula as PyMC distributions, for continuous and for binned rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform, logodds
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Constant
from pytensor.tensor.random.utils import normalize_size_param

from lossbayes.models._compat import draw_symbolically
from lossbayes.models._vine.ops import run_program
from lossbayes.numerics._vine.dvine import DVine, check_included, count_cells, in_range
from lossbayes.numerics._vine.program import (
    MARGINAL,
    binned_program,
    density_program,
    rosenblatt_program,
)


def _fixed_vector(value: Any, name: str) -> Any:
    """A vector whose length is known now: it fixes the program, and the kernel checks no index."""
    vector = pt.atleast_1d(pt.as_tensor(value))
    if vector.ndim != 1:
        raise ValueError(f"{name} must be a vector, got {vector.ndim} dimensions")
    if vector.type.shape[0] is None:
        return pt.specify_shape(vector, int(vector.shape[0].eval(mode="FAST_COMPILE")))
    return vector


def _vine_parameters(rho: Any, nu: Any, included: Any) -> list[Any]:
    given = [pt.as_tensor(rho), pt.as_tensor(nu)]
    rho, nu = _fixed_vector(given[0], "rho"), _fixed_vector(given[1], "nu")
    (pairs,), (nus,) = rho.type.shape, nu.type.shape
    if not hasattr(included, "owner"):
        included = check_included(included, pairs)
    included = _fixed_vector(included, "included")
    # The plain class checks the lengths, and the range of whatever is constant.
    flags = included.data if isinstance(included, Constant) else np.ones(included.type.shape)
    DVine(
        given[0].data if isinstance(given[0], Constant) else np.zeros(pairs),
        given[1].data if isinstance(given[1], Constant) else np.ones(nus),
        flags,
    )
    return [rho, nu, included]


def _layout(rho: Any, nu: Any) -> tuple[int, bool]:
    return count_cells(rho.type.shape[0]), nu.type.shape[0] == 1


def _within_range(log_density: Any, rho: Any, nu: Any, included: Any) -> Any:
    """Where the flags are free, the range cuts every pair's prior, or it would tilt their odds."""
    valid = in_range(rho, nu)
    if isinstance(included, Constant):
        valid |= pt.eq(included, 0)
    return check_parameters(log_density, valid, msg="-1 < rho < 1, 0 < nu <= 1e6")


def _draw_rows(rng: Any, size: Any, *vine: Any) -> tuple[Any, Any]:
    rho, nu, included = vine
    cells, shared_nu = _layout(rho, nu)
    shape = (cells,) if rv_size_is_none(size) else (*tuple(size), cells)
    next_rng, uniforms = draw_symbolically(pt.random.uniform, 1e-300, 1.0, size=shape, rng=rng)
    program = rosenblatt_program(cells, shared_nu, True)
    _, rows = run_program(program, uniforms.reshape((-1, cells)), rho, nu, included)
    return next_rng, rows.reshape(shape)


class DVineCopulaRV(SymbolicRandomVariable):
    name = "dvine_copula"
    extended_signature = "[rng],[size],(p),(k),(p)->[rng],(m)"
    _print_name = ("DVineCopula", "\\operatorname{DVineCopula}")

    @classmethod
    def rv_op(cls, rho: Any, nu: Any, included: Any, *, size: Any = None, rng: Any = None) -> Any:
        """Build the graph that draws from the distribution."""
        inputs = [
            normalize_rng_param(rng),
            normalize_size_param(size),
            *_vine_parameters(rho, nu, included),
        ]
        outputs = _draw_rows(*inputs)
        return cls(inputs=inputs, outputs=list(outputs))(*inputs)


class DVineCopula(Continuous):
    """A D-vine of t pair copulas, on rows of uniforms.

    The density of a row is the product over pairs of c(F(u_i | between), F(u_j | between)),
    where c is the t copula's density. It has gradients in the rows, `rho` and `nu`.

    Parameters
    ----------
    rho : tensor_like
        One correlation in (-1, 1) for each pair, tree by tree: 12, 23, ..., 13|2, ...
    nu : tensor_like
        Degrees of freedom in (0, 1e6]: one for all pairs, or one for each.
    included : tensor_like, optional
        1 for a dependent pair and 0 for an independent one; see `Inclusion`.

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
        if observed is not None and not hasattr(observed, "owner"):
            values = np.asarray(observed, dtype=float)
            if not ((values > 0) & (values < 1)).all():
                raise ValueError(
                    f"the observed values of {name!r} must lie strictly between 0 and 1, with "
                    "none missing; divide ranks by rows + 1"
                )
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def dist(cls, rho: Any, nu: Any, included: Any = None, **kwargs: Any) -> Any:
        """Create the distribution outside a model."""
        return super().dist(_vine_parameters(rho, nu, included), **kwargs)

    def support_point(rv: Any, size: Any, rho: Any, nu: Any, included: Any) -> Any:
        """The centre of the unit cube."""
        return pt.full(rv.shape, 0.5)

    def logp(value: Any, rho: Any, nu: Any, included: Any) -> Any:
        """The log-density of each row; minus infinity outside the open unit cube."""
        rho, nu, included = _vine_parameters(rho, nu, included)
        cells, shared_nu = _layout(rho, nu)
        if value.type.shape[-1] not in (None, cells):
            raise ValueError(
                f"rho describes {cells} cells, but the rows have {value.type.shape[-1]}"
            )
        value = pt.specify_shape(value, (None,) * (value.ndim - 1) + (cells,))
        inside = (value > 0) & (value < 1)
        rows = pt.switch(inside, value, 0.5).reshape((-1, cells))
        log_density, _ = run_program(density_program(cells, shared_nu), rows, rho, nu, included)
        log_density = log_density.reshape(tuple(value.shape)[:-1])
        return _within_range(
            pt.switch(inside.all(axis=-1), log_density, -np.inf), rho, nu, included
        )


@_default_transform.register(DVineCopulaRV)
def _unit_cube_transform(op: Any, rv: Any) -> Any:
    return logodds


class BinnedVineRV(SymbolicRandomVariable):
    name = "binned_vine"
    extended_signature = "[rng],[size],(p),(k),(p),(m,l),(n,m)->[rng],(m)"
    _print_name = ("BinnedVine", "\\operatorname{BinnedVine}")

    @classmethod
    def rv_op(
        cls,
        rho: Any,
        nu: Any,
        included: Any,
        cdf: Any,
        latent: Any,
        *,
        size: Any = None,
        rng: Any = None,
    ) -> Any:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        vine = _vine_parameters(rho, nu, included)
        next_rng, rows = _draw_rows(rng, size, *vine)
        bins = (rows[..., None] >= cdf).sum(axis=-1)
        inputs = [rng, size, *vine, cdf, latent]
        return cls(inputs=inputs, outputs=[next_rng, bins])(*inputs)


class BinnedVine(Discrete):
    """The bins of rows from the vine; -1 is a missing value.

    `latent` holds independent standard normals, the scores of each latent uniform's position in
    its bin. The density is joint with them: integrating them out gives the probability of the
    row's box. New rows are drawn without them, so predictions need no latents in the trace.
    """

    rv_type = BinnedVineRV
    rv_op = BinnedVineRV.rv_op

    @classmethod
    def dist(cls, rho: Any, nu: Any, included: Any, cdf: Any, latent: Any, **kwargs: Any) -> Any:
        return super().dist([*_vine_parameters(rho, nu, included), cdf, latent], **kwargs)

    def logp(value: Any, rho: Any, nu: Any, included: Any, cdf: Any, latent: Any) -> Any:
        rho, nu, included = _vine_parameters(rho, nu, included)
        cells, shared_nu = _layout(rho, nu)
        positions = 0.5 * pt.erfc(-latent / np.sqrt(2))
        program = binned_program((MARGINAL,) * cells, shared_nu)
        log_density, _ = run_program(program, positions, rho, nu, included, value, cdf)
        return _within_range(log_density, rho, nu, included)
