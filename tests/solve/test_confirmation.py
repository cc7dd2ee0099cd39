"""Newton's method confirms cycles and equilibria in every kind of model, as formulas and SciPy find them."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from scipy.integrate import solve_ivp

import gpujax_web as gw
from tests.examples import CHAIN, model, sweep, words


def turning(wrap):
    def field(t, x, p):
        return wrap(x + p["w"] - 0.5 * jnp.sin(x))

    return model(field, [0.3], {"w": 1}, angles=["x"], discrete=True)


@pytest.mark.parametrize(
    "wrap", [lambda x: x, lambda x: x % (2 * np.pi)], ids=["lifted", "wrapped"]
)
def test_a_circle_map_locks_only_in_its_tongues(wrap):
    w = np.linspace(0.6, 5.6, 100)
    x, exponent = np.full(100, 0.3), 0
    for _ in range(50_000):
        x, exponent = x + w - 0.5 * np.sin(x), exponent + np.log(1 - 0.5 * np.cos(x)) / 50_000
    ds, locked = sweep(turning(wrap), {"w": w}), exponent < -2e-4
    assert locked.sum() == 3
    assert words(ds.regime) == np.where(locked, "cycle", "quasiperiodic").tolist()
    np.testing.assert_allclose(ds.floquet[locked], exponent[locked], atol=1e-4)
    ds = sweep(turning(wrap), params={"w": 2 * np.pi - 0.3})
    assert words(ds.regime) == "equilibrium"
    assert (ds.final.item(), ds.lyapunov) == pytest.approx((np.arcsin(-0.6), np.log(0.6)))
    found = gw.equilibria(turning(wrap), params={"w": 2 * np.pi - 0.3})
    assert found.state.where(found.stable).max() == pytest.approx(np.arcsin(-0.6))
    assert gw.simulate(turning(wrap), [1], params={"w": 7}).item() == pytest.approx(
        wrap(7.3 - 0.5 * np.sin(0.3))
    )


def test_chirikovs_map():
    def diffused(t, x, p):
        momentum = (x[1] + p["K"] * jnp.sin(x[0])) % (2 * np.pi)
        return [(x[0] + momentum) % (2 * np.pi), momentum]

    ds = sweep(model(diffused, [1, 2.1], {"K": 1}, angles=[*"xy"], discrete=True), {"K": [0.3, 10]})
    assert words(ds.regime) == ["quasiperiodic", "chaos"]
    assert ds.lyapunov[1] == pytest.approx(np.log(10 / 2), rel=0.05)


def test_a_forced_phase_fills_a_torus():
    phase = model(
        lambda t, x, p: jnp.cos(x) + jnp.cos(t) + 2, [0], angles=["x"], forcing_period=2 * np.pi
    )
    assert words(sweep(phase).regime) == "quasiperiodic"


@pytest.mark.parametrize("kinds", [{}, pytest.param({"angles": ["x"]}, marks=pytest.mark.slow)])
def test_the_pendulum_beside_its_separatrix(kinds):
    swinging = model(lambda t, x, p: [x[1], -jnp.sin(x[0])], [3, 0], positive=False, **kinds)
    ds = sweep(swinging, {"x0_x": [3.135, 3.137, 3.14]})
    np.testing.assert_allclose(
        ds.period, 4 * scipy.special.ellipk(np.sin(ds.x0_x / 2) ** 2), rtol=1e-4
    )
    assert (ds.floquet == 0).all()


def test_a_period_is_the_least():
    def hunted(t, x, p):
        return x * (1 - x) - 0.5 * (4 * t % 1 < 0.3) * x * (1 + 0.1 * jnp.sin(2 * jnp.pi * t))

    ds = sweep(model(hunted, [0.5], forcing_period=1, transient=200, window=200))
    assert (ds.forcing_periods, ds.peaks) == (1, 4)
    assert ds.lyapunov == ds.floquet == pytest.approx(-ds["mean"].item(), rel=1e-4)


def measles(season):
    def field(t, x, p):
        infected = p["b"] * season(t) * x[0] * x[1]
        return [0.02 * (1 - x[0]) - infected, infected - 28 * x[1]]

    return model(field, [0.06, 0.001], {"b": 100}, forcing_period=1)


def test_annual_epidemics():
    ds = sweep(measles(lambda t: jnp.where(t % 1 < 0.7, 1.1, 0.8)), {"b": [100, 200, 300]})
    assert (ds.forcing_periods == 1).all()
    np.testing.assert_allclose(ds.lyapunov, [-0.03609, -0.07223, -0.10845], atol=1e-5)
    ds = sweep(measles(lambda t: 1 + 0.15 * jnp.cos(2 * jnp.pi * t)))
    assert ds.lyapunov == pytest.approx(-0.03573, abs=1e-5)


def test_a_pulse_that_flattens_a_direction():
    dosed = model(
        lambda t, x, p: [-x[0], x[0] - 1.5 * x[1]], [100, 0], {"T": 24},
        pulse=lambda t, x, p: x.at[0].add(100), forcing_period="T",
    )  # fmt: skip
    axes = {"T": [2, 24, 90]}
    np.testing.assert_allclose(sweep(dosed, axes).lyapunov, -1, rtol=1e-4)
    np.testing.assert_allclose(
        gw.lyapunov_spectrum(dosed, axes).exponents, [[-1, -1.5]] * 3, rtol=2e-3
    )
    reset = dosed.replace(pulse=lambda t, x, p: x.at[0].set(100))
    assert sweep(reset).floquet == pytest.approx(-1.5, rel=1e-4)
    np.testing.assert_allclose(gw.lyapunov_spectrum(reset).exponents, [-1.5, -np.inf], rtol=1e-3)


def test_an_equilibrium_through_a_maps_seasons():
    def field(t, x, p):
        return x * jnp.exp(jnp.where(t % 3 == 0, p["r"], 0.5) * (1 - x))

    ds = sweep(model(field, [0.5], {"r": 1}, discrete=True, forcing_period=3), {"r": [4.7, 4.9]})
    assert words(ds.regime) == ["equilibrium"] * 2
    np.testing.assert_allclose(ds.lyapunov, np.log((ds.r - 1) / 4) / 3, rtol=1e-6)


@pytest.mark.parametrize("window", [37, 100, 5000])
def test_the_tent_maps_exponent_in_any_window(window):
    tent = model(lambda t, x, p: 1.5 * jnp.minimum(x, 1 - x), [0.3], discrete=True)
    assert gw.lyapunov_spectrum(tent, window=window).exponents == pytest.approx(
        np.log(1.5), rel=0.02
    )


def year_classes(t, x, p):
    J, A = x
    return [p["R"] * A * jnp.exp(-A - 2 * J), 0.5 * J * jnp.exp(-0.1 * J - 0.2 * A)]


@pytest.mark.parametrize("threshold", [0, 1e-6])
def test_a_stage_that_empties(threshold):
    biennial = model(
        year_classes, [1, 0.5], {"R": 4}, discrete=True, extinction_threshold=threshold
    )
    ds = sweep(biennial, {"R": [1.5, 4]})
    assert words(ds.regime) == ["extinction", "cycle"]
    assert (ds.period[1], ds.lyapunov[1]) == pytest.approx((2, -0.4846), abs=1e-4)
    assert ds.survives[1].all() and (ds.minimum[1] == 0).all()
    found = gw.lyapunov_spectrum(biennial, {"R": [1.5, 4]}).exponents
    np.testing.assert_allclose(found, [[-0.1438, -0.1438], [-0.4846, -0.9941]], atol=2e-4)


def test_a_stage_that_a_pulse_empties_is_not_extinct():
    maturing = model(
        lambda t, x, p: [2 * x[1] / (1 + x[1]) - x[0], -0.5 * x[1]], [1, 1], extinction_threshold=1e-6,
        pulse=lambda t, x, p: [0, x[0] + x[1]], forcing_period=1,
    )  # fmt: skip
    assert words(sweep(maturing).regime) == "cycle"


def test_whole_numbers():
    def field(t, x, p):
        return jnp.floor(x * jnp.exp(p["r"] * (1 - x / p["K"])))

    axes = {"K": [10, 1000, 123457], "r": [1.5, 2.3]}
    ds = sweep(model(field, [100], {"r": 1.5, "K": 1000}, discrete=True), axes, x0=[7])
    x, seen = np.full((3, 2), 7.0), []
    for _ in range(2000):
        seen.append(x := np.floor(x * np.exp(ds.r.values * (1 - x / ds.K.values[:, None]))))
    period = 1 + (np.array(seen[-2::-1]) == x).argmax(axis=0)
    np.testing.assert_array_equal(ds.period.fillna(1), period)
    np.testing.assert_allclose(ds.maximum[..., 0], np.max(seen[-50:], axis=0))
    assert (ds.lyapunov == -np.inf).all() and words(ds.regime)[1][0] == "equilibrium"


def test_a_superstable_exponent_is_minus_infinity():
    logistic = model(lambda t, x, p: p["r"] * x * (1 - x), [0.3], {"r": 2}, discrete=True)
    ds = sweep(logistic, {"r": [2, 1 + 5**0.5, 2 + 1e-9, 2.5]})
    np.testing.assert_allclose(
        ds.lyapunov, [-np.inf, -np.inf, np.log(1e-9), np.log(0.5)], rtol=1e-5
    )
    assert not gw.verify(logistic, ds, progress=False).changed.any()
    for layer in ("regime", "lyapunov"):
        low, high = ds.gw.plot(layer=layer).get_ylim()  # they follow the finite exponents
        assert 2 * np.log(1e-9) < low < np.log(1e-9) and np.log(0.5) < high < 10


def test_an_exact_zero_is_extinction():
    clipped = model(lambda t, x, p: jnp.maximum(4.2 * x * (1 - x), 0), [0.3], discrete=True)
    removed = model(
        lambda t, x, p: x * jnp.exp(3 * (1 - x)),
        [0.5],
        discrete=True,
        remove_extinct=True,
        extinction_threshold=0.05,
    )
    for each in (clipped, removed):
        assert words(sweep(each).extinction_kind) == "deterministic"


def test_a_maps_conserved_total():
    def field(t, x, p):
        S, sick, R = x
        caught, cured, lapsed = (
            S * (1 - jnp.exp(-5e-5 * sick)),
            (1 - np.exp(-0.025)) * sick,
            0.005 * R,
        )
        return [S - caught + lapsed, sick + caught - cured, R + cured - lapsed]

    def reduced(x):
        return np.array(field(0, [*x, 1000 - sum(x)], {})[:2], float)

    epidemic = model(field, [990, 10, 0], discrete=True)
    ds, found = sweep(epidemic), gw.equilibria(epidemic)
    assert words(ds.regime) == "equilibrium"
    np.testing.assert_allclose(ds.final, [494.853, 85.070, 420.077], atol=1e-3)
    np.testing.assert_allclose(found.state[found.stable], [ds.final])
    jacobian = scipy.optimize.approx_fprime(ds.final[:2], reduced, 1.0)
    assert ds.lyapunov == pytest.approx(np.log(abs(np.linalg.eigvals(jacobian)).max()), rel=0.02)


def stages(t, x, p):
    """De Roos's consumer, whose rate of maturing is 0/0 at its equilibrium."""
    (R, J, A), mu = x, p["mu"]
    intake = 10 * R / (1 + R)
    net = intake / 2 - 1
    maturing = jnp.where(net > 0, (net - mu) / (1 - 0.1 ** (1 - mu / net)), 0)
    born = jnp.maximum(net, 0) * A
    return [
        0.1 * (5 - R) - intake * (J + A),
        (net - maturing - mu) * J + born,
        maturing * J - mu * A,
    ]


