"""Run `pm.sample` on a vine model, and keep what was drawn if the user interrupts it."""

from __future__ import annotations

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace

from lossbayes._batch.pool import usable_cores
from lossbayes._batch.worker import in_batch_worker
from lossbayes.models._compat import quiet_sampling
from lossbayes.models._vine.parts import find_binned
from lossbayes.samplers._vine.steps import starting_points, vine_steps
from lossbayes.samplers._vine.trace import vine_trace


class Run(NamedTuple):
    """How to sample."""

    sampler: str
    draws: int
    tune: int
    chains: int
    seed: int
    keep_latents: bool


class _Stopped(Exception):
    """Unlike KeyboardInterrupt, PyMC lets this through, and still ends its processes."""


class _Watch:
    """Sees each chain's trace, and stops between two draws once Ctrl-C has been pressed."""

    def __init__(self) -> None:
        self.traces: dict[int, Any] = {}
        self.interrupted = False

    def __call__(self, trace: Any, draw: Any) -> None:
        self.traces[draw.chain] = trace
        if self.interrupted:
            raise _Stopped

    def _interrupt(self, *_: Any) -> None:
        if self.interrupted:
            raise _Stopped
        self.interrupted = True

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        listens = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if listens:
            signal.signal(signal.SIGINT, self._interrupt)
        try:
            yield
        except Exception:
            # A spawned chain hears Ctrl-C too, and may be gone before we ask it to stop.
            if not self.interrupted:
                raise
        finally:
            if listens:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def draws_so_far(self, model: pm.Model, tune: int) -> Any:
        """The most draws after tuning that chains of equal length can hold."""
        traces = sorted(self.traces.values(), key=len, reverse=True)
        kept = [(len(trace) - tune) * (rank + 1) for rank, trace in enumerate(traces)]
        if max(kept, default=0) <= 0:
            raise KeyboardInterrupt
        chosen = traces[: int(np.argmax(kept)) + 1]
        stop = len(chosen[-1])
        for chain, trace in enumerate(chosen):
            trace.close()
            trace.chain = chain
        return pm.to_inference_data(MultiTrace(chosen)[tune:stop], model=model)


def sample_vine(
    model: pm.Model, run: Run, cores: int | None, progressbar: bool, mp_ctx: Any = None
) -> tuple[Any, bool]:
    """Return the ArviZ data, and whether an interrupt cut them short."""
    if cores is None:
        cores = 1 if in_batch_worker() else usable_cores()
    rng = np.random.default_rng(run.seed)
    watch, idata = _Watch(), None
    with quiet_sampling():
        parts = find_binned(model)
        if progressbar and parts and parts.own_terms:
            logging.getLogger("lossbayes").warning(
                "Compiling your priors, which takes some seconds when they are new."
            )
        example = model.initial_point(random_seed=run.seed)
        steps = vine_steps(model, run.sampler, example, run.tune)
        starts = starting_points(model, steps[0], example, run.chains, rng)
        trace = vine_trace(model, steps[0], example, run.keep_latents)
        with watch.catching_interrupts():
            idata = pm.sample(
                run.draws,
                tune=run.tune,
                chains=run.chains,
                cores=min(cores, run.chains),
                step=steps,
                initvals=starts,
                trace=trace,
                random_seed=rng,
                progressbar="combined" if progressbar else False,
                callback=watch,
                compute_convergence_checks=False,
                mp_ctx=mp_ctx,
                model=model,
            )
        return (watch.draws_so_far(model, run.tune), True) if idata is None else (idata, False)
