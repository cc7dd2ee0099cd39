"""What an independent integrator (Dormand-Prince on log densities) finds for each paper's system."""

import itertools

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpujax_web as gw
from benchmarks.outside import CASES
from gpujax_web import models
from tests.examples import sweep, words

LONG = {"window": 40_000}


def orbits(model, axes, **settings):
    """64 orbits from starts a hair apart. Which way a single chaotic one goes is up to rounding."""
    starts = model.x0[0] * (1 + 1e-9 * np.arange(64))
    first = f"x0_{model.species[0]}"
    return sweep(model, {**axes, first: starts}, **LONG, **settings).rename({first: "orbit"})


def assert_chaos(ds, exponents):
    """Their mean exponent is within one orbit's stated error, and that error is small and honest."""
    assert ds.regime.isin([gw.Regime.CHAOS, gw.Regime.UNDECIDED]).all()
    assert ((ds.regime == gw.Regime.CHAOS).mean("orbit") > 0.9).all()
    mean, error = ds.lyapunov.mean("orbit"), ds.lyapunov_error.mean("orbit")
    assert (abs(mean - exponents) < error).all()
    assert (error < 0.2 * mean).all() and (ds.lyapunov.std("orbit") < 2 * error).all()


def test_the_chain():
    chain = models.tritrophic_chain()
    ds = orbits(chain, {}, params={"m_C": 0.75, "m_P": 0.15})
    assert ds.lyapunov.mean() == pytest.approx(0.0315, rel=0.03)
    assert words(sweep(chain, params={"K": 1.3}, **LONG).regime) == "cycle"
    assert_chaos(orbits(chain, {"K": [1.4, 1.5]}), [0.00484, 0.01711])
    assert gw.equilibria(chain, {"K": [0.6, 0.9]}).hopf.item() == pytest.approx(0.70401, abs=1e-5)


def test_two_predators_cycle_from_any_start():
    model = models.two_predators_one_prey()
    assert set(words(sweep(model, starts=11).regime_by_start)) == {"cycle"}
    np.testing.assert_allclose(gw.lyapunov_spectrum(model, k=2).exponents, [0, -0.030], atol=1e-3)


def test_two_prey_are_chaotic_from_one_start():
    ds = orbits(models.one_predator_two_prey(), {})
    assert_chaos(ds, 0.00858)
    assert np.log10(ds.minimum.sel(species="C")).median() == pytest.approx(-17, abs=1.5)


def test_intraguild_predation():
    model = models.intraguild_predation()
    ds = sweep(model, {"a13": [*range(1, 11), 12, 15, 20]}, **LONG)
    assert words(ds.regime) == ["cycle"] * 8 + ["chaos"] * 2 + ["cycle"] * 2 + ["chaos"]
    assert ds.peaks.sel(a13=[5, 7]).values.tolist() == [1, 2]
    ds = orbits(model, {"a13": [9, 10, 20]})
    assert_chaos(ds, [0.01455, 0.03389, 0.04304])
    lowest = np.log10(ds.minimum.sel(a13=[10, 20]).min("species"))
    np.testing.assert_allclose(lowest.median("orbit"), [-26, -51], atol=2)
    assert gw.equilibria(model, {"a13": [0.5, 1]}).hopf.item() == pytest.approx(0.79634, abs=1e-5)
    with pytest.warns(UserWarning, match="diverged"):
        assert words(sweep(model, params={"a13": 0}).regime) == "failed"


@pytest.mark.parametrize("eats", ["N1", "N2", "N3"])
def test_the_fourth_species_eats_just_one(eats):
    four, three = models.intraguild_with_fourth(eats), models.intraguild_predation()
    x = np.array([1.0, 2, 3, 4])
    lost = np.subtract(three.field(0, x[:3], three.params), four.field(0, x, four.params)[:3])
    np.testing.assert_allclose(
        lost, [4 * x[i] * (name == eats) for i, name in enumerate(three.species)]
    )


def test_switching_equilibria():
    ds = gw.equilibria(models.switching_predation(), {"c": [0, 0.5, 1]}).sel(
        equilibrium="x + y + z"
    )
    np.testing.assert_allclose(ds.state[2], [2.2398, 2.2647, 2.4661], atol=1e-4)
    np.testing.assert_allclose(ds.routh_hurwitz[2], [2.4372, 6.2607, 12.5946], atol=1e-4)
    np.testing.assert_allclose(
        ds.eigenvalues[2], [-0.1201 + 2.3913j, -0.1201 - 2.3913j, -2.1969], atol=1e-4
    )
    np.testing.assert_allclose(
        ds.eigenvalues[0], [0.2049 + 2.4647j, 0.2049 - 2.4647j, -1.5765], atol=1e-4
    )
    assert ds.silnikov.values.tolist() == [True, True, False]
    assert ds.hopf.item() == pytest.approx(0.67920, abs=1e-5)