def test_a_removable_zero_over_zero():
    ds = sweep(model(stages, [1, 0.1, 0.1], {"mu": 1}), {"mu": [0.5, 1]})
    assert words(ds.regime) == ["equilibrium"] * 2
    np.testing.assert_allclose(ds.final[:, 0], [3 / 7, 2 / 3], rtol=1e-6)
    theta = model(lambda t, x, p: x * (1 - x ** p["theta"]) / p["theta"], [0.5], {"theta": 1})
    np.testing.assert_allclose(sweep(theta, {"theta": [-0.5, 0, 1e-17, 1]}).lyapunov, -1, rtol=1e-6)


@pytest.mark.parametrize(
    "draw", [np.random.normal, np.random.default_rng(0).normal, lambda: np.random.binomial(1, 1e-9)]
)
def test_random_numbers_in_a_field_are_refused(draw):
    with pytest.raises(ValueError, match="field .* random numbers"):
        model(lambda t, x, p: x * (1 + draw() - x), [1])
    with pytest.raises(ValueError, match="pulse .* random numbers"):
        model(lambda t, x, p: -x, [1], pulse=lambda t, x, p: x + draw(), forcing_period=1)


def test_the_chains_floquet_exponent_is_scipys():
    ds, chain = sweep(CHAIN, {"K": [0.6, 1.0, 1.25]}), gw.models.tritrophic_chain()
    assert np.isnan(ds.floquet[0])
    for K in (1.0, 1.25):

        def flown(x, time, K=K):
            field = lambda t, x: chain.field(t, x, {**chain.params, "K": K})  # noqa: E731
            return solve_ivp(field, (0, time), x, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]

        cell = ds.sel(K=K)
        x, period = flown(cell.final.values, 500), cell.period.item()
        monodromy = [(flown(x + h, period) - flown(x - h, period)) / 2e-6 for h in 1e-6 * np.eye(3)]
        assert cell.floquet == pytest.approx(
            np.log(np.sort(abs(np.linalg.eigvals(monodromy)))[1]) / period, rel=1e-3
        )
    assert gw.verify(CHAIN, ds.assign(floquet=2 * ds.floquet), progress=False).changed[1:].all()


