"""Equilibria and their eigenvalues, against closed forms."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import gpujax_web as gw
from tests.examples import (
    CHAIN,
    INTRAGUILD,
    LORENZ,
    model,
)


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
