"""Where a result came from: its input, what was assumed in reading it, and the software."""

from __future__ import annotations

import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata

_PACKAGES = ("lossbayes", "pymc", "pytensor", "arviz", "numpy", "scipy", "numba", "pandas")


@cache
def installed_versions() -> Mapping[str, str]:
    """Return the versions of Python and of the packages that the figures depend on."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return versions


@dataclass(frozen=True)
class Provenance:
    """Saved with a result, so that a later report states what held when it was fitted."""

    source: str = ""
    notes: Sequence[str] = ()
    versions: Mapping[str, str] = field(default_factory=lambda: dict(installed_versions()))
