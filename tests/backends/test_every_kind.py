"""Switches, seasons, pulses and maps give the SIMD kernel's results on the other two."""

import jax.numpy as jnp
import numpy as np
import pytest

from gpujax_web.backends import simd
from tests.examples import model, sweep, words

MODELS = {
    "a switch, a season and a pulse": lambda: model(
        lambda t, x, p: x * (p["r"] - x - 0.2 * (x > 0.4) - 30 * (jnp.abs(t % 1 - 0.5) < 0.002)),
        [0.5], {"r": 1}, pulse=lambda t, x, p: 0.6 * x, forcing_period=1,
    ),
    "a map": lambda: model(
        lambda t, x, p: x * jnp.exp(2.3 * p["r"] * (1 - x)), [0.5], {"r": 1}, discrete=True
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["fused", "xla"])
@pytest.mark.parametrize("name", MODELS)
def test_kernels_agree(name, compiler, monkeypatch):
    usual = sweep(MODELS[name](), {"r": [1, 1.05]})
    monkeypatch.setenv("GPUJAX_WEB_COMPILER", compiler)
    ds = sweep(MODELS[name](), {"r": [1, 1.05]})
    assert compiler in ds.attrs["kernel"]
    assert words(ds.regime) == words(usual.regime) == ["cycle"] * 2
    np.testing.assert_allclose(ds.lyapunov, usual.lyapunov, rtol=0.03)
    np.testing.assert_allclose(ds["mean"], usual["mean"], rtol=1e-3)


def test_a_map_with_a_parameter_as_a_factor_needs_no_c_library(monkeypatch):
    """A GPU's library would round its logarithm otherwise."""
    symbols = []
    monkeypatch.setenv("GPUJAX_WEB_CACHE", "off")
    monkeypatch.setattr(simd, "check_symbols", symbols.append)
    ricker = model(lambda t, x, p: p["b"] * x * jnp.exp(-1.37 * x), [0.5], {"b": 1}, discrete=True)
    ds = sweep(ricker, {"b": [0.5, 3]})
    np.testing.assert_allclose(ds.lyapunov[1], np.log(np.log(3) - 1))
    assert symbols and not any(symbols)
