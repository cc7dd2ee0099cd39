"""The SIMD compiler against JAX's own evaluation of the same functions."""

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest

from gpujax_web.engine.program import Program, Review, precision
from gpujax_web.engine.stepping import shape
from gpujax_web.execution.monitor import Monitor
from gpujax_web.native.graph import Unsupported
from gpujax_web.native.kernel import NativeKernel
from tests.systems import model, sweep

MATRIX = np.random.default_rng(0).normal(size=(4, 4)) * (np.arange(16).reshape(4, 4) % 3 > 0)
INDEX = np.array([3, 0, 0, 2])
FUNCTIONS = {
    "arithmetic": lambda x: (x - 2) / (1 + x * x) + x**3 - x**-2 + jnp.square(-x),
    "exp": lambda x: jnp.exp(200 * jnp.tanh(x)) + 0 * x,
    "1/exp": lambda x: 1 / jnp.exp(200 * jnp.tanh(x)),
    "logs": lambda x: jnp.log(x) + jnp.log1p(x) + jnp.expm1(x) + jnp.log10(x) + 2.0**x,
    "powers": lambda x: x ** x[0] + jnp.sqrt(x) + jax.lax.rsqrt(x) + jnp.cbrt(x),
    "fixed powers": lambda x: x**2.0 * x**-3.0 + x**0.0 + (1 + x * x) ** -1.5,
    "powers of negatives": lambda x: x**1.5 + x[::-1] ** 0.3,
    "signs": lambda x: -x * -x[0] - -x[1] + -x[2] * x + (-x[3] + -x) - (-x - x[0]),
    "waves": lambda x: jnp.sin(x) * jnp.cos(x) + jnp.arctan2(x, x[1]) + jnp.cosh(x),
    "kinks": lambda x: jnp.clip(x, -1, 0.5) + jnp.abs(x) * jnp.sign(x) + jax.nn.relu(x),
    "nan in max": lambda x: jnp.maximum(jnp.sqrt(x), x[0]) + jnp.minimum(1.0, jnp.sqrt(x[::-1])),
    "steps": lambda x: x % 0.7 + jnp.floor(x) + jnp.ceil(x) + jnp.heaviside(x, 0.5),
    "smooth": lambda x: jax.nn.sigmoid(x) + jax.nn.softplus(x) + jax.scipy.special.erf(x),
    "logic": lambda x: jnp.where((x > 0) & ~(x > 1) | jnp.isnan(x), x, (x <= -1).sum()),
    "products": lambda x: MATRIX @ x + x @ jnp.outer(x, x) + jnp.einsum("i,ij,j", x, MATRIX, x),
    "reductions": lambda x: (
        x.sum() + x.prod() + x.max() - x.min() + x.mean() + jnp.linalg.norm(x) + x
    ),
    "wiring": lambda x: (
        jnp.roll(x, 1) + jnp.tile(x[::2], 2) + x.reshape(2, 2).T.ravel() + jnp.pad(x[1:], (1, 0))
    ),
    "indexing": lambda x: x[INDEX] + x.at[INDEX].add(x) + x.at[1:3].set(x[-1]) + x.at[0].set(2),
    "matrices": lambda x: (jnp.diag(x) + jnp.eye(4) + jnp.tril(jnp.outer(x, x))).sum(axis=0),
    "running sum": lambda x: jnp.cumsum(x),
    "branch": lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.negative, x),
    "loop": lambda x: jax.lax.fori_loop(0, 3, lambda i, y: y * x + i, x),
    "float32": lambda x: x.astype(jnp.float32).astype(float),
}


def compiled(function):
    return NativeKernel(
        Program(shape(4), lambda x: x, lambda x: x, lambda x: Review(x, function(x), True, True), 1)
    )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_tangents_match_jax(name):
    def function(x):
        return jax.jvp(FUNCTIONS[name], (x,), (jnp.arange(1.0, 5),))

    x = np.random.default_rng(1).normal(0.5, 1, (101, 4))
    with precision():
        expected, kernel = jax.vmap(function)(x), compiled(function)
    rows = kernel.run(x, 2, Monitor())
    np.testing.assert_array_equal(rows.cell, np.arange(101))
    np.testing.assert_allclose(
        rows.values, expected, rtol=1e-11, atol=1e-300 if "exp" in name else 1e-12
    )


def test_an_unknown_operation_goes_to_xla():
    def table(x):
        return jnp.interp(x, jnp.array([0.0, 1, 5]), jnp.array([1.0, 0.5, -1.5]))

    with precision(), pytest.raises(Unsupported):
        compiled(table)
    assert sweep(model(lambda t, x, p: x * table(x), [0.1])).final.item() == pytest.approx(2)
