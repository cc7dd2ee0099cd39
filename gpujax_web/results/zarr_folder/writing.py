"""Writes Zarr folders with checksums, on any disk. ``contents`` describes what they hold."""

from __future__ import annotations

import collections
import contextlib
import errno
import functools
import hashlib
import json
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.codecs import ZstdCodec
from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from gpujax_web.results import encoding, names
from gpujax_web.results.encoding import Result
from gpujax_web.results.zarr_folder.contents import (
    CHECKSUMS,
    MANIFESTS,
    METADATA,
    PASSES,
    Contents,
    entry,
)

COMPRESSORS = (ZstdCodec(checksum=True),)
_POLL = 0.001  # seconds between looks at the writes that are still under way


class SingleWriterStore(LocalStore):
    """Zarr's store for a folder that only this process writes.

    ``LocalStore`` guards a new file against a second writer by a hard link, which Google Drive, exFAT
    and mounted buckets lack. Its base class first looks whether the file exists, and then writes it
    aside and renames it, which survives a kill too.
    """

    set_if_not_exists = Store.set_if_not_exists
    before_set: Callable[[str, memoryview], None] | None = None  # is given each key and its bytes
    _ended, _under_way = False, 0

    async def set(self, key: str, value: Buffer) -> None:
        self._under_way += 1  # only on the thread of Zarr's event loop
        try:
            if self._ended:
                raise OSError(errno.ECANCELED, "An earlier write has failed")
            if self.before_set:
                self.before_set(key, value.as_numpy_array().data)
            await super().set(key, value)
        finally:
            self._under_way -= 1

    def set_sync(
        self, key: str, value: Buffer
    ) -> None:  # newer versions can be set to write this way
        if self.before_set:
            self.before_set(key, value.as_numpy_array().data)
        super().set_sync(key, value)

    def end(self) -> None:
        """Refuse further writes, and wait for those under way. Zarr goes on with them after an error."""
        self._ended = True
        while self._under_way:
            time.sleep(_POLL)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[SingleWriterStore]:
    """Yield Zarr's store for writing a folder. Nothing is written to it afterwards."""
    store = SingleWriterStore(path)
    try:
        yield store
    finally:
        store.end()


@contextlib.contextmanager
def _unofficial() -> Iterator[None]:
    with warnings.catch_warnings():  # xarray expects these, though Zarr calls them unofficial
        warnings.filterwarnings("ignore", "Consolidated metadata|The data type")
        yield


def consolidate(store: LocalStore) -> None:
    with _unofficial():
        zarr.consolidate_metadata(store)


def with_fitting_names(ds: xr.Dataset, path: Path) -> xr.Dataset:
    """Return a dataset with substitutes for the names that a folder at ``path`` cannot hold."""
    fitting = functools.partial(names.fitting_zarr, near=path.parent)
    return names.substituted(ds, fitting, (CHECKSUMS, PASSES))


def begin(ds: xr.Dataset, store: LocalStore, further: Iterable[str] = ()) -> None:
    """Write an encoded dataset and the group ``checksums``, for a folder with ``further`` arrays to come."""
    with _unofficial():
        ds.to_zarr(
            store,
            zarr_format=3,
            consolidated=False,
            write_empty_chunks=True,
            encoding={name: {"compressors": COMPRESSORS} for name in ds.variables},
        )
    digests = {str(name): _digest(coord.values) for name, coord in ds.coords.items()}
    recorded = {
        "result": _digest(np.array(repr((ds.attrs, digests)))),
        "coordinates": digests,
        "arrays": [*map(str, ds.variables), *further],
    }
    zarr.create_group(store, path=CHECKSUMS, attributes=recorded)
    zarr.create_array(store, name=MANIFESTS, shape=(), dtype="int8")


def _digest(values: np.ndarray) -> str:
    if values.dtype.kind in "biuf":
        data = values.astype("<f8").tobytes()
    else:
        data = json.dumps(values.tolist(), default=str).encode()
    return hashlib.sha256(data).hexdigest()[:16]


