"""The pairs of a D-vine. They run tree by tree, so a truncated vine has the first of them."""

from __future__ import annotations

import math
from collections.abc import Sequence

from lossbayes.numerics._checks import check_count

# The cells in the order of a recursion; empty for the vine's own.
Order = tuple[int, ...]

# A vine of more cells than this shortens the names of its deep pairs.
_MOST_CELLS_NAMED_IN_FULL = 50
_MOST_STARTS = 9


def _depth(cells: int, trees: int | None) -> int:
    return cells - 1 if trees is None else min(check_count(trees, "trees"), cells - 1)


def count_pairs(cells: int, trees: int | None = None) -> int:
    """The number of pairs in the first `trees` trees; None stands for all of them."""
    depth = _depth(cells, trees)
    return depth * cells - depth * (depth + 1) // 2


def count_cells(pairs: int, trees: int | None = None) -> int:
    """The number of cells of a vine with this many pairs, in at most this many trees."""
    cells = (1 + math.isqrt(1 + 8 * pairs)) // 2
    if trees is not None and check_count(trees, "trees") < cells:
        cells = (pairs + trees * (trees + 1) // 2) // trees
    if pairs == 0 or count_pairs(cells, trees) != pairs:
        first = 2 if trees is None else max(2, cells - 1)
        counts = ", ".join(str(count_pairs(first + k, trees)) for k in range(4))
        which = "of cells" if trees is None else f"in the first {trees} trees"
        raise ValueError(f"rho needs one value for each pair {which} ({counts}, ...), got {pairs}")
    return cells


def count_trees(pairs: int, cells: int) -> int:
    """The number of trees that this many pairs fill."""
    # The trees that are left out hold 1, 2, 3, ... pairs.
    missing = max(count_pairs(cells) - pairs, 0)
    trees = cells - (1 + math.isqrt(1 + 8 * missing)) // 2
    if trees < 1 or count_pairs(cells, trees) != pairs:
        raise ValueError(f"rho's {pairs} values do not fill whole trees of a vine of {cells} cells")
    return trees


def pair_cells(cells: int, trees: int | None = None) -> list[tuple[int, int]]:
    """The two cells of each pair."""
    gaps = range(1, _depth(cells, trees) + 1)
    return [(first, first + gap) for gap in gaps for first in range(cells - gap)]


def pair_names(cells: Sequence[object], trees: int | None = None) -> list[str]:
    """Names such as 'a, c | b'; in a very large vine, 'a, f | b, ..., e'."""

    def name(first: int, last: int) -> str:
        if len(cells) > _MOST_CELLS_NAMED_IN_FULL and last - first > 4:
            between = f"{cells[first + 1]}, ..., {cells[last - 1]}"
        else:
            between = ", ".join(map(str, cells[first + 1 : last]))
        return f"{cells[first]}, {cells[last]}" + (f" | {between}" if last > first + 1 else "")

    return [name(first, last) for first, last in pair_cells(len(cells), trees)]


def outward_orders(cells: int, trees: int | None = None) -> list[Order]:
    """The orders that run from a cell to one end of the vine, and then to the other.

    A truncated vine starts from only a few evenly spaced cells, to keep its cost linear.
    """
    starts = cells if _depth(cells, trees) == cells - 1 else min(cells, _MOST_STARTS)
    orders = []
    for k in range(starts):
        start = k * (cells - 1) // max(starts - 1, 1)
        left, right = range(start - 1, -1, -1), range(start + 1, cells)
        orders += [(start, *right, *left), (start, *left, *right)]
    return list(dict.fromkeys(orders))
