"""The CUDA branch, on stand-in cards that execute the real PTX. Every result must equal the CPU's."""

import _thread
import contextlib
import functools
import gc
import os
import signal
import subprocess
import sys
import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import gpujax_web as gw
from benchmarks.replay import Hardware, Replay, Round, Run
from gpujax_web.cli import main
from gpujax_web.execution import blocks
from gpujax_web.kernels import backends, fused, simd
from tests.stand_in import driver
from tests.stand_in.driver import A100, T4, rig
from tests.systems import CHAIN, LOGISTIC, SMALL, model, sweep

pytest.importorskip("warp")
if sys.platform != "linux":
    pytest.skip("the stand-in is for Linux", allow_module_level=True)

from gpujax_web.kernels import building, card, modules

pytestmark = pytest.mark.filterwarnings("ignore:.*cells failed or are undecided")


def lattice(side):
    return {"m_C": np.linspace(0.01, 1.25, side), "m_P": np.linspace(0.01, 0.5, side)}


AXES = {"m_C": np.linspace(0.5, 1.2, 24), "m_P": np.linspace(0.05, 0.3, 25)}


@functools.cache
def on_the_cpu(side=0, **settings):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GPUJAX_WEB_COMPILER", "auto")
        patch.setenv("JAX_PLATFORMS", "cpu")
        return sweep(CHAIN, lattice(side) if side else AXES, **settings)


def unchecked():
    """Forgets what has been learnt about the cards, but not their code."""
    for key in [key for key, it in backends._kernels.items() if isinstance(it, fused.FusedKernel)]:
        del backends._kernels[key]


@pytest.fixture
def machine(monkeypatch):
    def plugged_in(name, forced=False):
        rig.reset(name)
        card.cards.cache_clear()
        unchecked()
        gc.collect()  # the tracebacks of earlier tests hold memory on the card
        monkeypatch.setenv("GPUJAX_WEB_COMPILER", "fused" if forced else "auto")

    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(backends, "nvidia_card_present", lambda: True)
    monkeypatch.setattr(backends, "cores", lambda: 2)
    yield plugged_in
    for thread in [*building._building]:
        thread.join()
    rig.reset()
    card.cards.cache_clear()
    unchecked()


def compiled(machine, name, **settings):
    machine(name, forced=True)
    xr.testing.assert_equal(sweep(CHAIN, AXES, **settings), on_the_cpu(**settings))
    machine(name)


def launches():
    """After those of the check at first use."""
    return [it for it in rig.ran if it.kernel == "follow" and it.threads % fused._CHECKED_LANES]


@pytest.mark.parametrize(
    ("name", "side", "device"),
    [
        ("T4", 100, f"gpu (1 x {T4.name})"),
        pytest.param("A100", 200, f"gpu (1 x {A100.name})", marks=pytest.mark.slow),
        pytest.param("4 A100s", 200, f"gpu (4 x {A100.name})", marks=pytest.mark.slow),
    ],
)
def test_cards_take_part_unasked(machine, name, side, device, capsys):
    compiled(machine, name)
    ds = gw.sweep(CHAIN, lattice(side))
    xr.testing.assert_equal(ds, on_the_cpu(side))
    assert (ds.attrs["device"], ds.attrs["kernel"]) == (device, "fused+simd")
    assert {it.card for it in launches()} == set(rig.visible)
    bar = capsys.readouterr().err.split("\r")
    assert bar[1].startswith("cpu") and bar[-1].startswith(device)


def test_noisy_paths_on_a_card(machine):
    noisy = CHAIN.replace(
        noise=lambda t, x, p: jnp.array([0.1 * x[0], 0, 0.05 * jnp.sqrt(x[2])]),
        transient=0,
        window=50,
    )
    machine("T4", forced=True)
    ds = gw.replicate(noisy, {"K": [0.6, 1.2]}, 64, progress=False)
    assert ds.attrs["device"].startswith("gpu") and ds.risk.any()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GPUJAX_WEB_COMPILER", "auto")
        patch.setenv("JAX_PLATFORMS", "cpu")
        xr.testing.assert_equal(ds, gw.replicate(noisy, {"K": [0.6, 1.2]}, 64, progress=False))


def test_a_card_that_did_nothing_is_not_named(machine):
    compiled(machine, "T4")
    for ds in sweep(CHAIN, SMALL), gw.lyapunov_spectrum(CHAIN, SMALL, window=100):
        assert (ds.attrs["device"], ds.attrs["kernel"]) == ("cpu (2 threads)", "simd")
    assert not rig.ran


