"""The SIMD compiler against JAX's own evaluation of the same functions."""

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest

from gpujax_web.backends import simd, simd_code
from gpujax_web.backends.inputs import Inputs
from gpujax_web.backends.monitor import Monitor
from gpujax_web.compiler.program import Program, Review, precision
from gpujax_web.integrate.stepping import shape
from tests.examples import model, sweep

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
    return simd.SimdKernel(
        Program(shape(4), lambda x: x, lambda x: x, lambda x: Review(x, function(x), True, True), 1)
    )


@pytest.fixture(params=["this CPU", "without AVX-512"])
def cpu(request, monkeypatch):
    if request.param != "this CPU":
        features = simd_code.features().replace("+avx512", "-avx512")
        monkeypatch.setattr(simd_code, "features", lambda: features)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_tangents_match_jax(name, cpu):
    def function(x):
        return jax.jvp(FUNCTIONS[name], (x,), (jnp.arange(1.0, 5),))

    x = np.random.default_rng(1).normal(0.5, 1, (101, 4))
    with precision():
        expected, rows = jax.vmap(function)(x), compiled(function).run(Inputs(x), 2, Monitor())
    np.testing.assert_array_equal(rows.cell, np.arange(101))
    np.testing.assert_allclose(
        rows.values, expected, rtol=1e-11, atol=1e-300 if "exp" in name else 1e-12
    )


EDGES = [0, 1, -1, 2, -3, 0.5, 1 + 1e-15, np.inf, -np.inf, np.nan, 1e300, -1e300]


@pytest.mark.parametrize(
    ("name", "x", "atol"),
    [
        ("exp", [*EDGES, *np.linspace(-700, 700, 5000)], 1e-300),
        ("log", [*EDGES, *np.geomspace(1e-300, 1e300, 4000), *np.linspace(0.5, 2, 1000)], 0),
        ("sin", [*EDGES[:10], 1e-200, -1e-9, *np.linspace(-50, 50, 5000)], 1e-300),
        ("cos", [*EDGES[:10], *np.linspace(-1e4, 1e4, 5002)], 1e-12),
    ],
)
def test_elementary_functions_match_numpy(name, x, atol, cpu):
    x = np.reshape(x, (-1, 4))
    with precision(), np.errstate(all="ignore"):
        found = compiled(getattr(jnp, name)).run(Inputs(x), 1, Monitor()).values
        expected = getattr(np, name)(x)
    np.testing.assert_allclose(*np.minimum([found, expected], 1e307), rtol=1e-12, atol=atol)


def test_powers_match_numpy(cpu):
    bases, exponents = [0, 1, -1, -2.5, 1e-100, 0.3, 7, np.nan], [0, 1, 2, 3, -2, 0.4, -1.7, 2.2]
    x = np.array([[a, b, 0, 0] for a in bases for b in exponents])
    with precision(), np.errstate(all="ignore"):
        found = compiled(lambda x: x[0] ** x[1]).run(Inputs(x), 1, Monitor()).values
        expected = x[:, 0] ** x[:, 1]
    np.testing.assert_allclose(*np.minimum([found, expected], 1e307), rtol=1e-12)


TABLES = {
    "even": np.linspace(-3, 5, 200),
    "by ratio": np.append(0, np.geomspace(1e-12, 3, 400)),
    "by ratio, from the top": -np.geomspace(10, 1e-9, 50),
    "repeated": np.repeat([-1, 0, 0.1, 7], 5),
    "far from 0": 1e6 + np.geomspace(1, 1e4, 30),
    "clustered": np.sort(np.random.default_rng(0).standard_cauchy(300) ** 3),
    "without ends": np.array([-np.inf, *range(8), np.inf]),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", TABLES)
def test_a_search_finds_numpys_place(name, dtype):
    table = TABLES[name].astype(dtype)
    finite = table[np.isfinite(table) & (table != 0)]  # XLA flushes the neighbours of 0
    near = [np.nextafter(finite, dtype(end)) for end in (-np.inf, np.inf)]
    x = np.concatenate([table, *near, (finite[1:] + finite[:-1]) / 2, EDGES[:10], [-1e30, 1e30]])
    x = np.resize(x.astype(dtype), (len(x) // 4 + 1, 4))

    def places(xp, x):
        return [xp.searchsorted(table, x.astype(dtype), side=side) for side in ("left", "right")]

    with precision():
        found = compiled(lambda x: places(jnp, x)).run(Inputs(x.astype(float)), 1, Monitor()).values
    np.testing.assert_array_equal(found, places(np, x))


def test_slots_can_swap_their_values():
    def step(x):
        return jnp.stack([x[1], x[0], x[3] + 1, x[2] * x[0]])

    with precision():
        program = Program(shape(4), lambda x: x, step, lambda x: Review(x, x, True, True), 3)
        rows = simd.SimdKernel(program).run(Inputs(np.array([[2.0, 3, 5, 7]])), 1, Monitor())
    assert rows.values.tolist() == [[3, 2, 25, 22]]


SWAP, MASK = np.array([1, 0]), np.array([True, False])
SPELLINGS = {
    "set": lambda x: jnp.zeros(2).at[0].set(x[1]).at[1].set(x[0]),
    "index array": lambda x: x[SWAP],
    "mask": lambda x: jnp.concatenate([x[~MASK], x[MASK]]),
    "pad": lambda x: jnp.pad(x[1:], (0, 1)) + jnp.pad(x[:1], (1, 0)),
    "diag": lambda x: jnp.diag(x).sum(axis=0)[::-1],
    "segment_sum": lambda x: jax.ops.segment_sum(x, SWAP, 2),
    "from the end": lambda x: jnp.array([x[-1], x[-2]]),
    "stride": lambda x: jnp.concatenate([x[1::2], x[::2]]),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_ordinary_indexing_stays_on_the_fast_kernel(name):
    rivals = model(lambda t, x, p: x * (1 - x - np.array([0.5, 0.2]) * SPELLINGS[name](x)), [1, 1])
    ds = sweep(rivals)
    assert ds.attrs["kernel"] == "simd"
    np.testing.assert_allclose(ds.final, [0.5 / 0.9, 0.8 / 0.9], rtol=1e-6)
