"""An insurance layer, and a tower of them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lossbayes.numerics._checks import as_floats
from lossbayes.numerics._types import Floats

# A range of losses, and the share of it that is ceded.
Stretch = tuple[float, float, float]
_LARGEST = float(np.finfo(float).max)


@dataclass(frozen=True)
class Layer:
    """Cover that pays ``share * min(max(loss - attachment, 0), limit)`` of each loss.

    With an aggregate deductible or reinstatements it is a treaty, whose terms start afresh each
    year. If X is the sum of a year's losses inside the layer, the treaty recovers
    ``share * min(max(X - aggregate_deductible, 0), (reinstatements + 1) * limit)``. What is ceded
    is that recovery less the reinstatement premiums. The first premium is in no figure.

    Parameters
    ----------
    attachment : float
        The loss at which it starts to pay; zero or more.
    limit : float, optional
        The width of the layer: it is exhausted at a loss of ``attachment + limit``. By default,
        or if None, it has no end.
    share : float
        The part of the layer that is placed, from 0 to 1.
    aggregate_deductible : float
        The part of X that the cedant keeps.
    reinstatements : int, optional
        How many times a year the limit is restored. By default, without end and free.
    reinstatement_rates : float or sequence of float
        What each whole reinstatement costs, as a multiple of `premium`. A part costs pro rata.
    premium : float
        What the cedant pays for its `share`, for a year.
    indexed : bool
        Whether the amounts grow with a fit's `inflation`. If not, they are fixed in money.

    References
    ----------
    Sundt (1991), "On excess of loss reinsurance with reinstatements".

    Examples
    --------
    >>> Layer(attachment=1, limit=4, share=0.5).ceded([0.5, 3, 9]).tolist()
    [0.0, 1.0, 2.0]
    """

    attachment: float = 0.0
    limit: float = math.inf
    share: float = 1.0
    _: KW_ONLY
    aggregate_deductible: float = 0
    reinstatements: int | None = None
    reinstatement_rates: float | Sequence[float] = 1.0
    premium: float = 0
    indexed: bool = True

    def __post_init__(self) -> None:
        if self.limit is None:
            object.__setattr__(self, "limit", math.inf)
        finite = _LARGEST, "a finite number, zero or more"
        for name, most, rule in (
            ("attachment", *finite),
            ("limit", math.inf, "zero or more"),
            ("share", 1, "between 0 and 1"),
            ("aggregate_deductible", *finite),
            ("premium", *finite),
        ):
            object.__setattr__(self, name, _number(getattr(self, name), name, most, rule))
        if not isinstance(self.indexed, bool | np.bool_):
            raise ValueError(f"a layer's indexed must be True or False, got {self.indexed!r}")
        self._check_reinstatements()

    def _check_reinstatements(self) -> None:
        count, given = self.reinstatements, self.reinstatement_rates
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        listed: Any = given if is_list else [given]
        rates = [_number(x, "reinstatement_rates", _LARGEST, "zero or more") for x in listed]
        object.__setattr__(self, "reinstatement_rates", tuple(rates) if is_list else rates[0])
        if count is not None:
            if _number(count, "reinstatements", 1000, "a whole number up to 1,000, or None") % 1:
                raise ValueError(f"a layer's reinstatements must be a whole number, got {count!r}")
            if self.limit == math.inf:
                raise ValueError("a layer with reinstatements needs a limit to reinstate")
            object.__setattr__(self, "reinstatements", int(count))
        if is_list and len(rates) != count:
            raise ValueError(
                f"a layer's reinstatement_rates must be one number, or one for each reinstatement; "
                f"got {len(rates)} rates and reinstatements={count}"
            )
        if self.premium * max(self._rates, default=0) > self.share * self.limit:
            raise ValueError(
                f"a reinstatement would cost {self.premium * max(self._rates):,.10g}, which is "
                f"more than the {self.share * self.limit:,.10g} that it restores; give the "
                "premium in the units of the losses, and a rate of 100% as 1"
            )

    def __str__(self) -> str:
        limit = "all" if self.limit == math.inf else f"{self.limit:,.10g}"
        share = "" if self.share == 1 else f"{100 * self.share:.10g}% of "
        terms = [f"{share}{limit} above {self.attachment:,.10g}"]
        if self.aggregate_deductible:
            terms.append(f"after {self.aggregate_deductible:,.10g} a year")
        if (count := self.reinstatements) is not None:
            rates = " and ".join(f"{100 * rate:g}%" for rate in dict.fromkeys(self._rates))
            cost = f" at {rates} of {self.premium:,.10g}" * bool(self.premium and count)
            terms.append(f"with {count or 'no'} reinstatement{'s' * (count > 1)}{cost}")
        return ", ".join(terms + ["fixed in money"] * (not self.indexed))

    def ceded(self, loss: ArrayLike) -> Floats:
        """Return what the layer pays of each loss. A treaty takes it as the year's only one.

        Parameters
        ----------
        loss : float or array_like
            The losses before the layer.
        """
        return _ceded(self._stretches, as_floats(loss, "loss"))

    def net(self, loss: ArrayLike) -> Floats:
        """Return what is left after the layer has paid.

        Parameters
        ----------
        loss : float or array_like
            The losses before the layer.
        """
        return _net(self._stretches, as_floats(loss, "loss"))

    @property
    def _layers(self) -> tuple[Layer, ...]:
        return (self,)

    @property
    def _is_treaty(self) -> bool:
        return bool(self.aggregate_deductible) or self.reinstatements is not None

    @property
    def _rates(self) -> tuple[float, ...]:
        rates: Any = self.reinstatement_rates
        return rates if isinstance(rates, tuple) else (rates,) * (self.reinstatements or 0)

    @property
    def _yearly(self) -> list[Stretch]:
        """What is ceded of X, the year's losses inside the layer."""
        start = self.aggregate_deductible
        if self.reinstatements is None:
            return [(start, math.inf, self.share)]
        shares = [
            self.share - self.premium * rate / (self.limit or 1) for rate in (*self._rates, 0)
        ]
        ends = start + self.limit * np.arange(len(shares) + 1)
        return list(zip(ends.tolist(), ends[1:].tolist(), shares, strict=False))

    @property
    def _stretches(self) -> list[Stretch]:
        """What is ceded of a single loss."""
        start, _, share = self._yearly[0]
        end = self.attachment + self.limit
        return [(min(self.attachment + start, end), end, share)]

    def _inside(self, losses: Floats) -> Floats:
        return np.clip(losses - self.attachment, 0, self.limit)

    def _ceded_share(self, inside: Floats) -> Floats:
        """The amount ceded, as a share of a year's losses inside the layer."""
        with np.errstate(invalid="ignore"):
            shares = _ceded(self._yearly, inside) / np.where(inside > 0, inside, 1)
        return np.where(np.isinf(inside), self.share, shares)

    def _times(self, factor: float) -> Layer:
        amounts = ("attachment", "limit", "aggregate_deductible", "premium")
        return replace(self, **{name: getattr(self, name) * factor for name in amounts})