def write(result: Result, path: Path, groups: Collection[str] = ()) -> None:
    """Write a whole result to a new folder, with further empty ``groups``."""
    fitting = functools.partial(names.fitting_zarr, near=path.parent)
    ds = encoding.encoded(result, fitting, (CHECKSUMS, PASSES), netcdf=False)
    with opened(path) as store:
        begin(ds, store)
        for name in groups:
            zarr.create_group(store, path=name)
        finish(store)


def finish(store: LocalStore) -> None:
    """List a new folder's members, and record its chunks."""
    consolidate(store)
    contents = Contents(store.root)
    record(contents, on_disk(contents, contents.sizes))


def on_disk(contents: Contents, keys: Iterable[str]) -> dict[str, list[int]]:
    """Return the manifest's entries for some files, as they are now."""
    return {key: entry((contents.path / key).read_bytes()) for key in keys}


def record(contents: Contents, entries: Mapping[str, list[int]]) -> None:
    """Put entries in their manifests, for the arrays that have any."""
    manifests = collections.defaultdict[str, dict[str, list[int]]](dict)
    for key, value in entries.items():
        array, index = contents.chunk_at(key)
        if contents.has_checksums(array):
            manifests[contents.manifest_of(array, index)][key] = value
    for name, new in manifests.items():
        manifest = {"result": contents.recorded["result"], "files": contents.entries_in(name) | new}
        write_file(contents.path / name, json.dumps(manifest).encode())


def write_block(
    store: SingleWriterStore,
    contents: Contents,
    region: tuple[slice, ...],
    parts: Sequence[tuple[zarr.Array[Any], np.ndarray]],
) -> None:
    """Write each array's values in a region. The manifest comes just before the last array's file."""
    entries: dict[str, list[int]] = {}

    def note(key: str, data: memoryview) -> None:
        entries[key] = entry(data)
        if key.startswith(f"{parts[-1][0].path}/c/") and contents.recorded:
            record(contents, entries)

    store.before_set = note
    try:
        for array, values in parts:
            array[region] = values
    finally:
        store.before_set = None


def write_file(file: Path, data: bytes) -> None:
    """Write a file within a folder as Zarr does: aside, and then renamed."""
    partial = file.with_suffix(".partial")
    file.parent.mkdir(parents=True, exist_ok=True)
    try:
        partial.write_bytes(data)
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


def mend_metadata(contents: Contents) -> None:
    """Write the members' damaged metadata again, from the copy in the folder's own."""
    for key in contents.metadata_faults():
        metadata = contents.members[key.removesuffix(f"/{METADATA}")]
        own = {name: value for name, value in metadata.items() if name != "consolidated_metadata"}
        write_file(contents.path / key, json.dumps(own, indent=2).encode())


def mend_coordinates(contents: Contents, faults: Collection[str], template: xr.Dataset) -> set[str]:
    """Write damaged coordinates again from a call's ``template``, and return the files that were mended.

    That is done only where the recorded digest shows the call's coordinate to be the one that was lost.
    """
    digests = contents.recorded.get("coordinates", {})
    mended = set()
    for name, array in contents.arrays.items():
        keys = {key for key in map(array.key, array.indices()) if key in faults}
        own = names.original(name, array.attrs)
        if keys and own in template.coords:
            values = names.escaped(template)[own].values
            if _digest(values) == digests.get(name):
                for key in keys:
                    (contents.path / key).unlink(missing_ok=True)
                with opened(contents.path) as store:
                    for_writing(store, name)[...] = values
                mended |= keys
    record(contents, on_disk(contents, mended))  # another version may compress them differently
    return mended


def for_writing(store: LocalStore, name: str) -> zarr.Array[Any]:
    """Open an array so that it writes every chunk, also one that holds only the fill value."""
    with zarr.config.set({"array.write_empty_chunks": True}):
        return zarr.open_array(store, path=name, mode="r+")
