"""A map, a delay and a pulse, each with a reference of its own: ``python -m benchmarks.kinds``.

The references share no code with the package. They carry a tangent as a tiny imaginary part, and
keep the cells on which two starts, over different times, agree.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import multiprocessing
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import gpujax_web as gw
from benchmarks.accuracy import DATA, reference
from benchmarks.timing import in_turns, sweep, timed
from gpujax_web.check.accuracy import at_rows, score
from gpujax_web.machine import cores

_TINY = 1e-40


def beetles(x: Any, c: Any, b: Any, xp: Any) -> list[Any]:
    """Larvae, pupae and adults of Tribolium (Costantino and others, 1997)."""
    L, P, A = x
    return [b * A * xp.exp(-0.01209 * L - 0.01155 * A), 0.7945 * L, P * xp.exp(-c * A) + 0.04 * A]


def blood(now: Any, then: Any, n: Any) -> Any:
    """Mackey and Glass (1977)."""
    return 0.2 * then / (1 + then**n) - 0.1 * now


def pests(x: Any, K: Any) -> list[Any]:
    """Growth rates of a prey and its predator, of which more are released every 6 units of time."""
    N, P = x
    return [1 - N / K - P / (1 + N), N / (1 + N) - 0.5]


def _grid(**ranges: tuple[float, float]) -> dict[str, np.ndarray]:
    return {name: np.linspace(*ends, 20).round(7) for name, ends in ranges.items()}


AXES = {"beetles": _grid(c=(0, 1), b=(1, 12)), "blood": _grid(tau=(3, 30), n=(6, 12))}
AXES["pests"] = _grid(K=(2, 12), release=(0.02, 1.2))
# The pests' lattice has too few chaotic cells for a median. All of this corner's cells join it.
_CORNER = {"pests": _grid(K=(9.15, 12), release=(0.82, 1.2))}
MODELS: dict[str, Callable[[], gw.Model]] = {
    "beetles": lambda: gw.Model(
        lambda t, x, p: beetles(x, p["c"], p["b"], jnp), species=[*"LPA"], params={"c": 0, "b": 6.598},
        x0=[250, 5, 100], discrete=True,
    ),
    "blood": lambda: gw.Model(
        lambda t, x, p, past: blood(x, past[0], p["n"]), species=["x"], params={"tau": 17, "n": 10},
        x0=[1.2], delays=["tau"],
    ),
    "pests": lambda: gw.Model(
        lambda t, x, p: x * jnp.array(pests(x, p["K"])), species=[*"NP"], params={"K": 5, "release": 0.1},
        x0=[1, 1], pulse=lambda t, x, p: x.at[1].add(p["release"]), forcing_period=6,
    ),
}  # fmt: skip


class Run(NamedTuple):
    exponent: np.ndarray
    spread: np.ndarray  # the largest range of a logarithm, late on
    lowest: np.ndarray  # the least of the species' late peaks, as a logarithm
    repeats: Any = False  # the last state has been met before


def _stroboscopic(advance: Callable[[Any], Any], y: np.ndarray, count: int, period: float) -> Run:
    y, growth, late = y + 1j * _TINY, [], []
    for _ in range(count):
        y = advance(y)
        length = np.linalg.norm(y.imag / _TINY, axis=0) + 1e-300
        y = y.real + 1j * y.imag / length
        growth.append(np.log(length))
        late.append(y.real)
    tail = np.array(late[-count // 10 :])
    exponent = np.mean(growth[count // 4 :], axis=0) / period
    repeats = np.abs(tail[-100:-1] - tail[-1]).max(axis=1).min(axis=0) < 1e-6
    return Run(exponent, np.ptp(tail, axis=0).max(axis=0), tail.max(axis=0).min(axis=0), repeats)


def _iterated(cells: np.ndarray, nudge: float, longer: float) -> Run:
    start = np.log(np.outer([250, 5, 100], np.full(len(cells), nudge)))
    step = lambda y: np.log(np.array(beetles(np.exp(y), *cells.T, np)) + 1e-300)  # noqa: E731
    return _stroboscopic(step, start, int(20_000 * longer), 1)


def _pulsed(cells: np.ndarray, nudge: float, longer: float) -> Run:
    def rates(t: float, y: np.ndarray) -> np.ndarray:
        y = y.reshape(2, -1)
        return np.ravel(pests(np.exp(np.maximum(y.real, -200) + 1j * y.imag), cells[:, 0]))

    def season(y: np.ndarray) -> np.ndarray:
        y = (
            solve_ivp(rates, (0, 6), y.ravel(), "DOP853", rtol=1e-8, atol=1e-8)
            .y[:, -1]
            .reshape(2, -1)
        )
        return np.array([y[0], np.log(np.exp(y[1]) + cells[:, 1])])

    return _stroboscopic(season, np.full((2, len(cells)), np.log(nudge)), int(2400 * longer), 6)


def _by_steps(cells: np.ndarray, nudge: float, longer: float) -> Run:
    """One delay after another, by RK4 on the stored past and its cubic interpolant."""
    import numba

    field = numba.njit(blood)

    @numba.njit
    def one(tau: float, n: float, x0: float, time: float) -> tuple[float, float]:
        h, rounds, growth = tau / 100, int(time / tau), 0.0
        x, rates = np.full(101, x0 + 1j * _TINY), np.zeros(101, np.complex128)
        low, high = np.inf, -np.inf
        for number in range(rounds):
            old, slopes, x, rates = x, rates, x.copy(), rates.copy()
            x[0], rates[0] = old[-1], field(old[-1], old[0], n)
            for k in range(100):
                middle = (old[k] + old[k + 1]) / 2 + h * (slopes[k] - slopes[k + 1]) / 8
                b = field(x[k] + h / 2 * rates[k], middle, n)
                c = field(x[k] + h / 2 * b, middle, n)
                x[k + 1] = x[k] + h / 6 * (
                    rates[k] + 2 * b + 2 * c + field(x[k] + h * c, old[k + 1], n)
                )
                rates[k + 1] = field(x[k + 1], old[k + 1], n)
            length = np.linalg.norm(x.imag / _TINY)
            x, rates = x.real + 1j * x.imag / length, rates.real + 1j * rates.imag / length
            growth += np.log(length) * (number >= rounds // 4)
            if number > 0.9 * rounds:
                low, high = min(low, x.real.min()), max(high, x.real.max())
        return growth / ((rounds - rounds // 4) * tau), np.log(high / low)

    exponent, spread = np.array([one(*cell, 1.2 * nudge, 25_000 * longer) for cell in cells]).T
    return Run(exponent, spread, 0 * spread)


def labels(name: str, run: Run) -> pd.DataFrame:
    """Cells that no rule fits clearly are left ``unclear``."""
    exponent, neutral = run.exponent, np.abs(run.exponent) < (2e-4 if name == "blood" else 3e-4)
    locked = run.repeats & (
        name == "beetles"
    )  # a weakly attracting cycle; iteration is exact enough
    rules = {
        "extinction": run.lowest < -100,
        "equilibrium": (run.spread < 1e-5) & (name != "pests"),
        "chaos": exponent > (1e-3 if name == "blood" else 4e-3),
        "cycle": neutral & (run.spread > 0.01) if name == "blood" else (exponent < -2e-3) | locked,
        "quasiperiodic": neutral & (run.spread > 0.01),
    }
    regime = np.select(list(rules.values()), list(rules), "unclear")
    kind = np.where(regime == "extinction", "deterministic", "none")
    return pd.DataFrame({"regime": regime, "extinction_kind": kind, "lyapunov": exponent.round(6)})


def write_reference(name: str) -> None:
    lattices = AXES[name].values(), *([_CORNER[name].values()] if name in _CORNER else [])
    points = dict.fromkeys(cell for axes in lattices for cell in itertools.product(*axes))
    cells = pd.DataFrame(list(points), columns=list(AXES[name]))
    solve = {"beetles": _iterated, "blood": _by_steps, "pests": _pulsed}[name]
    first, second = (labels(name, solve(cells.to_numpy(), *how)) for how in [(1, 1), (1.001, 1.5)])
    agreed = (first.regime == second.regime) & (first.regime != "unclear")
    cells.join(second)[agreed].to_csv(DATA / f"{name}.csv", index=False)


def _lyapax(cells: np.ndarray, longer: int) -> tuple[float, Run]:
    from lyapax.sweep import sweep_lyapunov_spectrum

    def block(cells: Any) -> Any:
        result = sweep_lyapunov_spectrum(
            lambda x, cell: jnp.array(beetles(x, *cell, jnp)), jnp.array([250.0, 5, 100]), cells, 1.0,
            5000 * longer, k=1, renorm_every=10, t_transient=2000.0 * longer, save_states=True, decimate=10,
        )  # fmt: skip
        tail = jnp.log(result.trajectory[:, -50:])
        step = (
            jnp.log(jnp.array(beetles(result.trajectory[:, -1].T, *cells.T, jnp))).T - tail[:, -1]
        )
        spread = jnp.ptp(tail, axis=1).max(axis=1) + jnp.abs(step).max(axis=1)
        repeats = jnp.abs(tail[:, :-1] - tail[:, -1:]).max(axis=2).min(axis=1) < 1e-6
        return result.exponents[:, 0], spread, tail.max(axis=1).min(axis=1), repeats

    blocks = np.resize(cells, (8 * cores(), 256, 2))
    run = jax.jit(block).lower(blocks[0]).compile()
    with ThreadPoolExecutor(cores()) as pool:
        seconds, parts = timed(lambda: [*pool.map(lambda b: jax.device_get(run(b)), blocks)])
    return seconds / (blocks.size // 2), Run(
        *(np.concatenate(p)[: len(cells)] for p in zip(*parts, strict=True))
    )


_compiled: Any = None  # which forked workers inherit


def _jitcdde_cell(longer: int, cell: np.ndarray) -> tuple[float, float]:
    _compiled.purge_past()
    _compiled.constant_past([1.2])
    _compiled.set_parameters(*cell)
    _compiled.adjust_diff()
    rows = [_compiled.integrate(t) for t in np.arange(40, 7000 * longer + 1, 40)][50 * longer :]
    x, rates, weights = (np.ravel(part) for part in zip(*rows, strict=True))
    return np.average(rates, weights=weights), np.log(x[-25:].max() / x[-25:].min())


def _jitcdde(cells: np.ndarray, longer: int) -> tuple[float, Run]:
    import symengine
    from jitcdde import jitcdde_lyap, t, y

    global _compiled
    tau, n = symengine.symbols("tau n")
    # Its tangent feels only the delays that are listed, so 0 must be among them.
    options = {"control_pars": [tau, n], "delays": [0, tau], "max_delay": 30, "verbose": False}
    _compiled = jitcdde_lyap([blood(y(0), y(0, t - tau), n)], n_lyap=1, simplify=False, **options)
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        _compiled.compile_C()
    _compiled.set_integration_parameters(rtol=1e-4, atol=1e-6)
    with multiprocessing.get_context("fork").Pool(cores()) as pool:
        seconds, found = timed(lambda: pool.map(functools.partial(_jitcdde_cell, longer), cells))
    exponent, spread = np.transpose(found)
    return seconds / len(cells), Run(
        np.where(np.abs(exponent) < 1e-3, 0, exponent), spread, 0 * spread
    )


def timed_beside_a_peer(name: str) -> dict[str, Any]:
    model, rows = MODELS[name](), reference(name)
    side = 100 if name == "beetles" else 20
    axes = {key: np.resize(values, side) for key, values in AXES[name].items()}
    ours = score(rows, at_rows(sweep(model, AXES[name]), rows))
    seconds = np.median(in_turns(3, lambda: sweep(model, axes)))
    jax.config.update("jax_enable_x64", True)
    for longer in (1, 2, 4, 8):  # than our default times, until it meets the bar
        each, run = (_lyapax if name == "beetles" else _jitcdde)(
            rows.iloc[:, :2].to_numpy(), longer
        )
        if score(rows, labels(name, run)).passes:
            break
    return {
        "seconds": seconds,
        "score": str(ours),
        "peer": f"{'lyapax' if name == 'beetles' else 'jitcdde'}, {7000 * longer:,} time units",
        "ratio": each * side**2 / seconds,
        "peer score": str(score(rows, labels(name, run))),
    }


if __name__ == "__main__":
    for name in sys.argv[1:] or AXES:
        write_reference(name)
