"""Lyapunov spectra, against closed forms and published values."""

import numpy as np
import pytest

import gpujax_web as gw
from tests.examples import (
    CHAIN,
    LORENZ,
    model,
)


class TestSpectrum:
    def test_lorenz(self):
        ds = gw.lyapunov_spectrum(LORENZ)
        np.testing.assert_allclose(ds.exponents, [0.9056, 0, -14.5723], atol=0.015)
        assert ds.exponents.sum() == pytest.approx(-41 / 3, abs=1e-4)
        assert ds.kaplan_yorke == pytest.approx(2.062, abs=0.002)

    def test_part_of_a_spectrum(self):
        ds = gw.lyapunov_spectrum(model(lambda t, x, p: x * (1 - x), [0.5] * 5), k=4)
        np.testing.assert_allclose(ds.exponents, [-1] * 4, rtol=1e-4)
        assert ds.kaplan_yorke == 0

    @pytest.mark.parametrize(("rate", "window"), [(1, 1e4), (0.001, 10.5)])
    def test_linear_decay(self, rate, window):
        decay = model(lambda t, x, p: -p["k"] * x, [1], {"k": rate}, positive=False)
        assert gw.lyapunov_spectrum(decay, window=window).exponents.item() == pytest.approx(
            -rate, rel=1e-4
        )

    def test_a_lost_species_contributes_its_rate_of_decline(self):
        ds = gw.lyapunov_spectrum(CHAIN, {"m_C": [1.3, 1.4], "x0_P": [0, 0.5]}, params={"m_P": 0.3})
        expected = [[[-0.05, -0.3, -2.5]] * 2, [[-0.15, -0.3, -2.5]] * 2]
        np.testing.assert_allclose(ds.exponents, expected, rtol=1e-3)

    def test_one_bad_cell(self):
        explosive = model(lambda t, x, p: x * (1 + p["p"] * x), [0.5], {"p": 0})
        with pytest.warns(UserWarning, match="1 diverged"):
            ds = gw.lyapunov_spectrum(explosive, {"p": [1, -1]})
        np.testing.assert_allclose(ds.exponents[:, 0], [np.nan, -1], rtol=1e-4)


def test_the_spectrum_of_a_confirmed_attractor_is_exact():
    """Hopf's normal form beside a weak focus and a fast decay."""

    def field(t, s, p):
        x, y, u, v, w = s
        growth = p["mu"] - x * x - y * y
        return [growth * x - y, growth * y + x, -0.05 * u - 3 * v, u / 2 - 0.05 * v + x, u - 9 * w]

    ds = gw.lyapunov_spectrum(model(field, [1] * 5, {"mu": 0}, positive=False), {"mu": [-0.2, 0.3]})
    expected = [[-0.05, -0.05, -0.2, -0.2, -9], [0, -0.05, -0.05, -0.6, -9]]
    np.testing.assert_allclose(ds.exponents, expected, atol=2e-5)
    assert not ds.exponents_error.any()
