"""``scenario`` beside ``simulate`` to the same time, each with its default tolerance."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

import gpujax_web as gw
from benchmarks.timing import spread, timed

_DAYS = np.arange(366.0)
_TEMPERATURE = 15 - 8 * np.cos(2 * np.pi * _DAYS / 365) + np.random.default_rng(0).normal(size=366)


def _chain() -> gw.Model:
    return gw.models.tritrophic_chain()


def _measured() -> gw.Model:
    def field(t, x, p):
        growth = p["r"] * jnp.exp(0.07 * (jnp.interp(t, _DAYS, _TEMPERATURE) - 15))
        return x * jnp.array([growth * (1 - x[0]) - 0.2 * x[1], 0.2 * x[0] - p["m"]])

    return gw.Model(field, species=["R", "C"], params={"r": 0.1, "m": 0.1}, x0=[0.5, 0.2])


def _harvested() -> gw.Model:
    return gw.Model(
        lambda t, x, p: p["r"] * x * (1 - x),
        species=["N"],
        params={"r": 1, "share": 0.3},
        x0=[0.5],
        pulse=lambda t, x, p: (1 - p["share"]) * x,
        forcing_period=1,
    )


# The model, the ends of its axes, and ``until``.
CASES = {
    "chain": (_chain, {"K": (0.5, 1.5), "m_P": (0.05, 0.2)}, 100),
    "daily temperatures": (_measured, {"r": (0.05, 0.3), "m": (0.02, 0.2)}, 365),
    "yearly harvest": (_harvested, {"r": (0.2, 2), "share": (0, 0.8)}, 30),
}


def compared(name: str, side: int = 200, turns: int = 3) -> dict[str, float | list[float]]:
    """Time both calls in turns, after compiling them, and compare their final states."""
    build, ends, until = CASES[name]
    model, seconds = build(), []
    for count in (20, *[side] * turns):
        axes = {key: np.linspace(*pair, count) for key, pair in ends.items()}
        ours, ds = timed(lambda axes=axes: gw.scenario(model, axes, until=until, progress=False))
        theirs, x = timed(lambda axes=axes: gw.simulate(model, [until], axes=axes))
        seconds.append((ours, theirs))
    ours, theirs = np.array(seconds[1:]).T
    return {
        "seconds": float(np.median(ours)),
        "simulate": float(np.median(theirs)),
        "ratio": spread(ours / theirs),
        "difference": float(abs(ds["final"] / x.isel(time=0) - 1).max(skipna=False)),
    }
