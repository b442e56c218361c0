"""Margins whose largest losses are generalised Pareto."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from lossbayes.data._margins.tails import Tail
from lossbayes.data._wording import listing
from lossbayes.models._margins.binned import DRAWS, BinnedMargins
from lossbayes.numerics._margins.alignment import Block
from lossbayes.numerics._margins.pareto import ParetoDistribution
from lossbayes.numerics._margins.pareto_posterior import (
    Excesses,
    chance_of_infinite_mean,
    draw_shared,
)
from lossbayes.numerics._ranks import ranks
from lossbayes.numerics._tails.amounts import spread_heaps
from lossbayes.numerics._tails.far import BEND_RANGE, RESTS_ON_BEND, bend_at, bend_in_words
from lossbayes.numerics._tails.shapes import SHAPES_OF_0_2, SharedShapes
from lossbayes.numerics._types import Floats

TAIL_VARIABLES, TAIL_DIM = ("tail_shape", "tail_scale"), "tail_cell"
BEND = "tail_bend"
# The `tail_prior` that fits the tails as release 0.2 did.
AS_IN_0_2 = "v0.2"
_PRESSING = 2 / 3
_FEWEST_PRESSING = 10


class ShapePrior(NamedTuple):
    """What a fit must remember of the shape's prior, since a saved file holds no code."""

    sd: float
    # Whether it has any density at a shape of 1 or more.
    infinite_mean: bool = False
    # Whether the posterior is tabulated; otherwise the chains sample it.
    exact: bool = True
    # Whether the tails with no cap bend, as they do only under the default.
    bends: bool = False
    # The `tail_prior`, if it is a name.
    name: str | None = None
    # The prior itself, unless it is the user's own.
    shared: SharedShapes | None = None


