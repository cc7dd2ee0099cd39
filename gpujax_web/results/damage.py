"""The error for a stored result that is not whole."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

MISSING_FILE, BAD_FILE = "is missing", "is cut short or altered"
_LISTED = 5  # files that a message names


class DamagedError(ValueError):
    """A stored result lacks a part, or holds one that differs from what was written."""


def in_a_folder(path: Path, faults: Mapping[str, str], resumable: bool) -> DamagedError:
    """Return the error for a Zarr folder, given what is wrong with each file."""
    named = "; ".join(f"{key} {fault}" for key, fault in [*faults.items()][:_LISTED])
    if len(faults) > _LISTED:
        named += f"; and {len(faults) - _LISTED} more files"
    remedy = (
        "repeat the call that made it, with the same store=, which computes what was lost"
        if resumable
        else "make the result again"
    )
    return DamagedError(
        f"{path} is damaged: {named}. Copy the folder again from its source, or {remedy}. If you "
        "changed it on purpose, xarray.open_zarr reads it unchecked."
    )


def in_a_file(path: Path, cause: object) -> DamagedError:
    return DamagedError(
        f"{path} is not a whole netCDF file or Zarr store ({cause}). Copy it again from its source, "
        "or pass what .gw.save or store= wrote."
    )