def test_no_thread_spins_or_keeps_coming_back_to_python(machine, monkeypatch):
    compiled(machine, "T4")
    machine("T4", forced=True)
    visits, launch = [], simd._Lanes.launch

    def counted(lanes, relay, rounds):
        rows, tally = launch(lanes, relay, rounds)
        visits.append(tally.unfinished and rounds > 3 and tally.rounds * lanes.kernel.program.steps)
        return rows, tally

    monkeypatch.setattr(simd._Lanes, "launch", counted)
    monkeypatch.setattr(card, "_OVERDUE", np.inf)
    sweep(CHAIN, AXES)
    assert launches() and rig.spun == 0
    assert all(steps > 30_000 for steps in visits if steps)


@pytest.mark.slow
def test_dask_with_four_threads(machine, tmp_path):
    from distributed import Client

    compiled(machine, "A100")
    options = {"processes": False, "dashboard_address": None, "threads_per_worker": 4}
    with Client(n_workers=1, **options) as client:
        ds = sweep(CHAIN, lattice(200), client=client, store=tmp_path / "run.zarr")
    assert ds.attrs["kernel"] == "fused+simd"
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    xr.testing.assert_equal(ds, on_the_cpu(200))


def test_ctrl_c_in_a_launch_and_the_store_resumes(machine, tmp_path, request):
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    compiled(machine, "T4")
    machine("T4", forced=True)
    pressed = iter([False] * 6 + [True])
    rig.faults = lambda *_: next(pressed, False) and _thread.interrupt_main()
    with pytest.raises(KeyboardInterrupt):
        sweep(CHAIN, AXES, store=tmp_path / "run.zarr")
    ds = sweep(CHAIN, AXES, store=tmp_path / "run.zarr")
    assert ds.attrs["device"] == f"gpu (1 x {T4.name})"
    xr.testing.assert_equal(ds, on_the_cpu())


@pytest.mark.parametrize("kernel, after", [("follow", 0), ("follow", 6), ("copy", 2)])
def test_a_fault_midway(machine, monkeypatch, kernel, after):
    compiled(machine, "T4")
    machine("T4", forced=True)
    monkeypatch.setattr(card, "_OVERDUE", 0.05)
    rig.faults = lambda name, _: (
        name == kernel and sum(it.kernel == name for it in rig.ran) >= after
    )
    with pytest.warns(UserWarning, match="it failed.*gpujax-web check"):
        xr.testing.assert_equal(sweep(CHAIN, AXES), on_the_cpu())


def test_low_memory_is_not_held_against_a_card(machine):
    compiled(machine, "T4")
    machine("T4", forced=True)
    rig.taken = T4.memory - 1000
    with pytest.warns(UserWarning, match="too little free memory"):
        ds = sweep(CHAIN, AXES)
    assert ds.attrs["device"].startswith("cpu")
    xr.testing.assert_equal(ds, on_the_cpu())
    # Most of what is free goes to the driver's stacks.
    rig.stack, rig.taken = 1000, T4.memory - 1000 * T4.threads * T4.multiprocessors - 2 * 10**6
    xr.testing.assert_equal(sweep(CHAIN, AXES), on_the_cpu())
    assert 64 <= launches()[0].threads <= 192
    rig.reset("T4")
    sweep(CHAIN, AXES)
    assert launches()[0].threads == 600


def test_memory_that_goes_while_a_run_begins(machine, monkeypatch):
    compiled(machine, "T4")
    machine("T4", forced=True)
    width = card.width

    def outdated(*args):
        rig.taken = 0
        found, rig.taken = width(*args), T4.memory - 2 * 10**6
        return found

    monkeypatch.setattr(card, "width", outdated)
    xr.testing.assert_equal(sweep(CHAIN, AXES), on_the_cpu())
    assert launches()[0].threads in (150, 300)


@pytest.mark.parametrize("wrong", [slice(None), slice(67, 68)], ids=["every lane", "one lane"])
def test_a_kernel_that_computes_wrongly_is_not_used(machine, monkeypatch, wrong):
    compiled(machine, "T4")
    machine("T4", forced=True)
    states = card.WarpLanes.states

    def spoilt(*args):
        (found := states(*args))[wrong] *= 1 + 1e-8
        return found

    monkeypatch.setattr(card.WarpLanes, "states", spoilt)
    with pytest.warns(UserWarning, match="differ from the CPU's.*gpujax-web check") as caught:
        ds = sweep(CHAIN, AXES)
    assert len([w for w in caught if "differ" in str(w.message)]) == 1
    assert (ds.attrs["kernel"], ds.attrs["device"][:3]) == ("simd", "cpu")
    xr.testing.assert_equal(ds, on_the_cpu())


def failing(error):
    def fail():
        raise error

    return fail


