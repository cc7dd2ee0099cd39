"""Discrete generations, against closed forms and plain iteration."""

import jax.numpy as jnp
import numpy as np
import pytest

import gpujax_web as gw
from tests.examples import model, sweep, words

LOGISTIC = model(lambda t, x, p: p["r"] * x * (1 - x), [0.3], {"r": 3}, discrete=True)


def beetles(t, x, p):
    L, P, A = x
    return [
        6.598 * A * jnp.exp(-0.01209 * L - 0.01155 * A),
        0.7945 * L,
        P * jnp.exp(-p["c"] * A) + 0.04 * A,
    ]


BEETLES = model(beetles, [250, 5, 100], {"c": 0}, discrete=True)


def test_the_logistic_map():
    ds = sweep(LOGISTIC, {"r": [2.8, 3.2, 3.5, 3.83, 4, 1 + 5**0.5, 2, 0.9]})
    assert words(ds.regime) == [
        "equilibrium",
        *["cycle"] * 3,
        "chaos",
        "cycle",
        "equilibrium",
        "extinction",
    ]
    assert ds.period[[1, 2, 3, 5]].values.tolist() == [2, 4, 3, 2]
    np.testing.assert_allclose(
        ds.lyapunov[[0, 1, 4]], [np.log(0.8), np.log(0.16) / 2, np.log(2)], 0.01
    )
    with pytest.warns(UserWarning, match="negative"):
        assert words(sweep(LOGISTIC, params={"r": 4.5}).regime) == "failed"


def test_its_fixed_points_series_and_orbit_diagram():
    found = gw.equilibria(LOGISTIC, {"r": [2.5, 3.3]})
    np.testing.assert_allclose(
        found.multipliers.sel(equilibrium="x")[:, 0], [-0.5, -1.3], atol=1e-9
    )
    np.testing.assert_allclose(found.flip, [3])
    np.testing.assert_allclose(gw.simulate(LOGISTIC, range(3))[:, 0], [0.3, 0.63, 0.6993])
    orbit = gw.bifurcation(LOGISTIC, {"r": [3.83]}, points=9)
    assert len(np.unique(orbit.iterates.round(6))) == 3
    assert orbit.maxima.max() == pytest.approx(orbit.iterates.max().item())
    with pytest.raises(ValueError, match="whole generations"):
        gw.simulate(LOGISTIC, [0.5])


def test_henons_exponents():
    henon = model(
        lambda t, x, p: [1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]],
        [0, 0],
        positive=False,
        discrete=True,
    )
    np.testing.assert_allclose(
        gw.lyapunov_spectrum(henon, window=50_000).exponents, [0.419, -1.623], atol=0.005
    )


def test_flour_beetles():
    ds = sweep(BEETLES, {"c": [0, 0.05, 0.1, 0.35, 1]})
    assert words(ds.regime) == ["equilibrium", "cycle", "quasiperiodic", "chaos", "cycle"]
    assert ds.period[[1, 4]].values.tolist() == [8, 3]
    assert ds.lyapunov[0] == pytest.approx(-0.299, abs=1e-3)
    assert ds.lyapunov[3] == pytest.approx(0.103, rel=0.1)


@pytest.mark.slow
def test_the_delayed_logistic_map_loses_stability_at_2():
    lagged = model(
        lambda t, x, p: [p["r"] * x[0] * (1 - x[1]), x[0]], [0.4, 0.4], {"r": 2}, discrete=True
    )
    found = gw.equilibria(lagged, {"r": [1.8, 2.1]})
    np.testing.assert_allclose(
        [found.neimark_sacker, found.neimark_sacker_frequency], [[2], [np.pi / 3]]
    )


@pytest.mark.filterwarnings("ignore:.*cells failed")
@pytest.mark.slow
def test_nicholson_and_baileys_swings_are_no_attractor():
    def field(t, x, p):
        return [p["R"] * x[0] * jnp.exp(-x[1]), x[0] * (1 - jnp.exp(-x[1]))]

    ds = sweep(model(field, [1, 1], {"R": 2}, discrete=True), {"R": [1.01, 1.1, 1.5, 2, 5]})
    assert set(words(ds.regime)) <= {"extinction", "failed", "undecided"}


def test_a_crash_of_thousands_of_e_folds_is_recovered_from():
    ricker = model(lambda t, x, p: x * jnp.exp(2 * (1 - x) / 2), [3001], discrete=True)
    assert gw.simulate(ricker, [2990]).item() == pytest.approx(3001 * np.exp(-3000 + 2989), rel=0.1)
    assert words(sweep(ricker).regime) == "equilibrium"


@pytest.mark.slow
def test_a_stage_that_is_empty_every_other_year_is_not_lost():
    cohort = model(lambda t, x, p: [4 * x[1] / (1 + x[1]), x[0] / 2], [0, 1], discrete=True)
    ds = sweep(cohort)
    assert (words(ds.regime), ds.period) == ("cycle", 2)


@pytest.mark.slow
def test_alternating_years():
    years = model(lambda t, x, p: (2 + t % 2) * x / (1 + x), [1], discrete=True, forcing_period=2)
    ds = sweep(years)
    assert (ds.period, ds.lyapunov) == pytest.approx((2, -np.log(6) / 2), rel=1e-3)
