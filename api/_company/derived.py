"""A fit's result in other units, or under a treaty that its own engine cannot apply."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from lossbayes._core.digest import common_digest
from lossbayes._core.result import ModelResult, Saved
from lossbayes._output.format import format_value
from lossbayes.numerics._checks import headline_level
from lossbayes.risk._compound.treaties import Treaties
from lossbayes.risk._covers import Cover, covers_from_saved, covers_to_saved
from lossbayes.risk._scaled import Scaled

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from lossbayes._output.digest import Digest
    from lossbayes.diagnostics._arviz import ArvizData

_MOST_ALONE = 50


class DerivedResult(ModelResult):
    """What `scaled` returns, and `net` or `ceded` with a treaty on events.

    It has the figures that all results share. Its `model` and `idata` are those of the gross fit.
    """

    _kind, _remedy = "derived", "Ask for a lower level."
    _predictive: Scaled

    def __init__(self, source: ModelResult, factor: float, covers: Sequence[Cover]) -> None:
        """`source` is gross, and `covers` are in the new units."""
        self._source, self._factor = source, factor
        self._predictive = Scaled(source._for_money(), factor, tuple(covers))
        self._record(source._provenance)

    @classmethod
    def _of(cls, result: ModelResult, factor: float) -> Self:
        covers = Scaled.of(result._predictive, factor).covers
        if isinstance(result, DerivedResult):
            return cls(result._source, result._factor * factor, covers)
        return cls(result._seen_as(result._predictive.gross), factor, covers)

    def compute_log_likelihood(self) -> ArvizData:
        """Add the group that ``az.loo`` and ``az.compare`` need to `idata`, and return `idata`."""
        return self._source.compute_log_likelihood()

    def compute_log_prior(self) -> ArvizData:
        """Add the group that ``az.psense_summary`` needs to `idata`, and return `idata`."""
        return self._source.compute_log_prior()

    def with_posterior(self, idata: ArvizData) -> Self:
        """Return the same result, with every figure made from your own draws.

        Parameters
        ----------
        idata : ArviZ data
            From ``pm.sample`` on `model`, which you may have changed.
        """
        return type(self)(self._source.with_posterior(idata), self._factor, self._predictive.covers)

    def _refitted(self, changes: Mapping[str, Any]) -> Self:
        return type(self)(self._source.refit(**changes), self._factor, ())

    @property
    def _plain(self) -> ModelResult:
        return self._source._plain

    @property
    def _conditions(self) -> dict[Any, tuple[Any, Any]]:
        return self._source._conditions

    def _viewed(self, plain: Any) -> Self:
        return type(self)(self._source._viewed(plain), self._factor, ())

    def _refuse_edits(self, what: str) -> None:
        self._source._refuse_edits(what)

    def _make_model(self) -> pm.Model:
        return self._source.model

    def _make_idata(self) -> ArvizData:
        return self._source.idata

    @property
    def _fit_warnings(self) -> Sequence[str]:
        return [*self._source._fit_warnings, *self._cover_warnings(self._predictive.covers)]

    def _cover_warnings(self, covers: Sequence[Cover]) -> list[str]:
        unscaled = self._predictive.unscaled(covers)
        inner = self._source._cover_warnings(unscaled)
        # The source would name a treaty in its own units.
        same = super()._cover_warnings(unscaled)
        return [*super()._cover_warnings(covers), *(text for text in inner if text not in same)]

    def _level_warnings(self, levels: Sequence[float], place: int | None, tail: bool) -> list[str]:
        # Hazards warn only of their exact engine's tolerance, which a simulation does not keep.
        simulated = (
            self._source._kind == "present_value" and type(self._predictive.inner) is Treaties
        )
        gross = [] if simulated else self._source._level_warnings(levels, place, tail)
        own = super()._level_warnings(levels, place, tail) if self._predictive.covers else []
        return list(dict.fromkeys([*gross, *own]))

    def _assumptions(self) -> list[str]:
        scale = (
            f"The fit's figures are multiplied by {self._factor:,.10g}, which is taken as known."
        )
        found = [*[scale] * (self._factor != 1), *self._source._assumptions()]
        if (ceiling := self._predictive.gross.law().ceiling) < math.inf:
            found.append(
                f"Means and TVaRs count a gross outcome above {format_value(ceiling)} as that much."
            )
        if any(layer._is_treaty for cover in self._predictive.covers for _, layer in cover.layers):
            found.append(
                "A treaty's terms start afresh each year. The net figures hold its reinstatement "
                "premiums, and not its first premium. Every layer pays in full."
            )
        return found

    def _model_digest(self, levels: Sequence[float]) -> Digest:
        level, predictive = headline_level(levels), self._predictive
        alone = 1 < len(self.parts) <= _MOST_ALONE and not predictive.covers
        digest = common_digest(
            predictive,
            levels,
            title="Total loss",
            subject=f"the total {predictive.basis.over}",
            layers=self.layers if predictive.covers else None,
            warnings=self._warnings_at(levels),
            assumptions=self._assumptions(),
            plots=self._report_plots(level),
            settings={"factor": self._factor, "random_seed": predictive.seed},
            by_part=self._summary(level)[["mean", "var", "tvar"]] if alone else None,
        )
        known = "The model's parameters are taken as known, so it leaves no doubt about this VaR."
        return digest if predictive.has_interval else replace(digest, interval_note=known)

    def _model_to_saved(self) -> Saved:
        from lossbayes._output.storage import nested_to_saved

        groups, source = nested_to_saved(self._source, "source_")
        covers = covers_to_saved(self._predictive.covers)
        return groups, {"source": source, "factor": self._factor, "covers": covers}

    @classmethod
    def _model_from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        from lossbayes._output.storage import nested_from_saved

        source = nested_from_saved(groups, values["source"])
        return cls(source, values["factor"], covers_from_saved(values["covers"]))
