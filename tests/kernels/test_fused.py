"""The fused kernel, its launcher and the hand-off, with Warp's CPU device standing for a card."""

import functools
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import gpujax_web as gw
from benchmarks.accuracy import reference, sweep_rows
from gpujax_web.check.accuracy import score
from gpujax_web.cli import main
from gpujax_web.execution import cluster
from gpujax_web.kernels import backends, fused
from gpujax_web.kernels.launcher import Size
from tests.regimes.test_accuracy import CATALOGUE
from tests.systems import CHAIN, LOGISTIC, SMALL, STIFF, sweep

card = pytest.importorskip("gpujax_web.kernels.card")
cubins = pytest.importorskip("benchmarks.cubins")
pytestmark = pytest.mark.filterwarnings("ignore:.*cells failed or are undecided")

AXES = {"m_C": np.linspace(0.5, 1.2, 24), "m_P": np.linspace(0.05, 0.3, 25)}
ALONG = {"K": np.linspace(0.5, 1.5, 300)}


@pytest.fixture(scope="module")
def usual():
    return sweep(CHAIN, AXES)


@pytest.fixture
def forced(monkeypatch):
    """The fused kernel, not yet checked."""
    kept = [
        item for item in backends._kernels.items() if not isinstance(item[1], fused.FusedKernel)
    ]
    monkeypatch.setattr(backends, "_kernels", type(backends._kernels)(kept))
    monkeypatch.setattr(backends, "cores", lambda: 1)
    monkeypatch.setenv("GPUJAX_WEB_COMPILER", "fused")


@pytest.fixture
def with_a_card(forced, monkeypatch):
    """As on a machine with a card that takes 100 cells to fill."""
    monkeypatch.delenv("GPUJAX_WEB_COMPILER")
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.setattr(backends, "nvidia_card_present", lambda: True)
    monkeypatch.setattr(card, "cards", lambda: {"cpu": "Stand-in"})
    monkeypatch.setattr(card, "size", lambda *_: Size(128, 100))


def test_cells_begin_on_the_card_and_end_on_the_cpu_with_the_same_result(usual, forced):
    ds = sweep(CHAIN, AXES)
    assert (usual.attrs["kernel"], ds.attrs["kernel"]) == ("simd", "fused+simd")
    xr.testing.assert_equal(ds, usual)


def test_the_cpu_works_alongside_and_takes_small_lattices(usual, with_a_card):
    ds = sweep(CHAIN, AXES)
    assert ds.attrs["device"] == "gpu (1 x Stand-in)" and "simd" in ds.attrs["kernel"]
    xr.testing.assert_equal(ds, usual)
    assert sweep(CHAIN, SMALL).attrs["kernel"] == "simd"


@pytest.mark.slow
@pytest.mark.parametrize(
    "analysis",
    [
        functools.partial(
            gw.sample, CHAIN, {"K": (0.5, 1.5)}, 300, dtype="float32", progress=False
        ),
        functools.partial(gw.bifurcation, CHAIN, ALONG, window=300),
        functools.partial(gw.lyapunov_spectrum, CHAIN, ALONG, window=300),
        functools.partial(gw.equilibria, CHAIN, ALONG),
        functools.partial(sweep, STIFF, {"eps": np.geomspace(1e-9, 1, 200)}),
    ],
    ids=["float32 sample", "bifurcation", "spectrum", "equilibria", "stiff"],
)
def test_every_analysis_uses_it(analysis, request):
    expected = analysis()
    request.getfixturevalue("forced")
    found = analysis()
    assert "fused" in found.attrs["kernel"]
    xr.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_bar(forced, dtype):
    rows = reference("chain")
    result = score(rows, sweep_rows(CATALOGUE["chain"](), rows, dtype=dtype))
    assert result.passes, str(result)


def test_a_kernel_that_computes_wrongly_is_not_used(usual, forced, monkeypatch):
    states = card.WarpLanes.states
    monkeypatch.setattr(card.WarpLanes, "states", lambda *args: states(*args) * (1 + 1e-6))
    with pytest.warns(UserWarning, match="differ from the CPU's.*gpujax-web check") as caught:
        ds = sweep(CHAIN, AXES)
    assert len([w for w in caught if "differ" in str(w.message)]) == 1
    assert ds.attrs["kernel"] == "simd"
    xr.testing.assert_equal(ds, usual)


@pytest.mark.parametrize(
    ("found", "old", "remedy"),
    [(ImportError, False, "'fused' extra"), (None, True, "580"), (None, False, "nvidia-smi")],
)
def test_a_card_that_cannot_be_used_gives_one_warning(with_a_card, monkeypatch, found, old, remedy):
    def cards():
        if found:
            raise found
        return {}

    monkeypatch.setattr(card, "cards", cards)
    monkeypatch.setattr(card, "driver_is_old", lambda: old)
    with pytest.warns(UserWarning, match=remedy) as caught:
        ds = sweep(LOGISTIC, {"K": [2, 3]})
    assert len(caught) == 1 and ds.attrs["device"].startswith("cpu")
    np.testing.assert_allclose(ds.final[:, 0], [2, 3])
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    sweep(LOGISTIC)


