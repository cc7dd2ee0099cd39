"""Fields as users write them: the right answer, on the fast kernel or with a warning."""

import contextlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpujax_web as gw
from benchmarks import fields
from benchmarks.jobs import chain
from gpujax_web.backends import dispatch
from gpujax_web.backends.monitor import Monitor
from gpujax_web.compiler import elementary, program
from gpujax_web.compiler.program import Program, Review, subroutine
from gpujax_web.integrate.stepping import shape
from tests.compiler import fuzz
from tests.examples import model, sweep

EATS = np.array([[True, True], [True, False]])
CAPACITIES = {  # of logistic growth, from p["a"] = 49 and p["b"] = 0.1
    "or of flags": (lambda x, p: 1.0 * (EATS @ jnp.stack([x > 1e-3, x > 1e-4]))[0], 1),
    "complex constant": (lambda x, p: jnp.abs(3 + 4j), 5),
    "apply": (lambda x, p: jnp.array([0, p["b"]]).at[1].apply(jnp.exp)[1], np.exp(0.1)),
    "fill": (lambda x, p: 2 + jnp.take(jnp.array([x, x]), 5, fill_value=0.0), 2),
    "floor of a quotient": (lambda x, p: 1 + jnp.floor(p["a"] / p["c"]), 2),
    "root at its edge": (lambda x, p: 3 + jnp.sqrt(1 - p["b"] / p["d"]), 3),
    "power at a tie": (lambda x, p: 1.0 + (7.0 ** (20 * p["b"]) == p["a"]), 2),
    "empty sum": (lambda x, p: 4 + jnp.array([x])[:0] @ jnp.array([x])[:0], 4),
    "NaN as an integer": (lambda x, p: 6.0 + jnp.sqrt(-p["a"]).astype(int), 6),
    "infinite power": (lambda x, p: 1 + jnp.isinf((p["a"] - 49) ** -2.5), 2),
}  # fmt: skip


@pytest.mark.parametrize("name", CAPACITIES)
def test_an_expression_has_jaxs_value(name):
    capacity, expected = CAPACITIES[name]
    params = {"a": 49, "c": 49, "b": 0.1, "d": 0.1}
    grows = model(lambda t, x, p: x * (1 - x / capacity(x[0], p)), [0.5], params)
    x = gw.simulate(grows, [100])
    assert x.attrs["kernel"] == "simd"
    assert x.item() == pytest.approx(expected)


@pytest.mark.parametrize("spelling", list(fields.SPELLINGS)[1:])
@pytest.mark.slow
def test_no_spelling_leaves_the_fast_kernel(spelling):
    x = gw.simulate(fields.chain(spelling), [20])
    truth = solve_ivp(lambda t, x: chain(x, 1, 0.1), (0, 20), [0.5] * 3, rtol=1e-10, atol=1e-14)
    assert x.attrs["kernel"] == "simd"
    np.testing.assert_allclose(x[0], truth.y[:, -1], rtol=2e-3)  # the tables are that coarse


@pytest.mark.parametrize("compiler", ["auto", pytest.param("fused", marks=pytest.mark.slow)])
def test_large_products_run_in_loops(compiler):
    rng = np.random.default_rng(0)
    matrix, x = rng.normal(size=(19, 18)), rng.normal(size=(5, 6))

    def products(x):
        v = jnp.tile(x, 3)
        return matrix @ v, (matrix @ v) @ matrix

    found, _ = fuzz.compiled(products, dispatch.local_backends(1, compiler)[0], x)
    np.testing.assert_allclose(found[0], np.tile(x, 3) @ matrix.T, atol=1e-12)
    np.testing.assert_allclose(found[1], np.tile(x, 3) @ matrix.T @ matrix, atol=1e-11)


@pytest.mark.parametrize("compiler", ["auto", pytest.param("fused", marks=pytest.mark.slow)])
def test_a_large_matrix_of_parameters_runs_in_a_loop(compiler):
    x = np.random.default_rng(0).normal(size=(5, 19, 18))
    routine = subroutine(lambda t, v, matrix: (matrix @ v) @ matrix)

    def build():
        return Program(
            shape(19, 18), abs, abs, lambda x: Review(x, routine(0.0, x[0], x), True, True), 1
        )

    found = dispatch.local_backends(1, compiler)[0].run(build, (), x, Monitor()).values
    np.testing.assert_allclose(found, [(a @ a[0]) @ a for a in np.abs(x)], rtol=1e-12)


def test_numpy_rates_in_float32():
    r = np.array([1.0, 2.0])
    ds = sweep(model(lambda t, x, p: r * x * (1 - x), [0.1, 0.2]), dtype="float32")
    assert ds.lyapunov == pytest.approx(-1)


def test_a_matrix_that_jax_has_seen_before_is_read_afresh():
    A = np.array([[1, 0.1], [1 / 3, 1]])

    def field(t, x, p):
        return x * (1 - A @ x)

    kept = jax.jit(field)
    kept(0.0, jnp.ones(2), {})
    A[0, 1] = 0.7
    np.testing.assert_allclose(sweep(model(field, [1, 1])).final, np.linalg.solve(A, [1, 1]), 1e-10)
    assert kept(0.0, jnp.ones(2), {}).dtype == "float32"


def test_a_jax_whose_old_copies_cannot_be_avoided_is_refused(monkeypatch):
    """Our wrapper goes on a name that JAX no longer reads. That matters only if JAX keeps copies."""
    array = np.zeros(2)
    kept = jax.make_jaxpr(lambda x: x * array)(np.float32(1))
    array[:] = 1
    stale = not np.any(jax.make_jaxpr(lambda x: x * array)(np.float32(1)).consts[0])
    del kept
    monkeypatch.setattr(program, "_jax_dtypes", types.SimpleNamespace())
    monkeypatch.setattr(
        program, "_check_fresh_constants", program._check_fresh_constants.__wrapped__
    )
    with pytest.raises(RuntimeError, match="stale numbers") if stale else contextlib.nullcontext():
        assert sweep(model(lambda t, x, p: x * (2 - x), [1])).final.item() == pytest.approx(2)


@pytest.mark.slow
def test_callbacks_are_told_apart_and_their_line_is_named():
    def with_capacity(function):
        def field(t, x, p):
            return x * (
                1 - x / jax.pure_callback(function, p["K"], p["K"], vmap_method="expand_dims")
            )

        with pytest.warns(UserWarning, match=r"callback \(.*test_fields.py, line \d+\).*jax.numpy"):
            return gw.simulate(model(field, [1], {"K": 2}), [50])

    one, other = with_capacity(lambda K: K), with_capacity(lambda K: 2 * K)
    assert (one.item(), other.item()) == pytest.approx((2, 4))
    assert one.attrs["equations"] != other.attrs["equations"]


def test_a_field_that_compiles_wrongly_goes_to_xla(monkeypatch):
    monkeypatch.setenv("GPUJAX_WEB_CACHE", "off")
    monkeypatch.setitem(elementary.FUNCTIONS, "sinh", elementary.cosh)
    with pytest.warns(UserWarning, match="differs from JAX's own result"):
        x = gw.simulate(model(lambda t, x, p: x * (2.5 - jnp.sinh(x)), [1]), [50])
    assert x.attrs["kernel"] == "xla"
    assert x.item() == pytest.approx(np.arcsinh(2.5))
