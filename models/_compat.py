"""What differs between PyMC 5 and 6, and the ways in which all three models talk to PyMC."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pymc as pm

_PYMC_6 = not pm.__version__.startswith("5.")


_DEPENDENCIES = r"(pymc|pytensor|arviz\w*|numba|xarray\w*|multiprocessing|rich|threadpoolctl)(\.|$)"


def draw_symbolically(distribution: Any, *parameters: Any, **options: Any) -> tuple[Any, Any]:
    """Return the next generator and the draws of a PyTensor distribution."""
    if _PYMC_6:
        return distribution(*parameters, **options, return_next_rng=True)
    return distribution(*parameters, **options).owner.outputs


@contextmanager
def quiet_sampling() -> Iterator[None]:
    """Silence the log lines and warnings of dependencies; results run their own checks."""
    loggers = [logging.getLogger(name) for name in ("pymc", "pytensor", "arviz")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=_DEPENDENCIES)
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
