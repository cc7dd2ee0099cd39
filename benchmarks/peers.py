"""The peers. Each gives a largest exponent and a sampled orbit, from which ``label`` takes labels.

A peer is built for a job and a setting, which compiles it, and is then run on some cells.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from benchmarks.by_hand import SAMPLING, numba_loop
from benchmarks.jobs import TRANSIENT, WINDOW, Job
from gpujax_web.machine import cores

Run = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # cells -> exponents, log densities


def label(job: Job, exponent: np.ndarray, orbit: np.ndarray) -> pd.DataFrame:
    """The best simple rule found for these lattices. ``orbit`` runs over cells, times and species."""
    early, late = np.array_split(orbit, 2, axis=1)
    with np.errstate(all="ignore"):
        high = late.max(axis=1)
        lost = ((high < early.max(axis=1) - 1) & (high < -9) | (high < -300)).any(axis=1)
        dipped = orbit.min(axis=(1, 2)) < np.log(job.threshold)
        still = np.ptp(late[:, late.shape[1] // 2 :], axis=1).max(axis=1) < 0.02
    broken = np.isnan(orbit).any(axis=(1, 2))
    conditions = [broken, lost | dipped, still, exponent > 0.002]
    return pd.DataFrame(
        {
            "regime": np.select(
                conditions, ["failed", "extinction", "equilibrium", "chaos"], "cycle"
            ),
            "extinction_kind": np.select([lost, dipped], ["deterministic", "oscillation"], "none"),
            "lyapunov": exponent,
        }
    )


def _field(job: Job, logs: bool) -> Callable[..., Any]:
    def plain(x: Any, cell: Any) -> Any:
        return jnp.array(job.field(x, *cell))

    def logarithmic(y: Any, cell: Any) -> Any:
        x = jnp.exp(jnp.maximum(y, -230.0))
        return plain(x, cell) / x

    return logarithmic if logs else plain


def _in_blocks(function: Callable[..., Any], logs: bool, lanes: int) -> Run:
    """XLA gains little from a second core by itself, so each core gets a thread and its own blocks."""
    compiled = jax.jit(function).lower(np.zeros((lanes, 2))).compile()

    def run(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks = np.resize(cells, (-(-len(cells) // lanes), lanes, 2))
        with ThreadPoolExecutor(cores() if jax.default_backend() == "cpu" else 1) as pool:
            parts = list(pool.map(lambda block: jax.device_get(compiled(block)), blocks))
        exponent, orbit = (np.concatenate(part)[: len(cells)] for part in zip(*parts, strict=True))
        with np.errstate(divide="ignore"):  # a peer's densities can end up just below 0
            return exponent, orbit if logs else np.log(np.maximum(orbit, 0))

    return run


def lyapax(job: Job, lanes: int, dt: float, logs: bool) -> Run:
    from lyapax.integrators import rk4_step
    from lyapax.sweep import sweep_lyapunov_spectrum

    field, every = _field(job, logs), round(SAMPLING / dt)

    def block(cells: Any) -> Any:
        result = sweep_lyapunov_spectrum(
            lambda x, cell: rk4_step(lambda x: field(x, cell), dt)(x),
            jnp.full(job.n, np.log(0.5) if logs else 0.5),
            cells,
            dt,
            every * round(WINDOW / SAMPLING),
            k=1,
            renorm_every=every,
            t_transient=TRANSIENT,
            save_states=True,
            decimate=every,
        )
        return result.exponents[:, 0], result.trajectory

    return _in_blocks(block, logs, lanes)


def diffeqsolve(job: Job, lanes: int, rtol: float, logs: bool) -> Run:
    """One solve for each cell, with a tangent that the field itself keeps at unit length."""
    field, times = _field(job, logs), np.arange(TRANSIENT, TRANSIENT + WINDOW + 1, SAMPLING)

    def extended(t: Any, state: Any, cell: Any) -> Any:
        x, v, _ = state
        f, dv = jax.jvp(lambda x: field(x, cell), (x,), (v,))
        rate = v @ dv / (v @ v)
        return f, dv - rate * v, rate

    def one(cell: Any) -> Any:
        start = jnp.full(job.n, np.log(0.5) if logs else 0.5), jnp.ones(job.n) / job.n**0.5, 0.0
        x, _, growth = diffrax.diffeqsolve(
            diffrax.ODETerm(extended),
            diffrax.Tsit5(),
            0.0,
            times[-1],
            0.01,
            start,
            cell,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol, rtol),
            adjoint=diffrax.ForwardMode(),
            max_steps=2**16,
            throw=False,
        ).ys
        return (growth[-1] - growth[0]) / WINDOW, x

    return _in_blocks(jax.vmap(one), logs, lanes)


_jitcode: Any = None  # a compiled module, which forked workers inherit


def _jitcode_cell(cell: np.ndarray) -> tuple[float, np.ndarray]:
    ode, n = _jitcode
    ode.set_parameters(*cell)
    ode.set_initial_value(np.full(n, np.log(0.5)), 0.0)
    times = np.append(
        np.arange(50, TRANSIENT, 50), np.arange(TRANSIENT, TRANSIENT + WINDOW + 1, SAMPLING)
    )
    rows = [ode.integrate(t)[:2] for t in times][int((times <= TRANSIENT).sum()) :]
    return np.mean([rate[0] for _, rate in rows]), np.array([y for y, _ in rows])


def jitcode(job: Job, lanes: int, rtol: float, logs: bool) -> Run:
    """Always in log densities."""
    import symengine
    from jitcode import jitcode_lyap, y

    global _jitcode
    symbols, x = symengine.symbols("p q"), [symengine.exp(y(i)) for i in range(job.n)]
    rates = [
        symengine.expand(f / density, deep=False)
        for f, density in zip(job.field(x, *symbols), x, strict=True)
    ]
    ode = jitcode_lyap(rates, n_lyap=1, control_pars=symbols, verbose=False, simplify=False)
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        ode.compile_C()  # setuptools would read this project's pyproject.toml
    ode.set_integrator("dopri5", rtol=rtol, atol=rtol)
    _jitcode = ode, job.n

    def run(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with multiprocessing.get_context("fork").Pool(cores()) as pool:
            exponents, orbits = zip(*pool.map(_jitcode_cell, cells, chunksize=1), strict=True)
        return np.array(exponents), np.array(orbits)

    return run


def _steps(counts: list[int], logs: bool) -> list[tuple[float, bool]]:
    return [(SAMPLING / count, logs) for count in counts]


_TOLERANCES = [(1e-3, True), (1e-4, True), (1e-5, True), (1e-6, True)]
_FIXED = _steps([40, 45, 50, 60, 70, 80, 100, 125, 160, 200, 250, 320, 400], False)
_FIXED += _steps([50, 70, 100, 125, 160, 200, 250, 320], True)
_LOG_COST = 2  # a step in log densities costs about this many plain ones

# Each peer's settings, as (step or tolerance, whether in log densities), from fastest to slowest.
LADDERS: dict[str, tuple[Callable[..., Run], list[tuple[float, bool]]]] = {
    "Numba": (numba_loop, [setting for setting in _FIXED if not setting[1]]),
    "lyapax": (lyapax, sorted(_FIXED, key=lambda it: (_LOG_COST if it[1] else 1) / it[0])),
    "lyapax untuned": (lyapax, [(0.1, False)]),
    "vmap(diffeqsolve)": (diffeqsolve, _TOLERANCES),
    "jitcode": (jitcode, _TOLERANCES),
}
