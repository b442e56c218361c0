"""The dependence that a user states between results: a t copula, or none."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lossbayes.data._wording import listing
from lossbayes.numerics._types import Floats

INDEPENDENT = "independent"


class Copula(NamedTuple):
    """`matrices` holds one correlation matrix, or draws of it. None is independence."""

    matrices: Floats | None
    nu: float

    @classmethod
    def checked(
        cls, correlation: Any, nu: Any, names: Sequence[Hashable], drawn: bool = False
    ) -> Copula:
        """If `drawn`, `correlation` holds draws of a number or of a matrix."""
        if isinstance(nu, bool) or not isinstance(nu, numbers.Real) or not float(nu) >= 1:
            raise ValueError(f"nu must be 1 or more, or math.inf for a Gaussian copula; got {nu!r}")
        if isinstance(correlation, str) and correlation == INDEPENDENT:
            return cls(None, float(nu))
        if isinstance(correlation, pd.DataFrame | Mapping):
            correlation = _in_order(pd.DataFrame(correlation), names)
        try:
            values = np.array(correlation if drawn else [correlation], float)
        except (TypeError, ValueError):
            values = np.array([])
        size = len(names)
        if values.shape[1:] not in ((), (size, size)) or not values.size or correlation is None:
            raise ValueError(
                f"correlation must be a number, a {size} x {size} matrix for {listing(names)}, a "
                f"prior, or 'independent'; got {correlation!r:.60}"
            )
        matrices = values if values.ndim > 1 else np.where(np.eye(size), 1, values[:, None, None])
        _check_matrices(
            matrices, names, "some draws of the correlation" if drawn else "the correlation"
        )
        return cls(matrices, float(nu))

    def pairs(self) -> Floats:
        """Draws x pairs."""
        assert self.matrices is not None
        return self.matrices[:, *np.triu_indices(self.matrices.shape[1], 1)]

    @property
    def settings(self) -> dict[str, Any]:
        if self.matrices is None:
            return {"correlation": INDEPENDENT}
        pairs = self.pairs()
        stated = self.matrices[0].tolist() if np.ptp(pairs) else float(pairs[0, 0])
        return {"correlation": "a prior" if len(pairs) > 1 else stated, "nu": self.nu}

    def __str__(self) -> str:
        if self.matrices is None:
            return "The parts are independent."
        kind = "a Gaussian copula" if self.nu == math.inf else f"a t copula with nu = {self.nu:g}"
        low, high = np.quantile(self.pairs(), [0.05, 0.95] if len(self.matrices) > 1 else [0, 1])
        size = (
            f"a correlation of {low:.3g}"
            if low == high
            else f"correlations from {low:.3g} to {high:.3g}"
        )
        if len(self.matrices) > 1:
            size = (
                f"an uncertain correlation, between {low:.2f} and {high:.2f} with 90% probability"
            )
        return f"The parts are joined by {kind} and {size}. That is the user's judgement."

    def scores(
        self,
        draw: int,
        shape: tuple[int, int],
        rng: np.random.Generator,
        held: tuple[int, Floats] | None = None,
    ) -> Floats:
        """Parts x outcomes, whose order in each row is what counts.

        `held` is a part and its uniforms. The others are then drawn given those.
        """
        normals: Any = rng.standard_normal(shape, np.float32)
        if self.matrices is None:
            if held:
                normals[held[0]] = special.ndtri(held[1])
            return normals
        matrix, nu = self.matrices[draw % len(self.matrices)], self.nu
        centre: Any = 0.0
        spread: Any = 1.0
        if held:
            score = special.ndtri(held[1]) if nu == math.inf else special.stdtrit(nu, held[1])
            column = matrix[:, [held[0]]]
            centre, matrix = column * score, matrix - column * column.T
            if nu < math.inf:
                spread, nu = np.sqrt((nu + score**2) / (nu + 1)), nu + 1
        if nu < math.inf:
            spread = spread * np.sqrt(nu / rng.chisquare(nu, shape[1]))
        sizes, axes = np.linalg.eigh(matrix)
        # The symmetric root is unique, so that a seed gives the same outcomes with any LAPACK.
        return centre + spread * (axes * np.sqrt(sizes.clip(0)) @ axes.T @ normals)

    def uniforms(self, scores: Floats) -> Floats:
        normal = self.matrices is None or self.nu == math.inf
        return special.ndtr(scores) if normal else special.stdtr(self.nu, scores)


def _in_order(table: pd.DataFrame, names: Sequence[Hashable]) -> Floats:
    table, wanted = table.rename(index=str, columns=str), list(map(str, names))
    for side, labels in ("row", table.index), ("column", table.columns):
        if missing := [name for name in wanted if name not in labels]:
            raise ValueError(
                f"the correlation matrix has no {side} for {listing(map(repr, missing))}; its "
                f"{side}s are {listing(labels)}"
            )
    return table.loc[wanted, wanted].to_numpy()


def _check_matrices(matrices: Floats, names: Sequence[Hashable], what: str) -> None:
    for wrong, rule in (
        (~(np.abs(matrices) <= 1), "must lie between -1 and 1"),
        (np.eye(len(names)) * np.abs(matrices - 1) > 1e-9, "must be 1"),
        (np.abs(matrices - matrices.swapaxes(1, 2)) > 1e-9, "must be the same both ways"),
    ):
        if wrong.any():
            draw, row, column = np.argwhere(wrong)[0]
            raise ValueError(
                f"{what} of {names[row]!r} with {names[column]!r} {rule}, got "
                f"{matrices[draw, row, column]:g}"
            )
    if (least := np.linalg.eigvalsh(matrices).min()) < -1e-9:
        raise ValueError(
            f"{what} cannot hold for all the parts at once: the matrix is not positive "
            f"semidefinite (an eigenvalue is {least:.3g}). Bring its largest entries nearer zero"
        )
