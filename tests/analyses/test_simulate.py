"""Time series, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import gpujax_web as gw
from tests.examples import (
    INTRAGUILD,
    LOGISTIC,
    STIFF,
    model,
    scipy_run,
    stiff_field,
)


class TestSimulate:
    @settings(max_examples=20, derandomize=True, deadline=None)
    @given(r=st.floats(0.1, 5), x0=st.floats(1e-9, 5), times=st.lists(st.floats(0, 50), min_size=1))
    def test_the_logistic_curve(self, r, x0, times):
        x = gw.simulate(LOGISTIC, times, params={"r": r}, x0=[x0])
        np.testing.assert_allclose(
            x[:, 0], 1 / (1 + (1 / x0 - 1) * np.exp(-r * np.array(times))), rtol=1e-7
        )

    def test_deep_dips_match_scipy(self):
        times = np.linspace(0, 100, 300)
        x = gw.simulate(INTRAGUILD, times)
        assert x.dims == ("time", "species") and x.min() < 1e-10
        np.testing.assert_allclose(x, scipy_run(INTRAGUILD, 100, t_eval=times).y.T, rtol=1e-4)

    def test_a_stiff_cell(self):
        times, p = np.linspace(0, 10, 20), {"eps": 1e-7}
        truth = solve_ivp(
            stiff_field, (0, 10), STIFF.x0, "Radau", times, args=(p,), rtol=1e-10, atol=1e-12
        )
        np.testing.assert_allclose(gw.simulate(STIFF, times, params=p), truth.y.T, rtol=1e-5)

    def test_a_one_off_event_and_an_empty_start(self):
        pulse = model(lambda t, x, p: jnp.where((t > 50) & (t < 51), 1.0, 0) + 0 * x, [0])
        np.testing.assert_allclose(
            gw.simulate(pulse, [0, 49, 50.5, 100])[:, 0], [0, 0, 0.5, 1], atol=1e-7
        )

    def test_what_came_before_a_blow_up_is_kept(self):
        with pytest.warns(UserWarning, match="stopped at time 1: diverged"):
            x = gw.simulate(model(lambda t, x, p: x * x, [1]), [0.5, 2])
        np.testing.assert_allclose(x[:, 0], [2, np.nan], rtol=1e-7)
