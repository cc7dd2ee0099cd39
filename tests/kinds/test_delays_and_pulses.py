"""Delays and pulses, against closed forms and published values."""

import numpy as np
import pytest
from scipy.special import lambertw

import gpujax_web as gw
from tests.systems import model, sweep, words

HUTCHINSON = model(lambda t, x, p, past: x * (1 - past[0]), [0.5], {"tau": 1}, delays=["tau"])


def test_hutchinsons_equation():
    ds = sweep(HUTCHINSON, {"tau": [0, 1, 1.55, 2, 3]})
    assert words(ds.regime) == ["equilibrium"] * 3 + ["cycle"] * 2
    np.testing.assert_allclose(ds.lyapunov[:3], [-1, -0.31813, -0.00612], atol=1e-5)
    np.testing.assert_allclose(ds.period[3:], [8.8055, 21.2003], rtol=2e-4)
    assert ds.final.shape == (5, 1)


@pytest.mark.slow
def test_its_roots_are_lamberts():
    found = gw.equilibria(HUTCHINSON, {"tau": [0, 1, 2]})
    roots = found.eigenvalues.sel(equilibrium="x", tau=1)
    np.testing.assert_allclose(roots[:6:2], [lambertw(-1, k) for k in range(3)], rtol=1e-7)
    np.testing.assert_allclose([found.hopf, found.hopf_frequency], [[np.pi / 2], [1]], rtol=1e-7)


@pytest.mark.slow
def test_its_series_by_the_method_of_steps():
    exact = 0.5 * np.exp([0.5, 1.5 - np.expm1(0.5)])
    np.testing.assert_allclose(gw.simulate(HUTCHINSON, [1, 2])[:, 0], exact, rtol=1e-3)


@pytest.mark.slow
def test_mackey_and_glass():
    blood = model(
        lambda t, x, p, past: 0.2 * past[0] / (1 + past[0] ** 10) - 0.1 * x,
        [1.2],
        {"tau": 17},
        delays=["tau"],
    )
    ds = sweep(blood, {"tau": [17, 23, 30]}, window=40_000)
    assert set(words(ds.regime)) == {"chaos"}
    np.testing.assert_allclose(ds.lyapunov, [0.0054, 0.0093, 0.0065], rtol=0.15)


@pytest.mark.slow
def test_two_delays_and_the_other_analyses():
    def field(t, x, p, past):
        return [x[0] * (1 - past[0][0]), x[1] * (past[1][0] - 3 - x[1])]

    pair = model(field, [0.5, 1], {"tau": 2, "lag": 0.5}, delays=["tau", "lag"])
    ds = sweep(pair, {"lag": [0, 0.5]}, survivors=True)
    assert (words(ds.survivors_regime), ds.richness.values.tolist()) == (["cycle"] * 2, [1, 1])
    assert gw.bifurcation(HUTCHINSON, {"tau": [2]}).maxima.max() == pytest.approx(
        ds.maximum[0, 0].item(), 1e-3
    )
    spectrum = gw.lyapunov_spectrum(HUTCHINSON, k=3, transient=50, window=500).exponents
    np.testing.assert_allclose(spectrum, [lambertw(-1, k).real for k in (0, 0, 1)], rtol=0.01)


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


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"pulse": abs}, "forcing_period"),
        ({"delays": [-1]}, "at least 0"),
        ({"delays": [1], "discrete": True}, "as states"),
        ({"delays": ["tao"]}, "Did you mean 'tau'"),
    ],
)
def test_what_cannot_be_is_refused(options, remedy):
    with pytest.raises(ValueError, match=remedy):
        model(lambda t, x, p: -x, [1], {"tau": 1}, **options)
