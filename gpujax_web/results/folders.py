"""Moves and deletes Zarr folders on any disk: also on a mounted bucket, which renames only files."""

from __future__ import annotations

import errno
import shutil
from pathlib import Path

_COPYING = ".gpujax-web-copying"  # marks a folder that is not yet, or no longer, whole
# Cloud Storage FUSE gives the last of these for a folder with more files than its limit, by default 0.
_CANNOT_RENAME = (errno.ENOSYS, errno.EOPNOTSUPP, errno.EPERM, errno.EXDEV, errno.EMFILE)


def is_vacant(path: Path) -> bool:
    """Return whether nothing is there but an empty folder, or what a killed ``move`` left."""
    if not path.is_dir():
        return not path.exists()
    return (path / _COPYING).exists() or not any(path.iterdir())


def move(source: Path, target: Path) -> None:
    """Move a Zarr folder to a vacant path. Where it must be copied, only a whole copy can be opened."""
    if target.exists():
        remove(target)
    try:
        source.rename(target)
    except OSError as error:
        if error.errno not in _CANNOT_RENAME:
            raise
        _copy(source, target)
        remove(source)


def _copy(source: Path, target: Path) -> None:
    """Copy a folder, whose description has the marker's name until all else is there."""
    target.mkdir()
    description = _description(source)
    shutil.copyfile(description, target / _COPYING)
    for file in source.rglob("*"):
        if file.is_file() and file != description:
            copy = target / file.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
    (target / _COPYING).replace(target / description.name)


def _description(folder: Path) -> Path:
    """Return the file without which no reader takes the folder for a Zarr store, of format 3 or 2."""
    return folder / ("zarr.json" if (folder / "zarr.json").exists() else ".zgroup")


def remove(folder: Path) -> None:
    """Delete a Zarr folder, so that a kill leaves it either whole or vacant."""
    if not is_vacant(folder):
        _description(folder).replace(folder / _COPYING)
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name == _COPYING):
        if entry.is_dir():
            shutil.rmtree(entry)
        else:
            entry.unlink()
    folder.rmdir()