def test_switching_has_cycles_where_the_paper_has_chaos():
    model = models.switching_predation()
    assert set(words(sweep(model, {"c": np.linspace(0, 0.65, 14)}).regime)) == {"cycle"}
    spectrum = gw.lyapunov_spectrum(model, k=2, params={"c": 0})
    np.testing.assert_allclose(spectrum.exponents, [0, -0.19], atol=0.005)
    ds = sweep(model, {"c": [0, 0.001]}, params={"a13": 10}, **LONG)
    assert words(ds.regime) == ["chaos", "cycle"]
    assert ds.lyapunov[0] == pytest.approx(0.0355, rel=0.1)


def test_switching_is_smooth_at_zeros():
    model = models.switching_predation()
    for c, *x in itertools.product([0.0, 1.0], repeat=4):

        def field(x, c):
            return model.field(0, x, {**model.params, "c": c})

        for result in (field, jax.jacfwd(field), jax.jacfwd(field, 1)):
            assert np.isfinite(np.array(result(np.array(x), c))).all()


def outcomes(ds):
    lost = ["+".join(ds.species.values[~alive]) for alive in ds.survives.values]
    return [gone or regime for gone, regime in zip(lost, words(ds.regime), strict=True)]


VANDERMEER = {
    "2a": [(0.05, 0.70, "x2"), (0.75, 0.85, "cycle")],
    "2b": [(0.5, 0.7, "cycle")],
    "3a": [
        (0, 0.46, "equilibrium"),
        (0.48, 0.78, "x3"),
        (0.80, 0.88, "equilibrium"),
        (0.89, 1, "cycle"),
    ],
    "3b": [(0, 0.36, "x1"), (0.37, 0.43, "equilibrium"), (0.44, 0.85, "cycle"), (0.86, 1, "x2")],
    "4a": [(0, 0.30, "cycle"), (0.31, 0.73, "x2"), (0.73, 0.77, "equilibrium"), (0.77, 1, "cycle")],
    "4b": [(0, 0.90, "cycle"), (0.91, 1, "equilibrium")],
    "5a": [(0, 0.33, "cycle"), (0.34, 0.80, "equilibrium"), (0.81, 1, "cycle")],
    "5b": [(0, 1, "cycle")],
}


def vandermeer(figure):
    if figure in ("2a", "2b"):
        return models.chain_to_competition(figure)
    return (models.polyphagy_to_chain if figure in "4a 4b 5b" else models.polyphagy_to_competition)(
        figure
    )


@pytest.mark.parametrize("figure", VANDERMEER)
def test_vandermeers_figures(figure):
    for low, high, expected in VANDERMEER[figure]:  # the edges are good to 0.02
        ds = sweep(vandermeer(figure), {"c": np.linspace(low + 0.02, high - 0.02, 7)})
        assert outcomes(ds) == [expected] * 7


@pytest.mark.parametrize(("figure", "c"), [("2a", [0, 1]), ("2b", [0, 0.2, 0.4, 0.8, 1])])
def test_vandermeers_losses(figure, c):
    assert set(words(sweep(vandermeer(figure), {"c": c}).regime)) == {"extinction"}


def test_vanos_published_exponent():
    ds = sweep(CASES["vano"].model(), params={"s": 1, "r2": 0.72}, window=200_000)
    assert ds.lyapunov == pytest.approx(0.0203, rel=0.05)


@pytest.mark.slow
def test_a_counterexample_to_vandermeers_conjecture():
    found = dict(r=1.51, K=2.75, a1=3.13, a2=1.98, a3=2.9, d1=0.826, d2=0.254, b1=0.151, b2=5.23)
    model = models.chain_to_competition(**found)
    ds = sweep(model, {"c": np.linspace(0, 1, 101)}, transient=2000, window=5000)
    assert set(words(ds.regime)) == {"cycle"}
    for c in (0, 0.25, 0.5, 0.75, 1):

        def field(t, y, p={**model.params, "c": c}):  # noqa: B006
            return model.field(t, np.exp(y), p) / np.exp(y)

        y = solve_ivp(
            field,
            (0, 1500),
            np.log(model.x0),
            "DOP853",
            np.arange(1200, 1500, 0.02),
            rtol=1e-8,
            atol=1e-8,
        ).y
        np.testing.assert_allclose(np.exp(y.min(axis=1)), ds.minimum.sel(c=c), rtol=0.05)
