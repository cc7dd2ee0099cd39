"""``replicate`` beside Diffrax's ShARK under ``vmap``, and beside a Numba loop, at equal accuracy.

Each peer takes the longest step of a ladder at which its means and spreads are within about a standard error.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import gpujax_web as gw
from benchmarks.by_hand import _Dual
from benchmarks.timing import in_turns, peak_mib, spread
from gpujax_web.compiler.program import precision
from gpujax_web.machine import cores

TRANSIENT, WINDOW = 100, 400
_LANES = 256
_LADDER = [2 / k for k in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)]
# Standard errors, as a root mean square: sampling error gives 1, and a bias of one error 1.4.
_ACCURATE = 1.5


class Case(NamedTuple):
    field: Callable[..., list[Any]]  # of the states and one parameter
    values: np.ndarray
    x0: list[float]
    sigma: float
    paths: int = 2048
    peers: tuple[str, ...] = ("Numba", "vmap(diffeqsolve)")


def _chain(x: Any, K: Any) -> list[Any]:
    graze, hunt = 7.5 * x[0] * x[1] / (1 + 5 * x[0]), x[1] * x[2] / (1 + 2 * x[1])
    return [2.5 * x[0] * (1 - x[0] / K) - graze, graze - hunt - x[1], hunt - 0.1 * x[2]]


CASES = {
    "The logistic": Case(lambda x, r: [r * x[0] * (1 - x[0])], np.linspace(0.5, 2, 16), [0.5], 0.5),
    "The chain": Case(_chain, np.linspace(0.7, 1.5, 16), [0.5] * 3, 0.05),
}
CASES["The chain, with 8 times the paths"] = CASES["The chain"]._replace(
    paths=16384, peers=("Numba",)
)
# From a step: the means and then the spreads, by cell and species.
Peer = Callable[[float], np.ndarray]

_SOURCE = """
def run(s, rng, h, skipped, steps, sigma, sums):
    increments, drift, root = np.empty({n} * {lanes}), -sigma * sigma * h / 4, sigma * np.sqrt(h / 2)
    for step in range(steps):
        # Two half steps of diffusion could be merged, but the state between them is observed.
        for half in range(2):
            for i in range({n} * {lanes}):
                increments[i] = drift + root * rng.standard_normal()
            for i in range({n} * {lanes}):
                u = increments[i] / 4  # a series that the vector units can take
                u = 1 + u * (1 + u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u / 720)))))
                s[i] *= (u * u) * (u * u)
                s[i + {n} * {lanes}] *= (u * u) * (u * u)
            if not half:
                for i in range({lanes}):
                    {step}
        if step >= skipped:
            for i in range({n} * {lanes}):
                sums[i] += s[i]
                sums[i + {n} * {lanes}] += s[i] * s[i]
        if not step % 32:
            for i in range({lanes}):
                length = 1e-300
                for k in range({n}, 2 * {n}):
                    length += s[k * {lanes} + i] ** 2
                for k in range({n}, 2 * {n}):
                    s[k * {lanes} + i] /= np.sqrt(length)
                sums[2 * {n} * {lanes} + i] += np.log(length) / 2
