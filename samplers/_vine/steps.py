"""The step methods for a vine model, and starting points that lie apart."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pymc as pm

from lossbayes.models._vine.parts import copula_variables, family_variables, find_binned
from lossbayes.numerics._draws import draw_log_gamma
from lossbayes.numerics._vine.association import correlation_from_kendall, partial_correlations
from lossbayes.samplers._gibbs.bins import BinGibbs
from lossbayes.samplers._gibbs.copula import CopulaMetropolis
from lossbayes.samplers._gibbs.latents import LatentMetropolis
from lossbayes.samplers._hmc.space import Point
from lossbayes.samplers._vine.hmc import VineHMC
from lossbayes.samplers._vine.reversible_jump import DEFAULT_PILOT, ReversibleJump


def first_point(model: pm.Model, seed: int) -> dict[str, Any]:
    """PyMC's initial point. For the copula's default priors it is known without compiling."""
    parts = find_binned(model)
    assert parts is not None
    names = {rv.name for rv in model.free_RVs} - {"family"}
    if parts.own_terms or names != {"rho", "nu", parts.latent.name}:
        return model.initial_point(random_seed=seed)
    shapes = {"rho": parts.rho.type.shape, parts.latent.name: parts.bins.shape}
    shapes["nu"] = shapes["rho"] * model["nu"].ndim
    values = {name: np.zeros(shape) for name, shape in shapes.items()}
    for rv in family_variables(model):
        values[rv.name] = np.full(shapes["rho"], rv.tag.candidates[0])
    return {model.rvs_to_values[rv].name: values[rv.name] for rv in model.free_RVs}


def vine_steps(model: pm.Model, sampler: str, initial_point: Point, tune: int) -> list[Any]:
    """The default sampler, or Suzuki's three updates; with reversible jump between models."""
    options = {"model": model, "initial_point": initial_point}
    rho, nu, included = copula_variables(model)
    discrete = [*included, *family_variables(model)]
    pilot = min(DEFAULT_PILOT, tune // 2)
    if sampler == "auto":
        return [ReversibleJump(pilot=pilot, **options) if discrete else VineHMC(**options)]
    steps = [LatentMetropolis(**options)]
    if any(rv.name.startswith(("bin_", "scenario")) for rv in model.free_RVs):
        steps.insert(0, BinGibbs(**options))
    if discrete:
        steps.append(ReversibleJump([*rho, *nu, *discrete], pilot=pilot, **options))
    elif rho or nu:
        steps.append(CopulaMetropolis(**options))
    return steps


def starting_points(
    model: pm.Model, step: Any, initial_point: Point, chains: int, rng: np.random.Generator
) -> list[dict[str, Any]]:
    """Points more spread than the posterior, so that R-hat can show a chain that is stuck.

    rho scatters about its estimate from Kendall's tau. With selection, the chains start from the
    full model, the empty one, and random ones. Families are drawn at random.
    """
    parts = find_binned(model)
    assert parts is not None
    target = step._target
    centre = dict(initial_point)
    spread = dict.fromkeys(target.space.slices, 1.0)
    if "rho" in parts.defaults:
        rho = partial_correlations(correlation_from_kendall(parts.bins), parts.trees)
        name = model.rvs_to_values[model["rho"]].name
        centre[name] = 2 * np.arctanh(np.clip(rho, -0.95, 0.95))
        spread[name] = min(1.0, 10 / math.sqrt(len(parts.bins)))
    points = []
    for chain in range(chains):
        # A user's prior may rule a point out: then try again, nearer the centre.
        for attempt in range(30):
            point = {**centre, target.latent: rng.standard_normal(parts.bins.shape)}
            for name, width in spread.items():
                point[name] = centre[name] + 0.7**attempt * width * rng.uniform(
                    -1, 1, np.shape(centre[name])
                )
            if parts.weights is not None:
                shape = parts.layout.concentration + parts.layout.counts
                # Gammas with the posterior's means, and twice its variances.
                scattered = draw_log_gamma(shape / 2, rng) + math.log(2)
                point[parts.weights.name] = (
                    scattered if attempt < 20 else centre[parts.weights.name]
                )
            if "included" in point:
                share = (1.0, 0.0)[chain] if chain < 2 and attempt == 0 else 0.5
                point["included"] = (rng.random(len(point["included"])) < share).astype(np.int64)
            for rv in family_variables(model):
                point[rv.name] = rng.choice(rv.tag.candidates, len(point[rv.name]))
            target.hold_latents(point)
            if math.isfinite(target.evaluate(target.space.ravel(point), point).logp):
                break
        points.append(point)
    return points
