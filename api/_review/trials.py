"""The tests of a figure and the steps of a change, and their names."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lossbayes.numerics._types import Floats
from lossbayes.risk._law import Law

# A prior that is made firmer counts for twice as much, and a weaker one for half.
FIRMNESS = {"firmer": 2.0, "weaker": 0.5}
REFITTED, REWEIGHTED = "refitted", "reweighted"
RELEASE, REVISED, NEW, EXPOSURE = "new release", "revised past data", "new data", "exposure"
NO_CODE = "a saved file does not hold the code of your own priors or families"
# The arguments that change only the noise of the figures.
NOISE = ("random_seed", "draws", "tune", "chains", "tolerance", "keep_latents")
LARGEST, FAMILY, SEED = "the largest loss", "the choice of family", "the seed"
WITHOUT_LARGEST, TWICE_LARGEST = "the largest loss left out", "a new loss of twice the largest"

# A `ModelResult`. That class is built on this package, which therefore cannot name it.
Fit = Any
Make = Callable[[], Fit]


class Trial(NamedTuple):
    """One test. `name` completes "the VaR with ...", and tests of one thing share a `topic`."""

    topic: str
    name: str
    # It makes a gross fit. It can be sent to another process if it is `portable`.
    make: Make
    method: str = REFITTED
    portable: bool = True
    # What the figure's error is multiplied by, since resampled draws repeat.
    inflation: float = 1.0
    # The share of the two figures' errors that is left in their difference.
    paired: float = 1.0
    # In a total: the part that is changed. From the changed fit, `whole` makes the plain total, and
    # `law` finds the law that is shown, in less time where it can.
    part: str = ""
    law: Callable[[Fit], Law] | None = None
    whole: Callable[[Fit], Fit] | None = None


class Step(NamedTuple):
    """One change on the way from one fit to another. `make` gives the fit after it."""

    name: str
    make: Make
    # Whether it keeps the draws of the step before, so that most of their error cancels.
    same_draws: bool = False


class UnknownError(ValueError):
    """The inputs of a fit are not known, so it cannot be made again."""


def prior_names(name: str) -> Iterator[tuple[str, str, float]]:
    """The topic, the name and the firmness of the two tests of a variable's prior."""
    for word, firmness in FIRMNESS.items():
        yield f"the prior on {name}", f"a {word} prior on {name}", firmness


def period_tests(
    unit: str, labels: Any, without: Callable[[bool], Any]
) -> Iterator[tuple[str, str, Any]]:
    """`without(is_first)` gives the data less their first period, or less their last."""
    for end, label in ("first", labels[0]), ("last", labels[-1]):
        named = f"the {end} {unit}" + (f" ({label})" if label else "")
        yield "the periods", f"{named} left out", without(end == "first")


def largest_place(values: Floats) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(np.nanargmax(values), values.shape)))
