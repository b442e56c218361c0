"""The D-vine t copula as a frozen distribution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lossbayes.numerics._checks import as_floats, check_count
from lossbayes.numerics._compiled.jit import kernel
from lossbayes.numerics._draws import open_uniforms
from lossbayes.numerics._pairs.student import LARGEST_NU
from lossbayes.numerics._types import Bools, Floats, Seed
from lossbayes.numerics._vine.kernel import NO_BINS, NO_CDF, differentiate, evaluate
from lossbayes.numerics._vine.program import (
    Program,
    density_program,
    pair_cells,
    rosenblatt_program,
)


class LogpdfGradient(NamedTuple):
    """Each row's log-density, and the gradient of their sum."""

    logpdf: Floats
    u: Floats
    rho: Floats
    nu: Floats


def count_cells(pairs: int, name: str = "rho") -> int:
    """The number of cells of a vine with this many pairs."""
    cells = (1 + math.isqrt(1 + 8 * pairs)) // 2
    if pairs == 0 or cells * (cells - 1) != 2 * pairs:
        raise ValueError(
            f"{name} needs one value for each pair of cells (1, 3, 6, 10, ...), got {pairs}"
        )
    return cells


def pair_names(cells: Sequence[object]) -> list[str]:
    """Names such as 'a, c | b', tree by tree."""
    return [
        f"{cells[first]}, {cells[last]}"
        + (" | " + ", ".join(map(str, cells[first + 1 : last])) if last > first + 1 else "")
        for first, last in pair_cells(len(cells))
    ]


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
def _all_inside_unit(rows: Floats) -> bool:
    values, inside = rows.reshape(-1), 0
    for i in range(len(values)):
        inside += (values[i] > 0.0) & (values[i] < 1.0)
    return inside == len(values)


class DVine:
    """A D-vine of t pair copulas.

    Pairs run tree by tree: 12, 23, ..., then 13|2, 24|3, ... With x and y the t quantiles of u
    and v, each pair conditions by

        h(u | v) = T_{nu+1}((x - rho y) sqrt((nu + 1) / ((nu + y²)(1 - rho²)))).

    Parameters
    ----------
    rho : array_like
        One correlation in (-1, 1) for each pair.
    nu : float or array_like
        Degrees of freedom in (0, 1e6]: one for all pairs, or one for each.
    included : array_like of bool, optional
        A pair that is not included is the independence copula, and its own rho and nu are
        ignored. That differs from rho = 0, which keeps tail dependence.

    References
    ----------
    Suzuki (2023), "A proposal of methods for analysing operational risk loss data", chapter 2.

    Examples
    --------
    >>> vine = DVine([0.5, 0.3, 0.0], nu=5, included=[1, 1, 0])
    >>> vine.logpdf(vine.rvs(1000, random_state=1)).shape
    (1000,)
    """

    def __init__(self, rho: ArrayLike, nu: ArrayLike, included: ArrayLike | None = None) -> None:
        self._rho = np.array(as_floats(rho, "rho"), ndmin=1)
        self._nu = np.array(as_floats(nu, "nu"), ndmin=1)
        if self._rho.ndim != 1:
            raise ValueError(f"rho must be flat, one value a pair, got shape {self._rho.shape}")
        pairs = len(self._rho)
        self._cells = count_cells(pairs)
        if self._nu.shape not in ((1,), (pairs,)):
            raise ValueError(
                f"nu must be one number, or one for each of the {pairs} pairs, got {self._nu.size}"
            )
        self._included = check_included(included, pairs)
        _check_range("rho", self._rho, self._included, -1, 1, "lie strictly between -1 and 1")
        beyond = math.nextafter(LARGEST_NU, math.inf)
        _check_range("nu", self._nu, self._included, 0, beyond, "be above 0 and at most 1e6")

    @property
    def cells(self) -> int:
        """The number of cells."""
        return self._cells

    @property
    def rho(self) -> Floats:
        """Each pair's correlation."""
        return self._rho.copy()

    @property
    def nu(self) -> float | Floats:
        """The degrees of freedom: one number, or one for each pair."""
        return float(self._nu[0]) if self._shared_nu else self._nu.copy()

    @property
    def included(self) -> Bools:
        """Which pairs are dependent."""
        return self._included.copy()

    @property
    def _shared_nu(self) -> bool:
        return len(self._nu) == 1

    def __repr__(self) -> str:
        flags = "" if self._included.all() else f", included={self._included.astype(int).tolist()}"
        return f"DVine(rho={self._rho.tolist()}, nu={np.asarray(self.nu).tolist()}{flags})"

    def logpdf(self, u: ArrayLike) -> Any:
        """The log-density of each row of `u` (rows x cells, or one row), strictly inside (0, 1)."""
        log_density, _ = self._run(density_program(self._cells, self._shared_nu), self._rows(u))
        return log_density[0] if np.ndim(u) == 1 else log_density

    def pdf(self, u: ArrayLike) -> Any:
        """The density of each row of `u`."""
        return np.exp(self.logpdf(u))

    def logpdf_and_gradient(self, u: ArrayLike) -> LogpdfGradient:
        """Return `logpdf` of each row, and the gradient of its sum in `u`, `rho` and `nu`."""
        rows = self._rows(u)
        program = density_program(self._cells, self._shared_nu)
        log_density, d_u, d_rho, d_nu, _ = differentiate(
            program.operations, program.rows, np.ones(len(rows)), rows, *self._arguments()
        )
        return LogpdfGradient(log_density, d_u, d_rho, d_nu[0] if self._shared_nu else d_nu)

    def rosenblatt(self, u: ArrayLike) -> Floats:
        """Make rows independent: column j becomes F(u_j | u_1, ..., u_{j-1})."""
        return self._transform(self._rows(u), inverse=False).reshape(np.shape(u))

    def inverse_rosenblatt(self, w: ArrayLike) -> Floats:
        """Turn independent uniforms into rows from the vine."""
        return self._transform(self._rows(w, "w"), inverse=True).reshape(np.shape(w))

    def rvs(self, size: int = 1, random_state: Seed = None) -> Floats:
        """Draw `size` rows."""
        rng = np.random.default_rng(random_state)
        return self._transform(
            open_uniforms(rng, (check_count(size, "size", 0), self._cells)), True
        )

    def _transform(self, rows: Floats, inverse: bool) -> Floats:
        return self._run(rosenblatt_program(self._cells, self._shared_nu, inverse), rows)[1]

    def _run(self, program: Program, rows: Floats) -> tuple[Floats, Floats]:
        operations, outputs, size = program
        return evaluate(operations, outputs, size, rows, *self._arguments())

    def _arguments(self) -> tuple[Floats, Floats, Bools, np.ndarray, Floats]:
        return self._rho, self._nu, self._included, NO_BINS, NO_CDF

    def _rows(self, u: ArrayLike, name: str = "u") -> Floats:
        rows = as_floats(u, name)
        if rows.ndim not in (1, 2) or rows.shape[-1] != self._cells:
            raise ValueError(f"{name} must be rows x {self._cells} cells, got shape {rows.shape}")
        rows = rows.reshape(-1, self._cells)
        # Any other kind of array would be compiled for anew.
        rows = rows if rows.flags.carray else rows.copy()
        if not _all_inside_unit(rows):
            row, cell = np.argwhere(~((rows > 0) & (rows < 1)))[0]
            raise ValueError(
                f"{name}[{row}, {cell}] must lie strictly between 0 and 1, got {rows[row, cell]:g}"
            )
        return rows