@pytest.mark.parametrize(
    ("name", "changes", "remedy"),
    [
        ("V100", {}, "Tesla V100.*warp-lang==1.17"),
        ("T4", {"init": failing(PermissionError(13, "Permission denied"))}, "WARP_CACHE_PATH"),
        (None, {"get_cuda_driver_version": lambda: (11, 8)}, "580"),
        (None, {}, "nvidia-smi"),
    ],
)
def test_a_card_that_cannot_be_used_gives_one_warning(machine, monkeypatch, name, changes, remedy):
    machine(name)
    with modules.quietly():
        if name == "V100" and 70 in modules.wp.get_cuda_supported_archs():
            assert backends.local_backends()[0].card.name == "Tesla V100"  # the remedy works
            return
    for attribute, value in changes.items():
        monkeypatch.setattr(modules.wp, attribute, value)
    with pytest.warns(UserWarning, match=remedy) as caught:
        ds = sweep(LOGISTIC, {"K": [2, 3]})
    assert len(caught) == 1 and ds.attrs["device"].startswith("cpu")
    np.testing.assert_allclose(ds.final[:, 0], [2, 3])
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    sweep(LOGISTIC)


def test_a_result_does_not_wait_for_the_compiler(machine, monkeypatch):
    machine("T4")
    begun, allowed = threading.Event(), threading.Event()

    def stuck(request):
        begun.set()
        allowed.wait()
        raise RuntimeError("no room for its files")

    monkeypatch.setattr(building, "_elsewhere", stuck)
    monkeypatch.setattr(fused, "_WORTH_COMPILING", 0)
    faster = model(
        lambda t, x, p: 1.0625 * jnp.asarray(CHAIN.field(t, x, p)), CHAIN.x0, CHAIN.params
    )
    try:
        assert sweep(faster, lattice(100)).attrs["device"].startswith("cpu")
        assert begun.wait(60)
    finally:
        allowed.set()
    with pytest.warns(UserWarning, match="no room for its files"):
        sweep(faster, lattice(100))


_SCRIPT = """
import os, signal, subprocess, sys, time
from tests.stand_in import driver
driver.install(), driver.rig.reset("T4")
from gpujax_web.kernels import backends, building
from tests.systems import CHAIN, sweep
import numpy as np

backends.nvidia_card_present, stopped, poll = lambda: True, [], subprocess.Popen.poll

def held_up(process):
    "The compiler goes on only when the test says so."
    if "serve" in process.args[-1] and not stopped:
        os.kill(process.pid, signal.SIGSTOP), stopped.append(process.pid)
    return poll(process)

if sys.argv[1] == "first":
    subprocess.Popen.poll = held_up
    sweep(CHAIN, {"K": np.linspace(0.5, 1.5, 20_000)})
    while not stopped:
        time.sleep(0.01)
    print(stopped[0])
else:
    building._elsewhere = None
    os.environ["GPUJAX_WEB_COMPILER"] = "fused"
    print(sweep(CHAIN, {"K": [1.0]}, max_steps=100).attrs["device"])
"""


@pytest.mark.slow
def test_the_exit_does_not_wait_and_the_next_process_has_the_code(tmp_path, monkeypatch):
    def run(which):
        command = [sys.executable, "-W", "ignore", "-c", _SCRIPT, which]
        done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300)
        assert not done.stderr
        return done.stdout.strip()

    monkeypatch.setenv("GPUJAX_WEB_CACHE", str(tmp_path))
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    compiler, kept = int(run("first")), set(tmp_path.glob("kernels/*.kernel"))
    os.kill(compiler, signal.SIGCONT)
    for _ in range(1200):
        if set(tmp_path.glob("kernels/*.kernel")) > kept:
            break
        time.sleep(0.1)
    assert run("second") == f"gpu (1 x {T4.name})"


@pytest.mark.slow
def test_the_second_pass_of_float32_is_on_the_card(machine, monkeypatch):
    compiled(machine, "T4", dtype="float32")
    used, drive = set(), fused.FusedKernel._drive

    def noted(kernel, *args):
        used.add((type(kernel.program.inputs).__name__, "float32" in kernel.simd.layout.state))
        return drive(kernel, *args)

    monkeypatch.setattr(fused.FusedKernel, "_drive", noted)
    ds = sweep(CHAIN, lattice(200), dtype="float32")
    xr.testing.assert_equal(ds, on_the_cpu(200, dtype="float32"))
    assert {("Question", True), ("Question", False)} <= used


def niche(species, count=1, **settings):
    webs = (gw.FoodWeb.niche(species, 0.15, seed) for seed in range(count))
    return [web.bioenergetic(transient=50, window=20, **settings) for web in webs]


def competitors(rate):
    A = np.eye(20) + np.random.default_rng(0).random((20, 20)) / 30
    params = {"r": np.where(np.arange(20) % 5, 1, rate), "A": A, "K": 1}
    field = lambda t, x, p: p["r"] * x * (p["K"] - p["A"] @ x)  # noqa: E731
    return gw.Model(field, species=[f"N{k}" for k in range(20)], params=params, x0=np.full(20, 0.3))


