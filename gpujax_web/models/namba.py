"""Tanabe and Namba (2005), Ecology 86: 3411-3414; Namba, Tanabe and Maeda (2008),
"Omnivory and stability of food webs", doi:10.1016/j.ecocom.2008.02.001."""

from __future__ import annotations

from gpujax_web.model.checks import index_of
from gpujax_web.model.model import Model
from gpujax_web.models._entry import LOTKA_VOLTERRA, entry
from gpujax_web.shapes import Named, Rates, Scalar, Vector

_RATES = dict(
    b1=5, b2=1, b3=1.2, a11=0.4, a12=1, a13=10, a21=1, a22=0, a23=1, a31=0.1, a32=1, a33=0
)


def _intraguild_predation(t: Scalar, x: Vector, p: Named) -> list[Scalar]:
    N1, N2, N3 = x
    return [
        N1 * (p["b1"] - p["a11"] * N1 - p["a12"] * N2 - p["a13"] * N3),
        N2 * (-p["b2"] + p["a21"] * N1 - p["a22"] * N2 - p["a23"] * N3),
        N3 * (-p["b3"] + p["a31"] * N1 + p["a32"] * N2 - p["a33"] * N3),
    ]


def intraguild_predation(**params: float) -> Model:
    """A resource, its consumer, and an omnivore that eats both (Tanabe and Namba).

    Responses are linear. The defaults are those of their Fig. 2B, in chaos.
    """
    return entry(_intraguild_predation, "N1 N2 N3", _RATES, params, LOTKA_VOLTERRA)


def intraguild_with_fourth(eats: str | int = "N2", **params: float) -> Model:
    """Intraguild predation with a fourth species that eats one of the three (Namba et al.).

    ``eats`` is ``"N1"``, ``"N2"`` or ``"N3"``, or its number ``i``. The prey loses
    ``ai4 * Ni * N4``, and ``dN4/dt = N4 * (-b4 + a4i * Ni - a44 * N4)``. The new rates are this
    project's choice, not the paper's: ``ai4 = a4i = 1`` and ``b4 = 1``, as for ``N2`` on ``N1``,
    with ``a44 = 0``. A second consumer of ``N1`` has ``b4 = 0.8``, so that the two are not alike.
    """
    i = 1 + index_of("prey", eats if isinstance(eats, str) else f"N{eats}", ["N1", "N2", "N3"])
    loss, gain = f"a{i}4", f"a4{i}"

    def _intraguild_with_fourth(t: Scalar, x: Vector, p: Named) -> Rates:
        rates, prey, N4 = _intraguild_predation(t, x[:3], p), x[i - 1], x[3]
        rates[i - 1] -= p[loss] * prey * N4
        return [*rates, N4 * (-p["b4"] + p[gain] * prey - p["a44"] * N4)]

    defaults = {**_RATES, "b4": 0.8 if i == 1 else 1, loss: 1, gain: 1, "a44": 0}
    return entry(_intraguild_with_fourth, "N1 N2 N3 N4", defaults, params, LOTKA_VOLTERRA)
