"""Decides, once for each field, whether the fast kernels may run it."""

from __future__ import annotations

import functools
import threading

import jax
import numpy as np

from gpujax_web.backends import cache, simd
from gpujax_web.backends.dispatch import Backend
from gpujax_web.backends.monitor import Monitor
from gpujax_web.compiler.graph import Unsupported
from gpujax_web.compiler.program import precision
from gpujax_web.compiler.scalarise import Library, Scalariser
from gpujax_web.execution.grid import numbers_of
from gpujax_web.integrate.probe import Sample, rates, sampled_rates
from gpujax_web.integrate.system import System
from gpujax_web.model.model import Model

_POINTS = 8  # at which the compiled field is compared with JAX's
# Relative to the largest rate at a point. That is far above rounding, and far below any wrong operation.
_AGREEMENT = {"float64": 1e-7, "float32": 2e-3}
# What to write instead, by a word in the name of the operation that cannot be compiled.
_INSTEAD = {
    "while": "a loop of fixed length, by jax.lax.fori_loop or scan",
    "callback": "the function in jax.numpy, or a table of it for jnp.interp",
    "random": "the random numbers outside the field, as a NumPy array",
}
_OTHERWISE = "it in real arithmetic, or as a table for jnp.interp"
_DIFFERS = (
    "The compiled field differs from JAX's own result on this machine, so XLA runs it instead, which "
    "is right but slower. Please report this, with the field and the output of `gpujax-web check`."
)
_REMEMBERED = 256  # systems, each of which keeps its traced field alive
_objections: dict[System, str] = {}
_lock = threading.Lock()


def objection(system: System, model: Model, cpu: Backend) -> str:
    """Return the reason why XLA must run the system, or an empty string if there is none."""
    with _lock:
        if system not in _objections:
            if len(_objections) >= _REMEMBERED:
                del _objections[next(iter(_objections))]
            _objections[system] = _examine(system, model, cpu)
        return _objections[system]


def _examine(system: System, model: Model, cpu: Backend) -> str:
    """Compile the field, and compare its rates and derivatives with JAX's. Return any objection.

    Agreement is recorded in the disk cache, so that each kernel is compared only once.
    """
    kernel = cpu.kernel(rates, system, ())
    if not isinstance(kernel, simd.SimdKernel):
        return _slow_because(system)
    mark = f"agrees with JAX: {kernel.key}"
    if cache.load(mark) is None:
        points = _test_points(system, model)
        found = cpu.run(rates, (system, ()), points, Monitor()).values
        with precision(), jax.default_device(cpu.device):
            reference = jax.vmap(functools.partial(sampled_rates, system.formed(verbatim=True)))
            quickly = {"xla_backend_optimization_level": 0}
            expected = jax.jit(reference).lower(points).compile(quickly)(points)
        if not _agree(np.hstack(found), np.hstack(expected), system.dtype):
            return _DIFFERS
        cache.save(mark, b"")
    return ""


def _test_points(system: System, model: Model) -> Sample[np.ndarray]:
    """Return random points about the model's start and its parameters."""
    rng = np.random.default_rng(0)
    p = np.array([*numbers_of(model).values()])
    x0 = system.filled(np.array(model.x0))
    x = np.where(x0 == 0, 0.1, x0) * 10 ** rng.uniform(-1, 0.5, (_POINTS, len(x0)))
    spread = np.linspace(0, 0.2, _POINTS)[:, None] * rng.random((_POINTS, len(p)))
    # The layers of any switches are wide enough to hold some of the points.
    layers = np.ones((_POINTS, system.n_params - len(p))) / 10
    return Sample(
        t=rng.uniform(0, 10, _POINTS),
        y=system.from_states(x),
        p=np.hstack([p + spread * np.where(p == 0, 1, p), layers]),
        direction=rng.normal(size=x.shape),
    )


@np.errstate(invalid="ignore")
def _agree(found: np.ndarray, expected: np.ndarray, dtype: str) -> bool:
    """Return whether the two agree wherever ``expected`` is finite."""
    known = np.isfinite(expected)
    size = np.where(known, np.abs(expected), 0).max(axis=1, keepdims=True)
    allowed = _AGREEMENT[dtype] * (size + np.median(size)) + 1e-30
    return bool((np.abs(found - np.asarray(expected)) <= allowed)[known].all())


def _slow_because(system: System) -> str:
    """Return a warning that names what the fast kernels cannot compile, and what to write instead."""
    builder = Scalariser(Library(), subroutine=True)
    what, where = "derivative", ""  # if the field itself compiles
    try:
        builder.evaluate(system.original.jaxpr, builder.load(system.original.jaxpr.in_avals, 0))
    except Unsupported as reason:
        what = reason.operation
        where = f" ({reason.line})" if reason.line else ""
    remedy = next((text for key, text in _INSTEAD.items() if key in what), _OTHERWISE)
    return (
        f"The fast kernels cannot compile the field's {what}{where}, so XLA runs it, some 20 times "
        f"slower. To keep the speed, write {remedy}."
    )
