"""Well-known models from outside the catalogue, on which the defaults were not tuned.

Each field takes the state, its two swept parameters and ``sin(2 pi t)``, in plain arithmetic that
both JAX and Numba compile. The equations here are what is tested. They are named for their
authors, but were not proofread against the papers.
"""

from __future__ import annotations

from collections.abc import Callable
from math import pi
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import gpujax_web as gw


class Case(NamedTuple):
    field: Callable[..., Any]
    x0: tuple[float, ...]
    axes: dict[str, np.ndarray]
    forced: bool = False
    threshold: float = 0.0
    # The reference's times, shorter where it would take hours. The model has the default ones.
    transient: float = 2000.0
    window: float = 5000.0

    def model(self) -> gw.Model:
        def field(t: Any, x: Any, p: Any) -> Any:
            return self.field(x, *(p[name] for name in self.axes), jnp.sin(2 * pi * t))

        return gw.Model(
            field,
            species=[f"x{i}" for i in range(len(self.x0))],
            params={name: values[0] for name, values in self.axes.items()},
            x0=self.x0,
            extinction_threshold=self.threshold,
            forcing_period=1 if self.forced else None,
        )


def hastings_powell(x: Any, b1: Any, d2: Any, season: Any) -> Any:
    """A chain whose top level is a hundred times slower than its base."""
    first, second = 5 * x[0] * x[1] / (1 + b1 * x[0]), 0.1 * x[1] * x[2] / (1 + 2 * x[1])
    return x[0] * (1 - x[0]) - first, first - second - 0.4 * x[1], second - d2 * x[2]


def mccann_yodzis(x: Any, K: Any, yp: Any, season: Any) -> Any:
    """A bioenergetic chain, in which chaos ends in the predator's loss."""
    first = 0.4 * 2.009 * x[0] * x[1] / (x[0] + 0.16129)
    second = 0.08 * yp * x[1] * x[2] / (x[1] + 0.5)
    return x[0] * (1 - x[0] / K) - first, first - second - 0.4 * x[1], second - 0.08 * x[2]


def vano(x: Any, s: Any, r2: Any, season: Any) -> Any:
    """Four Lotka-Volterra competitors; ``s`` scales all competition."""
    return (
        x[0] * (1 - x[0] - s * (1.09 * x[1] + 1.52 * x[2])),
        r2 * x[1] * (1 - x[1] - s * (0.44 * x[2] + 1.36 * x[3])),
        1.53 * x[2] * (1 - x[2] - s * (2.33 * x[0] + 0.47 * x[3])),
        1.27 * x[3] * (1 - x[3] - s * (1.21 * x[0] + 0.51 * x[1] + 0.35 * x[2])),
    )


def rinaldi(x: Any, b: Any, epsilon: Any, season: Any) -> Any:
    """Rosenzweig and MacArthur's pair with a seasonal half-saturation constant."""
    eaten = 4 * pi * x[0] * x[1] / (b * (1 + epsilon * season) + x[0])
    return 2 * pi * x[0] * (1 - x[0]) - eaten, eaten - 2 * pi * x[1]


def seir(x: Any, beta: Any, epsilon: Any, season: Any) -> Any:
    """Measles with seasonal contact, in years."""
    infected = beta * (1 + epsilon * season) * x[0] * x[2]
    return 0.02 * (1 - x[0]) - infected, infected - 35.86 * x[1], 35.84 * x[1] - 100.02 * x[2]


def three_basal_web(x: Any, m_C: Any, m_P: Any, season: Any) -> Any:
    """The catalogue's five-species web, written out again."""
    graze, hunt = x[3] / (1 + 5 * (x[0] + x[1] + x[2])), x[3] * x[4] / (1 + 2 * x[3])
    return (
        x[0] * (2.5 * (1 - x[0]) - 7.5 * graze),
        x[1] * (2.5 * (1 - x[1]) - 5.0 * graze),
        x[2] * (2.5 * (1 - x[2]) - 2.5 * graze),
        (7.5 * x[0] + 5 * x[1] + 2.5 * x[2]) * graze - hunt - m_C * x[3],
        hunt - m_P * x[4],
    )


def _axes(**ranges: tuple[float, float]) -> dict[str, np.ndarray]:
    return {name: np.linspace(*ends, 20).round(7) for name, ends in ranges.items()}


CASES = {
    case.field.__name__: case
    for case in [
        Case(
            hastings_powell, (0.8, 0.2, 8.0), _axes(b1=(2, 6.2), d2=(0.004, 0.016)), threshold=1e-6
        ),
        Case(mccann_yodzis, (0.55, 0.35, 0.8), _axes(K=(0.6, 1.15), yp=(2, 5))),
        Case(vano, (0.3013, 0.4586, 0.1307, 0.3557), _axes(s=(0.8, 1.1), r2=(0.55, 0.95))),
        Case(rinaldi, (0.3, 0.2), _axes(b=(0.15, 0.55), epsilon=(0.02, 0.9)), True, 0, 400, 1000),
        Case(
            seir,
            (0.06, 1e-3, 1e-3),
            _axes(beta=(80, 1800), epsilon=(0.01, 0.3)),
            True,
            0,
            1000,
            500,
        ),
    ]
}

# Two coarse lattices have too few chaotic cells for a median: the web's 9, and the epidemic's 3.
# These are finer ones over the strips where their chaos lies. Every cell counts, whatever its regime.
STRIPS = [
    Case(
        three_basal_web,
        (0.5,) * 5,
        {
            "m_C": (1.25 * (np.arange(104, 110) + 0.5) / 200).round(7),
            "m_P": (0.5 * (np.arange(48, 152) + 0.5) / 200).round(7),
        },
        threshold=1e-4,
    ),
    CASES["seir"]._replace(
        axes={"beta": np.linspace(1680, 1800, 13), "epsilon": np.linspace(0.28, 0.3, 9).round(7)}
    ),
]
