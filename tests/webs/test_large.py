"""What is done differently for a large web changes no answer."""

import jax.numpy as jnp
import numpy as np
import pytest

import gpujax_web as gw
from gpujax_web.analyses.regimes import survivors
from tests.examples import sweep

N = 20
NAMES = [f"N{k}" for k in range(N)]


@pytest.mark.slow
def test_a_stiff_web_stays_on_the_fast_kernel():
    rng = np.random.default_rng(0)
    A = np.eye(60) + 0.1 * rng.random((60, 60)) * (rng.random((60, 60)) < 0.1)
    web = gw.Model(
        lambda t, x, p: p["r"] * x * (p["K"] - p["A"] @ x),
        species=[f"N{k}" for k in range(60)],
        params={"r": np.where(np.arange(60) % 5, 1, 1e6), "A": A, "K": 1},
        x0=np.full(60, 0.3),
    )
    ds = sweep(web, {"K": [1, 2]})
    assert ds.attrs["kernel"] == "simd"
    assert (ds.regime == gw.Regime.EQUILIBRIUM).all()
    np.testing.assert_allclose(ds.final, np.outer([1, 2], np.linalg.solve(A, np.ones(60))), 1e-5)


@pytest.mark.parametrize(
    "crowding, others, narrow",
    [
        (lambda x: x.sum() / N, lambda living: np.ones((5, 5)) / N, True),
        (lambda x: x.mean(), lambda living: np.ones((5, 5)) / N, False),
        (lambda x: x[7] / 2, lambda living: np.outer(np.ones(5), living == 7) / 2, False),
    ],
    ids=["a sum", "a mean", "one species"],
)
def test_few_survivors(monkeypatch, crowding, others, narrow):
    """A mean counts the absent, and an index would name another species in a smaller model."""
    rng, living = np.random.default_rng(1), np.array([2, 7, 11, 12, 19])
    A = np.eye(N) + 0.1 * rng.random((N, N))
    r = np.where(np.isin(np.arange(N), living), rng.uniform(1, 1.3, N), -1)
    web = gw.Model(
        lambda t, x, p: x * (p["s"] * p["r"] - p["A"] @ x - crowding(x)),
        species=NAMES,
        params={"r": r, "A": A, "s": 1},
        x0=jnp.linspace(0.2, 0.6, N),
    )
    used, narrowly = [], survivors._in_reduced_model
    monkeypatch.setattr(survivors, "_in_reduced_model", lambda *a: used.append(1) or narrowly(*a))
    ds = sweep(web, {"s": [1, 3]}, survivors=True)
    B = A[np.ix_(living, living)] + others(living)
    slowest = np.linalg.eigvals(-np.linalg.solve(B, r[living])[:, None] * B).real.max()
    assert bool(used) == narrow
    assert (ds.survivors_regime == gw.Regime.EQUILIBRIUM).all() and (ds.richness == 5).all()
    np.testing.assert_allclose(ds.survivors_lyapunov, [slowest, 3 * slowest], 1e-4)