@dataclass(frozen=True, eq=False)
class ParetoMargins(BinnedMargins):
    """A tail's bins keep their total probability, and give the copula the losses' ranks."""

    tails: Sequence[Tail]
    shape_prior: ShapePrior
    # Whether a heap of equal amounts stands for a range about it.
    spreads_heaps: bool

    kind: ClassVar[str] = "pareto"

    def tail_table(self, posterior: xr.Dataset) -> pd.DataFrame:
        shapes, scales = self.parameters(posterior)
        lower, upper = np.quantile(shapes, [0.025, 0.975], axis=1)
        columns = {
            "threshold": [tail.threshold for tail in self.tails],
            "losses": [len(excesses.values) for excesses in self.excesses],
            "scale": scales.mean(axis=1),
            "shape": shapes.mean(axis=1),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, pd.Index(self.tail_names, name="cell"))

    @cached_property
    def excesses(self) -> list[Excesses]:
        return [self._excesses(tail) for tail in self.tails]

    def _excesses(self, tail: Tail) -> Excesses:
        binning, losses = self.table.binnings[tail.cell], self.table.losses[:, tail.cell]
        amounts = spread_heaps(losses, tail.threshold) if self.spreads_heaps else losses
        inside = amounts[binning.locate(losses) >= tail.first_bin]
        reached = max(
            [
                len(inside) / binning.counts.sum(),
                *(each.probability for each in binning.scenarios if each.loss >= tail.threshold),
            ]
        )
        # As in Coles and Tawn (1996), a scenario is a statement about this same tail.
        stated = [
            (each.loss - tail.threshold, each.probability / reached, 1 / each.strength)
            for each in binning.scenarios
            if each.loss > tail.threshold and each.probability < reached
        ]
        scenarios, chances, variances = np.reshape(stated, (-1, 3)).T
        return Excesses(
            inside - tail.threshold,
            tail.censored & (inside == inside.max(initial=-math.inf)),
            scenarios,
            chances,
            variances + 1 / max(len(inside), 1),
            tail.threshold,
            self.shape_prior.bends,
        )

    @property
    def _bent(self) -> list[int]:
        """The cells whose tails bend."""
        cells = [tail.cell for tail in self.tails if self.caps[tail.cell] == math.inf]
        return cells if self.shape_prior.bends else []

    @property
    def exact_variables(self) -> tuple[str, ...]:
        of_tails = TAIL_VARIABLES * self.shape_prior.exact + (BEND,) * bool(self._bent)
        return super().exact_variables + of_tails

    @property
    def can_draw_again(self) -> bool:
        return self._bins_are_exact and self.shape_prior.shared is not None

    def register(self, leave_out_exact: bool) -> tuple[Any, Any]:
        import pymc as pm

        from lossbayes.models._margins.tail_prior import register_tails

        seen_by_copula = super().register(leave_out_exact)
        if not (leave_out_exact and self.shape_prior.exact):
            prior = self.shape_prior.shared or self.priors["tail_prior"]
            register_tails(TAIL_DIM, self.tail_names, self.excesses, prior)
            if self._bent:
                pm.Uniform(BEND, 0, 1)
        return seen_by_copula

    def draw_exactly(self, chains: int, draws: int, rng: np.random.Generator) -> xr.Dataset:
        drawn = super().draw_exactly(chains, draws, rng)
        if not self.shape_prior.exact:
            return drawn
        if self.shape_prior.shared is None:
            from lossbayes.models._margins.tail_prior import draw_under

            tails = draw_under(self.priors["tail_prior"], self.excesses, chains * draws, rng)
        else:
            tails = draw_shared(self.shape_prior.shared, self.excesses, chains * draws, rng)
        if self._bent:
            drawn[BEND] = (DRAWS, rng.random((chains, draws)))
        for name, values in zip(TAIL_VARIABLES, tails, strict=True):
            drawn[name] = ((*DRAWS, TAIL_DIM), values.reshape(chains, draws, -1))
        return drawn.assign_coords({TAIL_DIM: self.tail_names})

    def parameters(self, posterior: xr.Dataset) -> list[Floats]:
        """The shapes and the scales, each tails x draws. A user's prior may give all one shape."""
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        return [
            (posterior[name].values.reshape(size, -1) * np.ones(len(self.tails))).T.copy()
            for name in TAIL_VARIABLES
        ]

    def _blocks(self, posterior: xr.Dataset) -> list[Block]:
        """Each tail too, sized by the excess that a tenth of its losses pass."""
        blocks = super()._blocks(posterior)
        if not self.shape_prior.exact:
            # The user's prior may tie the tails' parameters in ways that reordering would break.
            return blocks
        for index, (tail, shape, scale) in enumerate(
            zip(self.tails, *self.parameters(posterior), strict=True)
        ):
            losses = self.table.losses[:, tail.cell]
            inside = self.table.binnings[tail.cell].locate(losses) >= tail.first_bin
            influence = np.zeros(len(losses))
            if inside.any():
                scores = -np.log(ranks(-losses[inside]) / (inside.sum() + 1))
                influence[inside] = scores - scores.mean()
            blocks.append(
                Block(TAIL_VARIABLES, index, scale * special.boxcox(10, shape), influence)
            )
        return blocks

    def distributions(self, posterior: xr.Dataset) -> list[Any]:
        cells = super().distributions(posterior)
        for tail, shape, scale in zip(self.tails, *self.parameters(posterior), strict=True):
            binning, body = self.table.binnings[tail.cell], cells[tail.cell]
            starts = {tail.first_bin: tail.threshold} | {
                int(np.searchsorted(binning.lower, each.loss)): each.loss
                for each in binning.scenarios
                if each.loss > tail.threshold
            }
            knots = [
                (loss, 1 - body.cdf[:, first - 1] if first else np.ones(len(shape)))
                for first, loss in starts.items()
            ]
            largest = float(np.nanmax(self.table.losses[:, tail.cell]))
            cells[tail.cell] = ParetoDistribution(
                body, knots, shape, scale, largest, self.shape_prior.infinite_mean
            )
        for cell in self._bent:
            cells[cell] = cells[cell].bent(posterior[BEND].values.ravel())
        return cells

    @property
    def body_sizes(self) -> list[int]:
        sizes = super().body_sizes
        for tail in self.tails:
            sizes[tail.cell] = tail.first_bin
        return sizes

    @cached_property
    def _pressing(self) -> list[str]:
        """The cells whose losses ask for a heavier tail than the prior of 0.2 allows."""
        return [
            name
            for name, excesses in zip(self.tail_names, self.excesses, strict=True)
            if self.shape_prior.name == AS_IN_0_2
            and len(excesses.values) >= _FEWEST_PRESSING
            and chance_of_infinite_mean(excesses) > _PRESSING
        ]

    def warnings(self, posterior: xr.Dataset) -> Iterator[str]:
        yield from super().warnings(posterior)
        if self._pressing:
            yield (
                f"The largest losses of {listing(self._pressing)} suggest a tail shape above 1, "
                "where the prior of release 0.2 ends, so high VaRs and all TVaRs may be too low. "
                "Compare with the default prior: refit(tail_prior=None)."
            )
        if far := self._resting_on_caps(posterior):
            yield (
                f"The cap of {listing(far)} is over {BEND_RANGE[1]:g} times the largest loss, and "
                "a cap takes the place of the tail's bend. So means and TVaRs rest on the cap, and "
                "are higher than with none. Give a cap only where a loss could be that large."
            )
        uncapped = [self.table.names[t.cell] for t in self.tails if self.caps[t.cell] == math.inf]
        if self.shape_prior.infinite_mean and uncapped:
            yield (
                "tail_prior allows a shape of 1 or more, so the mean and the TVaR of "
                f"{listing(uncapped)} are infinite; the VaR is not affected. For finite figures, "
                "give a cap, or a prior that ends below 1."
            )

    def _resting_on_caps(self, posterior: xr.Dataset) -> list[str]:
        """The cells that owe much of their tail's mean to a cap beyond any bend."""
        far = [
            tail
            for tail, excesses in zip(self.tails, self.excesses, strict=True)
            for largest in [tail.threshold + excesses.values.max(initial=0)]
            if bend_at(1, tail.threshold, largest) < self.caps[tail.cell] < math.inf
        ]
        cells = self.distributions(posterior) if far and self.shape_prior.bends else None
        return [
            self.table.names[tail.cell]
            for tail in far
            if cells
            and cells[tail.cell].stop_loss(tail.threshold).mean()
            > RESTS_ON_BEND * cells[tail.cell].bent(1).stop_loss(tail.threshold).mean()
        ]

    def beyond_the_rows(self, posterior: xr.Dataset, cells: Sequence[int]) -> str:
        sentences, vague, bounded = [], [], set(cells)
        shapes = self.parameters(posterior)[0].mean(axis=1)
        for tail, excesses, shape in zip(self.tails, self.excesses, shapes, strict=True):
            # A loss carries 1 / (1 + shape)² of information on the shape.
            count = len(excesses.values)
            if tail.cell in bounded and count * self.shape_prior.sd**2 < (1 + shape) ** 2:
                vague.append(f"{self.table.names[tail.cell]} has {count}")
            bounded.discard(tail.cell)
        if len(bounded) < len(cells):
            sentences.append(
                "The Pareto tails extrapolate the figure, so read it with its interval."
            )
        if vague:
            stated = any(self.table.binnings[cell].scenarios for cell in cells)
            sentences.append(
                f"It rests mostly on {'the scenarios and ' * stated}the prior for their shape, "
                "since few losses lie in them: "
                f"{listing(vague, 4)}."
            )
        if bounded:
            names = listing(self.table.names[cell] for cell in sorted(bounded))
            sentences.append(
                f"There is no tail on {names}, where bins end at their top edge; unless that is a "
                "true limit, the figure may be far too low."
            )
        return " ".join(sentences)

    def assumptions(self) -> Iterator[str]:
        yield from super().assumptions()
        sentence = "Above its threshold, a cell's losses follow a generalised Pareto tail."
        if self.shape_prior.shared is not None:
            sentence += " Its shape is probably like that of the other cells."
        if self.shape_prior.name == AS_IN_0_2:
            sentence += " As in release 0.2, it is below 1, so that the mean is finite."
        yield sentence
        if self._bent:
            yield f"{bend_in_words()} A cap or a tail_prior replaces it, and a scenario moves it."
        caps = [
            f"{name} {self.caps[tail.cell]:,.10g}" + " (several rows have exactly that)" * at_limit
            for name, tail in zip(self.tail_names, self.tails, strict=True)
            for at_limit in [
                self.caps[tail.cell] in self.table.losses[:, tail.cell] and tail.censored
            ]
            if self.caps[tail.cell] < math.inf
        ]
        if caps:
            yield f"No row's loss exceeds its cell's cap: {', '.join(caps)}."
        if any(self.table.binnings[tail.cell].scenarios for tail in self.tails):
            yield (
                "A scenario gives the chance of its loss or more. The tail passes through it, so "
                "losses fall between the largest seen and it, and beyond it."
            )

    def to_saved(self) -> dict[str, Any]:
        return super().to_saved() | {
            "tails": [tail._asdict() for tail in self.tails],
            "shape_prior": self.shape_prior._asdict(),
            "spreads_heaps": self.spreads_heaps,
        }

    @classmethod
    def from_saved(cls, values: Mapping[str, Any], **fields: Any) -> Self:
        prior = ShapePrior(**values["shape_prior"])
        if prior.shared:
            prior = prior._replace(shared=SharedShapes(*prior.shared))
        elif "tail_prior" not in fields["priors"]:
            # Only release 0.2 saved nothing of its default.
            prior = prior._replace(name=AS_IN_0_2, shared=SHAPES_OF_0_2)
        if prior.name:
            fields["priors"] = {**fields["priors"], "tail_prior": prior.name}
        return super().from_saved(
            values,
            tails=[Tail(**tail) for tail in values["tails"]],
            shape_prior=prior,
            spreads_heaps=values.get("spreads_heaps", False),
            **fields,
        )
