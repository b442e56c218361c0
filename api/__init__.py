"""Bayesian value at risk from little data."""

import lazy_loader as _lazy

__version__ = "0.3.0"

# Each package lists its public names in `__init__.pyi`, and loads them on first use.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
