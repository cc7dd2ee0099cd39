"""Writes and opens netCDF files, with checksums.

Each chunk of numbers has HDF5's Fletcher-32 checksum, which every reader tests. HDF5 has none for
texts, scalars or its index of chunks, so a CRC-32 of the whole file follows the end of the HDF5 data.
Other readers ignore that trailer, and HDF5 removes it when a program edits the file.
"""

from __future__ import annotations

import errno
import io
import os
import shutil
import zlib
from pathlib import Path
from typing import BinaryIO

import xarray as xr

from gpujax_web.machine import free_memory
from gpujax_web.results import damage, encoding, names
from gpujax_web.results.encoding import Result

_MARK = b"gpujax-web crc32"
_TRAILER = len(_MARK) + 4  # bytes
_IN_MEMORY = 0.25  # the share of free memory up to which a file is built, or checked, as a whole
_OVERHEAD = 1.1, 2**24  # bound a file's size, as a factor on its data and further bytes
_PIECE = 2**22  # bytes that are read at once


def write(result: Result, path: Path) -> None:
    """Write a netCDF-4 file.

    HDF5 can crash the process after a write has failed, so it builds the file in memory. A result too
    large for that goes straight to disk, once the disk is known to have room.
    """
    import h5netcdf

    ds = encoding.encoded(result, names.fitting_netcdf, netcdf=True)
    checksums = {
        name: {"fletcher32": True}
        for name, variable in ds.variables.items()
        if variable.ndim and variable.size and variable.dtype.kind in "biuf"
    }
    if ds.nbytes > _IN_MEMORY * free_memory():
        _check_room(path, int(_OVERHEAD[0] * ds.nbytes) + _OVERHEAD[1])
        ds.to_netcdf(path, engine="h5netcdf", encoding=checksums)
        return
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:  # older versions of to_netcdf take only paths
        ds.compute().dump_to_store(xr.backends.H5NetCDFStore(file), encoding=checksums)
    with path.open("wb") as target:
        target.write(image.getbuffer())
        target.write(_trailer(zlib.crc32(image.getbuffer())))


def _trailer(checksum: int) -> bytes:
    return _MARK + checksum.to_bytes(4, "little")


def _check_room(path: Path, size: int) -> None:
    """Raise the ``OSError`` that a file of this size would meet."""
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with path.open("wb") as file:
        file.truncate(size)  # meets a limit on file sizes
        if hasattr(os, "posix_fallocate"):  # and a quota
            os.posix_fallocate(file.fileno(), 0, size)


def open_lazily(path: Path) -> xr.Dataset:
    """Check a file's trailer, unless the file is very large, and open it without reading its variables."""
    with path.open("rb") as file:
        head, size = file.read(64), file.seek(0, os.SEEK_END)
        if size < _IN_MEMORY * free_memory() and not _matches_its_trailer(file, head, size):
            raise damage.in_a_file(path, "it differs from its checksum")
    engine = "scipy" if head.startswith(b"CDF") else "h5netcdf"
    return xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False)


def _matches_its_trailer(file: BinaryIO, head: bytes, size: int) -> bool:
    """Return whether a file has no trailer, or one with the CRC-32 of all before it."""
    end = file.seek(max(size - _TRAILER, 0))
    trailer = file.read()
    # HDF5's superblock, of version 0 or 2, says where its data end. That tells an erased trailer too.
    at = 40 if head[8:9] == b"\0" else 28
    follows_the_data = end > 0 and int.from_bytes(head[at : at + 8], "little") == end
    if not trailer.startswith(_MARK) and not follows_the_data:
        return True
    file.seek(checksum := 0)
    for begin in range(0, end, _PIECE):
        checksum = zlib.crc32(file.read(min(_PIECE, end - begin)), checksum)
    return trailer == _trailer(checksum)
