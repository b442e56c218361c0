"""The methods that the results of all models share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

from lossbayes._output.provenance import Provenance

if TYPE_CHECKING:
    import datetime
    from pathlib import Path

    import xarray as xr

    from lossbayes._output.digest import Digest
    from lossbayes._output.files import PathLike

DEFAULT_LEVELS = (0.95, 0.99, 0.999)
REPORT_LEVELS = (0.95, 0.99, 0.995, 0.999)


class Result(ABC):
    """A fitted model that can be shown, saved and reported."""

    # Names the model in a saved file.
    _kind: ClassVar[str]

    @abstractmethod
    def _digest(self, levels: Sequence[float]) -> Digest:
        """Collect the result's figures at these levels. Warnings go in it and are not raised."""

    @abstractmethod
    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        """Return netCDF groups and JSON values from which `_from_saved` rebuilds the result."""

    @classmethod
    @abstractmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self:
        """Rebuild a result without refitting."""

    @property
    def notes(self) -> tuple[str, ...]:
        """Which columns were used, and what was assumed in reading them."""
        return tuple(self._provenance.notes)

    def save(self, path: PathLike) -> Path:
        """Write the result as one netCDF file, which `lossbayes.load` and ArviZ can open.

        Parameters
        ----------
        path : str or path
            The file, by custom ending in ``.nc``. An old file is replaced only once the new one
            is complete.

        Returns
        -------
        pathlib.Path
            The file written.
        """
        from lossbayes._output.storage import save

        return save(self, path)

    def report(
        self,
        path: PathLike,
        levels: Sequence[float] | float = DEFAULT_LEVELS,
        *,
        title: str | None = None,
        unit: str | None = None,
        as_of: str | datetime.date | None = None,
    ) -> Path:
        """Write one self-contained HTML page for a risk committee.

        It shows no more digits than a figure's numerical error supports.

        Parameters
        ----------
        path : str or path
            The page to write.
        levels : float or sequence of float
            The confidence levels of its risk tables; the default ones also get 99.5%. It leads
            with 99% if that is among them, and otherwise with the first.
        title : str, optional
            The page's heading.
        unit : str, optional
            What the amounts are in, such as "DKK million". It is a label, and changes no figure.
        as_of : str or date, optional
            The date that the figures are for.

        Returns
        -------
        pathlib.Path
            The file written.
        """
        from lossbayes._output.files import check_writable
        from lossbayes._output.report import write_report

        target = check_writable(path)
        levels = REPORT_LEVELS if levels is DEFAULT_LEVELS else levels
        digest = self._digest_at(levels).labelled(title, unit, as_of)
        return write_report(digest, self._provenance, target)

    def to_csv(
        self, folder: PathLike, levels: Sequence[float] | float = DEFAULT_LEVELS
    ) -> list[Path]:
        """Write each of the result's tables, and its warnings and assumptions, as CSV files.

        Parameters
        ----------
        folder : str or path
            Where to write them. It is made if it does not exist.
        levels : float or sequence of float
            The confidence levels of the risk tables.

        Returns
        -------
        list of pathlib.Path
            The files written.
        """
        from lossbayes._output.export import write_csv
        from lossbayes._output.files import check_folder

        target = check_folder(folder)
        return write_csv(self._digest_at(levels), self._provenance, target)

    def __repr__(self) -> str:
        from lossbayes._output.text import one_line

        return f"<{type(self).__name__}: {one_line(self._digest_at(DEFAULT_LEVELS))}>"

    def __str__(self) -> str:
        from lossbayes._output.text import render_text

        return render_text(self._digest_at(DEFAULT_LEVELS), self._provenance).plain

    def _repr_html_(self) -> str:
        from lossbayes._output.report import notebook_html

        return notebook_html(self._digest_at(DEFAULT_LEVELS), self._provenance)

    def _digest_at(self, levels: Sequence[float] | float) -> Digest:
        from lossbayes.numerics._checks import as_levels

        return self._digest(as_levels(levels))

    @property
    def _provenance(self) -> Provenance:
        return vars(self).get("_recorded") or Provenance()

    def _record(self, provenance: Provenance) -> None:
        # Through `vars`, since subclasses may be frozen.
        vars(self)["_recorded"] = provenance
