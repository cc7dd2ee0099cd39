"""The store of an analysis in passes: each finished block until the end, and then the whole result.

While it is unfinished, the Zarr store has the result's coordinates and attributes, and a group
``passes`` with a NumPy archive for each block. Each archive is written aside and then renamed.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr

from gpujax_web.backends.monitor import Monitor
from gpujax_web.execution import identity
from gpujax_web.results import files, folders, saved
from gpujax_web.results.saved import UNFINISHED, FilePath
from gpujax_web.shapes import Table

_PASSES = "passes"


class Checkpoints:
    """Keeps nothing, for a call without a store."""

    def result(self) -> xr.Dataset | None:
        """Return the result, if an earlier call finished it."""
        return None

    def load(self, name: str) -> Table | None:
        """Return a block's table, if it is there and whole."""
        return None

    def save(self, name: str, table: Table) -> None:
        """Keep a block's table."""

    def finish(self, ds: xr.Dataset) -> None:
        """Keep the result, in place of the blocks."""


class _StoredCheckpoints(Checkpoints):
    def __init__(self, path: Path, template: xr.Dataset) -> None:
        self._path = path
        if folders.is_vacant(path):
            with files.writing_store(path):
                files.replace(path, functools.partial(_create, template))
        self._stored = identity.opened(path)
        identity.check_store(path, self._stored, template, template.coords)

    def result(self) -> xr.Dataset | None:
        return None if UNFINISHED in self._stored.attrs else self._stored.load()

    def load(self, name: str) -> Table | None:
        try:
            with open(self._path / _PASSES / name, "rb") as file:
                return dict(np.load(file))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, name: str, table: Table) -> None:
        target = self._path / _PASSES / name
        partial = target.with_suffix(".partial")
        with files.writing_store(self._path):
            target.parent.mkdir(exist_ok=True)
            with partial.open("wb") as file:
                np.savez(file, **cast("dict[str, Any]", table))
            partial.replace(target)

    def finish(self, ds: xr.Dataset) -> None:
        with files.writing_store(self._path):
            files.replace(self._path, functools.partial(saved.to_zarr, ds))


def _create(template: xr.Dataset, path: Path) -> None:
    import zarr  # an optional extra

    saved.to_zarr(template.assign_attrs({UNFINISHED: 1}), path)
    zarr.create_group(folders.zarr_store(path), path=_PASSES)


@contextlib.contextmanager
def open_checkpoints(store: FilePath | None, template: xr.Dataset) -> Iterator[Checkpoints]:
    """Lock the store, if there is one, and create it or check that it is this call's."""
    if store is None:
        yield Checkpoints()
        return
    with files.locked_store(store) as path:
        yield _StoredCheckpoints(path, template)


class PassSink:
    """Collects one pass's tables. A block is its index in ``blocks``."""

    def __init__(self, checkpoints: Checkpoints, number: int, blocks: Sequence[np.ndarray]) -> None:
        self._checkpoints, self._blocks = checkpoints, blocks
        digests = (hashlib.sha256(cells.astype("<i8").tobytes()).hexdigest() for cells in blocks)
        self._names = [f"{number}-{digest[:16]}.npz" for digest in digests]
        loaded = enumerate(map(checkpoints.load, self._names))
        self.tables = {block: table for block, table in loaded if table is not None}

    def cells(self, block: int) -> np.ndarray:
        return self._blocks[block]

    def write(self, block: int, table: Table, monitor: Monitor) -> None:
        self._checkpoints.save(self._names[block], table)
        self.tables[block] = table
