"""The families of pair copulas, by name. A family's code is its place here, so add at the end."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lossbayes.numerics._checks import check_choice
from lossbayes.numerics._pairs import clayton, frank, gaussian, gumbel, joe, t
from lossbayes.numerics._pairs.family import Family
from lossbayes.numerics._types import Ints

FAMILIES: dict[str, Family] = {
    "t": t.FAMILY,
    "gaussian": gaussian.FAMILY,
    "frank": frank.FAMILY,
    "clayton": clayton.FAMILY,
    "gumbel": gumbel.FAMILY,
    "joe": joe.FAMILY,
    "survival_clayton": clayton.FAMILY._replace(survival=True),
    "survival_gumbel": gumbel.FAMILY._replace(survival=True),
    "survival_joe": joe.FAMILY._replace(survival=True),
}
NAMES = list(FAMILIES)
# "all", one name, or several.
Candidates = str | Sequence[str]
# By code.
HAS_NU = np.array([family.has_nu for family in FAMILIES.values()])


def family_codes(families: str | Sequence[str] | None, pairs: int) -> Ints | None:
    """Each pair's code, from one name for all pairs or one for each. None if all are t copulas."""
    if families is None:
        return None
    if isinstance(families, str) or np.ndim(families) == 0:
        codes = [NAMES.index(check_choice(families, "families", NAMES))] * pairs
    elif len(families) != pairs:
        raise ValueError(
            f"families must be one name, or one for each of the {pairs} pairs, got {len(families)}"
        )
    else:
        names = (check_choice(name, f"families[{k}]", NAMES) for k, name in enumerate(families))
        codes = [NAMES.index(name) for name in names]
    return np.array(codes, dtype=np.int64) if any(codes) else None


def candidate_codes(families: Candidates) -> Ints:
    """The codes, in rising order, of the families that a fit may give to any pair."""
    if isinstance(families, str) or np.ndim(families) == 0:
        name = check_choice(families, "families", ["all", *NAMES])
        names = NAMES if name == "all" else [name]
    else:
        names = [check_choice(name, f"families[{k}]", NAMES) for k, name in enumerate(families)]
    if not names or len(set(names)) < len(names):
        raise ValueError(
            "families lists the candidates for every pair, and not one for each: it needs at "
            f"least one name, and none twice; got {names}"
        )
    return np.array(sorted(map(NAMES.index, names)), dtype=np.int64)