@pytest.mark.slow
@pytest.mark.parametrize("mu", [1, 30, 1000])
def test_van_der_pols_exponent_is_its_mean_divergence(mu):
    def field(t, x, p=None):
        return [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0], mu * (1 - x[0] ** 2)][: len(x)]

    ds = sweep(model(field, [2, 0], positive=False, transient=20 * mu + 100, window=200 * mu))
    run = solve_ivp(
        field, (0, ds.period.item()), [*ds.final.values, 0], "LSODA", rtol=1e-10, atol=1e-10
    )
    assert ds.floquet == pytest.approx(run.y[2, -1] / ds.period.item(), rel=0.01)


@pytest.mark.slow
def test_a_large_states_leading_multiplier():
    rates = np.linspace(0.05, 3, 20)

    def field(t, x, p):
        pull = 1 - x[0] ** 2 - x[1] ** 2
        return jnp.array(
            [pull * x[0] - x[1], pull * x[1] + x[0], *(x[0] + jnp.append(x[3:], 0) - rates * x[2:])]
        )

    large = gw.Model(
        field, species=[f"x{k}" for k in range(22)], params={}, x0=[0.5] * 22, positive=False
    )
    ds = sweep(large)
    assert (ds.period, ds.floquet) == pytest.approx((2 * np.pi, -0.05), rel=1e-3)


