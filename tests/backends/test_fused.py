"""The fused kernel and its hand-over, built by the system's C compiler as on a machine with no GPU."""

import functools
import sys
from collections import OrderedDict

import numpy as np
import pytest
import xarray as xr

import gpujax_web as gw
from benchmarks import cubins
from benchmarks.accuracy import reference, sweep_rows
from gpujax_web.backends import dispatch
from gpujax_web.check.accuracy import score
from gpujax_web.execution import cluster
from tests.analyses.regimes.test_accuracy import CATALOGUE
from tests.examples import CHAIN, STIFF, model, sweep

pytestmark = pytest.mark.filterwarnings("ignore:.*cells failed or are undecided")

AXES = {"m_C": np.linspace(0.5, 1.2, 24), "m_P": np.linspace(0.05, 0.3, 25)}
ALONG = {"K": np.linspace(0.5, 1.5, 300)}


@pytest.fixture(scope="module")
def usual():
    return sweep(CHAIN, AXES)


@pytest.fixture
def forced(monkeypatch, unchecked):
    """The fused kernel, not yet checked."""
    monkeypatch.setattr(dispatch, "cores", lambda: 1)
    monkeypatch.setenv("GPUJAX_WEB_COMPILER", "fused")


def test_cells_begin_in_the_fused_kernel_and_end_on_the_cpu_with_the_same_result(usual, forced):
    ds = sweep(CHAIN, AXES)
    assert (usual.attrs["kernel"], ds.attrs["kernel"]) == ("simd", "fused+simd")
    xr.testing.assert_equal(ds, usual)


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


def test_an_interrupted_store_is_finished_by_another_kernel(usual, forced, monkeypatch, tmp_path):
    def interrupt(done, total):
        if any(tmp_path.glob("run.zarr/regime/c/*/0")):
            raise KeyboardInterrupt

    monkeypatch.setattr("gpujax_web.execution.store.chunk_shape", lambda *_: (4, 25))
    with pytest.raises(KeyboardInterrupt):
        gw.sweep(CHAIN, AXES, store=tmp_path / "run.zarr", progress=interrupt)
    assert (xr.open_zarr(tmp_path / "run.zarr").regime == -1).any()
    monkeypatch.setenv("GPUJAX_WEB_COMPILER", "auto")
    ds = sweep(CHAIN, AXES, store=tmp_path / "run.zarr")
    assert ds.attrs["kernel"] == "fused+simd"
    xr.testing.assert_equal(ds, usual)


def test_a_hosts_workers_take_its_cards_in_turn(monkeypatch):
    workers = {"tcp://a:1": 1, "tcp://a:2": 1, "tcp://a:3": 1, "tcp://b:1": 1}
    monkeypatch.setattr(cluster, "_backends", lambda: ["first", "second"])
    monkeypatch.setattr(cluster, "_threads", {})
    taken = [cluster.backend_of(address, cluster.seats(workers.items())) for address in workers]
    assert taken == ["first", "second", "first", "first"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs NVIDIA's compiler and disassembler")
@pytest.mark.parametrize("arch", [75, 80, 89, 90])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_real_cubins(arch, dtype, tmp_path):
    counts = cubins.read(cubins.build(cubins.sweep_program(CHAIN, dtype), arch, tmp_path))
    assert counts["instructions"] > 500 and counts["spills"] == 0
    assert (counts["float64"] == 0) == (dtype == "float32")


def test_without_a_c_compiler_the_simd_kernel_does_the_work(forced, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setenv("GPUJAX_WEB_CACHE", "off")  # models share some programs
    monkeypatch.setattr(dispatch, "_kernels", OrderedDict())
    grows = model(lambda t, x, p: x * (2.375 - x), [0.5])
    with pytest.warns(UserWarning, match="needs a C compiler.*no-such-compiler.*CC") as caught:
        ds = sweep(grows)
    assert len(caught) == 1 and ds.attrs["kernel"] == "simd"
    assert ds.final.item() == pytest.approx(2.375)
