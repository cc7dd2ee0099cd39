"""Converts a result to the types and names that files hold and other programs read, and back."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from gpujax_web.results import names

Variable: TypeAlias = "xr.Variable[Any, Any]"
Result = TypeVar("Result", xr.Dataset, xr.DataArray)

_WAS = "gpujax_web_saved"  # an attribute: in JSON, the types that the file does not hold
_VALUES = "gpujax_web_values"  # the name of an array while it is restored as a dataset
_GAP = "gpujax_web_missing"  # an attribute of texts: the one that stands for NaN
_PARTS = ("real", "imag")


def _fits(values: np.ndarray) -> bool:
    return bool((np.abs(values.astype(float)) < 2**31 - 1).all())  # R's NA is the least


def _portable(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """R has no whole numbers of 64 bits, and netCDF no booleans."""
    found = dict(attrs)
    for key, value in attrs.items():
        if not isinstance(value, str):
            array = np.asarray(value)
            if array.dtype.kind not in "biufU":
                raise TypeError(
                    f"A file cannot hold the attribute {key!r}. Make it text or a number."
                )
            if array.dtype.kind == "b" or (array.dtype.kind in "iu" and array.itemsize > 4):
                found[key] = array.astype("int32" if _fits(array) else float)[()]
    return found


def _as_dataset(array: xr.DataArray, name: str) -> xr.Dataset:
    """Return a dataset with the array's attributes, and the array under a name that no axis has."""
    while name in array.coords or name in array.dims:
        name = f"{name}_"
    return array.drop_attrs(deep=False).to_dataset(name=name).assign_attrs(array.attrs)


def _with_marked_gaps(texts: Variable) -> Variable:
    """Return texts in which one that does not occur among them stands for NaN, as masking leaves it."""
    mark = "NA"
    while (texts == mark).any():
        mark = f"{mark}_"
    marked = texts.copy(data=np.where(texts.isnull(), mark, texts.values))
    marked.attrs[_GAP] = mark
    return marked


def encoded(
    result: Result,
    fitting: Callable[[list[str]], set[str]],
    reserved: Collection[str] = (),
    *,
    netcdf: bool,
) -> xr.Dataset:
    """Return a result as it is written to netCDF or Zarr. See ``names.substituted`` for the arguments."""
    for dim, index in result.indexes.items():
        if isinstance(index, pd.MultiIndex):
            raise ValueError(f"A file cannot hold the stacked {dim!r}. Call .unstack() first.")
    ds: xr.Dataset | xr.DataArray = detached(result)
    if isinstance(ds, xr.DataArray):
        ds = _as_dataset(ds, str(ds.name or "value"))
    split = [key for key, variable in ds.variables.items() if variable.dtype.kind == "c"]
    parts: list[str] = [f"{key}_{part}" for key in split for part in _PARTS]
    ds = names.substituted(ds, fitting, [*reserved, *parts])
    variables, types = dict[Hashable, object](), dict[Hashable, str]()
    for key, variable in ds.variables.items():
        variable, kind = variable.to_base_variable(), variable.dtype.kind
        variable.attrs = _portable(variable.attrs)
        if variable.chunks and not netcdf:  # Zarr's are all of one size
            variable = variable.chunk({d: max(c) for d, c in variable.chunksizes.items()})
        if kind == "c":
            variables |= {f"{key}_{part}": getattr(variable, part) for part in _PARTS}
        elif kind in "UO":
            if kind == "O" and variable.isnull().any():
                variable = _with_marked_gaps(variable)
            variables[key] = variable.astype(str if netcdf or not variable.size else object)
        elif netcdf and kind in "iu" and variable.dtype.itemsize > 4:
            variables[key] = variable.astype("int32" if _fits(variable.values) else float)
        else:
            variables[key] = variable
            continue
        types[key] = variable.dtype.str
    attrs = _portable(ds.attrs) | {_WAS: json.dumps({"types": types, "order": list(ds.variables)})}
    return xr.Dataset(variables, attrs=attrs).set_coords([k for k in ds.coords if k in variables])


