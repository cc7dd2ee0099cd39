"""Seeded faults, as a database is tested: kills, failed writes, and lost or damaged files.

``python -m tests.execution.faults N`` tries N faults of each kind on each analysis.
"""

import contextlib
import errno
import functools
import os
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import gpujax_web as gw
from gpujax_web.execution import store
from tests.execution.test_executor import NOISY, RIVALS

AXES = {"K": np.linspace(0.5, 1.7, 5), "L": np.linspace(0.8, 1.3, 4)}
CALLS = {
    "sweep": functools.partial(gw.sweep, RIVALS, AXES, starts=2, survivors=True),
    "ensemble": functools.partial(gw.sweep, [RIVALS, RIVALS.replace(name="other")], AXES),
    "sample": functools.partial(gw.sample, RIVALS, {"K": (0.5, 1.7), "L": (0.8, 1.3)}, 16),
    "replicate": functools.partial(gw.replicate, NOISY, AXES, 8),
    "simulate": functools.partial(gw.simulate, RIVALS, [0, 1, 20], axes=AXES),
    "paths": functools.partial(gw.simulate, NOISY, [0, 1], axes=AXES, seed=[3, 4]),
    "bifurcation": functools.partial(gw.bifurcation, RIVALS, AXES, points=2, carry="K"),
    "spectrum": functools.partial(gw.lyapunov_spectrum, RIVALS, AXES),
    "scenario": functools.partial(gw.scenario, RIVALS, AXES, until=20),
    "equilibria": functools.partial(gw.equilibria, RIVALS, AXES, guesses=8),
    "attractors": functools.partial(gw.attractors, RIVALS, AXES, starts=4),
}


def run(name, path=None):
    """A store has several chunks, small though the lattice is."""
    chunk_shape = store.chunk_shape
    with mock.patch.object(store, "chunk_shape", lambda *it: chunk_shape(*it[:2], 10)):
        return CALLS[name](store=path, progress=False).load()


plain = functools.cache(run)


def assert_whole_or_refused(name, path):
    """Return the message of a refusal or a warning."""
    with warnings.catch_warnings(action="error", category=UserWarning):
        try:
            xr.testing.assert_equal(gw.open(path), plain(name))
        except (ValueError, FileNotFoundError, UserWarning) as error:
            assert path.name in str(error)
            return str(error)
    return ""


def assert_resumes(name, path):
    xr.testing.assert_equal(run(name, path), plain(name))
    assert not assert_whole_or_refused(name, path)
    assert {it.name for it in path.parent.iterdir()} <= {path.name, f"{path.name}.lock"}
    assert not [*path.rglob("*.partial")]


@contextlib.contextmanager
def before_each_change(action):
    """Call ``action(number)`` before each file or folder takes its place, or is deleted."""
    count, busy = [0], []

    def preceded(function):
        def call(*args, **options):
            if not busy:
                busy.append(True)
                try:
                    count[0] += 1
                    action(count[0])
                finally:
                    busy.clear()
            return function(*args, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for function in "replace", "rename", "rmdir":
            patch.setattr(os, function, preceded(getattr(os, function)))
        yield count


def points(name, folder, rng, count):
    """Return some of the numbers that ``before_each_change`` reaches in an unbroken call."""
    plain(name)
    with before_each_change(lambda _: None) as changes:
        run(name, folder / "unbroken" / "run.zarr")
    return rng.permutation(np.arange(1, changes[0] + 1))[:count].tolist()


def kills(name, folder, rng, count):
    """A kill leaves the disk as it is at that moment, so a copy of the disk stands for one."""
    chosen, live = points(name, folder, rng, count), folder / "live"

    def copy(number):
        if number in chosen:
            with contextlib.suppress(shutil.Error):  # another thread has renamed a file meanwhile
                shutil.copytree(live, folder / f"killed{number}")

    with before_each_change(copy):
        run(name, live / "run.zarr")
    assert (copies := [*folder.glob("killed*")])
    for killed in copies:
        assert_whole_or_refused(name, killed / "run.zarr")
        assert_resumes(name, killed / "run.zarr")


def failed_writes(name, folder, rng, count):
    replace = os.replace
    for first in points(name, folder, rng, count):
        path, left = folder / f"full{first}" / "run.zarr", iter(range(first - 1))

        def until_full(source, target, left=left):
            if "full" in str(target) and next(left, None) is None:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            replace(source, target)

        with mock.patch.object(os, "replace", until_full):
            try:
                xr.testing.assert_equal(run(name, path), plain(name))
            except OSError as error:
                assert error.errno == errno.ENOSPC and str(path) in str(error)
        assert not [*path.parent.glob(".*"), *path.rglob("*.partial")]
        assert_whole_or_refused(name, path)
        assert_resumes(name, path)


def spoil(file, how, rng):
    data = file.read_bytes()
    at = int(rng.integers(len(data)))
    if how == "remove":
        file.unlink()
    elif how == "cut":
        file.write_bytes(data[:at])
    elif how == "zero":
        file.write_bytes(data[:at].ljust(len(data), b"\0"))
    else:
        file.write_bytes(data[:at] + bytes([data[at] ^ 1 << rng.integers(8)]) + data[at + 1 :])
    return not file.exists() or file.read_bytes() != data


def _spoil_one(path, rng):
    """Return the file, and whether it held values that are now lost."""
    file = rng.choice(sorted(it for it in path.rglob("*") if it.is_file()))
    is_chunk = file.suffix != ".json"
    changed = spoil(file, rng.choice(["remove", "cut", "zero", *["flip"] * is_chunk]), rng)
    return file.relative_to(path).as_posix(), changed and is_chunk


def damaged_stores(name, folder, rng, count):
    run(name, folder / "whole.zarr")
    for number in range(count):
        path = shutil.copytree(folder / "whole.zarr", folder / str(number) / "run.zarr")
        key, lost = _spoil_one(path, rng)
        message = assert_whole_or_refused(name, path)
        assert key in message or not (lost or message)
        if key == "zarr.json":  # the only record of the call
            with pytest.raises(ValueError, match="zarr.json is .* Copy the folder again"):
                run(name, path)
        else:
            assert_resumes(name, path)


def damaged_files(name, folder, rng, count):
    for suffix in ".zarr", ".nc":
        plain(name).gw.save(folder / f"whole{suffix}")
    for number in range(count):
        path = shutil.copytree(folder / "whole.zarr", folder / f"{number}.zarr")
        key, lost = _spoil_one(path, rng)
        message = assert_whole_or_refused(name, path)
        assert key in message or not (lost or message)
        path = Path(shutil.copy(folder / "whole.nc", folder / f"{number}.nc"))
        spoil(path, rng.choice(["cut", "zero", "flip"]), rng)
        assert_whole_or_refused(name, path)


KINDS = kills, failed_writes, damaged_stores, damaged_files

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "(?s).*(undecided|biased)")
    for name in CALLS:
        for kind in KINDS:
            with tempfile.TemporaryDirectory() as folder:
                kind(name, Path(folder), np.random.default_rng(1), int(sys.argv[1]))
        print(name, "passed", flush=True)
