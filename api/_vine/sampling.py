"""Sample a vine model with its own steps, starting points and trace."""

from __future__ import annotations

import logging
from multiprocessing.context import BaseContext
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from lossbayes._sampling import Settings, sample
from lossbayes.models._compat import quiet_sampling
from lossbayes.models._vine.parts import find_binned
from lossbayes.samplers._vine.steps import first_point, starting_points, vine_steps
from lossbayes.samplers._vine.trace import vine_trace


class Run(NamedTuple):
    """How to sample."""

    sampler: str
    draws: int
    tune: int
    chains: int
    seed: int
    keep_latents: bool


def sample_vine(
    model: pm.Model,
    run: Run,
    cores: int | None,
    progressbar: bool,
    mp_ctx: str | BaseContext | None = None,
) -> tuple[Any, bool]:
    """Return the ArviZ data, and whether Ctrl-C ended the chains early."""
    for name in ("rho", "nu"):
        if any(variable.name == name for variable in model.data_vars):
            raise ValueError(f"{name}_prior gave pm.Data; to hold {name} fixed, give the number")
    settings = Settings(run.draws, run.tune, run.chains, cores, progressbar, mp_ctx)
    rng = np.random.default_rng(run.seed)
    with quiet_sampling():
        parts = find_binned(model)
        if progressbar and parts and parts.own_terms:
            logging.getLogger("lossbayes").warning(
                "Compiling your priors, which takes some seconds when they are new."
            )
        point = first_point(model, run.seed)
        steps = vine_steps(model, run.sampler, point, settings.tune)
        starts = starting_points(model, steps[0], point, settings.chains, rng)
        trace = vine_trace(model, steps[0], point, run.keep_latents)
    # The joint model's seeded draws are those of release 0.1.0, which went through pm.sample.
    joint = "bin_weight" in model.named_vars
    return sample(model, settings, rng, steps=steps, starts=starts, trace=trace, round_starts=joint)
