"""An insurance layer."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lossbayes.numerics._checks import as_floats
from lossbayes.numerics._types import Floats


@dataclass(frozen=True)
class Layer:
    """Cover that pays ``share * min(max(loss - attachment, 0), limit)``.

    Parameters
    ----------
    attachment : float
        The loss at which it starts to pay; zero or more.
    limit : float, optional
        The width of the layer: it is exhausted at a loss of ``attachment + limit``. By default,
        or if None, it has no end.
    share : float
        The part of the layer that is placed, from 0 to 1.

    Examples
    --------
    >>> Layer(attachment=1, limit=4, share=0.5).ceded([0.5, 3, 9]).tolist()
    [0.0, 1.0, 2.0]
    """

    attachment: float = 0.0
    limit: float = math.inf
    share: float = 1.0

    def __post_init__(self) -> None:
        if self.limit is None:
            object.__setattr__(self, "limit", math.inf)
        for name, most, rule in (
            ("attachment", np.finfo(float).max, "a finite number, zero or more"),
            ("limit", math.inf, "zero or more"),
            ("share", 1, "between 0 and 1"),
        ):
            value = getattr(self, name)
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not (is_number and 0 <= value <= most):
                raise ValueError(f"a layer's {name} must be {rule}, got {value!r}")
            object.__setattr__(self, name, float(value))

    def __str__(self) -> str:
        limit = "all" if self.limit == math.inf else f"{self.limit:,.10g}"
        share = "" if self.share == 1 else f"{100 * self.share:.10g}% of "
        return f"{share}{limit} above {self.attachment:,.10g}"

    def ceded(self, loss: ArrayLike) -> Floats:
        """Return what the layer pays.

        Parameters
        ----------
        loss : float or array_like
            The losses before the layer.
        """
        losses = as_floats(loss, "loss")
        # A share of zero pays nothing, even of an infinite loss.
        return self.share * self._inside(losses if self.share else np.minimum(losses, 0))

    def net(self, loss: ArrayLike) -> Floats:
        """Return what is left after the layer has paid.

        Parameters
        ----------
        loss : float or array_like
            The losses before the layer.
        """
        # In parts, since taking the payment from a huge loss would lose the digits of the rest.
        losses = as_floats(loss, "loss")
        left = np.minimum(losses, self.attachment)
        if self.share < 1:
            left = left + (1 - self.share) * self._inside(losses)
        if self.limit < math.inf:
            left = left + np.maximum(losses - (self.attachment + self.limit), 0)
        return left

    def _inside(self, losses: Floats) -> Floats:
        return np.clip(losses - self.attachment, 0, self.limit)
