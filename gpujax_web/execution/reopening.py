"""Opens the store of an earlier call in order to resume it, and mends what needs no computing."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import xarray as xr

from gpujax_web.results import damage, encoding, files, names, provenance
from gpujax_web.results.zarr_folder import reading, writing
from gpujax_web.results.zarr_folder.contents import Contents


class Reopened(NamedTuple):
    contents: Contents
    faults: dict[str, str]  # what is still wrong with each file of computed values
    stored: xr.Dataset  # its coordinates and attributes are whole


def reopen(path: Path, template: xr.Dataset) -> Reopened:
    """Check every file of a store. ``template`` has the coordinates of the call that is to resume it."""
    contents, faults = Contents(path), dict[str, str]()
    contents.check_root()
    if "analysis" in contents.attrs and "format_version" in contents.attrs:
        provenance.check_format(contents.attrs)
        with files.writing_store(path):
            for partial in path.rglob("*.partial"):  # of a write that was killed
                if partial.is_file():
                    partial.unlink()
            writing.mend_metadata(contents)
        faults = reading.faults(contents, read_all=True)
        with files.writing_store(path):
            mended = writing.mend_coordinates(contents, faults, template)
        if mended:
            contents, faults = Contents(path), {k: v for k, v in faults.items() if k not in mended}
    damaged = {array.name: array for array, _ in map(contents.chunk_at, faults)}
    if any(names.original(name, it.attrs) in template.coords for name, it in damaged.items()):
        raise damage.in_a_folder(path, faults, resumable=False)
    # A store's variables stay on disk, but opening may read any of a saved result's.
    unreadable = damaged if contents.written_last is None else ()
    try:
        stored = encoding.detached(reading.open_lazily(contents, unreadable))
        stored.attrs["analysis"]
    except (OSError, ValueError, KeyError) as error:
        raise FileExistsError(
            f"{path} exists, and is not the store of a sweep or of another analysis. Choose another path."
        ) from error
    provenance.check_format(stored.attrs)
    return Reopened(contents, faults, stored)
