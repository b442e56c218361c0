"""What differs between PyMC 5 and 6, and the ways in which all three models talk to PyMC."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm

from lossbayes.numerics._warnings import ignoring

_PYMC_6 = not pm.__version__.startswith("5.")
_DEPENDENCIES = r"(pymc|pytensor|arviz\w*|numba|xarray\w*|multiprocessing|rich|threadpoolctl)(\.|$)"


def draw_symbolically(distribution: Any, *parameters: Any, **options: Any) -> tuple[Any, Any]:
    """Return the next generator and the draws of a PyTensor distribution."""
    if _PYMC_6:
        return distribution(*parameters, **options, return_next_rng=True)
    return distribution(*parameters, **options).owner.outputs


def new_model(coords: Mapping[str, Any] | None = None) -> pm.Model:
    """Make a model that stands alone. A plain `pm.Model()` would write into any that is open."""
    return pm.Model(coords=coords, model=None)


def start_chain(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Hand a step method its chain's generator."""
    if _PYMC_6:
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)


@contextmanager
def quiet_sampling() -> Iterator[None]:
    """Silence the log lines and warnings of dependencies, in this thread alone.

    Results run their own checks. No logger's level is changed.
    """
    thread = threading.get_ident()

    def from_another_thread(_: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    # A filter does not see the records of a logger's children, so each logger needs it.
    loggers = [
        logger
        for name, logger in logging.root.manager.loggerDict.copy().items()
        if name.startswith(("pymc", "pytensor", "arviz")) and isinstance(logger, logging.Logger)
    ]
    for logger in loggers:
        logger.addFilter(from_another_thread)
    try:
        with ignoring(module=_DEPENDENCIES):
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(from_another_thread)