def test_a_term_that_is_exactly_0_keeps_its_slope():
    """At x = 1, the change r x (1 - x) is 0 to the last bit."""
    discrete = model(lambda t, x, p: x + 0.4 * x * (1 - x), [1.0], discrete=True)
    assert sweep(discrete).lyapunov == pytest.approx(np.log(0.6))


def test_an_invariant_circle_beside_a_resonance_is_no_cycle():
    """Truth is the first exact return, in plain NumPy."""
    r = np.linspace(0.5, 0.9, 400)
    x = np.array([1 + 0 * r, 0.5 + 0 * r])

    def step(x, r, xp):
        return xp.array([x[0] * xp.exp(r * (1 - x[0] / 4.5) - x[1]), x[0] * (1 - xp.exp(-x[1]))])

    for _ in range(200_000):
        x = step(x, r, np)
    later, period = x, np.full(len(r), np.nan)
    for k in range(1, 2000):
        later = step(later, r, np)
        period[np.isnan(period) & (np.abs(later / x - 1).max(axis=0) < 1e-9)] = k
    host = model(lambda t, x, p: step(x, p["r"], jnp), [1, 0.5], {"r": 1}, discrete=True)
    with warnings.catch_warnings(action="ignore"):
        ds = sweep(host, {"r": r})
    decided = ds.regime.values < gw.Regime.UNDECIDED
    assert decided.mean() > 0.98 and 0 < np.isfinite(period).sum() < 200
    np.testing.assert_array_equal(ds.period[decided], period[decided])


