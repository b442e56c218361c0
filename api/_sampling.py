"""The one driver of MCMC, for all models.

It runs PyMC's step methods, seeded as `pm.sample` seeds them, and gives the same draws. It does
not call `pm.sample`, which hands every draw from one process to another, runs the user's script
again where it cannot fork, and hides Ctrl-C from its caller.
"""

from __future__ import annotations

import copy
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from multiprocessing.context import BaseContext
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.pytensorf import rvs_in_graph
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods import CompoundStep
from pymc.util import get_random_generator

from lossbayes._batch.chains import run_chains
from lossbayes._batch.pool import usable_cores
from lossbayes._batch.worker import in_batch_worker
from lossbayes._output.progress import progress_bar
from lossbayes.models._compat import quiet_sampling, start_chain
from lossbayes.numerics._checks import check_count

Point = dict[str, Any]
_NUTS_TARGET_ACCEPT = 0.9


@dataclass
class Settings:
    """How many chains to run, how long and where."""

    draws: int
    tune: int
    chains: int
    cores: int | None = None
    progressbar: bool = False
    mp_ctx: str | BaseContext | None = None

    def __post_init__(self) -> None:
        for name, least in ("draws", 1), ("tune", 0), ("chains", 1):
            setattr(self, name, check_count(getattr(self, name), name, least))
        if self.cores is not None:
            self.cores = check_count(self.cores, "cores")


class _Kept(NamedTuple):
    """A chain's draws after tuning: by variable, and each step's statistics by name."""

    size: int
    values: Mapping[str, np.ndarray]
    statistics: Sequence[Mapping[str, np.ndarray]]


def sample(
    model: pm.Model,
    settings: Settings,
    rng: np.random.Generator,
    *,
    steps: Sequence[Any] = (),
    starts: Sequence[Point] | None = None,
    trace: NDArray | None = None,
    round_starts: bool = True,
) -> tuple[Any, bool]:
    """Return ArviZ data, and whether Ctrl-C ended the chains early.

    Variables that `steps` leave out get PyMC's choice of step. `starts` has a point for each
    chain, and `trace` says what to store of a point. With `round_starts` the points take the last
    digits that `pm.sample` would give them, which costs a compilation. After Ctrl-C the posterior
    has the attribute ``partial``; if no chain had finished tuning, KeyboardInterrupt is raised.
    """
    cores = settings.cores or (1 if in_batch_worker() else usable_cores())
    # Spawning from the caller's own generator makes its next run differ from this one.
    can_spawn = isinstance(rng.bit_generator.seed_seq, np.random.SeedSequence)
    rngs = (rng if can_spawn else np.random.default_rng(rng.integers(2**63))).spawn(settings.chains)
    seeds = [each.integers(2**30) for each in rngs]
    with quiet_sampling():
        step, starts = _prepare(model, steps, starts, seeds, round_starts)
        if trace is None:
            trace = NDArray(model=model, test_point=starts[0])
        chains = _Chains(step, starts, rngs, trace, settings.tune, settings.draws)
        began = time.monotonic()
        with progress_bar("Sampling", chains.count * chains.length, settings.progressbar) as report:
            kept, interrupted = run_chains(chains, cores, settings.mp_ctx, report)
        partial = interrupted and sum(each.size for each in kept) < chains.count * chains.draws
        attributes = {"sampling_time": time.monotonic() - began, "tuning_steps": settings.tune}
        idata = pm.to_inference_data(chains.join(kept), model=model, save_warmup=False)
    for group in ("posterior", "sample_stats"):
        if group in idata:
            idata[group].attrs.update(attributes, **{"partial": 1} if partial else {})
    return idata, partial


def interruption_warnings(idata: Any) -> list[str]:
    """Say so if Ctrl-C ended the chains early."""
    posterior = idata["posterior"]
    if not posterior.attrs.get("partial"):
        return []
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    return [
        f"Sampling was interrupted, so the sample is partial: {chains} chain{'s' * (chains > 1)} "
        f"of {draws:,} draws."
    ]


