"""The kernels' eigenvalues and least-squares solutions are LAPACK's."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from gpujax_web.backends import dispatch
from gpujax_web.backends.monitor import Monitor
from gpujax_web.compiler.program import Program, Review
from gpujax_web.integrate.stepping import shape
from gpujax_web.linalg import eigenvalues as qr
from gpujax_web.linalg.least_squares import least_norm

COUNT = 300


def program(function, *shapes):
    def review(args):
        return Review(args, function(*args), False, True)

    return Program(tuple(shape(*it) for it in shapes), lambda a: a, lambda a: a, review, 1)


def in_a_kernel(function, *arrays, compiler="auto"):
    monitor, key = Monitor(), (function, *(a.shape[1:] for a in arrays))
    rows = dispatch.local_backends(1, compiler)[0].run(program, key, arrays, monitor)
    assert ("simd" if compiler == "auto" else compiler) in monitor.kernels
    return rows.values


def eigenvalues(matrices, compiler="auto"):
    real, imaginary = in_a_kernel(qr.eigenvalues, matrices, compiler=compiler)
    return real + 1j * imaginary


def errors(found, matrices):
    """The furthest that any eigenvalue is from its partner among LAPACK's, relative to the matrix."""
    distances = np.abs(found[:, :, None] - np.linalg.eigvals(matrices)[:, None])
    worst = [it[linear_sum_assignment(it)].max() for it in distances]
    return worst / (np.abs(matrices).max(axis=(1, 2)) + 1e-300)


def shuffled(matrices, rng):
    orders = (rng.permutation(matrices.shape[1]) for _ in matrices)
    return np.array([a[order][:, order] for a, order in zip(matrices, orders, strict=True)])


SIZES = [1, 2, 3, 4, *(pytest.param(n, marks=pytest.mark.slow) for n in (5, 6, 7)), 8]


@pytest.mark.parametrize("n", SIZES)
def test_eigenvalues_are_lapacks(n):
    rng = np.random.default_rng(n)
    dense = rng.normal(size=(COUNT, n, n))
    families = {
        "dense": dense,
        "huge": 1e200 * dense,
        "tiny": 1e-200 * dense,
        "skew": dense - dense.swapaxes(1, 2),
        "graded rows": dense * 10 ** rng.uniform(-8, 0, (COUNT, n, 1)),
        "permutations": np.array([np.eye(n)[rng.permutation(n)] for _ in dense]),
        "sparse": dense * (rng.random(dense.shape) < 0.4),
        "zero": 0 * dense,
    }
    for name, matrices in families.items():
        # A sparse matrix can have a defective eigenvalue, which rounding moves by a root of itself.
        found = errors(eigenvalues(matrices), matrices)
        assert found.max() < (1e-4 if name == "sparse" else 1e-12), name
        assert np.quantile(found, 0.9) < 3e-14, name
    units = 10 ** rng.uniform(-20, 20, (COUNT, n))
    assert errors(eigenvalues(dense * units[:, :, None] / units[:, None]), dense).max() < 1e-11


@pytest.mark.parametrize("n", SIZES)
def test_defective_matrices_converge(n):
    rng = np.random.default_rng(n)
    rotations = np.linalg.qr(rng.normal(size=(COUNT, n, n)))[0]
    for value in 0, 1:
        found = eigenvalues(rotations @ (value * np.eye(n) + np.eye(n, k=1)) @ rotations.mT)
        assert np.abs(found - value).max() < 1e-14 ** (1 / n)
        np.testing.assert_allclose(found.mean(axis=1), value, atol=1e-14)
    whole = rng.integers(-1, 2, (10 * COUNT, n, n)).astype(float)
    np.testing.assert_allclose(
        (eigenvalues(whole) ** 2).sum(axis=1), np.trace(whole @ whole, 0, 1, 2), atol=1e-11
    )


@pytest.mark.parametrize("n", SIZES)
def test_exact_zeros_stay_exact(n):
    rng = np.random.default_rng(n)
    dense = rng.normal(size=(COUNT, n, n))
    assert not eigenvalues(shuffled(np.triu(dense, 1), rng)).any()
    graded = shuffled(np.triu(dense) * 10 ** rng.uniform(-50, 0, (COUNT, n, 1)), rng)
    expected = np.sort(np.diagonal(graded, 0, 1, 2))
    np.testing.assert_allclose(np.sort(eigenvalues(graded)), expected, rtol=1e-15)
    dense[:, 0] = 0  # a state that nothing changes
    assert (eigenvalues(shuffled(dense, rng)) == 0).any(axis=1).all()


def test_a_matrix_that_is_not_finite_spoils_no_other():
    matrices = np.random.default_rng(0).normal(size=(20, 3, 3))
    expected = eigenvalues(matrices)
    matrices[3, 0, 1], matrices[9, 2, 2] = np.nan, np.inf
    expected[[3, 9]] = np.nan
    np.testing.assert_array_equal(eigenvalues(matrices[::-1]), expected[::-1])


def test_qr_that_does_not_converge_gives_nan(monkeypatch):
    """Without exceptional shifts, it makes no progress on a cyclic permutation."""
    monkeypatch.setattr(qr, "_EXCEPTIONAL", 10**6)
    matrices = np.array([np.roll(np.eye(3), 1, axis=0), np.ones((3, 3))])
    real, _ = in_a_kernel(qr._of_one_cell.__wrapped__, matrices)
    assert np.isnan(real[0]).all() and real[1].max() == pytest.approx(3)


@pytest.mark.slow
def test_the_three_kernels_agree():
    matrices = np.random.default_rng(0).normal(size=(40, 4, 4))
    np.testing.assert_array_equal(eigenvalues(matrices, "fused"), eigenvalues(matrices))
    assert errors(eigenvalues(matrices, "xla"), matrices).max() < 1e-12


@pytest.mark.parametrize("size", [(1, 1), (1, 3), (2, 2), (3, 5), (7, 7)])
def test_least_squares_are_lapacks(size):
    rng = np.random.default_rng(0)
    left, _, rows = np.linalg.svd(rng.normal(size=(COUNT, *size)), full_matrices=False)
    values = rng.choice([0, 1e-9, 1e-3, 0.5, 1, 30], (COUNT, 1, size[0]))
    matrices, right = left * values @ rows, rng.normal(size=(COUNT, size[0], 2))
    expected = rows.mT * np.where(values > 1e-6, 1 / (values + 1e-300), 0) @ left.mT @ right
    given = matrices, right, np.full(COUNT, 1e-6)
    for found in in_a_kernel(least_norm, *given), least_norm(*given):
        np.testing.assert_allclose(found, expected, atol=1e-6, rtol=1e-9)
