"""``attractors`` beside one sweep from each of its starts."""

from __future__ import annotations

from typing import Any

import numpy as np

import gpujax_web as gw
from benchmarks.timing import peak_mib, sweep, timed

STARTS = 32


def _lake(t: Any, x: Any, p: Any) -> Any:
    return p["l"] - p["s"] * x + x**8 / (1 + x**8)


CASES = {
    "The lake, 100 x 100": lambda: (
        gw.Model(_lake, species=["x"], params={"l": 0.5, "s": 1}, x0=[0.1]),
        {"l": np.linspace(0.1, 1.4, 100), "s": np.linspace(0.7, 2.3, 100)},
    ),
    "The chain over K and m_P, 40 x 40": lambda: (
        gw.models.tritrophic_chain(),
        {"K": np.linspace(0.5, 1.5, 40), "m_P": np.linspace(0.05, 0.25, 40)},
    ),
    "The chain over its mortalities, 40 x 40": lambda: (
        gw.models.tritrophic_chain(),
        {"m_C": np.linspace(0.02, 1.25, 40), "m_P": np.linspace(0.01, 0.5, 40)},
    ),
}


def beside_sweeps(name: str) -> dict[str, float]:
    model, axes = CASES[name]()
    gw.attractors(model, {k: v[::8] for k, v in axes.items()}, starts=4, progress=False)
    ours, ds = timed(lambda: gw.attractors(model, axes, starts=STARTS, progress=False))
    memory = peak_mib()
    theirs, each = timed(lambda: [sweep(model, axes, x0=x0) for x0 in ds.start_state.values])
    # The share of starts with each regime, by both ways.
    codes = np.arange(gw.Regime.UNDECIDED)
    swept = np.mean([it.regime.values[..., None] == codes for it in each], axis=0)
    counted = ((ds.regime.values[..., None] == codes) * ds.share.values[..., None]).sum(axis=-2)
    agree = 1 - np.abs(swept - counted).sum(axis=-1).mean() / 2
    several = float((ds["count"] > 1).mean())
    return {
        "seconds": ours,
        "ratio": theirs / ours,
        "agree": agree,
        "several": several,
        "memory": memory,
    }
