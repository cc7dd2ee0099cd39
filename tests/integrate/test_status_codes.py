"""Cells that are stiff, blow up or cannot finish never spoil the others."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.examples import CHAIN, LOGISTIC, STIFF, model, sweep, words


def test_one_cell_blows_up():
    explosive = model(lambda t, x, p: x * (1 + p["p"] * x), [0.5], {"p": 0})
    with pytest.warns(UserWarning, match=r"2 of 3 cells(.|\n)*2 diverged") as caught:
        ds = sweep(explosive, {"p": [-1, 0, 1]})
    assert len(caught) == 1 and caught[0].filename.endswith("examples.py")
    assert words(ds.regime) == ["equilibrium", "failed", "failed"]
    assert words(ds.status) == ["ok", "diverged", "diverged"]
    assert ds.final[0] == pytest.approx(1) and ds.final[1:].isnull().all()


@pytest.mark.parametrize("positive", [True, False])
def test_nan_at_the_start_or_on_the_way(positive):
    rooted = model(lambda t, x, p: jnp.sqrt(p["a"] - x) + 1 - x, [0.1], {"a": 1}, positive=positive)
    with pytest.warns(UserWarning, match="2 not finite"):
        ds = sweep(rooted, {"a": [0, 0.5, 3]})
    assert words(ds.status) == ["not_finite", "not_finite", "ok"]
    assert ds.final[2] == pytest.approx(2)


def test_a_chattering_switch_cannot_hang_a_sweep():
    switch = model(lambda t, x, p: jnp.where(x > 1, -p["k"], 1.0) - 0.1 * x, [0.5], {"k": 1})
    ds = sweep(switch, {"k": [1, -0.2]})
    assert words(ds.regime) == ["equilibrium"] * 2
    np.testing.assert_allclose(ds.final[:, 0], [1, 2], 1e-4)


def test_an_implicit_solver_finds_the_equilibrium_early_where_only_the_tangent_is_stiff():
    steep = model(lambda t, x, p: [-jnp.tanh(1000 * (x[0] - 1)), -x[1]], [0.5, 0.7])
    ds = sweep(steep, solver=diffrax.Kvaerno5())
    assert words(ds.regime) == "extinction" and ds.steps < 100_000
    np.testing.assert_allclose(ds.final, [1, 0], 1e-6)


def test_max_steps():
    with pytest.warns(UserWarning, match="out of steps.*max_steps"):
        ds = sweep(CHAIN, {"K": [0.5, 1.5]}, max_steps=3000)
    assert words(ds.regime) == ["equilibrium", "failed"]


def test_stiff_cells():
    ds = sweep(STIFF, {"eps": [1, 1e-3, 1e-6, 1e-9]})
    assert words(ds.regime) == ["equilibrium"] * 4
    np.testing.assert_allclose(ds.final, [[0.5, 0.25]] * 4, rtol=1e-6)
    assert ds.lyapunov[2] == pytest.approx(-1, rel=1e-4)
    assert ds.steps.max() < 50_000


@pytest.mark.slow
def test_a_stiff_cycle():
    def van_der_pol(t, s, p):
        x, y = s
        return [(y - x**3 / 3 + x) / 1e-6, -x]

    ds = sweep(model(van_der_pol, [2, 0], positive=False))
    assert words(ds.regime) == "cycle"
    assert ds.period == pytest.approx(3 - 2 * np.log(2), rel=1e-3)
    assert ds.maximum[0] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    "solver", [diffrax.Dopri5(), diffrax.Heun(), diffrax.Euler(), diffrax.Kvaerno3()]
)
def test_other_solvers(solver):
    ds = sweep(LOGISTIC, {"K": [2, 3]}, solver=solver, rtol=1e-4)
    np.testing.assert_allclose(ds.final[:, 0], [2, 3])
    assert ds.attrs["solver"] == type(solver).__name__
