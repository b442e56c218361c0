"""Where the promises are kept, and what breaks one. `scripts/record_release.py` adds to them."""

import math
from pathlib import Path

PROMISES = Path(__file__).parent / "promises"
FIXTURES = Path(__file__).parents[1] / "fixtures"


def promised(name):
    return set((PROMISES / f"{name}.txt").read_text(encoding="utf-8").splitlines())


def saved_files():
    """The toy results are those of the storage tests, and no release offers them."""
    return sorted(path for path in FIXTURES.glob("*-format*.nc") if not path.match("toy-*"))


def broken(promises, offered):
    """What is no longer offered, and what a call must now give that it need not before."""
    offered = set(offered)
    lost = {line for line in promises - offered if not line.endswith(" is required")}
    demanded = {
        line
        for line in offered - promises
        if line.endswith(" is required") and f"{line.partition(':')[0]}: can be called" in promises
    }
    return sorted(lost | demanded)


def changes(recorded, found, place=""):
    """Yield each recorded figure that is lost or changed. New keys and columns are welcome."""
    if isinstance(recorded, dict) and isinstance(found, dict):
        for key, value in recorded.items():
            if key in found:
                yield from changes(value, found[key], f"{place}/{key}")
            else:
                yield f"{place}/{key} is lost"
    elif isinstance(recorded, list) and isinstance(found, list) and len(recorded) == len(found):
        for index, pair in enumerate(zip(recorded, found, strict=True)):
            yield from changes(*pair, f"{place}/{index}")
    elif not is_same(recorded, found):
        yield f"{place} was {recorded!r}, and is {found!r}"


def is_same(recorded, found):
    if isinstance(recorded, float) and isinstance(found, int | float):
        if math.isnan(recorded):
            return math.isnan(found)
        # Quadrature and root finding end on other last digits with other processors and libraries.
        return math.isclose(recorded, found, rel_tol=1e-6, abs_tol=1e-9)
    return recorded == found
