"""J. Vandermeer (2006), "Omnivory and the stability of food webs".

In each model ``c`` runs from 0 to 1, between two three-species webs without omnivory.
"""

from __future__ import annotations

from gpujax_web.model.model import Model
from gpujax_web.models._entry import USUAL, entry, pick
from gpujax_web.shapes import Named, Rates, Scalar, Vector

_SPECIES = "x1 x2 x3"
_MEANINGS = USUAL | {"c": ("share of diet", "")}
_POLYPHAGY = dict(r=1, K=1, a1=1, a2=1, a3=3, d1=0.3, d2=0.3, b1=0.1, b2=5.5, c=0.5)


def _chain_to_competition(t: Scalar, x: Vector, p: Named) -> Rates:
    (x1, x2, x3), c = x, p["c"]
    theta1, theta2 = 1 + p["b1"] * x1, 1 + p["b2"] * ((1 - c) * x2 + c * x1)
    return [
        x1 * (p["r"] * (1 - x1 / p["K"]) - p["a1"] * x2 / theta1 - c * p["a3"] * x3 / theta2),
        x2 * (p["a1"] * x1 / theta1 - (1 - c) * p["a2"] * x3 / theta2 - p["d1"]),
        x3 * (((1 - c) * p["a2"] * x2 + c * p["a3"] * x1) / theta2 - p["d2"]),
    ]


def chain_to_competition(figure: str = "2a", **params: float) -> Model:
    """From a chain to two consumers of one resource (Vandermeer, Eq. 1).

    Figures: ``"2a"``, with times of 1e5 because ``x2`` can take that long to come back; and
    ``"2b"``, with times of 2e5 and the start (2.5, 0.3, 20), from which it can persist.
    """
    defaults = dict(r=2, K=3, a1=8, a2=0.05, a3=0.6, d1=0.1, d2=0.01, b1=5.5, b2=0.4, c=0.5)
    slow = dict(a1=0.9, a2=0.002, a3=0.1, d1=0.0001, d2=0.0035)
    figures: dict[str, tuple[dict[str, float], dict[str, float | list[float]]]] = {
        "2a": ({}, dict(transient=1e5, window=1e5)),
        "2b": (slow, dict(x0=[2.5, 0.3, 20], transient=2e5, window=2e5)),
    }
    changes, settings = pick(figures, figure)
    return entry(_chain_to_competition, _SPECIES, defaults | changes, params, _MEANINGS, **settings)


def _polyphagy_to_competition(t: Scalar, x: Vector, p: Named) -> Rates:
    (x1, x2, x3), c = x, p["c"]
    theta1, theta2 = 1 + p["b1"] * (x1 + c * x2), 1 + p["b2"] * ((1 - c) * x2 + x1)
    as_producer = p["r"] * (1 - x2) - p["a2"] * x3 / theta2
    return [
        x1 * (p["r"] * (1 - x1 / p["K"]) - c * p["a1"] * x2 / theta1 - p["a3"] * x3 / theta2),
        x2 * ((1 - c) * as_producer + c * (p["a1"] * x1 / theta1 - p["d1"])),
        x3 * (((1 - c) * p["a2"] * x2 + p["a3"] * x1) / theta2 - p["d2"]),
    ]


def polyphagy_to_competition(figure: str = "3a", **params: float) -> Model:
    """From one predator with two prey to two consumers of one resource (Vandermeer, Eq. 2).

    Figures: ``"3a"``, ``"3b"`` and ``"5a"``.
    """
    changes = pick({"3a": {}, "3b": {"d2": 0.12}, "5a": {"a2": 1.7}}, figure)
    return entry(_polyphagy_to_competition, _SPECIES, _POLYPHAGY | changes, params, _MEANINGS)


def _polyphagy_to_chain(t: Scalar, x: Vector, p: Named) -> Rates:
    (x1, x2, x3), c = x, p["c"]
    theta1, theta2 = 1 + p["b1"] * x1, 1 + p["b2"] * (x2 + (1 - c) * x1)
    as_consumer = p["a1"] * x1 / theta1 - p["d1"]
    return [
        x1
        * (
            p["r"] * (1 - x1 / p["K"]) - c * p["a1"] * x2 / theta1 - (1 - c) * p["a3"] * x3 / theta2
        ),
        x2 * ((1 - c) * p["r"] * (1 - x2) - p["a2"] * x3 / theta2 + c * as_consumer),
        x3 * ((p["a2"] * x2 + (1 - c) * p["a3"] * x1) / theta2 - p["d2"]),
    ]


def polyphagy_to_chain(figure: str = "4a", **params: float) -> Model:
    """From one predator with two prey to a chain (Vandermeer, Eq. 3).

    Figures: ``"4a"``, ``"4b"`` and ``"5b"``.
    """
    a2, a3 = pick({"4a": (3.0, 3.0), "4b": (2.5, 2.3), "5b": (3.0, 1.6)}, figure)
    return entry(
        _polyphagy_to_chain, _SPECIES, _POLYPHAGY | {"a2": a2, "a3": a3}, params, _MEANINGS
    )