def test_a_school_term_lattice_is_decided():
    def field(t, x, p):
        caught = p["b"] * jnp.where(t % 1 < 0.7, 1 + 0.3 * p["a"], 1 - 0.7 * p["a"]) * x[0] * x[1]
        return [0.02 * (1 - x[0]) - caught, caught - 28 * x[1]]

    terms = model(field, [0.06, 0.001], {"b": 1, "a": 0}, forcing_period=1, extinction_threshold=0)
    with warnings.catch_warnings(action="ignore"):
        ds = sweep(terms, {"b": np.linspace(60, 500, 15), "a": np.linspace(0.02, 0.5, 10)})
    assert (ds.regime >= gw.Regime.UNDECIDED).mean() < 0.02


def test_two_delayed_phases_lock():
    def field(t, x, p, past):
        return jnp.array([1, 1.2]) + 0.5 * jnp.sin(past[0][::-1] - x)

    ds = sweep(model(field, [0, 1], angles=["x", "y"], delays=[1]))
    assert ds.period == pytest.approx(8.1946, abs=1e-4)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_linear_invariant_that_is_moved_by_a_difference(discrete):
    def moved(t, x, p):
        return [x[0] * (1 - p["a"]), x[1] + p["a"] * x[0]]

    if discrete:
        both = model(
            lambda t, x, p: jnp.array(moved(t, x, {"a": 1e-3})) + 1e-9 * x[1] * jnp.array([1, -1]),
            [0.3, 0.7],
            {"a": 0},
            discrete=True,
            transient=20_000,
        )
    else:
        both = model(
            lambda t, x, p: x[::-1] - x, [0.3, 0.7], {"a": 0}, forcing_period=1, pulse=moved
        )
    ds = sweep(both, {"a": [0.2, 0.5]}, starts=3)
    expected = np.log(1 - 1e-3) if discrete else np.log([0.8, 0.5]) - 2
    np.testing.assert_allclose(ds.lyapunov, expected, 1e-4)
    assert not ds.multistable.any()


def test_uncoupled_phases_are_neutral():
    phases = model(lambda t, x, p: [1 + 0 * x[0], p["w"]], [0, 1], {"w": 1}, angles=["x", "y"])
    ds = sweep(phases, {"w": [1, 2, 1.5]})
    np.testing.assert_allclose([ds.floquet, ds.period / np.pi], [[0, 0, 0], [2, 2, 4]], 1e-6)


def test_a_pulse_makes_chaos_in_one_state():
    def pulse(t, x, p):
        return x * jnp.exp(3 * (1 - x) + 0.5)

    ds = sweep(model(lambda t, x, p: -0.5 * x, [0.3], pulse=pulse, forcing_period=1))
    assert words(ds.regime) == "chaos"
    assert ds.lyapunov == pytest.approx(0.386, abs=0.04)  # Ricker's map at r = 3


