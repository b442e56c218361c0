"""Fitting any names, labels and attributes into what netCDF allows, and getting them back."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Mapping
from typing import Any
from urllib.parse import unquote

import numpy as np
import xarray as xr

from lossbayes._output.export import plain

# Lists the attributes that are held as JSON text.
_JSON_ATTRIBUTES = "lossbayes_json_attributes"
# Marks an array whose elements are held as JSON text.
_JSON_ELEMENTS = "lossbayes_json_elements"
_UNSAFE_IN_NAME = re.compile(r"[%/\x00-\x1f]|^[ .]| $")
_COMPRESS_FROM = 1000


def to_json(value: Any) -> str:
    """Return JSON text that keeps infinities and NaN."""
    return json.dumps(value, default=plain)


def encode_group(group: xr.Dataset) -> xr.Dataset:
    """Return a dataset that netCDF can hold."""

    def encoded(variables: Mapping[Any, Any]) -> dict[str, xr.Variable]:
        return {_escape(name): _encode(array.variable) for name, array in variables.items()}

    return xr.Dataset(encoded(group.data_vars), encoded(group.coords), _encode_attrs(group.attrs))


def decode_group(group: xr.Dataset) -> xr.Dataset:
    """Undo `encode_group`."""

    def decoded(variables: Mapping[Any, Any]) -> dict[str, xr.Variable]:
        return {unquote(name): _decode(array.variable) for name, array in variables.items()}

    return xr.Dataset(decoded(group.data_vars), decoded(group.coords), _decode_attrs(group.attrs))


def _escape(name: Hashable) -> str:
    return _UNSAFE_IN_NAME.sub(lambda match: f"%{ord(match[0]):02X}", str(name))


def _encode(variable: xr.Variable) -> xr.Variable:
    values, attrs = np.asarray(variable.values), _encode_attrs(variable.attrs)
    if values.dtype.kind in "OUT":
        items = values.ravel().tolist()
        if not all(isinstance(item, str) and "\0" not in item for item in items):
            items = [to_json(item) for item in items]
            attrs[_JSON_ELEMENTS] = 1
        values = np.array(items, dtype=str).reshape(values.shape)
    compress = values.dtype.kind in "biuf" and values.size >= _COMPRESS_FROM
    encoding = {"zlib": True, "complevel": 1, "shuffle": True} if compress else {}
    return xr.Variable([_escape(dim) for dim in variable.dims], values, attrs, encoding)


def _decode(variable: xr.Variable) -> xr.Variable:
    values, attrs = variable.values, _decode_attrs(variable.attrs)
    if attrs.pop(_JSON_ELEMENTS, False):
        items = (json.loads(text) for text in values.flat)
        # Labels must be hashable, and JSON has turned tuples into lists.
        labels = (tuple(item) if isinstance(item, list) else item for item in items)
        values = np.fromiter(labels, dtype=object).reshape(values.shape)
    return xr.Variable([unquote(str(dim)) for dim in variable.dims], values, attrs)


def _encode_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    encoded, as_json = {}, []
    for name, value in attrs.items():
        small_int = type(value) is int and abs(value) < 2**63
        if not (small_int or isinstance(value, str | float | np.number)):
            value = to_json(value)
            as_json.append(str(name))
        encoded[str(name)] = value
    if as_json:
        encoded[_JSON_ATTRIBUTES] = to_json(as_json)
    return encoded


def _decode_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    decoded = {k: v.item() if isinstance(v, np.number) else v for k, v in attrs.items()}
    for name in json.loads(decoded.pop(_JSON_ATTRIBUTES, "[]")):
        decoded[name] = json.loads(decoded[name])
    return decoded
