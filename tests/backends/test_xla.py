"""The vmapped XLA kernel, with all of its GPU path that a CPU can test."""

import functools
import os
import subprocess
import sys
from types import SimpleNamespace

import diffrax
import jax
import jax.export
import numpy as np
import pytest

from benchmarks.accuracy import reference, sweep_rows
from gpujax_web.analyses.bifurcation import crossings
from gpujax_web.analyses.regimes.follow import follow
from gpujax_web.analyses.spectrum import benettin
from gpujax_web.backends import dispatch, xla
from gpujax_web.backends.inputs import Inputs
from gpujax_web.backends.monitor import Monitor
from gpujax_web.check.accuracy import score
from gpujax_web.compiler.program import Program, Review, precision, size
from gpujax_web.execution.setup import Setup
from gpujax_web.integrate.probe import linearise
from gpujax_web.integrate.solvers import Method
from gpujax_web.integrate.stepping import Stepper, shape
from gpujax_web.trajectories.intervals import integrate_interval
from tests.analyses.regimes.test_accuracy import CATALOGUE
from tests.examples import CHAIN, LOGISTIC, SMALL, model, sweep

SETUP = Setup(CHAIN, 1e-5)
PROGRAMS = {
    "sweep": lambda: follow(Stepper(SETUP.system, SETUP.method)),
    "sweep in float32": lambda: follow(Stepper(SETUP.single, SETUP.method)),
    "stiff sweep": lambda: follow(Stepper(SETUP.system, Method(diffrax.Kvaerno5()))),
    "simulate": lambda: integrate_interval(Stepper(SETUP.system, SETUP.method)),
    "spectrum": lambda: benettin.batches_program(Stepper(SETUP.system, SETUP.method), 3),
    "bifurcation": lambda: crossings.events_program(Stepper(SETUP.system, SETUP.method)),
    "jacobian": lambda: linearise(SETUP.system),
}


@pytest.fixture
def small_gpu(monkeypatch):
    """XLA with a GPU's plan, for one with so little memory that a CPU can keep up."""
    monkeypatch.setenv("GPUJAX_WEB_COMPILER", "xla")
    plan_for = xla.plan_for
    monkeypatch.setattr(
        xla, "plan_for", lambda program, *_: plan_for(program, "gpu", 2**22 + 2**20)
    )
    monkeypatch.setattr(dispatch, "_kernels", type(dispatch._kernels)())


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_kernel_lowers_for_cuda_without_leaving_the_device(name):
    with precision():
        program = PROGRAMS[name]()
        args = xla.empty_block(program, 1024), np.zeros((4096, size(program.inputs) + 1)), 0, True
        launch = jax.jit(functools.partial(xla.launch, program, 128))
        text = jax.export.export(launch, platforms=["cuda"])(*args).mlir_module()
    assert "stablehlo.while" in text
    assert "stablehlo.custom_call" not in text and "stablehlo.send" not in text


def test_float32_steps_hold_no_float64():
    with precision():
        step = PROGRAMS["sweep in float32"]().step.jaxpr.jaxpr
    assert {str(var.aval.dtype) for eqn in step.eqns for var in eqn.outvars} <= {
        "float32",
        "bool",
        "int32",
    }


def test_the_block_fits_the_free_memory():
    with precision():
        program = PROGRAMS["sweep"]()
    widths = [xla.plan_for(program, "gpu", free).width for free in (2**24, 2**28, 2**34)]
    assert widths[0] * 16 == widths[1] < widths[2] == 2**15
    assert xla.plan_for(program, "cpu", None).width < widths[0]


@pytest.mark.filterwarnings("ignore:.*cells failed or are undecided")
@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param("intraguild", "float64", marks=pytest.mark.slow),
        pytest.param("chain", "float32", marks=pytest.mark.slow),
        pytest.param("three_basal_web", "float64", marks=pytest.mark.slow),
    ],
)
def test_the_gpus_settings_meet_the_bar(small_gpu, name, dtype):
    rows = reference(name)
    result = score(rows, sweep_rows(CATALOGUE[name](), rows, dtype=dtype))
    assert result.passes, str(result)
    assert {it.kernel.plan.steps for it in dispatch._kernels.values()} == {4096}


@pytest.mark.slow
def test_the_block_shrinks_after_running_out_of_memory(small_gpu, monkeypatch):
    executable, widths = xla.XlaKernel.executable, []

    def failing(self, plan, *args):
        if self.program.steps > 1:
            widths.append(plan.width)
            if len(widths) == 2:  # with some cells finished, some in flight and some waiting
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return executable(self, plan, *args)

    monkeypatch.setattr(xla.XlaKernel, "executable", failing)
    monkeypatch.setattr(dispatch, "cores", lambda: 1)
    K = np.linspace(1, 2, 5000)
    np.testing.assert_allclose(sweep(LOGISTIC, {"K": K}).final[:, 0], K)
    assert widths[-1] == widths[0] // 2


@pytest.mark.slow
def test_each_of_several_devices_takes_blocks():
    script = f"""
from tests.examples import *
from gpujax_web.backends import dispatch
ds = sweep(CHAIN, SMALL)
assert ds.regime.values.tolist() == {sweep(CHAIN, SMALL).regime.values.tolist()}
kernels = [it.kernel for it in dispatch._kernels.values()]
assert len({{k.device for k in kernels if k.program.steps > 1 and k._compiled}}) == 2
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "GPUJAX_WEB_COMPILER": "xla"}
    assert subprocess.run([sys.executable, "-c", script], env=os.environ | flags).returncode == 0


def test_a_few_slow_cells_do_not_keep_a_full_block():
    def review(left):
        return Review(left, left, False, left <= 0)

    with precision():
        program = Program(shape(), lambda n: n, lambda left: left - 1, review, 32)
    kernel, monitor = xla.XlaKernel(program, jax.devices()[0]), Monitor()
    kernel.plan = xla.BlockPlan(width=2048, steps=4096, patience=2**13)
    steps = np.append(np.full(5000, 64), [2**19, 2**19 + 32])
    rows = kernel.run(Inputs(steps[:, None].astype(float)), 1, monitor)
    assert rows.cell.tolist() == list(range(5002)) and not rows.values.any()
    assert monitor.lane_steps["xla"] < 0.1 * 2048 * 2**19


def test_float32_matrices_keep_their_precision():
    mine = Setup(
        model(lambda t, x, p: x * (1 - np.float32([[1, 0.5], [0.2, 1]]) @ x), [1, 1]), 1e-5
    )
    with precision("float32"):
        text = jax.jit(mine.single.field).lower(*mine.single.field.jaxpr.in_avals).as_text()
    assert text.count("HIGHEST") == 2 * text.count("dot_general") > 0


@pytest.mark.parametrize("platform", ["METAL", "tpu"])
def test_a_device_without_float64_is_passed_over(monkeypatch, platform):
    cpus = jax.local_devices(backend="cpu")
    other = [SimpleNamespace(platform=platform)]
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpus if backend else other)
    assert [backend.device for backend in dispatch.local_backends(compiler="xla")] == cpus