def test_a_heteroclinic_cycle_through_the_seasons():
    def field(t, x, p):
        r = 1 + p["e"] * jnp.sin(jnp.pi * t / 2)
        return x * (r - x - 0.8 * jnp.roll(x, -1) - p["b"] * jnp.roll(x, -2))

    rivals = model(field, [0.2, 0.3, 0.1], {"b": 2, "e": 0}, forcing_period=4)
    assert (sweep(rivals, {"e": [0, 0.5], "b": [1.5, 2, 2.5, 3, 4]}).extinction_kind == 2).all()


@pytest.mark.parametrize("patches", [12, pytest.param(48, marks=pytest.mark.slow)])
def test_the_largest_of_many_close_multipliers(patches):
    """A ring of Hassell's patches has the single patch's multiplier, and flips at 1.5 ** 6."""

    def ring(t, x, p):
        born = p["L"] * x / (1 + x) ** 6
        return 0.8 * born + 0.1 * (jnp.roll(born, 1) + jnp.roll(born, -1))

    L = np.array([5, 10, 11.38, 11.4])
    names = [f"N{k}" for k in range(patches)]
    patchy = gw.Model(ring, species=names, params={"L": 5}, x0=[0.5] * patches, discrete=True)
    ds = sweep(patchy, {"L": L})
    assert words(ds.regime) == ["equilibrium"] * 3 + ["cycle"]
    np.testing.assert_allclose(ds.lyapunov[:3], np.log(np.abs(6 / L[:3] ** (1 / 6) - 5)), 2e-3)


def test_a_start_that_is_late_to_the_same_cycle_is_no_other_attractor():
    """Hastings and Powell's chain. SciPy takes both starts to one cycle, of period 57.7923 at b = 2.2."""

    def chain(t, x, p):
        graze, hunt = 5 * x[0] * x[1] / (1 + p["b"] * x[0]), 0.1 * x[1] * x[2] / (1 + 2 * x[1])
        return [x[0] * (1 - x[0]) - graze, graze - hunt - 0.4 * x[1], hunt - 0.01 * x[2]]

    ds = sweep(model(chain, [0.8, 0.2, 8], {"b": 2.2}), {"b": [2.2, 2.35]}, starts=2)
    assert (ds.regime_by_start == gw.Regime.CYCLE).all() and not ds.multistable.any()
    assert ds.period[0] == pytest.approx(57.7923, abs=1e-3)


def test_a_conserved_total_leaves_a_seasonal_multiplier_exact():
    def waning_immunity(t, x, p):
        infected = 60 * (1 + p["a"] * jnp.cos(2 * jnp.pi * t)) * x[0] * x[1]
        return [0.06 * x[2] - infected, infected - 15 * x[1], 15 * x[1] - 0.06 * x[2]]

    closed = model(waning_immunity, [0.25, 0.001, 0.749], {"a": 0}, forcing_period=1)
    ds = sweep(closed, {"a": [0, 1e-4]})
    np.testing.assert_allclose(ds.lyapunov, -(0.06 + 60 * 0.75 / 251) / 2, rtol=1e-5)


def test_long_cycles_of_a_cascade():
    """The logistic map doubles its period at 3.569692, 3.569891, 3.569934 and 3.569943."""
    r = np.array([3.56975, 3.56985, 3.5699, 3.56992, 3.56993, 3.569936, 3.569941])
    ds = sweep(
        model(lambda t, x, p: p["r"] * x * (1 - x), [0.3], {"r": 3}, discrete=True), {"r": r}
    )
    assert ds.period.values.tolist() == [64, 64, 128, 128, 128, 256, 256]
    x, exponent = np.full(len(r), 0.3), 0
    for generation in range(-25_600, 256):
        x = r * x * (1 - x)
        exponent += (generation >= 0) * np.log(np.abs(r * (1 - 2 * x))) / 256
    np.testing.assert_allclose(ds.floquet, exponent, rtol=1e-4)
