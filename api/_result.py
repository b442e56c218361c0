"""The methods that the results of all three models share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

if TYPE_CHECKING:
    import xarray as xr

    from lossbayes._digest import Digest

DEFAULT_LEVELS = (0.95, 0.99, 0.999)


class Result(ABC):
    """A fitted model that can be shown, saved and reported."""

    # Names the model in a saved file.
    _kind: ClassVar[str]

    @abstractmethod
    def _digest(self, levels: Sequence[float]) -> Digest:
        """Collect the result's figures at these levels. Doubts go in it and are not raised."""

    @abstractmethod
    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        """Return netCDF groups and JSON values from which `_from_saved` rebuilds the result."""

    @classmethod
    @abstractmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        """Rebuild a result without refitting."""
