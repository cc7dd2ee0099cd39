"""Finds the weighted sums of states that a field never changes, and keeps searches on them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpujax_web.integrate.system import System
from gpujax_web.shapes import Masks

# The field, from a share of the period, states and the numbers of their cells. Each row is at most about 1.
Field = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_ROUNDING = 1e-10  # beside its terms, the change of a total that is conserved
_SPARE = 64  # points that confirm it, from a ten-thousandth of the start to ten thousand times it
_SCREENED = 8  # states up to which a determinant is small only if there is a total


def _sampled(
    field: Field, x0: np.ndarray, signed: np.ndarray, ignored: Masks, cells: np.ndarray, count: int
) -> np.ndarray:
    """By cell, point and state."""
    rng, n = np.random.default_rng(0), x0.shape[1]
    decades = np.where(np.arange(count) < 2 * n, 1, 4)[:, None]
    factors = 10 ** (decades * rng.uniform(-1, 1, (count, n)))
    factors *= np.where(signed, rng.choice([-1, 1], (count, n)), 1)
    largest = np.abs(x0[cells]).max(axis=1, keepdims=True)
    typical = np.where(
        np.abs(x0[cells]) > 1e-9 * largest, np.abs(x0[cells]), largest + (largest == 0)
    )
    x = (typical[:, None] * factors).reshape(-1, n)
    f = field(np.tile(rng.random(count), len(cells)), x, np.repeat(cells, count))
    return np.where(ignored[cells, None], rng.normal(size=(count, n)), f.reshape(-1, count, n))


@np.errstate(all="ignore")
def find(field: Field, x0: np.ndarray, signed: np.ndarray, ignored: Masks) -> np.ndarray:
    """The weights by cell, total and state. A cell with fewer totals than another has zeros."""
    (count, n), cells = x0.shape, np.arange(len(x0))
    f = _sampled(field, x0, signed, ignored, cells, n + 2 * (n > _SCREENED))
    f /= np.abs(f).max(axis=1, keepdims=True) + 1e-300
    least = (
        np.abs(np.linalg.det(f)) if n <= _SCREENED else np.linalg.svd(f, compute_uv=False)[:, -1]
    )
    if not len(cells := cells[least < 100 * _ROUNDING]):
        return np.zeros((count, 0, n))
    f = _sampled(field, x0, signed, ignored, cells, 2 * n + _SPARE)
    sizes = np.abs(f).max(axis=1, keepdims=True)
    sizes[sizes == 0] = 1
    _, values, directions = np.linalg.svd(f / sizes, full_matrices=False)
    conserved = (values[:, ::-1] < _ROUNDING * values[:, :1])[..., None]
    found = (
        np.where(conserved & (np.abs(directions[:, ::-1]) > 1e-13), directions[:, ::-1], 0) / sizes
    )
    weights = np.zeros((count, conserved.sum(axis=1).max(), n))
    weights[cells] = (found / (np.abs(found).max(axis=2, keepdims=True) + 1e-300))[
        :, : weights.shape[1]
    ]
    return weights


def number(weights: np.ndarray) -> np.ndarray:
    return weights.any(axis=2).sum(axis=1)


def _towards(weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """By cell, state and total: the least change, in units of ``sizes``, that adds 1 to the total."""
    scaled = np.nan_to_num(weights * sizes[:, None], posinf=0, neginf=0)
    return sizes[..., None] * np.linalg.pinv(scaled, 1e-12)


@np.errstate(all="ignore")
def moved(
    weights: np.ndarray,
    x: np.ndarray,
    x0: np.ndarray,
    densities: np.ndarray,
    free: np.ndarray | bool = True,
) -> np.ndarray:
    """The ``free`` states of ``x``, changed so as to have the totals of ``x0``. Densities stay positive."""
    for _ in range(60 if weights.size else 0):
        sizes = np.where(densities, np.sqrt(np.abs(x)), 1) * free
        step = (_towards(weights, sizes) @ (weights @ (x0 - x)[..., None]))[..., 0]
        x = np.where(densities & (x > 0), x * np.exp(np.clip(step / x, -1, 1)), x + step)
    return x


def held(
    system: System,
    weights: np.ndarray,
    x0: np.ndarray,
    x: np.ndarray,
    free: np.ndarray,
    f: np.ndarray,
    jacobian: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The field and Jacobian with a pull back to the totals of ``x0``, in the ``free`` states.

    On those totals the roots and eigenvalues are as before, but each 0 that a total gave has become
    the most negative exponent.
    """
    if not weights.size:
        return f, jacobian
    sizes = np.abs(x) + 1e-3 * np.abs(x).max(axis=1, keepdims=True) + 1e-100
    pull = (
        system.fastest_return(jacobian)[:, None, None] * _towards(weights, free * sizes) @ weights
    )
    return f - (pull @ (x - x0)[..., None])[..., 0], jacobian - pull
