"""The families of pair copulas, by name. A family's code is its place here, so add at the end."""

from __future__ import annotations

from lossbayes.numerics._pairs import t
from lossbayes.numerics._pairs.family import Family

FAMILIES: dict[str, Family] = {
    "t": t.FAMILY,
}
