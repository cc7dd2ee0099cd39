"""Stores and saved files on disks that lack hard links, permissions, locks and renaming of folders."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

import filelock
import numpy as np
import pytest
import xarray as xr

import gpujax_web as gw
from gpujax_web.results import folders
from tests.examples import LOGISTIC, sweep

AXES = {"K": np.linspace(1, 2, 600)}
DISKS = ["Drive", "exFAT", "bucket"]


def limit(disk, patch):
    """Make the system's calls fail as they do on that disk. ``patch`` is ``setattr`` or its like."""

    def refusing(code):
        def refuse(*args, **options):
            raise OSError(code, os.strerror(code))

        return refuse

    def only_files(rename):
        def renamed(source, *args, **options):
            if os.path.isdir(source):
                refusing(errno.EMFILE)()
            return rename(source, *args, **options)

        return renamed

    patch(os, "link", refusing(errno.EPERM if disk == "exFAT" else errno.EOPNOTSUPP))
    patch(os, "symlink", refusing(errno.EPERM))
    if disk != "Drive":
        patch(os, "chmod", refusing(errno.EPERM))
    if disk == "bucket":
        for name in "rename", "replace":
            patch(os, name, only_files(getattr(os, name)))


@pytest.fixture(scope="module")
def expected():
    return sweep(LOGISTIC, AXES)


@pytest.mark.parametrize("disk", DISKS)
def test_a_store_and_saved_files(disk, expected, tmp_path, monkeypatch):
    limit(disk, monkeypatch.setattr)
    xr.testing.assert_equal(sweep(LOGISTIC, AXES, store=tmp_path / "run.zarr"), expected)
    for name in "saved.zarr", "saved.nc":
        for ds in expected.isel(K=[0]), expected:
            ds.gw.save(tmp_path / name)
            xr.testing.assert_identical(gw.open(tmp_path / name), ds)
    assert not [*tmp_path.rglob(".gpujax-web*")]


def without_flock(code, monkeypatch):
    def flock(*args):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_disk_without_locks_warns_and_goes_on(code, tmp_path, monkeypatch):
    without_flock(code, monkeypatch)
    for _ in range(2):
        with pytest.warns(UserWarning, match="no file locks|flock not supported"):
            assert sweep(LOGISTIC, AXES, store=tmp_path / "run.zarr").sizes["K"] == 600


@pytest.mark.filterwarnings("ignore:.*(no file locks|flock not supported)")
def test_the_marker_of_a_killed_job_is_named(tmp_path, monkeypatch):
    without_flock(errno.ENOSYS, monkeypatch)
    marker = tmp_path / "run.zarr.lock"
    marker.write_text("1234\nanother-machine\n")
    if hasattr(filelock.FileLock, "_fallback_to_soft_lock"):  # older versions keep no marker
        with pytest.raises(RuntimeError, match=f"killed job has left {marker}: delete"):
            sweep(LOGISTIC, AXES, store=tmp_path / "run.zarr")
        marker.unlink()
    assert sweep(LOGISTIC, AXES, store=tmp_path / "run.zarr").sizes["K"] == 600


class Killed(BaseException):
    pass


def test_a_move_that_is_cut_short_anywhere_leaves_a_whole_folder(tmp_path, monkeypatch):
    files = {"zarr.json": "{}", "a/zarr.json": "[]", "a/c/0": "0", "z/zarr.json": "()"}
    limit("bucket", monkeypatch.setattr)

    def whole(folder):
        return {name: (folder / name).read_text() for name in files} == files

    for survived in range(100):
        source, target = tmp_path / f"from{survived}", tmp_path / f"to{survived}"
        for name, text in files.items():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).write_text(text)
        left = iter(range(survived))

        def counted(function, left=left):
            def call(*args, **options):
                if next(left, None) is None:
                    raise Killed
                return function(*args, **options)

            return call

        with monkeypatch.context() as patch:
            for module, name in (
                (shutil, "copyfile"),
                (os, "replace"),
                (os, "unlink"),
                (os, "rmdir"),
            ):
                patch.setattr(module, name, counted(getattr(module, name)))
            try:
                folders.move(source, target)
                break
            except Killed:
                pass
        there = [folder for folder in (source, target) if not folders.is_vacant(folder)]
        assert there and all(map(whole, there))
    assert 5 < survived < 99 and whole(target) and not source.exists()


_KILLED = """
import os, signal, sys
from tests.results.test_disks import *
limit("bucket", setattr)
replace, left = os.replace, iter(range(int(sys.argv[2])))

def killing(source, target):
    if str(target).startswith(sys.argv[1] + "/") and next(left, None) is None:
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)

os.replace = killing
sweep(LOGISTIC, AXES, store=sys.argv[1])
"""


@pytest.mark.parametrize("writes", [0, pytest.param(20, marks=pytest.mark.slow)])
def test_a_store_resumes_after_a_kill(writes, expected, tmp_path, monkeypatch):
    store = tmp_path / "run.zarr"
    command = [sys.executable, "-c", _KILLED, store, str(writes)]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == -9
    assert any(store.iterdir()) and folders.is_vacant(store) == (not writes)
    limit("bucket", monkeypatch.setattr)
    xr.testing.assert_equal(sweep(LOGISTIC, AXES, store=store), expected)