"""


def numba_loop(case: Case) -> Peer:
    """Strang's splitting about RK4, with a tangent, and paths innermost."""
    import numba

    n, lines = len(case.x0), list[str]()
    places = [f"s[{k * _LANES} + i]" for k in range(2 * n + 1)]
    x = [_Dual(lines, places[k], places[n + k]) for k in range(n)]
    value, h = _Dual(lines, places[-1]), _Dual(lines, "h")
    stages = [case.field(x, value)]
    for share in 0.5, 0.5, 1:
        stages.append(
            case.field(
                [u + rate * (h * share) for u, rate in zip(x, stages[-1], strict=True)], value
            )
        )
    for k, (u, a, b, c, d) in enumerate(zip(x, *stages, strict=True)):
        new = u + (a + d + 2 * (b + c)) * (h * (1 / 6))
        lines.append(f"{places[k]} = {new.value}; {places[n + k]} = {new.slope}")
    names: dict[str, Any] = {"np": np}
    exec(_SOURCE.format(n=n, lanes=_LANES, step=("\n" + " " * 20).join(lines)), names)
    flags = {"contract", "arcp", "reassoc", "nsz"}
    compiled = numba.njit(nogil=True, fastmath=flags, error_model="numpy")(names["run"])

    def run(h: float) -> np.ndarray:
        skipped, steps = round(TRANSIENT / h), round((TRANSIENT + WINDOW) / h)

        def block(number: int) -> np.ndarray:
            s = np.repeat(
                [*case.x0, *[1.0] * n, case.values[number * _LANES // case.paths]], _LANES
            )
            sums, rng = np.zeros((2 * n + 1) * _LANES), np.random.Generator(np.random.SFC64(number))
            compiled(s, rng, h, skipped, steps, case.sigma, sums)
            return sums[:-_LANES].reshape(2, n, -1).mean(axis=2) / (steps - skipped)

        with ThreadPoolExecutor(cores()) as pool:
            sums = np.array([*pool.map(block, range(len(case.values) * case.paths // _LANES))])
        mean, square = sums.reshape(len(case.values), -1, 2, n).mean(axis=1).swapaxes(0, 1)
        return np.array([mean, np.sqrt(square - mean**2)])

    return run


def vmapped(case: Case) -> Peer:
    """In logarithms, where the noise is additive. It carries no tangent."""
    n, times = len(case.x0), jnp.arange(TRANSIENT + 2.0, TRANSIENT + WINDOW + 1, 2)

    @jax.jit
    def block(h: float, value: float, keys: jax.Array) -> jax.Array:
        def path(key: jax.Array) -> jax.Array:
            noise = diffrax.UnsafeBrownianPath((n,), key, levy_area=diffrax.SpaceTimeLevyArea)
            terms = diffrax.MultiTerm(
                diffrax.ODETerm(
                    lambda t, y, _: (
                        jnp.stack(case.field(jnp.exp(y), value)) / jnp.exp(y) - case.sigma**2 / 2
                    )
                ),
                diffrax.ControlTerm(lambda t, y, _: case.sigma * jnp.eye(n), noise),
            )
            return diffrax.diffeqsolve(
                terms, diffrax.ShARK(), 0, TRANSIENT + WINDOW, h, jnp.log(jnp.array(case.x0)), max_steps=None,
                saveat=diffrax.SaveAt(ts=times), adjoint=diffrax.ForwardMode(), throw=False,
            ).ys  # fmt: skip

        x = jnp.exp(jax.vmap(path)(keys))
        return jnp.stack([x.mean(axis=(0, 1)), x.std(axis=(0, 1))])

    def run(h: float) -> np.ndarray:
        def cell(k: int) -> np.ndarray:
            with precision():
                return np.array(
                    block(h, case.values[k], jax.random.split(jax.random.key(k), case.paths))
                )

        with ThreadPoolExecutor(cores()) as pool:
            return np.stack([*pool.map(cell, range(len(case.values)))], axis=1)

    return run


PEERS = {"Numba": numba_loop, "vmap(diffeqsolve)": vmapped}


def beside(name: str) -> dict[str, Any]:
    case = CASES[name]
    model = gw.Model(
        lambda t, x, p: case.field(x, p["a"]), noise=lambda t, x, p: case.sigma * x,
        params={"a": 1}, x0=case.x0, species=list("xyz")[: len(case.x0)], transient=TRANSIENT, window=WINDOW,
    )  # fmt: skip

    def ours(paths: int = case.paths, seed: int = 0) -> Any:
        return gw.replicate(model, {"a": case.values}, paths, seed=seed, progress=False)

    ds, truth, memory = ours(), ours(16 * case.paths, 1), peak_mib()

    def score(found: np.ndarray) -> float:
        errors = (found - [truth["mean"], truth.sd]) / [ds.mean_error, ds.sd_error]
        return float(np.sqrt(np.mean(errors**2)))

    found = {
        "score": score(np.array([ds["mean"], ds.sd])),
        "step": float(ds.step.median()),
        "memory": memory,
    }
    for peer in case.peers:
        with precision():
            run = PEERS[peer](case)
        step, accuracy = next((h, it) for h in _LADDER if (it := score(run(h))) < _ACCURATE)
        mine, theirs = in_turns(
            3 if peer == "Numba" else 1, ours, lambda run=run, step=step: run(step)
        )
        found |= {"seconds": float(np.median(mine)), peer: [step, accuracy, spread(theirs / mine)]}
    return found