def fail_in_launch(monkeypatch, fails, error):
    """Returns the widths of the launches, after those of the first-use check."""
    launch, widths = card.WarpLanes.launch, []

    def failing(self, *args):
        if self.width > 1:
            widths.append(self.width)
            if fails(len(widths)):
                raise error
        return launch(self, *args)

    monkeypatch.setattr(card.WarpLanes, "launch", failing)
    return widths


def test_fewer_threads_after_running_out_of_memory(usual, forced, monkeypatch):
    widths = fail_in_launch(monkeypatch, lambda k: k == 4, RuntimeError("Failed to allocate"))
    xr.testing.assert_equal(sweep(CHAIN, AXES), usual)
    assert widths[4] == max(widths[4:]) == widths[0] // 2


@pytest.mark.parametrize(
    ("error", "message"),
    [("out of memory", "too little free memory"), ("illegal address", "failed")],
)
def test_the_cpu_finishes_what_a_card_gives_up(usual, forced, monkeypatch, error, message):
    fail_in_launch(monkeypatch, lambda k: k >= 4, RuntimeError(error))
    with pytest.warns(UserWarning, match=message):
        xr.testing.assert_equal(sweep(CHAIN, AXES), usual)


def test_an_interrupted_store_is_finished_by_another_kernel(usual, forced, monkeypatch, tmp_path):
    def interrupt(done, total):
        if any(tmp_path.glob("run.zarr/regime/c/*/0")):
            raise KeyboardInterrupt

    monkeypatch.setattr("gpujax_web.execution.store.chunk_shape", lambda shape: (4, 25))
    with pytest.raises(KeyboardInterrupt):
        gw.sweep(CHAIN, AXES, store=tmp_path / "run.zarr", progress=interrupt)
    assert (xr.open_zarr(tmp_path / "run.zarr").regime == -1).any()
    monkeypatch.setenv("GPUJAX_WEB_COMPILER", "auto")
    ds = sweep(CHAIN, AXES, store=tmp_path / "run.zarr")
    assert ds.attrs["kernel"] == "fused+simd"
    xr.testing.assert_equal(ds, usual)


def test_several_cards_share_a_lattice(usual, with_a_card, monkeypatch):
    used, run = set(), backends.Backend.run

    def noted(self, *args):
        used.add(self.card_name)
        return run(self, *args)

    (one,) = backends.local_backends()
    two = [one, backends.dataclasses.replace(one, card_name="Second")]
    monkeypatch.setattr(backends, "local_backends", lambda: two)
    monkeypatch.setattr(backends.Backend, "run", noted)
    xr.testing.assert_equal(sweep(CHAIN, AXES), usual)
    assert {"Stand-in", "Second"} <= used


def test_a_hosts_workers_take_its_cards_in_turn(monkeypatch):
    workers = {"tcp://a:1": 1, "tcp://a:2": 1, "tcp://a:3": 1, "tcp://b:1": 1}
    monkeypatch.setattr(cluster, "_backends", lambda: ["first", "second"])
    monkeypatch.setattr(cluster, "_threads", {})
    taken = [cluster.backend_of(address, cluster.seats(workers.items())) for address in workers]
    assert taken == ["first", "second", "first", "first"]


def test_on_dask_a_card_gets_large_blocks(usual, with_a_card, monkeypatch, tmp_path):
    from distributed import Client

    monkeypatch.setattr("gpujax_web.execution.store.chunk_shape", lambda shape: (4, 25))
    calls, options = [], {"processes": False, "dashboard_address": None, "threads_per_worker": 1}
    with Client(n_workers=1, **options) as client:
        ds = gw.sweep(
            CHAIN, AXES, client=client, store=tmp_path / "a", progress=lambda n, _: calls.append(n)
        )
    assert calls == [600] and os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    xr.testing.assert_equal(ds, usual)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs NVIDIA's compiler and disassembler")
@pytest.mark.parametrize("arch", [75, 80, 89])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_real_cubins(arch, dtype, tmp_path):
    kernel = cubins.define(cubins.sweep_program(CHAIN, dtype))
    counts = cubins.read(cubins.build(kernel, arch, tmp_path))
    assert counts["instructions"] > 500 and counts["spills"] == 0
    assert (counts["float64"] == 0) == (dtype == "float32")


@pytest.mark.slow
def test_the_check(capsys):
    assert main(["check"]) == 0
    rows = [line for line in capsys.readouterr().out.splitlines() if "(passes)" in line]
    assert [row.split()[1] for row in rows] == ["simd", "fused", "fused", "xla"]


def test_warp_is_optional():
    script = (
        "import sys; sys.modules['warp'] = None; from tests.systems import *;"
        "assert sweep(LOGISTIC).attrs['kernel'] == 'simd'"
    )
    flags = {"GPUJAX_WEB_COMPILER": "fused"}
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | flags, stderr=-1)
    assert done.returncode == 0 and b"'fused' extra" in done.stderr
