"""The D-vine copula as a frozen distribution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lossbayes.numerics._checks import as_floats, check_choice, check_count
from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._draws import open_uniforms
from lossbayes.numerics._pairs.registry import HAS_NU, NAMES, family_codes
from lossbayes.numerics._pairs.student import LARGEST_NU
from lossbayes.numerics._types import Bools, Floats, Seed
from lossbayes.numerics._vine.binned import VineParameters
from lossbayes.numerics._vine.kernel import NO_BINS, NO_CDF, differentiate, evaluate
from lossbayes.numerics._vine.program import (
    Layout,
    Program,
    Scale,
    density_program,
    inverse_program,
    rosenblatt_program,
)
from lossbayes.numerics._vine.specialise import specialised
from lossbayes.numerics._vine.structure import count_cells, count_trees
from lossbayes.numerics._vine.structure import pair_names as pair_names


class Support(NamedTuple):
    """The open interval that values on one scale lie in, and the same in words."""

    low: float
    high: float
    rule: str


# The squares of larger scores, and the logarithms that follow from them, lose all their digits.
_LARGEST_SCORE = 1e6
SUPPORTS = {
    "uniform": Support(0.0, 1.0, "lie strictly between 0 and 1"),
    "normal": Support(-_LARGEST_SCORE, _LARGEST_SCORE, "be a normal score between -1e6 and 1e6"),
    "log": Support(-0.5 * _LARGEST_SCORE**2, 0.0, "be a log-probability below 0 and above -5e11"),
}


class LogpdfGradient(NamedTuple):
    """Each row's log-density, and the gradient of their sum."""

    logpdf: Floats
    u: Floats
    rho: Floats
    nu: Floats


def check_included(included: ArrayLike | None, pairs: int) -> Bools:
    """One flag a pair; None includes them all."""
    if included is None:
        return np.ones(pairs, dtype=bool)
    flags = np.atleast_1d(as_floats(included, "included"))
    if flags.shape != (pairs,):
        raise ValueError(f"included needs one flag for each of the {pairs} pairs, got {flags.size}")
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(f"included must hold only 0 and 1, or booleans, got {flags.tolist()}")
    return flags.astype(bool)


def in_range(rho: Any, nu: Any) -> Any:
    """For arrays or tensors, whether each pair's parameters are valid."""
    return (abs(rho) < 1) & (nu > 0) & (nu <= LARGEST_NU)


def _check_range(
    name: str, values: Floats, used: Bools, low: float, high: float, rule: str
) -> None:
    # A plain loop is quickest for so few values, and this runs at every new vine.
    for index, value in enumerate(values.tolist()):
        if not low < value < high and (len(values) < len(used) or used[index]):
            place = f"{name}[{index}]" if len(values) > 1 else name
            raise ValueError(f"{place} must {rule}, got {value:g}")


@kernel
def _all_between(rows: Floats, low: float, high: float) -> bool:
    values, inside = rows.reshape(-1), 0
    for i in range(len(values)):
        inside += (values[i] > low) & (values[i] < high)
    return inside == len(values)


