"""All that a credibility fit knows: sampled from a panel, and written to and read from a file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from lossbayes._credibility.cost import check_cost
from lossbayes._credibility.latents import with_latents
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
_DATA = ("observed_data", "constant_data")


@dataclass(eq=False)
class Posterior:
    """A panel, the choices made, and the draws."""

    panel: Panel
    transform: Transform
    # ArviZ data with what the figures need. `idata` adds the rest of the model's variables.
    sampled: Any
    # Parameters that were held at a value, and the names of those with a prior of the user's.
    fixed: dict[str, Any]
    replaced: list[str]
    # The seed, and the length and number of the chains.
    run: dict[str, int]
    sampling_warnings: list[str]
    # False in files from before the forecast allowed for them, which keep their figures.
    bad_years: bool = True
    _model: Any = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_model": None}

    @classmethod
    def sample(
        cls,
        panel: Panel,
        transform: str,
        priors: Any,
        settings: Settings,
        seed: int,
        firmness: Mapping[str, float] | None = None,
    ) -> Posterior:
        """Run the Gibbs sampler, and NUTS for any prior of the user's that it cannot take."""
        check_cost(panel, settings.chains, settings.draws, settings.tune)
        from lossbayes._sampling import interruption_warnings, sample
        from lossbayes.models._credibility.model import as_fitted, build
        from lossbayes.samplers._credibility.points import Points
        from lossbayes.samplers._credibility.step import CredibilityGibbs

        panel = as_fitted(panel, priors)
        scale, rng = Transform.choose(transform, panel.ratios), np.random.default_rng(seed)
        parts = build(panel, scale, priors, firmness)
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
        posterior = cls(panel, scale, idata, fixed, replaced, run, warnings, _model=parts.model)
        posterior._check_scales()
        return posterior

    def _check_scales(self) -> None:
        """Refuse draws in which the scale of a series has collapsed, since the rest go with it."""
        values = pd.DataFrame(self.transform.forward(self.panel.ratios))
        lost = ~(self.draws["scale"].to_numpy().min(axis=(0, 1)) > 1e-5 * np.nanstd(values))
        is_whole = np.isfinite(self.draws["level"].to_numpy()).all()
        if is_whole and (self.fixed.get("spread") == 0 or not lost.any()):
            return
        # The draws after a collapse are noise, so the data name the series where they can.
        changes = (values.diff(axis=1) / np.nanstd(values)).round(6)
        copies = changes.duplicated(keep=False).to_numpy() & changes.notna().any(axis=1).to_numpy()
        raise ValueError(
            f"the model finds no variance of their own in "
            f"{self.panel.named(next(m for m in (copies, lost, ~lost) if m.any()))}, as when "
            "series are constant or copy each other. Remove or merge such series, or give all "
            "series one scale with priors={'spread': 0} (--priors spread=0)"
        )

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
        return groups_of(self.sampled)["posterior"]

    @cached_property
    def idata(self) -> Any:
        """The draws of every variable of `model`, and the data that it observes."""
        groups, seed = groups_of(self.sampled), self.run["random_seed"]
        posterior = with_latents(self.draws, self.forecast, self.fixed, self.replaced, seed)
        labels = {"observation": ("y_dim_0", self.panel.observations)}
        groups["observed_data"] = groups["observed_data"].assign_coords(labels)
        return make_idata(groups | {"posterior": posterior})

    def with_draws(
        self, posterior: xr.Dataset, sample_stats: xr.Dataset | None = None
    ) -> Posterior:
        """The same panel and choices, with other draws of the model's variables."""
        posterior = posterior.transpose("chain", "draw", ..., "period", missing_dims="ignore")
        groups = groups_of(self.sampled)
        groups = {name: groups[name] for name in _DATA if name in groups} | {"posterior": posterior}
        if sample_stats is not None:
            groups["sample_stats"] = sample_stats
        run = self.run | {
            "chains": posterior.sizes["chain"],
            "draws": posterior.sizes["draw"],
            "tune": int(posterior.attrs.get("tuning_steps", 0)),
        }
        return replace(self, sampled=make_idata(groups), run=run, sampling_warnings=[])

    @cached_property
    def convergence_warnings(self) -> list[str]:
        return convergence_warnings(self.sampled)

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
                # A user's one variable may serve all groups.
                values = self.draws[name].to_numpy().reshape(size, -1, *shape[1:])
                flat[name] = np.broadcast_to(values, (size, *shape)) if shape else values[:, 0]
            else:
                flat[name] = np.broadcast_to(self.fixed.get(name, 0.0), (size, *shape))
        return Forecast(panel, self.transform, flat, self.bad_years)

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
            **{name: getattr(self, name) for name in ("fixed", "replaced", "run", "bad_years")},
            "knot": self.transform.knot,
            "sampling_warnings": self.sampling_warnings,
        }
        # Groups that were added to `idata` are kept. Its latents can be drawn again from the seed.
        groups = groups_of(vars(self).get("idata", self.sampled))
        return groups | {"posterior": self.draws, "panel": xr.Dataset(arrays)}, values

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
        fixed, replaced, run = (values[name] for name in ("fixed", "replaced", "run"))
        warnings = values["sampling_warnings"]
        scale, bad_years = Transform(values["knot"]), values.get("bad_years", False)
        return cls(panel, scale, idata, fixed, replaced, run, warnings, bad_years)