@dataclass(frozen=True)
class Tower:
    """Layers that all see the same loss."""

    _layers: tuple[Layer, ...]

    def __post_init__(self) -> None:
        for start, end, share in self._added(
            [(x.attachment, x.attachment + x.limit, x.share) for x in self._layers]
        ):
            if share > 1 + 1e-9 and end > start * (1 + 1e-12):
                raise ValueError(
                    f"the layers overlap from {start:,.10g} to {end:,.10g}, where they would pay "
                    f"{share:.0%} of a loss. Each sees the gross loss; a layer's second number is "
                    "its width, and not its top"
                )

    def __str__(self) -> str:
        return "; ".join(map(str, self._layers))

    def ceded(self, loss: Floats) -> Floats:
        return _ceded(self._stretches, loss)

    def net(self, loss: Floats) -> Floats:
        return _net(self._stretches, loss)

    @property
    def _is_treaty(self) -> bool:
        return any(layer._is_treaty for layer in self._layers)

    @property
    def _stretches(self) -> list[Stretch]:
        found = self._added([layer._stretches[0] for layer in self._layers])
        return [(start, end, min(share, 1.0)) for start, end, share in found]

    def _times(self, factor: float) -> Tower:
        return Tower(tuple(layer._times(factor) for layer in self._layers))

    @staticmethod
    def _added(stretches: list[Stretch]) -> list[Stretch]:
        edges = sorted({edge for stretch in stretches for edge in stretch[:2]})
        pieces = pairwise(edges * (1 + (len(edges) == 1)))
        return [(a, b, sum(s for low, high, s in stretches if low <= a < high)) for a, b in pieces]


def _number(value: Any, name: str, most: float, rule: str) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 <= value <= most):
        raise ValueError(f"a layer's {name} must be {rule}, got {value!r}")
    return float(value)


def _ceded(stretches: list[Stretch], losses: Floats) -> Floats:
    # A share of zero pays nothing, even of an infinite loss.
    parts = (share * np.clip(losses - a, 0, b - a) for a, b, share in stretches if share)
    return sum(parts, np.minimum(np.maximum(losses, 0), 0))


def _net(stretches: list[Stretch], losses: Floats) -> Floats:
    """In parts, since taking the payment from a huge loss would lose the digits of the rest."""
    left = np.minimum(losses, stretches[0][0]) + _ceded(
        [(a, b, 1 - s) for a, b, s in stretches], losses
    )
    top = stretches[-1][1]
    return left + np.maximum(losses - top, 0) if top < math.inf else left
