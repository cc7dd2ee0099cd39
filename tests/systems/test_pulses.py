"""Pulses, against closed forms."""

import numpy as np
import pytest

import gpujax_web as gw
from tests.examples import model, sweep, words

HARVESTED = model(
    lambda t, x, p: p["r"] * x * (1 - x), [0.5], {"r": 1, "h": 0.5, "T": 1},
    pulse=lambda t, x, p: (1 - p["h"]) * x, forcing_period="T",
)  # fmt: skip


def test_a_pulsed_harvest():
    ds = sweep(HARVESTED, {"T": [0.7, 2.3], "h": [0, 0.3, 0.5, 0.95]})
    assert words(ds.regime) == [["equilibrium", "cycle", "cycle", "extinction"]] * 2
    exponent = -(ds["T"] + np.log(1 - ds.h)) / ds["T"]
    np.testing.assert_allclose(ds.lyapunov, exponent.where(exponent < 0), rtol=0.01)
    after = (1 - ds.h - np.exp(-ds["T"])) / (1 - np.exp(-ds["T"]))
    np.testing.assert_allclose(ds.minimum[..., 0], after.clip(0).T, rtol=2e-3)
    np.testing.assert_allclose(ds.maximum[..., 0], (after / (1 - ds.h)).clip(0).T, rtol=2e-3)


@pytest.mark.slow
def test_pulses_in_the_other_analyses():
    before = 1 / (1 + np.exp(-1))
    np.testing.assert_allclose(
        gw.simulate(HARVESTED, [0, 1 - 1e-9, 1])[:, 0], [0.5, before, before / 2], 1e-7
    )
    orbit, after = gw.bifurcation(HARVESTED, {"h": [0.5]}), (0.5 - np.exp(-1)) / (1 - np.exp(-1))
    np.testing.assert_allclose([orbit.minima.mean(), orbit.maxima.mean()], [after, 2 * after], 1e-6)
    assert gw.lyapunov_spectrum(HARVESTED).exponents == pytest.approx(np.log(2) - 1, rel=1e-3)
    with pytest.raises(ValueError, match="Pulses"):
        gw.equilibria(HARVESTED)


@pytest.mark.slow
def test_stocking_keeps_a_dying_species():
    stocked = model(lambda t, x, p: -x, [1], pulse=lambda t, x, p: x + 1e-9, forcing_period=1)
    assert sweep(stocked).maximum == pytest.approx(1e-9 / (1 - np.exp(-1)), rel=1e-3)
