"""Pair up the draws of margins that were fitted apart, but to the same rows.

A few large rows raise every cell's estimate at once. Separate posteriors do not know that, so
their errors would cancel in the total, and its interval would be too narrow. Reordering each
one's draws (Iman and Conover, 1982) gives them the correlation of their errors, and leaves every
cell's own posterior as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from lossbayes.numerics._types import Floats, Ints


class Block(NamedTuple):
    """Variables of one cell whose draws stay together. `place` is the cell's among them."""

    variables: tuple[str, ...]
    place: int
    # `size` is how large each draw makes the cell's losses, and `influence` is how much each row
    # raised that size.
    size: Floats
    influence: Floats


def aligned_orders(blocks: Sequence[Block]) -> list[Ints]:
    """For each block, the draw to put in each place."""
    influence = np.array([block.influence for block in blocks])
    norms = np.sqrt((influence**2).sum(axis=1, keepdims=True))
    influence /= np.where(norms > 0, norms, 1)
    # einsum, since the digits of BLAS may depend on the number of threads.
    correlation = np.einsum("ir,jr->ij", influence, influence)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    root = np.einsum("ik,jk->ij", vectors * np.sqrt(values.clip(0)), vectors)
    ranked = np.argsort([block.size for block in blocks], kind="stable")
    scores = special.ndtri((np.argsort(ranked) + 0.5) / ranked.shape[1])
    # Mixing the draws' own scores keeps what correlation they have, as from a shared prior.
    wanted = np.argsort(np.argsort(np.einsum("ij,jd->id", root, scores), kind="stable"))
    return list(np.take_along_axis(ranked, wanted, axis=1))
