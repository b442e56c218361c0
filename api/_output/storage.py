"""Saving a result as one netCDF file, and loading it again."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import pkgutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, Protocol, Self

import h5netcdf
import xarray as xr

from lossbayes._output.files import PathLike, check_writable, replacing
from lossbayes._output.netcdf import decode_group, encode_group, to_json
from lossbayes._output.provenance import Provenance

FORMAT_VERSION = 3

# A file names its kind, never a class: loading one can import nothing but these.
_KINDS = {
    "vine": "lossbayes._vine.result:VineFit",
    "vine_backtest": "lossbayes._vine.studies.backtest:VineBacktest",
    "loss_ratio": "lossbayes._ratio.result:LossRatioFit",
    "credibility": "lossbayes._credibility.result:CredibilityFit",
    "loss_ratio_covered": "lossbayes._ratio.result:CoveredLossRatio",
    "loss_ratio_batch": "lossbayes._ratio.batch:LossRatioBatch",
    "loss_ratio_backtest": "lossbayes._ratio.backtest:LossRatioBacktest",
    "present_value": "lossbayes._hazards.result:PresentValue",
    "events": "lossbayes._events.result:EventsFit",
    "events_backtest": "lossbayes._events.backtest:EventsBacktest",
    "derived": "lossbayes._company.derived:DerivedResult",
    "combined": "lossbayes._company.combined:CombinedResult",
    "validation": "lossbayes._review.validation:Validation",
    "change": "lossbayes._review.change:ChangeExplanation",
    "pymc": "lossbayes._pymc.result:PyMCResult",
}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# HDF5 reads a changed byte as a changed number, and ignores whatever follows its own end.
# So the file ends with this mark and the SHA-256 of all that comes before.
_SEAL = b"lossbayes-sha256"
_SEAL_SIZE = len(_SEAL) + 32


class Saveable(Protocol):
    """What a result offers so that it can be saved and loaded."""

    _kind: ClassVar[str]

    @property
    def _provenance(self) -> Provenance: ...

    def _record(self, provenance: Provenance) -> None: ...

    def _to_saved(self) -> tuple[dict[str, xr.Dataset], dict[str, Any]]: ...

    @classmethod
    def _from_saved(cls, groups: Mapping[str, xr.Dataset], values: Mapping[str, Any]) -> Self: ...


def save(result: Saveable, path: PathLike) -> Path:
    """Write a result atomically."""
    target = check_writable(path)
    groups, values = result._to_saved()
    header = {
        "lossbayes_format": FORMAT_VERSION,
        "lossbayes_kind": result._kind,
        "lossbayes_groups": to_json(list(groups)),
        "lossbayes_values": to_json(values),
        "lossbayes_provenance": to_json(dataclasses.asdict(result._provenance)),
    }
    with replacing(target) as scratch:
        xr.Dataset(attrs=header).to_netcdf(scratch, engine="h5netcdf")
        for name, group in groups.items():
            encode_group(group).to_netcdf(scratch, mode="a", group=name, engine="h5netcdf")
        with scratch.open("rb+") as file:
            file.write(_SEAL + hashlib.file_digest(file, "sha256").digest())
    return target


def nested_to_saved(result: Saveable, prefix: str) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """A result's groups and values, to be saved inside another's."""
    groups, values = result._to_saved()
    origin = dataclasses.asdict(result._provenance)
    header = {"kind": result._kind, "prefix": prefix, "values": values, "provenance": origin}
    return {prefix + name: group for name, group in groups.items()}, header


def nested_from_saved(groups: Mapping[str, xr.Dataset], header: Mapping[str, Any]) -> Any:
    prefix = header["prefix"]
    own = {k.removeprefix(prefix): group for k, group in groups.items() if k.startswith(prefix)}
    result = pkgutil.resolve_name(_KINDS[header["kind"]])._from_saved(own, header["values"])
    result._record(Provenance(**header["provenance"]))
    return result


def load(path: PathLike) -> Any:
    """Load a saved result, without refitting.

    Parameters
    ----------
    path : str or path
        A file written by a result's ``save`` method or by ``--out``, under either PyMC 5 or 6.

    Returns
    -------
    VineFit, LossRatioFit, PresentValue or another result
        Whichever was saved. It gives the same summaries, plots and risk as it did then.

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved result, or has a newer format.
    """
    source = Path(path).expanduser()
    _check_bytes(source)
    with _reading(source), h5netcdf.File(source, "r") as file:
        header = dict(file.attrs)
    result_class = _class_for(header, source)
    with _reading(source):
        groups = {
            name: decode_group(
                xr.load_dataset(source, group=name, engine="h5netcdf", decode_timedelta=True)
            )
            for name in json.loads(header["lossbayes_groups"])
        }
        result = result_class._from_saved(groups, json.loads(header["lossbayes_values"]))
        origin = json.loads(header["lossbayes_provenance"])
        result._record(Provenance(origin["source"], tuple(origin["notes"]), origin["versions"]))
    return result


def _check_bytes(source: Path) -> None:
    with source.open("rb") as file:
        if file.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
            raise ValueError(f"{source} is not a saved lossbayes result: it is not a netCDF-4 file")
    content = memoryview(source.read_bytes())
    body, seal = content[:-_SEAL_SIZE], bytes(content[-_SEAL_SIZE:])
    # Another netCDF tool that rewrites the file drops the seal. HDF5 itself notices truncation.
    if seal.startswith(_SEAL) and seal != _SEAL + hashlib.sha256(body).digest():
        raise ValueError(f"{source} is damaged: its contents have changed since it was saved")


def _class_for(header: dict[str, Any], source: Path) -> type[Saveable]:
    if "lossbayes_format" not in header:
        raise ValueError(
            f"{source} is a netCDF file, but not a saved lossbayes result; try arviz.from_netcdf"
        )
    with _reading(source):
        version = int(header["lossbayes_format"])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, and this lossbayes reads up to "
            f"{FORMAT_VERSION}; upgrade lossbayes to load it"
        )
    kind = str(header.get("lossbayes_kind"))
    if kind not in _KINDS:
        raise ValueError(
            f"{source} holds a result of kind {kind!r}, which this lossbayes does not know; "
            "upgrade lossbayes to load it"
        )
    return pkgutil.resolve_name(_KINDS[kind])


@contextmanager
def _reading(source: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{source} is damaged or incomplete: {error}") from error
