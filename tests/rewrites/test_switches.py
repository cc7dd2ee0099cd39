"""Fields that jump with their state, or with the season."""

import jax.numpy as jnp
import numpy as np
import pytest

import gpujax_web as gw
from tests.analyses.regimes import truth
from tests.examples import model, sweep, words


def test_chaos_from_a_sign():
    def relay(t, state, p):
        x, v = state
        return [v, -v / 4 - x + jnp.sign(x) + p["f"] * jnp.cos(0.8 * t)]

    forced = model(relay, [0.1, 0.2], {"f": 0.45}, positive=False, forcing_period=2 * np.pi / 0.8)
    ds = sweep(forced, {"f": [0.45, 0.5]})
    assert words(ds.regime) == ["chaos", "chaos"]
    np.testing.assert_allclose(ds.lyapunov, [0.036, 0.040], rtol=0.2)


def starving(t, x, p):
    R, C = x
    return [R * (1 - R / 4) - R * C / (1 + R), C * (R / (1 + R) - 0.5 - 0.3 * (p["c"] > R))]


@pytest.mark.slow
def test_a_cycle_across_a_switch_has_the_exponent_0():
    cycling, axes = model(starving, [2, 1], {"c": 0.3}), {"c": [0.3, 0.8]}
    np.testing.assert_allclose(sweep(cycling, axes).period, [16.28, 13.56], atol=0.01)
    spectrum = gw.lyapunov_spectrum(cycling, axes, k=1, transient=200, window=2000)
    np.testing.assert_allclose(spectrum.exponents, 0, atol=1e-3)


@pytest.mark.slow
def test_a_threshold_harvest_holds_its_stock_at_the_threshold():
    harvested = model(lambda t, x, p: x * (1 - x - 0.8 * (x > 0.5)), [0.1])
    ds, found = sweep(harvested), gw.equilibria(harvested)
    assert words(ds.regime) == "equilibrium"
    assert ds.final.item() == pytest.approx(0.5, abs=5e-5)
    assert gw.simulate(harvested, [100]).item() == pytest.approx(0.5, abs=1e-6)
    assert found.state.where(found.stable).max() == pytest.approx(0.5, abs=1e-6)


@pytest.mark.slow
def test_a_cycle_that_slides_for_part_of_its_way():
    def capped(t, x, xp, step=lambda u: u > 0):
        R, C = x
        return [R * (1 - R / 6 - C / (1 + R) - 2 * step(R - 3)), C * (R / (1 + R) - 0.5)]

    def steep(t, x, xp):
        return capped(t, x, xp, lambda u: (1 + np.tanh(1e5 * u)) / 2)

    ds = sweep(model(lambda t, x, p: capped(t, x, jnp), [1, 1]))
    assert words(ds.regime) == "cycle"
    assert ds.maximum[0] == pytest.approx(3, abs=1e-3)
    expected = truth.period(truth.orbit(steep, [1, 1], 150, method="LSODA"))
    assert ds.period == pytest.approx(expected, rel=1e-3)
    sliding = model(lambda t, x, p: capped(t, x, jnp), [1, 1], transient=200, window=500)
    for rtol in (1e-6, 1e-8):
        assert sweep(sliding, rtol=rtol).period == pytest.approx(expected, rel=1e-4)
    assert not gw.verify(sliding, sweep(sliding), progress=False).changed.any()
    np.testing.assert_allclose(gw.lyapunov_spectrum(sliding).exponents, [0, -np.inf], atol=2e-3)


@pytest.mark.slow
def test_sliding_leaves_the_exponents_along_the_switch_alone():
    def held(t, x, p):
        """A stock that is held at 0.5 feeds a consumer, whose exponent is then -0.2."""
        R, C = x
        return [R * (1 - R - 0.1 * C - 0.8 * (R > 0.5)), C * (R - 0.3 - 0.2 * C)]

    found = gw.lyapunov_spectrum(model(held, [0.1, 0.1]), transient=200, window=500)
    np.testing.assert_allclose(found.exponents, [-0.2, -np.inf], rtol=1e-3)

    def beside_a_cycle(t, x, p):
        """One switch is crossed in every period, while the state slides along another."""
        return [*starving(t, x[:2], p), x[2] * (1 - x[2] - 0.02 * x[0] - 0.8 * (x[2] > 0.5))]

    times = {"transient": 200, "window": 1000}
    alone = gw.lyapunov_spectrum(model(starving, [2, 1], {"c": 0.8}), **times)
    both = gw.lyapunov_spectrum(model(beside_a_cycle, [2, 1, 0.1], {"c": 0.8}), **times)
    np.testing.assert_allclose(both.exponents, [*alone.exponents.values, -np.inf], atol=3e-3)