ALONG = {"K": np.linspace(0.5, 1.5, 40)}
SEASONS = model(
    lambda t, x, p: x * (p["K"] - x - 0.2 * (x > 0.4) - (t % 1 < 0.3)),
    [0.5], {"K": 1}, pulse=lambda t, x, p: 0.9 * x, forcing_period=1,
)  # fmt: skip
RICKER = model(lambda t, x, p: x * jnp.exp(2.3 * p["K"] * (1 - x)), [0.5], {"K": 1}, discrete=True)
CALLS = {
    "50 species": lambda: sweep(niche(50)[0], {"Z": np.linspace(1, 10, 12)}),
    "an ensemble": lambda: sweep(niche(20, 3), {"Z": [1, 3, 10]}),
    "a large ensemble": lambda: sweep(niche(50, 3), {"Z": [1, 10]}),
    "dense and stiff": lambda: sweep(competitors(1e6), {"K": [1, 2]}),
    "seasons": lambda: sweep(SEASONS, ALONG),
    "a map": lambda: sweep(RICKER, ALONG),
    "a spectrum": lambda: gw.lyapunov_spectrum(CHAIN, ALONG, window=300),
    "a diagram": lambda: gw.bifurcation(CHAIN, ALONG, window=300),
}


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_every_kind_of_work(machine, call):
    machine(None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_PLATFORMS", "cpu")
        expected = CALLS[call]()
    machine("A100", forced=True)
    found = CALLS[call]()
    assert found.attrs["device"] == f"gpu (1 x {A100.name})"
    xr.testing.assert_equal(found, expected)
    codes = [
        key[0].build.on("cuda:1", False).result() for key in backends._kernels if key[2] is True
    ]
    assert all(code.traits.exact for code in codes if code)


@pytest.mark.slow
def test_a_proportional_harvest_takes_the_cards_own_logarithm(machine):
    fishery = model(
        lambda t, x, p: x * (1 - x), [0.5], {"h": 0.5},
        pulse=lambda t, x, p: (1 - p["h"]) * x, forcing_period=1,
    )  # fmt: skip
    machine("A100", forced=True)
    ds = sweep(fishery, {"h": (h := np.linspace(0.1, 0.5, 40))})
    assert ds.attrs["device"].startswith("gpu")
    np.testing.assert_allclose(ds.lyapunov, -1 - np.log(1 - h), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("spoilt", [False, True])
def test_a_chaotic_map_that_the_cards_library_rounds_otherwise(machine, monkeypatch, spoilt):
    bent = model(
        lambda t, x, p: x * jnp.exp(p["r"] * (1 - x) + jnp.arctan(x) / 9),
        [0.5],
        {"r": 1},
        discrete=True,
    )
    machine("A100", forced=True)
    states = card.WarpLanes.states
    monkeypatch.setattr(card.WarpLanes, "states", lambda *a: states(*a) * (1 + 1e-4 * spoilt))
    with pytest.warns(UserWarning, match="differ") if spoilt else contextlib.nullcontext():
        ds = sweep(bent, {"r": np.linspace(2.5, 3.5, 40)})
    assert ds.attrs["device"].startswith("gpu") != spoilt


@pytest.mark.parametrize("species", [20, 50, 200])
def test_a_large_webs_block_fills_a_card(species, monkeypatch):
    monkeypatch.setattr(blocks, "free_memory", lambda: 8 * 2**30)
    cells = blocks.block_for_a_card(blocks.Footprint(20 * species, 2 * species**2), 2)
    assert cells > 2 * A100.multiprocessors * modules.Traits(0, 32, True).resident // 32


@pytest.mark.parametrize("slower", [1, 10, 80, 1000])
def test_a_card_of_any_pace_helps(slower):
    """On simulated time. A step takes one of its threads so many times as long as a lane of the CPU."""
    rounds = np.ceil(np.random.default_rng(0).lognormal(3.5, 1.2, 40_000))
    run = Run(rounds, 32, 0, Round(slower * 1e-5 / 6, 0, 0, 1, 256), 16, 1e-5)
    hardware = Hardware(40, 2, 1, np.inf)
    alone, together = (Replay(run, hardware).seconds(used) for used in (False, True))
    ideal = max(alone / (1 + 10_240 / 16 / slower), rounds.max() * run.cpu_round)
    assert together < min(alone, 3 * ideal + 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["T4", "4 A100s"])
def test_the_check(machine, name, capsys):
    machine(name)
    assert main(["check", "--seconds", "0"]) == 0
    lines = capsys.readouterr().out.splitlines()
    card_name = driver.CARDS[rig.visible[0]].name
    assert [card_name in line for line in lines if "(passes)" in line] == [False, True, True, False]
    assert sum("scaled from 12 x 12" in line for line in lines) == 5
