"""Output files of batch jobs: checked before the work, and never left half written."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable
from pathlib import Path


def check_writable(path: Path, force: bool) -> None:
    if path.is_dir():
        raise ValueError(f"{path} is a directory. Name a file in it.")
    if path.exists() and not force:
        raise ValueError(f"{path} exists. Choose another name, or pass --force to overwrite it.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write to {path} ({error.strerror}). Choose another path."
        ) from None


def save(path: Path, write: Callable[[Path], object], force: bool) -> None:
    """Write under another name, then rename. If that fails, the work is kept somewhere else."""
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        check_writable(path, force)  # another job may have taken the name meanwhile
        write(partial)
        partial.replace(path)
    except (OSError, ValueError) as error:
        if partial.exists():
            partial.unlink()
        rescue = Path(tempfile.mkdtemp(prefix="gpujax-web-")) / path.name
        write(rescue)
        raise OSError(f"{path} was not written: {error} The result is in {rescue}.") from error
    print(f"Wrote {path}")