HARVESTS = {
    ">": lambda x: x > 0.5,
    ">=": lambda x: x >= 0.5,
    "<": lambda x: 1 - (x < 0.5),
    "sign": lambda x: (1 + jnp.sign(x - 0.5)) / 2,
    "floor": lambda x: jnp.floor(2 * x),
    "ceil": lambda x: jnp.ceil(2 * x) - 1,
    "remainder": lambda x: 2 * x - (2 * x) % 1,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARVESTS)
def test_a_stock_in_equilibrium_exactly_on_a_switch_is_stable(name):
    harvested = model(lambda t, x, p: x * (1 - x - HARVESTS[name](x)), [0.5])
    ds = sweep(harvested)
    assert words(ds.regime) == "equilibrium" and ds.lyapunov < -1000
    assert ds.final.item() == pytest.approx(0.5, abs=1e-8)


@pytest.mark.slow
def test_a_staircase():
    def stepped(t, x, xp):
        R, C = x
        return [R * (1 - R / 4 - C / (1 + R)), C * (R / (1 + R) - 0.5 - 0.1 * xp.floor(C))]

    ds = sweep(model(lambda t, x, p: stepped(t, x, jnp), [2, 0.3], {"K": 1}))
    x = np.exp(truth.orbit(stepped, [2, 0.3], 5)(5))
    np.testing.assert_allclose(
        gw.simulate(model(lambda t, x, p: stepped(t, x, jnp), [2, 0.3]), [5])[0], x, 1e-6
    )
    assert words(ds.regime) == "equilibrium"
    np.testing.assert_allclose(ds.final, [1.5, 1.5625], 1e-6)


def season(t, x, p):
    hunted = (t % 1 >= 0.6) & (t % 1 < 0.6 + p["w"] / 365)
    return x * (0.5 * (1 - x) - 219 / p["w"] * hunted)


def test_no_season_is_stepped_over():
    ds = sweep(model(season, [0.5], {"w": 1}, forcing_period=1), {"w": [0.01, 1, 7, 10]})
    assert set(words(ds.regime)) == {"extinction"}


@pytest.mark.parametrize("period", [1, None])
def test_simulate_meets_every_season(period):
    """With u = 1/x the equation is linear, so each piece of the year has a closed form."""
    u, w = 2.0, 1 / 365
    for _ in range(30):
        for rate, length in [(0.5, 0.6), (0.5 - 219, w), (0.5, 0.4 - w)]:
            u = 0.5 / rate + (u - 0.5 / rate) * np.exp(-rate * length)
    x = gw.simulate(model(season, [0.5], {"w": 1}, forcing_period=period), [30])
    assert x.item() == pytest.approx(1 / u, rel=1e-6)


@pytest.mark.parametrize(
    "cull",
    [
        lambda t: jnp.exp(-(((t % 1 - 0.3) / 1e-4) ** 2)) / (1e-4 * np.pi**0.5),
        lambda t: (jnp.cos(2 * jnp.pi * (t - 0.3)) > np.cos(2e-4 * np.pi)) / 2e-4,
        lambda t: jnp.interp(
            t % 1, np.array([0, 0.3, 0.3001, 0.3002, 1]), np.array([0, 0, 1e4, 0, 0])
        ),
    ],
    ids=["bell", "cosine", "table"],
)
@pytest.mark.slow
def test_a_brief_cull_has_the_exponent_of_its_integral(cull):
    culled = model(lambda t, x, p: x * (1 - x - 0.4 * cull(t)), [0.5], forcing_period=1)
    ds = sweep(culled)
    assert (words(ds.regime), ds.peaks) == ("cycle", 1)
    assert ds.lyapunov == pytest.approx(-0.6, rel=2e-3)
    assert ds.minimum / ds.maximum == pytest.approx(np.exp(-0.4), rel=2e-3)
