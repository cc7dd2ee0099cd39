"""Output files: checked before the work, and never left half written."""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from gpujax_web.results import trouble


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
            shutil.copymode(target, new)
        old = new.with_name("old")
        try:
            if target.is_dir():  # a rename cannot replace it
                target.rename(old)
            new.replace(target)
        finally:
            if old != new and old.is_dir() and not target.exists():
                old.rename(target)


@contextlib.contextmanager
def locked(path: Path, keep: bool = True) -> Iterator[None]:
    """Hold a store for one writer. The system drops the lock even if the process is killed.

    Without ``keep``, a path that has never been a sweep's store gets no lock file.
    """
    lock = Path(f"{path.resolve()}.lock")
    with contextlib.ExitStack() as held:
        if keep or lock.exists():
            import filelock  # an optional extra

            try:
                held.enter_context(filelock.FileLock(lock, timeout=0))
            except filelock.Timeout:
                raise RuntimeError(
                    f"Another sweep is writing to {path} and holds its lock. Wait for it, stop it, or "
                    "choose another store."
                ) from None
            except NotImplementedError:
                trouble.warn(
                    f"The disk of {path} has no file locks. Make sure that only one sweep writes it."
                )
        yield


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
