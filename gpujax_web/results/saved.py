"""Results as netCDF and Zarr files that other programs read, and back as they were."""

from __future__ import annotations

import importlib.util
import json
import os
import warnings
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from gpujax_web.machine import free_memory
from gpujax_web.results import files, folders, provenance

FilePath: TypeAlias = str | os.PathLike[str]
Variable: TypeAlias = "xr.Variable[Any, Any]"
Result = TypeVar("Result", xr.Dataset, xr.DataArray)

UNFINISHED = "unfinished"  # an attribute of a store that has no variables until its last pass ends
_NETCDF = (".nc", ".nc4", ".netcdf", ".cdf")
_WAS = "gpujax_web_saved"  # an attribute: in JSON, the types that the file does not hold
_PARTS = ("real", "imag")
_HELD = 0.25  # the share of free memory beyond which a file is read only as it is used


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


def _encoded(result: Result, netcdf: bool) -> xr.Dataset:
    for dim, index in result.indexes.items():
        if isinstance(index, pd.MultiIndex):
            raise ValueError(f"A file cannot hold the stacked {dim!r}. Call .unstack() first.")
    result = detached(result)
    if isinstance(result, xr.DataArray):
        name = str(result.name or "value")
        ds = result.drop_attrs(deep=False).to_dataset(name=name).assign_attrs(result.attrs)
    else:
        ds = result
    variables, types = dict[Hashable, object](), dict[Hashable, str]()
    for key, variable in ds.variables.items():
        variable, kind = variable.to_base_variable(), variable.dtype.kind
        variable.attrs = _portable(variable.attrs)
        if variable.chunks and not netcdf:  # Zarr's are all of one size
            variable = variable.chunk({d: max(c) for d, c in variable.chunksizes.items()})
        if kind == "c":
            variables |= {f"{key}_{part}": getattr(variable, part) for part in _PARTS}
        elif kind in "UO":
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


def _as_made(variable: Variable, dtype: str | None) -> Variable | None:
    """``None`` if no reader has changed it."""
    attrs, kind = dict(variable.attrs), variable.dtype.kind
    if kind == "m" and "units" in variable.encoding:  # an axis in days is still a number
        attrs["units"] = variable.encoding["units"]
        values = variable.values / pd.Timedelta(1, attrs["units"]).to_timedelta64()
    elif kind in "OTS" and (
        kind != "O" or all(isinstance(v, str | bytes) for v in variable.values.flat)
    ):
        texts = [
            v.decode() if isinstance(v, bytes) else v for v in variable.values.ravel().tolist()
        ]
        values = np.array(texts, object if dtype == "|O" else str).reshape(variable.shape)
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
        ds = _restored(
            result.drop_attrs(deep=False).to_dataset(name="value").assign_attrs(result.attrs)
        )
        return ds["value"].rename(result.name).assign_attrs(ds.attrs)
    return _restored(result)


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
    order = [
        name
        for name in dict.fromkeys([*was.get("order", ()), *ds.variables])
        if name in ds.variables
    ]
    coords = {name: ds.variables[name] for name in order if name in ds.coords}
    data = {name: ds.variables[name] for name in order if name not in coords}
    return xr.Dataset(data, coords, ds.attrs) if was else ds


def _need_zarr() -> None:
    if not importlib.util.find_spec("zarr"):
        raise ImportError(
            "Zarr needs gpujax-web's 'store' extra. Install it, or use a name that ends in .nc."
        )


def to_netcdf(result: Result, path: Path) -> None:
    _encoded(result, netcdf=True).to_netcdf(path, engine="h5netcdf")


def to_zarr(result: Result, path: Path) -> None:
    with warnings.catch_warnings():  # xarray expects these, though Zarr calls them unofficial
        warnings.filterwarnings("ignore", "Consolidated metadata|The data type")
        _encoded(result, netcdf=False).to_zarr(folders.zarr_store(path), zarr_format=3)


def save(result: Result, place: FilePath) -> None:
    path = Path(place).expanduser()
    if (suffix := path.suffix.lower()) not in (*_NETCDF, ".zarr"):
        raise ValueError(
            f"Cannot tell a format from {path.name!r}. End it in .nc or .zarr. "
            "For a table, use .gw.to_frame()."
        )
    if suffix != ".zarr":
        files.check_writable(path, force=True)
        return files.replace(path, lambda to: to_netcdf(result, to))
    _need_zarr()
    if not folders.is_vacant(path) and not _holds_a_result(path):
        raise FileExistsError(f"{path} exists, and is not a result in Zarr. Choose another path.")
    with files.locked(path, keep=False):
        files.replace(path, lambda to: to_zarr(result, to))


def _holds_a_result(folder: Path) -> bool:
    descriptions = [path for name in ("zarr.json", ".zattrs") if (path := folder / name).is_file()]
    return any(b"gpujax_web" in path.read_bytes() for path in descriptions)


def coordinate(store: FilePath, name: str) -> np.ndarray:
    """Without reading the rest."""
    with xr.open_dataset(Path(store).expanduser(), engine="zarr", consolidated=False) as ds:
        return ds[name].values


def open(path: FilePath) -> xr.Dataset | xr.DataArray:
    """A result as it was, from a file of ``.gw.save``, of xarray or of the command line, or from a ``store``.

    It is read into memory, unless it would fill a quarter of that.

    Examples
    --------
    >>> ds = gw.open("chain.nc")  # doctest: +SKIP
    """
    if not (path := Path(path).expanduser()).exists():
        raise FileNotFoundError(f"There is no file {path}. Check the name, and the working folder.")
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    if path.is_dir():
        _need_zarr()
        options |= {"engine": "zarr", "consolidated": False, "cache": False}
    else:
        with path.open("rb") as file:
            options["engine"] = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    try:
        ds = xr.open_dataset(path, **options)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is not a whole netCDF file or Zarr store ({error}). Pass what .gw.save or store= wrote."
        ) from error
    if ds.nbytes < _HELD * free_memory():
        ds.load().close()
    ds = detached(ds)
    if UNFINISHED in ds.attrs:
        raise ValueError(
            f"The store {path} is unfinished. Repeat the call that began it, to resume."
        )
    if (
        ds.attrs.get("analysis") == "simulate" and "settings" in ds.attrs
    ):  # a store has its status too
        ds = ds.drop_vars([name for name in ds.data_vars if "species" not in ds[name].dims])
    only = next(iter(ds.data_vars.values())) if len(ds.data_vars) == 1 else None
    if only is not None and (ds.attrs | only.attrs).get("analysis") == "simulate":
        result: xr.Dataset | xr.DataArray = restored(only.assign_attrs(ds.attrs))
    else:
        result = ds
    if "regime" not in ds or "format_version" in ds.attrs:
        provenance.check_format(result.attrs)
    return result