def with_order(ds: xr.Dataset, variables: Iterable[str]) -> xr.Dataset:
    """Record the order of the coordinates and of variables yet to be added, which Zarr does not keep."""
    return ds.assign_attrs({_WAS: json.dumps({"order": [*ds.coords, *variables]})})


def order(attrs: Mapping[str, Any]) -> list[str]:
    """Return the names of the variables, if a file with these attributes has recorded them."""
    return json.loads(attrs.get(_WAS, "{}")).get("order", [])


def _as_made(variable: Variable, dtype: str | None) -> Variable | None:
    """``None`` if no reader has changed it."""
    attrs, kind = dict(variable.attrs), variable.dtype.kind
    if kind == "m" and "units" in variable.encoding:  # an axis in days is still a number
        attrs["units"] = variable.encoding["units"]
        values = variable.values / pd.Timedelta(1, attrs["units"]).to_timedelta64()
    elif (
        _GAP in attrs
        or kind in "TS"
        or (kind == "O" and all(isinstance(v, str | bytes) for v in variable.values.flat))
    ):
        texts = [
            v.decode() if isinstance(v, bytes) else v for v in variable.values.ravel().tolist()
        ]
        values = np.array(texts, object if dtype == "|O" else str).reshape(variable.shape)
        if _GAP in attrs:
            values = np.where(values == attrs.pop(_GAP), np.nan, values.astype(object))
    elif attrs.pop("dtype", None) == "bool":
        values = variable.values.astype(bool)
    elif dtype and variable.dtype != dtype and (kind in "iU" or variable.notnull().all()):
        values = variable.values.astype(dtype)
    elif isinstance(attrs.get("flag_values"), list):
        variable = variable.copy(deep=False)
        variable.attrs["flag_values"] = np.array(attrs["flag_values"], "int8")
        return variable
    else:
        return None
    return xr.Variable(variable.dims, values, attrs)


def restored(result: Result) -> Result:
    """A result with the types that it had, however it was saved and opened. Large arrays stay on disk."""
    if isinstance(result, xr.DataArray):
        ds = restored(_as_dataset(result, _VALUES))
        (only,) = ds.data_vars.values()
        return only.rename(result.name).assign_attrs(ds.attrs)
    return names.restored(_restored(result))


def detached(result: Result) -> Result:
    """Also without its file's encoding. In some versions, xarray's ``drop_encoding`` reads all data."""
    result = restored(result).copy(deep=False)
    for part in result, *getattr(result, "variables", result.coords.variables).values():
        part.encoding = {}
    return result


def _restored(result: xr.Dataset) -> xr.Dataset:
    attrs = {k: v.item() if isinstance(v, np.generic) else v for k, v in result.attrs.items()}
    was = json.loads(attrs.pop(_WAS, "{}"))
    ds, types = result.drop_attrs(deep=False).assign_attrs(attrs), was.get("types", {})
    for name in [name for name in map(str, ds.data_vars) if name.endswith("_real")]:
        if f"{(whole := name.removesuffix('_real'))}_imag" in ds and (whole in types or not was):
            values = ds[name].values.astype(complex)
            values.imag = ds[f"{whole}_imag"].values
            ds = ds.assign({whole: ds[name].copy(data=values)}).drop_vars([name, f"{whole}_imag"])
    for key, variable in dict(ds.variables).items():
        new = _as_made(variable, types.get(key))
        if key in ds.coords and (new is not None or variable.chunks):
            ds = ds.assign_coords({key: variable.compute() if new is None else new})
        elif new is not None:
            ds = ds.assign({key: new})
    # Zarr keeps no order. Only that of the coordinates among themselves, and of the rest, matters.
    listed = [
        name
        for name in dict.fromkeys([*was.get("order", ()), *ds.variables])
        if name in ds.variables
    ]
    coords = {name: ds.variables[name] for name in listed if name in ds.coords}
    data = {name: ds.variables[name] for name in listed if name not in coords}
    return xr.Dataset(data, coords, ds.attrs) if was else ds
