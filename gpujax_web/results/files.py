"""Output files: checked before the work, and never left half written."""

from __future__ import annotations

import contextlib
import errno
import importlib.util
import inspect
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gpujax_web.results import folders, reporting

NO_STORE_EXTRA = "store= needs zarr and filelock. Install gpujax-web's 'store' extra."
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # what flock gives on such a disk


def check_writable(path: Path, force: bool) -> None:
    try:
        if path.is_dir():
            raise ValueError(f"{path} is a directory. Name a file in it.")
        if path.exists() and not force:
            raise ValueError(
                f"{path} exists. Choose another name, or pass --force to overwrite it."
            )
        with _beside(path) as trial:
            trial.touch()
    except OSError as error:
        raise ValueError(
            f"Cannot write to {path} ({error.strerror}). Choose another path."
        ) from None


@contextlib.contextmanager
def _beside(path: Path) -> Iterator[Path]:
    """The same name, in a hidden folder on the same disk."""
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".gpujax-web-", dir=target.parent) as folder:
        yield Path(folder, path.name)


def replace(path: Path, write: Callable[[Path], object]) -> None:
    """Write a file or a folder aside, and rename it once it is whole."""
    target = Path(os.path.realpath(path))
    with _beside(path) as new:
        write(new)
        if new.is_file():
            with new.open("rb+") as file:
                os.fsync(file.fileno())
        if target.exists():
            with contextlib.suppress(OSError):  # exFAT and mounted buckets keep no permissions
                shutil.copymode(target, new)
        if new.is_file():
            new.replace(target)
        else:
            _replace_folder(new, target)


def _replace_folder(new: Path, target: Path) -> None:
    """A rename cannot replace a folder, so the earlier one is first moved beside the new one."""
    old = new.with_name("old")
    try:
        if not folders.is_vacant(target):
            folders.move(target, old)
        folders.move(new, target)
    finally:
        if not folders.is_vacant(old) and folders.is_vacant(target):
            folders.move(old, target)


@contextlib.contextmanager
def locked(path: Path, keep: bool = True) -> Iterator[None]:
    """Hold a store for one writer. The system drops the lock even if the process is killed.

    Without ``keep``, a path that has never been a sweep's store gets no lock file.
    """
    lock = Path(f"{path.resolve()}.lock")
    with contextlib.ExitStack() as held:
        if keep or lock.exists():
            import filelock  # an optional extra

            # Newer versions would fall back on a lock file that outlives a kill.
            optional = (
                "fallback_to_soft" in inspect.signature(filelock.FileLock.__init__).parameters
            )
            options: dict[str, Any] = {"fallback_to_soft": False} if optional else {}
            try:
                held.enter_context(filelock.FileLock(lock, timeout=0, **options))
            except filelock.Timeout:
                raise RuntimeError(
                    f"Another sweep is writing to {path} and holds its lock. Wait for it, stop it, or "
                    "choose another store."
                ) from None
            except (NotImplementedError, OSError) as error:
                if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                    raise
                reporting.warn(
                    f"The disk of {path} has no file locks. Make sure that only one sweep writes it."
                )
        yield


@contextlib.contextmanager
def locked_store(store: object) -> Iterator[Path]:
    """Check a call's ``store``, and yield its full path with its lock held."""
    if not all(map(importlib.util.find_spec, ("zarr", "filelock"))):
        raise ImportError(NO_STORE_EXTRA)
    if not isinstance(store, str | os.PathLike) or "://" in str(store):
        raise TypeError(
            f"store must be a path on a mounted disk, such as 'run.zarr', not {store!r}."
        )
    path = Path(store).expanduser().resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    with locked(path):
        yield path


@contextlib.contextmanager
def writing_store(path: Path) -> Iterator[None]:
    """Say how to go on, if writing to a store fails."""
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write to {path} ({error.strerror}). Finished blocks are safe: free "
            "some space or correct the permissions, then repeat the same call to resume",
        ) from error


def deliver(path: Path, write: Callable[[Path], object], force: bool) -> None:
    """For a batch job: if the file cannot be written, the work is kept somewhere else."""
    try:
        check_writable(path, force)  # another job may have taken the name meanwhile
        replace(path, write)
    except (OSError, ValueError) as error:
        rescue = Path(tempfile.mkdtemp(prefix="gpujax-web-")) / path.name
        write(rescue)
        raise OSError(f"{path} was not written: {error} The result is in {rescue}.") from error
    print(f"Wrote {path}")