class DVine:
    """A D-vine of pair copulas, by default t copulas.

    Pairs run tree by tree: 12, 23, ..., then 13|2, 24|3, ... With x and y the t quantiles of u
    and v, a t pair conditions by

        h(u | v) = T_{nu+1}((x - rho y) sqrt((nu + 1) / ((nu + y²)(1 - rho²)))).

    Parameters
    ----------
    rho : array_like
        One correlation in (-1, 1) for each pair. In every family it is sin(pi tau / 2), where tau
        is Kendall's.
    nu : float or array_like
        Degrees of freedom in (0, 1e6]: one for all pairs, or one for each. Only t pairs use it, so
        a vine with none may leave it out.
    included : array_like of bool, optional
        A pair that is not included is the independence copula, and its own rho and nu are
        ignored. That differs from rho = 0, which keeps tail dependence.
    families : str or sequence of str, optional
        One name for all pairs, or one for each: "t" (the default), "gaussian", "frank", "clayton",
        "gumbel", "joe", "survival_clayton", "survival_gumbel" or "survival_joe". Gumbel and Joe
        pairs are most dependent in the upper tail, and Clayton pairs in the lower. A survival
        family is turned by 180 degrees. Where rho < 0, a pair reflects its second cell.
    trees : int, optional
        Truncate the vine: only the first `trees` trees have pairs, and `rho` lists only those.
        The cost then grows in proportion to the number of cells.

    Notes
    -----
    A uniform within 1e-16 of 1 rounds to 1. So each method also works with ``scale="normal"``, on
    the normal scores of the uniforms, and with ``scale="log"``, on their logarithms. Scores reach
    farthest; a logarithm rounds to 0 within 1e-308 of 1. The density is the copula's on every
    scale: no Jacobian is added.

    References
    ----------
    Suzuki (2023), "A proposal of methods for analysing operational risk loss data", chapter 2.

    Examples
    --------
    >>> vine = DVine([0.5, 0.3, 0.0], nu=5, included=[1, 1, 0])
    >>> vine.logpdf(vine.rvs(1000, random_state=1)).shape
    (1000,)
    >>> DVine([0.5, 0.3, 0.4], nu=5, trees=1).cells
    4
    >>> DVine([0.7], families="gumbel").pdf([[0.01, 0.01], [0.99, 0.99]]).round(1).tolist()
    [8.4, 35.2]
    """

    def __init__(
        self,
        rho: ArrayLike,
        nu: ArrayLike | None = None,
        included: ArrayLike | None = None,
        families: str | Sequence[str] | None = None,
        *,
        trees: int | None = None,
    ) -> None:
        self._rho = np.array(as_floats(rho, "rho"), ndmin=1)
        self._nu = np.array(as_floats(math.nan if nu is None else nu, "nu"), ndmin=1)
        if self._rho.ndim != 1:
            raise ValueError(f"rho must be flat, one value a pair, got shape {self._rho.shape}")
        pairs = len(self._rho)
        cells = count_cells(pairs, trees)
        if self._nu.shape not in ((1,), (pairs,)):
            raise ValueError(
                f"nu must be one number, or one for each of the {pairs} pairs, got {self._nu.size}"
            )
        self._included = check_included(included, pairs)
        _check_range("rho", self._rho, self._included, -1, 1, "lie strictly between -1 and 1")
        self._families = codes = family_codes(families, pairs)
        with_nu = self._included if codes is None else self._included & HAS_NU[codes]
        if codes is None or HAS_NU[codes].any():
            if nu is None:
                raise ValueError("a vine with t pairs needs nu, their degrees of freedom")
            beyond = math.nextafter(LARGEST_NU, math.inf)
            _check_range("nu", self._nu, with_nu, 0, beyond, "be above 0 and at most 1e6")
        trees = min(trees or cells, cells - 1)
        self._layout = Layout(cells, trees, self._shared_nu and codes is None)

    @property
    def cells(self) -> int:
        """The number of cells."""
        return self._layout.cells

    @property
    def trees(self) -> int:
        """The number of trees: one fewer than the cells, unless the vine is truncated."""
        return self._layout.trees

    @property
    def rho(self) -> Floats:
        """Each pair's correlation."""
        return self._rho.copy()

    @property
    def nu(self) -> float | Floats:
        """The degrees of freedom: one number, or one for each pair; NaN if it was left out."""
        return float(self._nu[0]) if self._shared_nu else self._nu.copy()

    @property
    def included(self) -> Bools:
        """Which pairs are dependent."""
        return self._included.copy()

    @property
    def families(self) -> list[str]:
        """Each pair's family."""
        codes = [0] * len(self._rho) if self._families is None else self._families.tolist()
        return [NAMES[code] for code in codes]

    @property
    def _shared_nu(self) -> bool:
        return len(self._nu) == 1

    def __repr__(self) -> str:
        parts = [f"rho={self._rho.tolist()}"]
        if self._families is None or not np.isnan(self._nu).all():
            parts.append(f"nu={np.asarray(self.nu).tolist()}")
        if not self._included.all():
            parts.append(f"included={self._included.astype(int).tolist()}")
        if self._families is not None:
            parts.append(f"families={self.families}")
        if self.trees < self.cells - 1:
            parts.append(f"trees={self.trees}")
        return f"DVine({', '.join(parts)})"

    def logpdf(self, u: ArrayLike, *, scale: Scale = "uniform") -> Floats:
        """The copula's log-density at each row.

        Parameters
        ----------
        u : array_like
            Rows x cells, or one row. Uniforms lie strictly inside (0, 1).
        scale : {"uniform", "normal", "log"}
            Whether `u` holds uniforms, their normal scores or their logarithms.

        Returns
        -------
        ndarray
            One value for each row; a number for a single row.
        """
        rows = self._rows(u, scale)
        log_density, _ = self._run(density_program(self._layout, scale), rows)
        return log_density[0] if np.ndim(u) == 1 else log_density

    def pdf(self, u: ArrayLike, *, scale: Scale = "uniform") -> Floats:
        """The copula's density at each row.

        Parameters
        ----------
        u : array_like
            Rows x cells, or one row. Uniforms lie strictly inside (0, 1).
        scale : {"uniform", "normal", "log"}
            Whether `u` holds uniforms, their normal scores or their logarithms.

        Returns
        -------
        ndarray
            One value for each row; a number for a single row.
        """
        return np.exp(self.logpdf(u, scale=scale))

    def logpdf_and_gradient(self, u: ArrayLike, *, scale: Scale = "uniform") -> LogpdfGradient:
        """The log-density of each row, and the gradient of their sum.

        Parameters
        ----------
        u : array_like
            Rows x cells, or one row. Uniforms lie strictly inside (0, 1).
        scale : {"uniform", "normal", "log"}
            Whether `u` holds uniforms, their normal scores or their logarithms.

        Returns
        -------
        LogpdfGradient
            A named tuple: `logpdf`, then the gradients in `u` (on its scale), `rho` and `nu`.
        """
        rows = self._rows(u, scale)
        operations, _, registers = self._specialised(density_program(self._layout, scale))
        log_density, d_u, d_rho, d_nu, _ = differentiate(
            operations, registers, np.ones(len(rows)), rows, self._rho, self._nu, NO_BINS, NO_CDF
        )
        return LogpdfGradient(log_density, d_u, d_rho, d_nu[0] if self._shared_nu else d_nu)

    def rosenblatt(self, u: ArrayLike, *, scale: Scale = "uniform") -> Floats:
        """Make rows independent: column j becomes F(u_j | u_1, ..., u_{j-1}).

        Parameters
        ----------
        u : array_like
            Rows x cells, or one row. Uniforms lie strictly inside (0, 1).
        scale : {"uniform", "normal", "log"}
            Whether `u` and the result hold uniforms, their normal scores or their logarithms.

        Returns
        -------
        ndarray
            Of the same shape as `u`.
        """
        rows = self._rows(u, scale)
        return self._run(rosenblatt_program(self._layout, scale), rows)[1].reshape(np.shape(u))

    def inverse_rosenblatt(self, w: ArrayLike, *, scale: Scale = "uniform") -> Floats:
        """Turn independent rows into rows from the vine.

        Parameters
        ----------
        w : array_like
            Rows x cells, or one row. Uniforms lie strictly inside (0, 1).
        scale : {"uniform", "normal", "log"}
            Whether `w` and the result hold uniforms, their normal scores or their logarithms.

        Returns
        -------
        ndarray
            Of the same shape as `w`.
        """
        rows = self._rows(w, scale, "w")
        return self._run(inverse_program(self._layout, scale, scale), rows)[1].reshape(np.shape(w))

    def rvs(self, size: int = 1, random_state: Seed = None, *, scale: Scale = "uniform") -> Floats:
        """Draw rows from the vine.

        Parameters
        ----------
        size : int
            The number of rows.
        random_state : int or numpy.random.Generator, optional
            The seed. It gives the same rows on every scale.
        scale : {"uniform", "normal", "log"}
            Whether to return uniforms, their normal scores or their logarithms.

        Returns
        -------
        ndarray
            Rows x cells.
        """
        check_choice(scale, "scale", SUPPORTS)
        rng = np.random.default_rng(random_state)
        uniforms = open_uniforms(rng, (check_count(size, "size", 0), self.cells))
        return self._run(inverse_program(self._layout, "uniform", scale), uniforms)[1]

    def _specialised(self, program: Program) -> Program:
        return specialised(program, self._included, self._families, len(self._nu))

    def _run(self, program: Program, rows: Floats) -> tuple[Floats, Floats]:
        return evaluate(*self._specialised(program), rows, self._rho, self._nu, NO_BINS, NO_CDF)

    def _rows(self, u: ArrayLike, scale: Scale, name: str = "u") -> Floats:
        low, high, rule = SUPPORTS[check_choice(scale, "scale", SUPPORTS)]
        rows = as_floats(u, name)
        if rows.ndim not in (1, 2) or rows.shape[-1] != self.cells:
            raise ValueError(f"{name} must be rows x {self.cells} cells, got shape {rows.shape}")
        rows = rows.reshape(-1, self.cells)
        # Any other kind of array would be compiled for anew.
        rows = rows if rows.flags.carray else rows.copy()
        if not _all_between(rows, low, high):
            row, cell = np.argwhere(~((rows > low) & (rows < high)))[0]
            raise ValueError(f"{name}[{row}, {cell}] must {rule}, got {rows[row, cell]:g}")
        return rows


def vine_at(at: VineParameters) -> DVine:
    """The copula of one draw of the binned model."""
    names = None if at.families is None else [NAMES[code] for code in at.families]
    return DVine(at.rho, at.nu, at.included, names, trees=count_trees(len(at.rho), len(at.cdf)))