def _prepare(
    model: pm.Model,
    steps: Sequence[Any],
    starts: Sequence[Point] | None,
    seeds: list[Any],
    round_starts: bool,
) -> tuple[Any, Sequence[Point]]:
    """Return one step for all the variables, and each chain's initial point."""
    steps, chosen = list(steps), {}
    if set(model.value_vars) - {variable for step in steps for variable in step.vars}:
        steps, chosen = assign_step_methods(model, steps)
    nuts = {"target_accept": _NUTS_TARGET_ACCEPT}
    if not steps and list(chosen) == [pm.NUTS]:
        points, step = pm.init_nuts(
            chains=len(seeds), model=model, random_seed=seeds, initvals=starts, **nuts
        )
        return step, points
    if starts is None:
        points = [model.initial_point(random_seed=seed) for seed in seeds]
    else:
        points = _as_pymc_starts(model, starts) if round_starts else list(starts)
    options = {"nuts": nuts} if pm.NUTS in chosen else {}
    step = instantiate_steppers(model, steps, chosen, step_kwargs=options, initial_point=points[0])
    return CompoundStep(step) if isinstance(step, list) else step, points


def _as_pymc_starts(model: pm.Model, starts: Sequence[Point]) -> list[Point]:
    """Take each point back through the model's transforms and forward again, as PyMC does.

    That changes the last digit, and with it every draw of a seeded chain. PyMC compiles a function
    for each chain to do it; here one serves them all.
    """
    stacked = {v.name: np.array([s[v.name] for s in starts], v.dtype) for v in model.value_vars}
    graphs = {}
    for rv in model.free_RVs:
        name, transform = model.rvs_to_values[rv].name, model.rvs_to_transforms[rv]
        if transform is not None:
            natural = transform.backward(pt.as_tensor(stacked[name]), *rv.owner.inputs)
            graph = transform.forward(natural, *rv.owner.inputs)
            # Bounds that are themselves uncertain would be drawn at random.
            if not rvs_in_graph(graph):
                graphs[name] = graph
    values = pytensor.function([], list(graphs.values()), mode="FAST_COMPILE")()
    stacked.update(zip(graphs, values, strict=True))
    return [{k: np.array(v[chain]) for k, v in stacked.items()} for chain in range(len(starts))]


class _Chains:
    """The chains of one run. Each begins from the same state of the step, wherever it runs."""

    def __init__(
        self,
        step: Any,
        starts: Sequence[Point],
        rngs: Sequence[np.random.Generator],
        trace: NDArray,
        tune: int,
        draws: int,
    ) -> None:
        self.step, self.starts, self.rngs, self.trace = step, starts, rngs, trace
        self.tune, self.draws = tune, draws
        self.count, self.length = len(starts), tune + draws
        self.state = step.sampling_state

    def run(self, chain: int) -> Iterator[NDArray]:
        step, point = self.step, self.starts[chain]
        trace = self._new_trace(chain, self.length)
        with quiet_sampling():
            step.sampling_state = self.state
            start_chain(step, get_random_generator(self.rngs[chain]), self.tune, self.draws)
            step.tune = bool(self.tune)
            if hasattr(step, "reset_tuning"):
                step.reset_tuning()
            for draw in range(self.length):
                if draw == self.tune:
                    step.stop_tuning()
                point, statistics = step.step(point)
                trace.record(point, statistics, in_warmup=draw < self.tune)
                yield trace

    def keep(self, trace: NDArray) -> _Kept:
        def after_tuning(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            # The statistic "warning" holds Python objects, which cannot be saved.
            stop = len(trace)
            return {k: v[self.tune : stop] for k, v in arrays.items() if v.dtype != object}

        size = max(len(trace) - self.tune, 0)
        return _Kept(size, after_tuning(trace.samples), [*map(after_tuning, trace._stats)])

    def join(self, kept: Sequence[_Kept]) -> MultiTrace:
        """Keep the most draws that chains of equal length can hold."""
        kept = sorted(kept, key=lambda each: -each.size)
        totals = [each.size * (rank + 1) for rank, each in enumerate(kept)]
        if not any(totals):
            raise KeyboardInterrupt
        kept = kept[: int(np.argmax(totals)) + 1]
        traces = []
        for chain, each in enumerate(kept):
            trace = self._new_trace(chain, 0)
            trace.samples, trace._stats, trace.draw_idx = each.values, each.statistics, each.size
            trace.sampler_vars = [{k: v.dtype for k, v in s.items()} for s in each.statistics]
            traces.append(trace)
        return MultiTrace(traces)[: kept[-1].size]

    def _new_trace(self, chain: int, length: int) -> NDArray:
        trace = copy.copy(self.trace)
        trace.samples = {}
        trace.setup(length, chain, self.step.stats_dtypes)
        return trace
