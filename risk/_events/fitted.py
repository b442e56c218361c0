"""The posterior of an events fit, in the forms that its figures are made from.

Any draws of the model's variables will do. Where cells are independent and nothing moves,
quadrature gives each cell weighted points instead, which are more exact.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lossbayes.numerics._compound.curve import sampling_error
from lossbayes.numerics._events.chains import Families
from lossbayes.numerics._events.design import SHAPES, Design
from lossbayes.numerics._events.posterior import BATCHES, Posterior
from lossbayes.numerics._events.priors import Default, Density
from lossbayes.numerics._events.severity import Draws
from lossbayes.numerics._types import Floats, Ints
from lossbayes.risk._events.outlook import (
    Period,
    Stream,
    Values,
    cell_draws,
    rows_of,
    streams_of,
    weighted_points,
)

# With fewer draws of a family than this in a cell, its own fit stands in for them.
_FEWEST_OF_FAMILY = 100
_FAMILY_DRAWS = 128


class Group(NamedTuple):
    """Streams whose draws go together, and are independent of any other group's.

    A draw's probability is its weight times that of its kind.
    """

    streams: list[Stream]
    kinds: Ints
    probabilities: Floats

    @classmethod
    def of(cls, streams: list[Stream]) -> Group:
        return cls(streams, np.zeros(len(streams[0].draws.rate), int), np.ones(1))

    @property
    def chances(self) -> Floats:
        chances = self.streams[0].draws.weight * self.probabilities[self.kinds]
        return chances / chances.sum()


@dataclass(frozen=True, eq=False)
class Drawn:
    """`values` are equally likely draws, chain after chain. `points` have weights and batches."""

    design: Design
    values: Values
    chains: int
    points: Values
    families: Families
    # Shared by the fits whose points differ only in their weights.
    memo: dict[Any, Any] | None = None

    @classmethod
    def of(
        cls, design: Design, pool: Values, families: Families, size: int, rng: np.random.Generator
    ) -> Drawn:
        """From many weighted draws: `size` of them in four chains, and points in proportion."""
        limits = np.cumsum(pool["weight"])
        values = rows_of(pool, np.searchsorted(limits, (np.arange(size) + 0.5) / size * limits[-1]))
        del values["weight"]
        # The pool's chains are short, so each of the four is made of many, taken in turn.
        values = rows_of(values, rng.permuted(np.arange(size).reshape(4, -1), axis=1).ravel())
        return cls(
            design,
            values,
            4,
            weighted_points(design, pool, points_for(design, size), rng),
            families,
        )

    def groups(
        self, periods: list[Period], seed: int, family: int | None = None, plug_in: bool = False
    ) -> list[Group]:
        """Of all families or of one. With `plug_in`, of its likeliest parameters alone."""
        if family is None:
            return [Group.of(streams_of(self.design, self.points, periods, seed))]
        values = self._likeliest(family) if plug_in else self._of_family(family, seed)
        return [Group.of(streams_of(self.design, values, periods, None if plug_in else seed))]

    def alone(self, family: int, seed: int) -> Drawn:
        """With one family in every cell."""
        return replace(self, points=self._of_family(family, seed))

    def stride(self, size: int) -> int:
        """The step between `size` draws that stand for all."""
        return max(len(self.values["rate"]) // size, 1)

    @cached_property
    def probabilities(self) -> Floats:
        """By cell and family."""
        return np.asarray(self._batches.mean(axis=0))

    @property
    def probability_errors(self) -> Floats:
        return sampling_error(self._batches)

    @property
    def log_evidence(self) -> Floats:
        return self.families.log_evidence

    @property
    def overdispersed(self) -> Floats:
        return np.asarray(self.values["overdispersed"].mean(axis=0))

    @cached_property
    def no_mean(self) -> Floats:
        each = (cell_draws(self.design, self.points, k) for k in range(self.design.cells))
        return np.array([draws.weight @ draws.no_mean for draws in each])

    def estimates(self, cell: int) -> Draws:
        """One row a family."""
        rows = [cell_draws(self.design, self._likeliest(k), cell) for k in range(len(SHAPES))]
        return Draws(*map(np.concatenate, zip(*(row[:7] for row in rows), strict=True)))

    @cached_property
    def _batches(self) -> Floats:
        used = self.values["family"][..., None] == np.arange(len(SHAPES))
        return np.array(
            [each.mean(axis=0) for each in np.array_split(used, min(BATCHES, len(used)))]
        )

    def _likeliest(self, family: int) -> Values:
        """The other variables are at their posterior means."""
        values = {name: each.mean(axis=0, keepdims=True) for name, each in self.values.items()}
        varies = self.values["overdispersed"]
        dispersion = np.sum(varies * self.values["dispersion"], axis=0) / np.maximum(
            varies.sum(axis=0), 1
        )
        scale, shape = self.families.likeliest[:, None, :, family]
        return values | {
            "family": np.full(scale.shape, family),
            "scale": scale,
            SHAPES[family]: shape,
            "overdispersed": values["overdispersed"] > 0.5,
            "dispersion": dispersion[None],
        }

    def _of_family(self, family: int, seed: int) -> Values:
        """The draws, in which a cell of another family takes the tail of a draw of this one."""
        values, rng = dict(self.values), np.random.default_rng(seed)
        tails = np.array([values["scale"], values[SHAPES[family]]])
        for cell, used in enumerate((values["family"] == family).T):
            enough = used.sum() >= _FEWEST_OF_FAMILY
            own = tails[:, used, cell] if enough else self.families.sample[:, :, cell, family]
            tails[:, ~used, cell] = own[:, rng.integers(own.shape[1], size=np.sum(~used))]
        values |= {
            "scale": tails[0],
            SHAPES[family]: tails[1],
            "family": 0 * values["family"] + family,
        }
        return weighted_points(self.design, values, 512, rng)


def points_for(design: Design, draws: int) -> int:
    """Few events leave a wide posterior, which needs more points."""
    return int(draws * np.clip(np.sqrt(1000 / len(design.sizes)), 0.5, 1.5))


def filled(
    design: Design, posteriors: Sequence[Posterior], own: Mapping[str, Density], seed: int
) -> Values:
    """The cells' draws as the model's variables. One that a draw does not use follows its prior."""
    columns = zip(*(posterior.draws[:5] for posterior in posteriors), strict=True)
    family, scale, shape, rate, dispersion = map(np.transpose, columns)
    priors: dict[str, Default | Density] = {**design.cell_priors, **own}
    rng = np.random.default_rng(seed)
    used = {name: (family == k, shape) for k, name in enumerate(SHAPES)}
    found = {
        name: np.where(rows, values, priors[name].draw(rng, family.shape))
        for name, (rows, values) in (used | {"dispersion": (dispersion > 0, dispersion)}).items()
    }
    varies = (dispersion > 0).astype(int)
    return {"rate": rate, "overdispersed": varies, "family": family, "scale": scale, **found}


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Each cell's own posterior, and their draws side by side as `values`."""

    design: Design
    posteriors: Sequence[Posterior]
    values: Values
    chains, memo = 4, None

    def groups(
        self, periods: list[Period], seed: int, family: int | None = None, plug_in: bool = False
    ) -> list[Group]:
        found = []
        for k, posterior in enumerate(self.posteriors):
            draws = posterior.estimates if plug_in else posterior.points
            chances = posterior.probabilities if family is None else np.eye(len(SHAPES))[family]
            found.append(Group([Stream(k, periods[0], draws)], draws.family, chances))
        return found

    def alone(self, family: int, seed: int) -> Quadrature:
        evidence = np.where(np.arange(len(SHAPES)) == family, 0.0, -1e3)
        each = [replace(p, evidence=0 * p.evidence + evidence) for p in self.posteriors]
        return replace(self, posteriors=each)

    def stride(self, size: int) -> int:
        """The draws are in random order, so the first will do."""
        return 1

    @property
    def probabilities(self) -> Floats:
        return np.array([posterior.probabilities for posterior in self.posteriors])

    @property
    def probability_errors(self) -> Floats:
        return np.array(
            [sampling_error(special.softmax(p.evidence, axis=1)) for p in self.posteriors]
        )

    @property
    def log_evidence(self) -> Floats:
        return np.array([posterior.log_evidence for posterior in self.posteriors])

    @property
    def overdispersed(self) -> Floats:
        return np.array([posterior.overdispersed for posterior in self.posteriors])

    @property
    def no_mean(self) -> Floats:
        return np.array([posterior.no_mean for posterior in self.posteriors])

    def estimates(self, cell: int) -> Draws:
        return self.posteriors[cell].estimates

    @property
    def families(self) -> Families:
        even = (np.arange(_FAMILY_DRAWS) + 0.5) / _FAMILY_DRAWS
        sample = np.empty((2, _FAMILY_DRAWS, len(self.posteriors), len(SHAPES)))
        for cell, family in np.ndindex(sample.shape[2:]):
            points = self.posteriors[cell].points
            points = points.take(points.family == family)
            rows = np.searchsorted(np.cumsum(points.weight), even * points.weight.sum())
            sample[:, :, cell, family] = points.scale[rows], points.shape[rows]
        likeliest = np.array([p.estimates[1:3] for p in self.posteriors]).swapaxes(0, 1)
        return Families(self.log_evidence, likeliest, sample)


Fitted = Drawn | Quadrature
