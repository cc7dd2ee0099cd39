"""A start on an exact symmetry is perturbed off it."""

import jax.numpy as jnp
import numpy as np
import pytest

import gpujax_web as gw
from tests.examples import model, sweep, words


def patches(t, x, p):
    grown = x * jnp.exp(3 * (1 - x / jnp.array([1, p["size"]])))
    return 0.92 * grown + 0.08 * grown[::-1] * jnp.array([1 / p["size"], p["size"]])


@pytest.mark.parametrize("size", [1, 3])
def test_a_symmetric_start_is_nudged(size):
    pair = model(patches, [0.5, 0.5 * size], {"size": size}, discrete=True)
    ds = sweep(pair)
    assert (words(ds.regime), ds.period) == ("cycle", 2)
    assert ds.lyapunov == pytest.approx(-0.55, abs=0.01)
    assert gw.lyapunov_spectrum(pair).exponents[0] == pytest.approx(ds.lyapunov.item(), abs=1e-3)
    assert not gw.verify(pair, ds, progress=False).changed.any()
    assert np.ptp(gw.simulate(pair, [3]).values / [1, size]) < 1e-12


def test_a_nudge_keeps_zeros_and_linear_invariants():
    def field(t, x, p):
        moved = 0.1 * (x[0] - x[1]) - x[0] * x[1] * (x[0] - x[1]) / (x[0] + x[1])
        return [x[2] - moved, moved + x[2], -2 * x[2], x[3] * (1 - x[3])]

    ds = sweep(model(field, [0.5, 0.5, 0.2, 0]))
    assert ds.final[:3].sum() == pytest.approx(1.2, rel=1e-9) and ds.maximum[3] == 0
    assert ds.final[:2].prod() == pytest.approx(0.12, rel=1e-6)
