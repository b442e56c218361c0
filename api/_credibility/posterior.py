"""All that a credibility fit knows: sampled from a panel, and written to and read from a file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from lossbayes._ratio.jobs import key_from_json, key_index
from lossbayes._ratio.state import FitState
from lossbayes.data._credibility import Panel
from lossbayes.diagnostics._arviz import groups_of, make_idata
from lossbayes.diagnostics._convergence import convergence_warnings
from lossbayes.numerics._credibility.design import Transform
from lossbayes.numerics._credibility.parameters import BY_GROUP, NAMES
from lossbayes.numerics._ratio.evidence import CONJUGATE_FAMILIES, Candidates
from lossbayes.numerics._types import Floats
from lossbayes.risk._credibility.forecast import Forecast
from lossbayes.risk._ratio.answers import AVERAGE

if TYPE_CHECKING:
    import pymc as pm

    from lossbayes._sampling import Settings

_LABELS = ("name", "key_names", "periods", "volume_name", "groups")


@dataclass(eq=False)
class Posterior:
    """A panel, the choices made, and the draws."""

    panel: Panel
    transform: Transform
    idata: Any
    # Parameters that were held at a value, and the names of those with a prior of the user's.
    fixed: dict[str, Any]
    replaced: list[str]
    # The seed, and the length and number of the chains.
    run: dict[str, int]
    sampling_warnings: list[str]
    _model: Any = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_model": None}

    @classmethod
    def sample(
        cls, panel: Panel, transform: str, priors: Any, settings: Settings, seed: int
    ) -> Posterior:
        """Run the Gibbs sampler, and NUTS for any prior of the user's that it cannot take."""
        from lossbayes._sampling import interruption_warnings, sample
        from lossbayes.models._credibility.model import build
        from lossbayes.samplers._credibility.points import Points
        from lossbayes.samplers._credibility.step import CredibilityGibbs

        scale, rng = Transform.choose(transform, panel.ratios), np.random.default_rng(seed)
        parts = build(panel, scale, priors)
        points = Points(parts)
        starts = points.starts(settings.chains, rng)
        step = CredibilityGibbs(points.vars, points=points, model=parts.model, rng=0)
        # One step here compiles the kernels, which every chain would otherwise do for itself.
        step.step(starts[0])
        idata, _ = sample(
            parts.model,
            settings,
            rng,
            steps=[step],
            starts=starts,
            trace=points.trace(starts[0]),
            round_starts=False,
        )
        fixed = {name: value.tolist() for name, value in parts.fixed.items()}
        run = {name: getattr(settings, name) for name in ("draws", "tune", "chains")}
        warnings = interruption_warnings(idata)
        replaced = list(parts.replaced)
        run["random_seed"] = seed
        return cls(panel, scale, idata, fixed, replaced, run, warnings, parts.model)

    @property
    def model(self) -> pm.Model:
        if self._model is None:
            if self.replaced:
                raise ValueError(
                    f"a saved fit does not hold the code of your prior for {self.replaced[0]}; "
                    "build the model again with lb.models.credibility_model"
                )
            from lossbayes.models._credibility.model import build

            self._model = build(self.panel, self.transform, self.fixed).model
        return self._model

    @cached_property
    def draws(self) -> xr.Dataset:
        return groups_of(self.idata)["posterior"]

    @cached_property
    def convergence_warnings(self) -> list[str]:
        return convergence_warnings(self.idata)

    @cached_property
    def index(self) -> pd.Index:
        return key_index(self.panel.keys, self.panel.key_names)

    @cached_property
    def forecast(self) -> Forecast:
        panel, size = self.panel, self.draws.sizes["chain"] * self.draws.sizes["draw"]
        series, groups = len(panel.keys), len(panel.groups)
        shapes = {name: (groups,) if name in BY_GROUP else () for name in NAMES}
        shapes |= dict.fromkeys(("level", "scale", "last_deviation"), (series,))
        flat = {}
        for name, shape in (shapes | {"period_shock": (groups, len(panel.periods))}).items():
            if name in self.draws:
                flat[name] = self.draws[name].to_numpy().reshape(size, *shape)
            else:
                flat[name] = np.broadcast_to(self.fixed.get(name, 0.0), (size, *shape))
        return Forecast(panel, self.transform, flat)

    @cached_property
    def _alone(self) -> list[Any]:
        candidates = Candidates.from_arguments(CONJUGATE_FAMILIES, "jeffreys", None, "auto")
        fits: list[Any] = []
        for ratios in self.panel.ratios:
            try:
                fits.append(FitState.fit("", ratios, candidates, None).answers[AVERAGE])
            except ValueError:
                fits.append(None)
        return fits

    def var_alone(self, level: float) -> Floats:
        """Each series' VaR from `fit_loss_ratio`; NaN if it is too short or constant."""
        return np.array([np.nan if fit is None else fit._quantile(level) for fit in self._alone])

    def to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        panel, cells = self.panel, ("series", "period")
        arrays = {
            "ratios": (cells, panel.ratios),
            "volumes": (cells, panel.volumes),
            "group": ("series", panel.group),
            "next_volume": ("series", panel.next_volume),
        }
        values = {
            **{name: getattr(panel, name) for name in (*_LABELS, "keys", "warnings")},
            **{name: getattr(self, name) for name in ("fixed", "replaced", "run")},
            "knot": self.transform.knot,
            "sampling_warnings": self.sampling_warnings,
        }
        return groups_of(self.idata) | {"panel": xr.Dataset(arrays)}, values

    @classmethod
    def from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Posterior:
        arrays: dict[str, Any] = {str(k): v.to_numpy() for k, v in groups["panel"].items()}
        panel = Panel(
            keys=[key_from_json(key) for key in values["keys"]],
            warnings=tuple(values["warnings"]),
            **{name: values[name] for name in _LABELS},
            **arrays,
        )
        idata = make_idata({name: group for name, group in groups.items() if name != "panel"})
        rest = (values[name] for name in ("fixed", "replaced", "run", "sampling_warnings"))
        return cls(panel, Transform(values["knot"]), idata, *rest)
