"""simulate, lyapunov_spectrum, bifurcation, equilibria, sample and verify."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import gpujax_web as gw
from tests.examples import (
    CHAIN,
    LOGISTIC,
    LORENZ,
    LOTKA,
    SMALL,
    STIFF,
    model,
    stiff_field,
    sweep,
    words,
)

INTRAGUILD = gw.models.intraguild_predation()


def scipy_run(model, end, **options):
    def field(t, x):
        return model.field(t, x, model.params)

    return solve_ivp(field, (0, end), model.x0, "DOP853", rtol=1e-12, atol=1e-300, **options)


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


class TestBifurcation:
    def test_extrema_are_interpolated(self):
        ds = gw.bifurcation(LOTKA, {"x0_x": [2, 5]}, transient=1, points=10)
        np.testing.assert_allclose(
            ds.maxima, np.broadcast_to([[[2]], [[5]]], (2, 2, 10)), rtol=1e-5
        )
        low = ds.minima.values
        np.testing.assert_allclose(low - np.log(low), ds.maxima - np.log(ds.maxima), rtol=5e-5)

    @pytest.mark.parametrize("direction", [1, -1, 0])
    def test_a_section_that_moves_with_the_parameters(self, direction):
        def crossing(t, x):
            return x[1] - 1.4

        crossing.direction = direction
        section = {"N2": lambda p: p["a13"] / 5}
        ds = gw.bifurcation(
            INTRAGUILD, {"a13": [7]}, section=section, direction=direction, transient=0, points=8
        )
        truth = scipy_run(INTRAGUILD.replace(params={"a13": 7}), 200, events=crossing).y_events[0]
        np.testing.assert_allclose(ds.crossings[0].T, truth[:8], rtol=1e-4)


class TestEquilibria:
    @settings(max_examples=20, derandomize=True, deadline=None)
    @given(a13=st.floats(0.3, 20), a31=st.floats(0.01, 0.39))
    def test_lotka_volterra_solves_a_linear_system(self, a13, a31):
        matrix = np.array([[-0.4, -1, -a13], [1, 0, -1], [a31, 1, 0]])
        x = np.linalg.solve(matrix, [-5, 1, 1.2])
        ds = gw.equilibria(INTRAGUILD, params={"a13": a13, "a31": a31}).sel(
            equilibrium="N1 + N2 + N3"
        )
        np.testing.assert_allclose(ds.state, x, rtol=1e-8)
        np.testing.assert_allclose(ds.routh_hurwitz, np.poly(x[:, None] * matrix)[1:], rtol=1e-7)
        s1, s2, s3 = ds.routh_hurwitz.values
        assert ds.feasible == (x > 0).all()
        assert ds.stable == (s1 > 0 and s3 > 0 and s1 * s2 > s3)

    def test_boundary_equilibria(self):
        ds = gw.equilibria(CHAIN)
        assert ds.equilibrium[ds.feasible].values.tolist() == ["none", "R", "R + C", "R + C + P"]
        np.testing.assert_allclose(ds.state.sel(equilibrium="R + C"), [0.4, 0.6, 0])
        np.testing.assert_allclose(ds.eigenvalues.sel(equilibrium="R"), [0.25, -0.1, -2.5])

    def test_lorenz(self):
        ds = gw.equilibria(LORENZ, {"rho": [28, 20]})
        c = 72**0.5
        np.testing.assert_allclose(ds.state[0], [[-c, -c, 27], [0, 0, 0], [c, c, 27]], atol=1e-8)
        np.testing.assert_allclose(ds.hopf, [470 / 19] * 2)

    def test_inflow_leaves_no_empty_equilibrium(self):
        chemostat = model(
            lambda t, x, p: [0.2 * (1 - x[0]) - x[0] * x[1], x[1] * (x[0] - 0.2)], [0, 0.1]
        )
        np.testing.assert_allclose(gw.equilibria(chemostat).state, [[1, 0], [0.2, 0.8]])


def test_sample_estimates_an_area():
    ranges = {"r": (0.5, 2), "K": (0.5, 1.5)}
    ds = gw.sample(LOGISTIC, ranges, 500, extinction_threshold=0.8, progress=False)
    assert ((ds.regime == gw.Regime.EXTINCTION) == (ds.K < 0.8)).all()
    row = ds.gw.summary().loc["extinction"]
    assert 0.25 < row.share_low < 0.3 < row.share_high < 0.35
    assert not ds.K.equals(gw.sample(LOGISTIC, ranges, 500, seed=1, progress=False).K)


class TestVerify:
    def test_it_finds_the_cell_that_is_wrong(self, capsys):
        ds = sweep(CHAIN, SMALL, params={"K": 0.9})
        assert not gw.verify(CHAIN, ds).changed.any()
        assert "0 of 16 labels changed" in capsys.readouterr().out
        ds.regime.loc[1.0, 0.25] = gw.Regime.CHAOS
        table = gw.verify(CHAIN, ds.sel(m_C=1.0), progress=False).gw.summary()
        assert table[["m_C", "m_P", "regime_before"]].values.tolist() == [[1.0, 0.25, "chaos"]]

    def test_it_exposes_times_that_were_too_short(self):
        # The first cell is still climbing to the threshold when its transient ends.
        ds = sweep(LOGISTIC, {"r": [0.1, 1]}, extinction_threshold=0.5, transient=10)
        assert words(ds.regime) == ["extinction", "equilibrium"]
        assert gw.verify(LOGISTIC, ds, progress=False).changed.values.tolist() == [True, False]

    def test_it_refuses_other_equations(self):
        edited = LOGISTIC.replace(field=lambda t, x, p: p["r"] * x * (1.01 - x / p["K"]))
        with pytest.raises(ValueError, match="edited equations"):
            gw.verify(edited, sweep(LOGISTIC, {"K": [1, 2]}))


def test_equilibria_reach_every_cell_of_a_large_lattice():
    """The Allee model's roots are a quadratic's. Its axes come in no order."""
    allee = model(lambda t, x, p: x * ((1 - x) * (x - p["a"]) - p["h"]), [0.5], {"a": 0, "h": 0})
    rng = np.random.default_rng(0)
    ds = gw.equilibria(allee, {"a": rng.uniform(-0.5, 0.9, 70), "h": rng.uniform(0, 0.6, 60)})
    room = (1 - ds.a) ** 2 - 4 * ds.h
    roots = ds.state.sel(equilibrium=ds.interior).squeeze("species")
    assert (roots.count("equilibrium") == 2 * (room > 0)).all()
    upper = (1 + ds.a + np.sqrt(room.where(room > 0))) / 2
    np.testing.assert_allclose(roots.max("equilibrium"), upper, 1e-8)


def test_an_underflow_is_no_equilibrium():
    ds = gw.equilibria(CHAIN, {"m_P": np.linspace(0.005, 0.495, 50)})
    assert not {"P", "R + P"} & set(ds.equilibrium.values)


def test_the_spectrum_of_a_proved_attractor_is_exact():
    """Hopf's normal form beside a weak focus and a fast decay."""

    def field(t, s, p):
        x, y, u, v, w = s
        growth = p["mu"] - x * x - y * y
        return [growth * x - y, growth * y + x, -0.05 * u - 3 * v, u / 2 - 0.05 * v + x, u - 9 * w]

    ds = gw.lyapunov_spectrum(model(field, [1] * 5, {"mu": 0}, positive=False), {"mu": [-0.2, 0.3]})
    expected = [[-0.05, -0.05, -0.2, -0.2, -9], [0, -0.05, -0.05, -0.6, -9]]
    np.testing.assert_allclose(ds.exponents, expected, atol=2e-5)
    assert not ds.exponents_error.any()
