"""One model in several spellings, and large ones: what the compiler costs for each."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gpujax_web as gw
from benchmarks.jobs import dense, mortalities
from benchmarks.timing import in_turns, peak_mib, sweep, timed, warm_up

_GRID = np.append(0, np.geomspace(1e-4, 3, 400))
_SLOPES = np.diff(_GRID / (1 + 2 * _GRID)) / np.diff(_GRID)


def _searched(C: Any) -> Any:
    k = jnp.clip(jnp.searchsorted(_GRID, C) - 1, 0, len(_SLOPES) - 1)
    left = jnp.asarray(_GRID)[k]
    return jnp.asarray(_GRID / (1 + 2 * _GRID))[k] + jnp.asarray(_SLOPES)[k] * (C - left)


def _scanned(C: Any) -> Any:
    return C / jax.lax.scan(lambda total, b: (total + b * C, None), 1 + 0 * C, jnp.full(4, 0.5))[0]


def _solved(C: Any) -> Any:
    """The shares of predators that search and that handle, at their balance."""
    return C * jnp.linalg.solve(jnp.array([[2 * C, -1], [1, 1]]), jnp.array([0.0, 1]))[0]


# The chain's C / (1 + 2 C).
SPELLINGS: dict[str, Callable[[Any], Any]] = {
    "plain": lambda C: C / (1 + 2 * C),
    "interp": lambda C: jnp.interp(C, _GRID, _GRID / (1 + 2 * _GRID)),
    "searchsorted": _searched,
    "scan": _scanned,
    "fori_loop": lambda C: C / jax.lax.fori_loop(0, 4, lambda _, total: total + C / 2, 1 + 0 * C),
    "linalg.solve": _solved,
    "sort": lambda C: C / jnp.sort(jnp.array([1 + 2 * C, -C, 9 + 3 * C]))[1],
    "tanh and arctanh": lambda C: C / (1 + 2 * jnp.arctanh(jnp.tanh(C))),
    "expm1 and log1p": lambda C: -jnp.expm1(-jnp.log1p(2 * C)) / 2,
}


def chain(spelling: str) -> gw.Model:
    def field(t: Any, x: Any, p: Any) -> list[Any]:
        R, C, P = x
        graze, hunt = 7.5 * R * C / (1 + 5 * R), P * SPELLINGS[spelling](C)
        return [2.5 * R * (1 - R) - graze, graze - hunt - p["m_C"] * C, hunt - p["m_P"] * P]

    params = {"m_C": 1, "m_P": 0.1}
    return gw.Model(field, species=[*"RCP"], params=params, x0=[0.5] * 3, extinction_threshold=1e-4)


def spelt(spelling: str) -> dict[str, Any]:
    os.environ["GPUJAX_WEB_CACHE"] = "off"
    axes, models = mortalities(60, 60), [chain(spelling), chain("plain")]
    sweep(dense(2), {})  # so that neither pays for JAX's start
    first, plain = (warm_up(model, axes, 2)["compile"] for model in models)
    times = in_turns(3, *(lambda model=model: sweep(model, axes) for model in models))
    ds, usual = (sweep(model, axes) for model in models)
    return {
        "compile": first / (first if spelling == "plain" else plain),
        "run": float(np.median(times[0] / times[1])),
        "kernel": ds.attrs["kernel"],
        "agree": float((ds.regime == usual.regime).mean()),
    }


def first_call(n: int, folder: str) -> dict[str, Any]:
    os.environ["GPUJAX_WEB_CACHE"] = folder
    seconds, ds = timed(lambda: sweep(dense(n), {"s": [0.02, 0.05]}))
    x = ds["final"].values[0]
    residual = np.abs(dense(n).field(0, x, {"s": 0.02, "d": 1}) / x).max()
    return {
        "seconds": seconds,
        "memory": peak_mib(),
        "kernel": ds.attrs["kernel"],
        "residual": residual,
    }
