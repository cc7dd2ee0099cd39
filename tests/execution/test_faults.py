"""After any fault, each analysis ends with the plain call's result or with a clear refusal."""

import os
import signal
import subprocess
import sys
import zlib

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import gpujax_web as gw
from gpujax_web.execution import cluster
from tests.execution import faults
from tests.execution.test_executor import AXES, RIVALS

pytestmark = pytest.mark.filterwarnings("ignore:(?s).*(undecided|biased)")


@pytest.mark.parametrize(
    ("name", "count"),
    [
        *((name, 1) for name in ("sweep", "simulate", "equilibria")),
        *(pytest.param(name, 3, marks=pytest.mark.slow) for name in faults.CALLS),
    ],
)
def test_faults(name, count, tmp_path):
    rng = np.random.default_rng([zlib.crc32(name.encode()), count])
    for kind in faults.KINDS:
        (folder := tmp_path / kind.__name__).mkdir()
        kind(name, folder, rng, count)


_KILLED = """
import os, signal, sys
from tests.execution.faults import *
replace = os.replace

def killing(source, target):
    if str(target).startswith(sys.argv[2] + "/" + sys.argv[3]):
        os.kill(os.getpid(), signal.SIGKILL)
    replace(source, target)

os.replace = killing
run(sys.argv[1], sys.argv[2])
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "file"), [("sweep", "regime/c/1"), ("simulate", "checksums"), ("attractors", "passes")]
)
def test_a_real_kill(name, file, tmp_path):
    path = tmp_path / "killed" / "run.zarr"
    done = subprocess.run([sys.executable, "-c", _KILLED, name, path, file])
    assert done.returncode == -signal.SIGKILL
    assert faults.assert_whole_or_refused(name, path)
    faults.assert_resumes(name, path)


def local_client(**options):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return Client(set_as_default=False, threads_per_worker=1, **local, **options)


@pytest.mark.slow
def test_a_worker_dies_before_the_first_block(monkeypatch):
    with local_client(n_workers=2) as client:
        victim = min(client.run(os.getpid).values())

        def dying(*arguments):
            if os.getpid() == victim:
                os.kill(victim, signal.SIGKILL)
            return 0

        monkeypatch.setattr(cluster, "_block_for_a_gpu", dying)
        ds = gw.sweep(RIVALS, faults.AXES, client=client, progress=False)
        assert victim not in client.run(os.getpid).values()
    xr.testing.assert_equal(ds, gw.sweep(RIVALS, faults.AXES, progress=False))


@pytest.mark.slow
@pytest.mark.parametrize("what", ["client", "cluster"])
def test_a_client_that_is_closed_midway(what, tmp_path):
    path = tmp_path / "run.zarr"
    with local_client(n_workers=1, timeout=10) as client:
        closed = client if what == "client" else client.cluster
        with pytest.raises(RuntimeError, match="client was closed.* resumes from the finished"):
            gw.sweep(
                RIVALS, AXES, client=client, store=path, progress=lambda n, _: n and closed.close()
            )
    with pytest.raises(RuntimeError, match="client is closed"):
        gw.sweep(RIVALS, AXES, client=client, store=path)
    with pytest.warns(UserWarning, match="unfinished"):
        assert 0 < (gw.open(path).regime >= 0).mean() < 1
    resumed = gw.sweep(RIVALS, AXES, store=path, progress=False)
    xr.testing.assert_equal(resumed, gw.sweep(RIVALS, AXES, progress=False))
