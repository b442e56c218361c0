"""When tuning fits a chain's transport, and whether the chain gets a move across a layer."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from lossbayes.numerics._types import Floats, Ints
from lossbayes.numerics._vine.binned import BinnedLikelihood, VineParameters
from lossbayes.samplers._hmc.paths import State
from lossbayes.samplers._latents.layer import LayerMove, directions_across
from lossbayes.samplers._latents.sample import LatentSample, row_classes
from lossbayes.samplers._latents.transport import fit_transport
from lossbayes.samplers._vine.targets import BinnedTarget

# The sweeps of tuning at which everything is fitted again.
_FITS = (15, 40, 90, 150, 240)
# The same while no transport has helped.
_CHECKS = (15, 150)
# A transport has cells x (cells + 1) numbers for each parameter, which the sample must tell apart.
MOST_CELLS = 10
# A layer is looked for past this |rho|. Its move must then manage steps of the second size.
_STRONG_RHO, _LEAST_STEP, _TRIAL_MOVES = 0.85, 0.5, 20


@dataclass
class LatentTuning:
    """What one chain has learnt. Its likelihood is `plain` unless a transport proves to help."""

    plain: BinnedLikelihood
    # Each pair's place in the flat vector; none if no rho may get a move of its own.
    rho: Ints
    likelihood: BinnedLikelihood = field(init=False)
    layer: LayerMove | None = None
    # Whether the layer's move has proved enough for its rho, which other moves may then leave out.
    alone: bool = False
    _sweeps: int = 0
    _recent: list[Floats] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.likelihood = self.plain

    def learn(
        self,
        target: BinnedTarget,
        state: State,
        rng: np.random.Generator,
    ) -> State:
        """Note one sweep, and return the same state, perhaps under a new likelihood."""
        self._sweeps += 1
        if self._sweeps <= _FITS[-1]:
            self._recent.append(state.x)
        if self.layer and self.layer.step_size.updates >= _TRIAL_MOVES:
            self.alone |= self.layer.step_size.value > _LEAST_STEP
        if self._sweeps not in (_CHECKS if self.likelihood is self.plain else _FITS):
            return state
        recent, self._recent = self._recent[len(self._recent) // 2 :], []
        centre = state._replace(x=np.mean(recent, axis=0))
        about, at = (target.priors.forward(each.x, each.given)[1] for each in (centre, state))
        classes, positions = (
            row_classes(self.plain),
            target.likelihood.to_plain(target.positions, at),
        )
        with np.errstate(all="ignore"):
            self.likelihood = fit_transport(self.plain, classes, about, rng)
            self._fit_layer(classes, about, rng)
        target.likelihood, target.positions = (
            self.likelihood,
            self.likelihood.from_plain(positions, at),
        )
        return target.evaluate(state.x, state.given)

    def _fit_layer(self, classes: Ints, at: VineParameters, rng: np.random.Generator) -> None:
        strength, old = abs(at.rho) * at.included, self.layer
        pair = old.pair if old and self.alone else int(strength.argmax())
        worth_trying = strength[pair] > _STRONG_RHO and self.likelihood is not self.plain
        if not (self.alone or (worth_trying and len(self.rho) and self._sweeps < _FITS[-1])):
            self.layer = None
            return
        directions = directions_across(LatentSample(self.plain, classes, at, rng), pair)
        self.layer = LayerMove(pair, int(self.rho[pair]), directions[classes])
        if old and old.pair == pair:
            self.layer.step_size = old.step_size
