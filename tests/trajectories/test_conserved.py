"""Equilibria, cycles, exponents and starts keep a linear invariant, such as a total of nutrient."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special

import gpujax_web as gw
from tests.analyses.regimes import truth
from tests.examples import model, sweep


def closed(t, x, p):
    N, P, H = x
    u, z = N * P / (0.5 + N), p["g"] * P * H / (1 + P)
    return [0.1 * P + 0.2 * H / p["e"] - u, u - 0.1 * P - z, p["e"] * z - 0.2 * H]


CLOSED = model(closed, [1, 0.5, 0.5], {"g": 0.5, "e": 1})


def test_equilibria_keep_the_starts_linear_invariant():
    ds = gw.equilibria(CLOSED, {"g": np.linspace(0.35, 1.5, 12)})
    np.testing.assert_allclose(ds.state.sum("species").where(ds.found, 2), 2)
    np.testing.assert_allclose(ds.hopf, [0.72361], atol=1e-5)
    inside = ds.sel(equilibrium="x + y + z")
    assert (inside.stable == (ds.g < 0.72361)).all()


@pytest.mark.slow
def test_exponents_and_starts_keep_an_invariant_whose_weights_are_parameters():
    def reduced(x, e):
        return np.array(closed(0, [1.5 + 0.5 / e - x[0] - x[1] / e, *x], {"g": 0.5, "e": e})[1:])

    ds = sweep(CLOSED, {"e": [0.8, 1]}, starts=4)
    assert not ds.multistable.any()
    for e, cell in zip([0.8, 1], ds.lyapunov.values, strict=True):
        root = scipy.optimize.fsolve(reduced, ds.final.sel(e=e)[1:], (e,))
        jacobian = scipy.optimize.approx_fprime(root, reduced, 1e-7, e)
        assert cell == pytest.approx(np.linalg.eigvals(jacobian).real.max(), rel=1e-4)
    spectrum = gw.lyapunov_spectrum(CLOSED).exponents
    assert spectrum.size == 2
    assert spectrum[0] == pytest.approx(ds.lyapunov[1].item(), rel=0.01)


@pytest.mark.slow
def test_a_cycle_with_a_linear_invariant():
    expected = truth.period(
        truth.orbit(lambda t, x, _: closed(t, x, {"g": 1.2, "e": 1}), [1, 0.5, 0.5], 800)
    )
    assert sweep(CLOSED, params={"g": 1.2}).period == pytest.approx(expected, rel=1e-4)
