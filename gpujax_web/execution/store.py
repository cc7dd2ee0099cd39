"""Collects a sweep's blocks in a Zarr store, from which an interrupted sweep resumes.

A chunk's ``regime`` (with noise, its ``status``) is written last, and Zarr writes each file under
another name and then renames it. So a chunk with a regime is whole, and no other record of progress
is needed.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import os
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt
import xarray as xr

from gpujax_web.backends.monitor import Monitor
from gpujax_web.execution.memory import bytes_per_cell
from gpujax_web.results import files, folders, provenance, reporting, saved
from gpujax_web.results.layout import MISSING, Status, Variable

try:
    import filelock  # noqa: F401 (for the lock)
    import zarr
except ImportError as error:
    raise ImportError(
        "store= needs zarr and filelock. Install gpujax-web's 'store' extra."
    ) from error

if TYPE_CHECKING:
    from zarr.core.common import JSON

Chunk = tuple[slice, ...]

# Attributes that may differ between the runs that fill one store, or are compared another way.
_FREE = {"model", "device", "kernel", "equations", "field_samples", "field_probes"}


def chunk_shape(shape: tuple[int, ...], whole: int | None = None) -> tuple[int, ...]:
    """About a 32nd of the lattice, within limits that bound both memory and lost work."""
    room, chunks = min(max(math.prod(shape) // 32, 256), 2**14), []
    room = room if whole is None else max(2**14 // shape[whole], 1)  # whose lines are not cut
    for axis, size in reversed([*enumerate(shape)]):
        chunks.append(size if axis == whole else min(size, max(room, 1)))
        room //= 1 if axis == whole else size
    return tuple(reversed(chunks))


@contextlib.contextmanager
def open_store(
    path: str | os.PathLike[str],
    skeleton: xr.Dataset,
    dims: tuple[str, ...],
    layout: Mapping[str, Variable],
    reproduces: Callable[[xr.Dataset], bool],
    whole: int | None = None,
) -> Iterator[Store]:
    if not isinstance(path, str | os.PathLike) or "://" in str(path):
        raise TypeError(
            f"store must be a path on a mounted disk, such as 'run.zarr', not {path!r}."
        )
    if not dims:
        raise ValueError("A store needs at least one axis. Drop store= for a single cell.")
    path = Path(path).expanduser().resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    with files.locked(path):
        yield Store(path, skeleton, dims, layout, reproduces, whole)


class Store:
    """Like ``Memory``, but a block is a list of chunks."""

    def __init__(
        self,
        path: Path,
        skeleton: xr.Dataset,
        dims: tuple[str, ...],
        layout: Mapping[str, Variable],
        reproduces: Callable[[xr.Dataset], bool],
        whole: int | None,
    ) -> None:
        """``reproduces`` tells whether the model gives the cells that are stored already."""
        self.path, self.skeleton = path, skeleton
        self._last = "regime" if "regime" in layout else "status"
        self.shape = tuple(skeleton.sizes[dim] for dim in dims)
        if folders.is_vacant(path):
            _check_disk(path, skeleton, dims, layout)
            with self._writing():
                self._create(dims, layout, chunk_shape(self.shape, whole))
        self._check(dims, reproduces)
        self.group = group = zarr.open_group(folders.zarr_store(path), mode="r+")
        self.arrays: dict[str, Any] = {name: group[name] for name in layout if name in group}
        # A store that was begun without `floquet` is finished without it.
        self.arrays[self._last] = self.arrays.pop(self._last)
        self.counts = np.zeros(len(Status), int)  # cells written, by status
        self.missing = [chunk for chunk in self._chunks() if not self._count_if_written(chunk)]
        flags = _listed(layout["status"].attrs)
        if self.missing and dict(self.arrays["status"].attrs) != flags:  # a later release has more
            with self._writing():
                self.arrays["status"].attrs.update(flags)
                _consolidate(path)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write to {self.path} ({error.strerror}). Finished blocks are safe: free "
                "some space or mend the permissions, then repeat the same call to resume",
            ) from error

    def _create(
        self, dims: tuple[str, ...], layout: Mapping[str, Variable], chunk: tuple[int, ...]
    ) -> None:
        """Built aside and then moved, so that a store never exists without its description."""
        aside = self.path.with_name(f".{self.path.name}.gpujax-web-new")
        shutil.rmtree(aside, ignore_errors=True)
        texts = {
            k: v.variable.astype(object)
            for k, v in self.skeleton.coords.items()
            if v.dtype.kind == "U"
        }
        store = folders.zarr_store(aside)
        self.skeleton.assign_coords(texts).to_zarr(store, zarr_format=3, consolidated=False)
        group = zarr.open_group(store, mode="r+")
        for name, variable in layout.items():
            extra = tuple(self.skeleton.sizes[dim] for dim in variable.dims)
            group.create_array(
                name,
                shape=self.shape + extra,
                chunks=chunk + extra,
                dtype=variable.dtype,
                fill_value=variable.fill,
                dimension_names=dims + variable.dims,
                attributes=_listed(variable.attrs),
            )
        _consolidate(aside)
        folders.move(aside, self.path)

    def _check(self, dims: tuple[str, ...], reproduces: Callable[[xr.Dataset], bool]) -> None:
        try:
            old = self.dataset()
            old_dims = old["status"].dims
        except (OSError, ValueError, KeyError) as error:
            raise FileExistsError(
                f"{self.path} exists, and is not the store of a sweep or of replicates. Choose another path."
            ) from error
        provenance.check_format(old.attrs)
        new, found = self.skeleton, []
        if old_dims != dims:
            found.append(
                f"other axes ({', '.join(map(str, old_dims))} there, {', '.join(dims)} here)"
            )
        for name in [] if found else sorted(map(str, {*old.coords, *new.coords})):
            if (
                name not in old.coords
                or name not in new.coords
                or not np.array_equal(old[name], new[name])
            ):
                found.append(
                    f"other values of the {'axis' if name in dims else 'coordinate'} {name!r}"
                )
        for key, value in (
            dict.fromkeys([*provenance.OPTIONS, "survivors", "carry", "measures"]) | new.attrs
        ).items():
            if key == "solver" and str(value).startswith(f"{old.attrs[key]}("):
                continue  # version 0.1 named only the outer of two solvers
            if key == "models" and provenance.lists_no_lacks(old.attrs):
                value = provenance.without_lacks(str(value))
            if key not in _FREE and not key.endswith("_version"):
                found += _differences(key, old.attrs.get(key), value)
        hashed = provenance.same_software(old.attrs, new.attrs)
        edited = (hashed or not found) and not provenance.same_equations(old.attrs, new.attrs)
        unfinished = (
            not (hashed or found or edited)
            and (old.get(self._last, old["status"]).values == MISSING).any()
        )
        if edited or (unfinished and not reproduces(old)):
            found.append(f"another model or edited equations (it holds {old.attrs['model']!r})")
        if found:
            raise ValueError(
                f"The store {self.path} was made with {'; '.join(found)}. It is left as it is. "
                "Repeat the call that made it, or choose another path."
            )

    def _chunks(self) -> Iterator[Chunk]:
        along = zip(self.shape, self.arrays[self._last].chunks, strict=True)
        return itertools.product(
            *(
                [slice(at, min(at + step, size)) for at in range(0, size, step)]
                for size, step in along
            )
        )

    def _count_if_written(self, chunk: Chunk) -> bool:
        try:
            if (self.arrays[self._last][chunk] == MISSING).any():
                return False
            self.counts += reporting.count_statuses(self.arrays["status"][chunk])
        except (RuntimeError, ValueError):  # cut short by a disk that does not rename atomically
            return False
        return True

    def blocks(self, size: int, at_least: int) -> list[list[Chunk]]:
        step = max(1, at_least // math.prod(self.arrays[self._last].chunks))
        return [self.missing[at : at + step] for at in range(0, len(self.missing), step)]

    def cells(self, block: list[Chunk]) -> np.ndarray:
        return np.concatenate(
            [np.ravel_multi_index(tuple(np.mgrid[c]), self.shape).ravel() for c in block]
        )

    def write(self, block: list[Chunk], table: Mapping[str, np.ndarray], monitor: Monitor) -> None:
        kernels = {*str(self.group.attrs.get("kernel", "")).split("+"), *monitor.kernels.split("+")}
        worked = {"kernel": "+".join(sorted(kernels - {""}))}
        if monitor.device.startswith("gpu"):
            worked["device"] = monitor.device
        for name, value in worked.items():
            if self.group.attrs.get(name) != value:
                with self._writing():
                    self.group.attrs[name] = value
        at = 0
        for chunk in block:
            shape = tuple(part.stop - part.start for part in chunk)
            for name, array in self.arrays.items():
                values = table[name][at : at + math.prod(shape)]
                with self._writing():
                    array[chunk] = values.astype(array.dtype).reshape(shape + values.shape[1:])
            at += math.prod(shape)
        self.counts += reporting.count_statuses(table["status"])

    def dataset(self) -> xr.Dataset:
        """Read from disk only as it is used."""
        ds = xr.open_dataset(self.path, engine="zarr", consolidated=False, cache=False)
        return saved.detached(ds)


def _check_disk(
    path: Path, skeleton: xr.Dataset, dims: tuple[str, ...], layout: Mapping[str, Variable]
) -> None:
    cells = math.prod(skeleton.sizes[dim] for dim in dims)
    needed = cells * bytes_per_cell(skeleton.sizes, layout)
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        raise OSError(
            f"The result for {cells:,} cells needs up to {needed / 2**30:,.1f} GiB, and the disk of {path} "
            f"has {free / 2**30:,.1f} GiB free. Use fewer cells, or another disk."
        )


def _listed(attrs: Mapping[str, npt.ArrayLike]) -> dict[str, JSON]:
    return {key: np.asarray(value).tolist() for key, value in attrs.items()}


def _consolidate(path: Path) -> None:
    with warnings.catch_warnings():  # xarray expects this, though Zarr calls it unofficial
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(folders.zarr_store(path))


def _differences(key: str, old: Any, new: Any) -> list[str]:
    if key in ("params", "x0") and old is not None:
        old, new = json.loads(old), json.loads(new)
        return [
            text
            for k in old | new
            for text in _differences(f"{key}[{k!r}]", old.get(k), new.get(k))
        ]
    if key == "paths":
        key = "n"
    if key == "noise" and old != new:
        return ["other or edited noise"]
    if key == "measures" and old != new:
        return [f"other or edited measures ({', '.join(json.loads(old or '{}')) or 'none'} there)"]
    return [] if old == new else [f"another {key} ({old!s:.80} there, {new!s:.80} here)"]
