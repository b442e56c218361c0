"""Draws from the posterior of the events model, by many short chains side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lossbayes.numerics._events.density import Likelihood, Stage, State
from lossbayes.numerics._events.design import KINDS, SHAPES, Design
from lossbayes.numerics._events.families import FAMILIES
from lossbayes.numerics._events.moves import Block, Counts, Rng, Tails, averaged
from lossbayes.numerics._events.paths import Path
from lossbayes.numerics._events.pools import DriftPool, TailPools
from lossbayes.numerics._events.priors import Density
from lossbayes.numerics._events.severity import BANDS
from lossbayes.numerics._types import Floats

# What cells share settles slowly, so several cells get fewer and longer chains than one does.
_CHAINS = (256, 64)
_MOST_WARMINGS = 8
_FAMILY_POINTS, _FAMILY_DRAWS = 1024, 128
_LATE = ("delay_scale", "delay_shape", "completeness")


class Families(NamedTuple):
    """Each family's fit to the losses above the splice, with the other variables at their averages.

    The last axes are the cell and the family. `likeliest` and `sample` first have the scale and the
    shape, and `sample` then has equally likely draws.
    """

    log_evidence: Floats
    likeliest: Floats
    sample: Floats


class Sample(NamedTuple):
    """The model's variables and the draws' `weight`, each an array of chains x draws x its own."""

    values: dict[str, Any]
    families: Families
    settled: bool


def run_chains(design: Design, own: Mapping[str, Density], size: int, rng: Rng) -> Sample:
    """At least `size` draws."""
    several = design.cells > 1
    with np.errstate(all="ignore"):
        sampler = Sampler(Likelihood(design, own))
        state = sampler.start(_CHAINS[several], rng)
        for _ in range(_MOST_WARMINGS):
            state, settled = sampler.warm(state, min(30 + design.cells, 90) if several else 15, rng)
            if settled:
                break
        kept = []
        for sweep in range(-(-size // _CHAINS[several])):
            state = sampler.sweep(state, sweep % 5 == 4, rng)
            kept.append(sampler.values(state, rng))
        families = sampler.families(state, rng)
    values = {name: np.stack([each[name] for each in kept], axis=1) for name in kept[0]}
    return Sample(values, families, settled)


class Sampler:
    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.design = likelihood, likelihood.design
        design, self.tails = self.design, Tails(likelihood)
        self.paths = [Path(likelihood, kind) for kind in KINDS if design.trend]
        self.moves: list[Any] = [self.tails, *self.paths, Counts(likelihood)]
        if design.shares_tails:
            self.moves.append(TailPools(self.tails))
        if design.has_body:
            self.moves.append(Block(likelihood, ["body"], Stage.BODY, _log_prior_of_body))
        if design.trend and design.cells > 1:
            rate, size = pools = [DriftPool(likelihood, kind) for kind in KINDS]
            self.moves += [
                Block(likelihood, ["rate", rate.slope], Stage.COUNTS, rate.log_prior),
                Block(likelihood, [size.slope], Stage.TILT, size.log_prior),
                *pools,
            ]
        elif "rate" in design.own or len(design.scenarios.cell):
            self.moves.append(Block(likelihood, ["rate"], Stage.COUNTS, lambda _: 0.0))
        self.late = [name for name in _LATE if name in likelihood.variables]
        if self.late:
            self.moves.append(
                Block(likelihood, self.late, Stage.COUNTS, self._log_prior_of_late, self._reported)
            )

    def start(self, chains: int, rng: Rng) -> State:
        likelihood, design = self.likelihood, self.design
        size, variables = (chains, design.cells), likelihood.variables
        state: State = {
            name: variable.draw(rng, size if name in design.cell_priors else (chains, 1))
            for name, variable in variables.items()
        }
        state |= {"family": np.ones(size, int), "overdispersed": np.ones(size, bool)}
        for name in ("scale", *self.late, *(f"{name}_centre" for name in design.pooled)):
            centre = np.median(state[name], axis=0)
            state[name] = centre + (state[name] - centre) / 5
        # A chain is slow to leave a standard deviation that is too large, but not a small one.
        for name in {*design.common_priors} - {*design.own}:
            if name.endswith(("_walk", "_noise", "_spread")):
                state[name] = state[name] - 1
        if design.has_body:
            factors = rng.gamma(1 + likelihood.in_band, size=(*size, BANDS))
            state["body"] = np.log(factors / (1 + likelihood.at_risk))
        if design.shares_tails:
            state["family_weights"] = np.full((chains, 1, len(SHAPES)), 1 / len(SHAPES))
        for path in self.paths:
            state[path.key] = np.zeros((chains, 1, len(path.centre)))
            if design.cells > 1:
                state[f"{path.kind}_slope"] = 0.01 * rng.standard_normal(size)
        state |= likelihood.with_dispersion(state) | self._reported(state)
        state = likelihood.changed(state, Stage.TAIL, {}, hold=False)
        events = likelihood.counts.sum(axis=1) + likelihood.strengths.sum(axis=1)
        rate = variables["rate"].coordinate(rng.gamma(events, size=size) / state["exposed"])
        if not variables["rate"].fixed:
            rate = np.where(np.isfinite(variables["rate"].log_prior(rate)), rate, state["rate"])
            state = likelihood.changed(state, Stage.COUNTS, {"rate": rate}, hold=False)
        for path in self.paths:
            state = path.start(state, rng)
        likelihood.rare = self._rare(self.tails.fit(state, rng))
        self.tails.adapt(state, rng)
        state = likelihood.changed(state, Stage.TAIL, self.tails.proposed(state, False, rng)[0])
        if not np.isfinite(likelihood.total(state)).any(axis=0).all():
            raise ValueError("the priors rule out every likely value of the parameters")
        return self._without_strays(state, rng)

    def warm(self, state: State, sweeps: int, rng: Rng) -> tuple[State, bool]:
        """Also whether the chains' likelihood stopped rising in the last third of the sweeps."""
        logs = []
        for sweep in range(sweeps):
            for move in self.moves:
                move.adapt(state, rng)
            state = self.sweep(state, sweep % 3 == 1, rng)
            if sweep < 2 * sweeps // 3:
                state = self._without_strays(state, rng)
            logs.append(self.likelihood.total(state).sum(axis=1))
        rise = logs[-1] - logs[2 * sweeps // 3 - 1]
        return state, bool(rise.mean() < 3 * rise.std() / np.sqrt(len(rise)))

    def sweep(self, state: State, walk: bool, rng: Rng) -> State:
        for move in self.moves:
            state = move(state, walk, rng)
        return state

    def values(self, state: State, rng: Rng) -> dict[str, Any]:
        """The variables of the PyMC model. One that has no effect is drawn from its prior."""
        likelihood, design, state = self.likelihood, self.design, dict(state)
        for k, name in enumerate(SHAPES):
            fresh = self.tails.from_prior(state, name, rng)
            state[name] = np.where(state["family"] == k, state[name], fresh)
        if "tail_bend" in state:
            state["tail_bend"] = likelihood.variables["tail_bend"].draw(rng, (len(fresh), 1))
        values = {name: likelihood.value(state, name) for name in design.cell_priors}
        values |= {name: likelihood.value(state, name)[:, 0] for name in design.common_priors}
        values |= {"family": state["family"], "overdispersed": state["overdispersed"].astype(int)}
        values["weight"] = np.exp(-state["emphasis"].sum(axis=1))
        if design.has_body:
            values["body"] = np.exp(state["body"])
        if design.shares_tails:
            values["family_weights"] = state["family_weights"][:, 0]
        for path in self.paths:
            values |= {name: state[name][:, 0] for _, name, _ in path.parts}
            if design.cells > 1:
                drift = f"{path.kind}_drift"
                values[f"cell_{drift}"] = values[drift][:, None] + state[f"{path.kind}_slope"]
        return values

    def families(self, state: State, rng: Rng) -> Families:
        likelihood, centre = self.likelihood, averaged(state, _FAMILY_POINTS)
        likelihood.rare = None
        centre = likelihood.changed(centre, Stage.TAIL, {})
        rest, found = (centre["of_body"] + centre["of_years"])[0], []
        for k, shape in enumerate(SHAPES):
            _, points, logs = self.tails.fit_family(centre, k, rng)
            values = np.array([likelihood.value(points, name) for name in ("scale", shape)])
            best = np.nan_to_num(likelihood.total(points), nan=-np.inf).argmax(axis=0)
            limits = np.cumsum(special.softmax(logs, axis=0), axis=0)
            even = (rng.permutation(_FAMILY_DRAWS) + 0.5) / _FAMILY_DRAWS
            rows = np.sum(limits < even[:, None, None], axis=1)
            cells = np.arange(likelihood.cells)
            evidence = special.logsumexp(logs, axis=0) - rest
            found.append((evidence, values[:, best, cells], values[:, rows, cells]))
        return Families(*(np.stack(each, axis=-1) for each in zip(*found, strict=True)))

    def _rare(self, fits: list[tuple[Any, State, Floats]]) -> tuple[Floats, Floats]:
        """Each cell's loss of about one year in a thousand, and its log chance within the tail."""
        likelihood, design = self.likelihood, self.design
        typical = np.array([severity.typical for severity in design.severities])
        x = likelihood.splices[:, None] + typical[:, None] * 2.0 ** np.arange(1, 25)
        x, logs = np.minimum(x, design.caps[:, None]), []
        for kind, (_, points, weights) in zip(FAMILIES, fits, strict=True):
            terms = (
                likelihood.value(points, name)[..., None] for name in ("scale", kind.shape_name)
            )
            above = kind(likelihood.splices[:, None], *terms).log_survival(x)
            logs.append(np.nan_to_num(above, nan=-1e300).clip(-700, 0) + weights[..., None])
        whole = special.logsumexp(self.tails.evidence, axis=1)[:, None]
        chances = special.logsumexp(logs, axis=(0, 1)) - whole
        shares = np.array([severity.chances[-1] for severity in design.severities])
        yearly = shares * (likelihood.counts.sum(axis=1) + 1) / likelihood.weights.sum(axis=1)
        best = np.abs(chances + np.log(1000 * yearly)[:, None]).argmin(axis=1)
        return x[np.arange(len(x)), best], chances[np.arange(len(x)), best]

    def _without_strays(self, state: State, rng: Rng) -> State:
        """Put a copy of another chain in place of one that is far less likely than most."""
        logs = np.nan_to_num(self.likelihood.total(state), nan=-1e300, neginf=-1e300)
        middle, high = np.quantile(logs, [0.5, 0.84], axis=0)
        stray = np.any(logs < middle - 6 * (high - middle) - 6, axis=1)
        if not stray.any() or stray.all():
            return state
        rows = np.arange(len(stray))
        rows[stray] = rng.choice(rows[~stray], stray.sum())
        return {name: values[rows] for name, values in state.items()}

    def _reported(self, state: State) -> State:
        return dict(zip(("reported", "of_delays"), self.likelihood.of_delays(state), strict=True))

    def _log_prior_of_late(self, state: State) -> Floats:
        priors = (self.likelihood.variables[name].log_prior(state[name]) for name in self.late)
        return np.asarray(state["of_delays"] + sum(priors))


def _log_prior_of_body(state: State) -> Floats:
    """Each band's factor is exponential with mean one."""
    return np.asarray(np.sum(state["body"] - np.exp(state["body"]), axis=2))
