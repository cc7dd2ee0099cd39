"""Chattopadhyay, Pal, Samanta and Venturino, "Chaos control via feeding switching in intraguild
predation systems"."""

from __future__ import annotations

import jax.numpy as jnp

from gpujax_web.model.model import Model
from gpujax_web.models._entry import LOTKA_VOLTERRA, entry, pick
from gpujax_web.shapes import Named, Rates, Scalar, Vector


def _attention(prey: Scalar, other: Scalar, c: Scalar) -> Scalar:
    """Return the share of effort spent on ``prey``, ``1 / (1 + c * other / prey)``, with 1 for 0/0."""
    rival = c * other
    empty = prey + rival == 0
    return jnp.where(empty, 1, prey / jnp.where(empty, 1, prey + rival))


def _switching_predation(t: Scalar, state: Vector, p: Named) -> Rates:
    x, y, z = state
    on_x, on_y = x * z * _attention(x, y, p["c"]), y * z * _attention(y, x, p["c"])
    return [
        (p["b1"] - p["a11"] * x) * x - p["a12"] * x * y - p["a13"] * on_x,
        -p["b2"] * y + p["a21"] * x * y - p["a23"] * on_y,
        -p["b3"] * z + p["a31"] * on_x + p["a32"] * on_y,
    ]


def switching_predation(figure: str = "1", **params: float) -> Model:
    """Intraguild predation whose omnivore favours its commoner prey (Chattopadhyay et al., Eq. 1).

    ``c`` is the intensity of switching. Figures: ``"1"`` and ``"3"`` (Eq. 2, ``c=1``), and ``"2"``
    (``c=0``, the value at which the eigenvalues quoted for it hold).
    """
    defaults = dict(b1=5, b2=1, b3=1.25, a11=0.4, a12=1, a13=1.5, a21=1, a23=1, a31=0.1, a32=1)
    defaults["c"] = pick({"1": 1, "2": 0, "3": 1}, figure)
    meanings = LOTKA_VOLTERRA | {"c": ("switching intensity", "")}
    return entry(_switching_predation, "x y z", defaults, params, meanings)
