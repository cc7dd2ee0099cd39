"""Finds a field's linear invariants (weighted sums of states that never change), and projects onto them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gpujax_web.integrate.system import System
from gpujax_web.shapes import Masks

# The field, from a share of the period, states, and the numbers of their cells. Each row of its result
# is scaled to at most about 1.
Field = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_ROUNDING = 1e-10  # the change of an invariant, relative to its terms, that is only rounding
_SPARE = 64  # points that confirm one, from a ten-thousandth of the start to ten thousand times it
_SCREENED = 8  # states up to which a determinant is small only if there is an invariant
_PROJECTIONS = 60  # iterations, each of which changes a density by at most a factor of e


def _sample_field(
    field: Field, x0: np.ndarray, signed: np.ndarray, ignored: Masks, cells: np.ndarray, count: int
) -> np.ndarray:
    """Return the field at ``count`` random points about each cell's start, by cell, point and state.

    The first 2n points lie within a decade of it, and the others within four. An ``ignored`` state gets
    random rates, so that no invariant can include it.
    """
    rng = np.random.default_rng(0)
    n = x0.shape[1]
    decades = np.where(np.arange(count) < 2 * n, 1, 4)[:, None]
    factors = 10 ** (decades * rng.uniform(-1, 1, (count, n)))
    factors *= np.where(signed, rng.choice([-1, 1], (count, n)), 1)
    sizes = np.abs(x0[cells])
    largest = sizes.max(axis=1, keepdims=True)
    typical = np.where(sizes > 1e-9 * largest, sizes, np.where(largest == 0, 1, largest))
    x = (typical[:, None] * factors).reshape(-1, n)
    f = field(np.tile(rng.random(count), len(cells)), x, np.repeat(cells, count))
    return np.where(ignored[cells, None], rng.normal(size=(count, n)), f.reshape(-1, count, n))


@np.errstate(all="ignore")
def find(field: Field, x0: np.ndarray, signed: np.ndarray, ignored: Masks) -> np.ndarray:
    """Return the weights w of each linear invariant, for which w · f(t, x) = 0 at every t and x.

    They span the null space of a matrix whose rows are the field at random points, and come from its
    SVD. A few points first screen out the cells that have none. The result is by cell, invariant and
    state, with a largest weight of 1. A cell with fewer invariants than another has rows of zeros.
    """
    count, n = x0.shape
    small = n <= _SCREENED
    f = _sample_field(field, x0, signed, ignored, np.arange(count), n if small else n + 2)
    f /= np.abs(f).max(axis=1, keepdims=True) + 1e-300
    least = np.abs(np.linalg.det(f)) if small else np.linalg.svd(f, compute_uv=False)[:, -1]
    cells = np.flatnonzero(least < 100 * _ROUNDING)
    if not len(cells):
        return np.zeros((count, 0, n))
    f = _sample_field(field, x0, signed, ignored, cells, 2 * n + _SPARE)
    sizes = np.abs(f).max(axis=1, keepdims=True)
    sizes[sizes == 0] = 1
    _, values, directions = np.linalg.svd(f / sizes, full_matrices=False)
    directions = directions[:, ::-1]  # from the least singular value up
    conserved = (values[:, ::-1] < _ROUNDING * values[:, :1])[..., None]
    found = np.where(conserved & (np.abs(directions) > 1e-13), directions, 0) / sizes
    found /= np.abs(found).max(axis=2, keepdims=True) + 1e-300
    most = conserved.sum(axis=1).max()
    weights = np.zeros((count, most, n))
    weights[cells] = found[:, :most]
    return weights


def number(weights: np.ndarray) -> np.ndarray:
    """Return how many linear invariants each cell has."""
    return weights.any(axis=2).sum(axis=1)


def _least_change(weights: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the least change, in units of ``sizes``, that adds 1 to each invariant.

    That is S (W S)⁺, for the weights W and S = diag(sizes). It is by cell, state and invariant.
    """
    scaled = np.nan_to_num(weights * sizes[:, None], posinf=0, neginf=0)
    return sizes[..., None] * np.linalg.pinv(scaled, 1e-12)


@np.errstate(all="ignore")
def project(
    weights: np.ndarray,
    x: np.ndarray,
    x0: np.ndarray,
    densities: np.ndarray,
    free: np.ndarray | bool = True,
) -> np.ndarray:
    """Return ``x`` with its ``free`` states changed so that it has the linear invariants of ``x0``.

    It iterates the least-norm correction δ = S (W S)⁺ W (x0 - x), where S is √x for a density and 1 for
    a signed state. A density is multiplied by exp(δ/x), within a factor of e, and so stays positive.
    """
    if not weights.size:
        return x
    for _ in range(_PROJECTIONS):
        sizes = np.where(densities, np.sqrt(np.abs(x)), 1) * free
        step = (_least_change(weights, sizes) @ (weights @ (x0 - x)[..., None]))[..., 0]
        x = np.where(densities & (x > 0), x * np.exp(np.clip(step / x, -1, 1)), x + step)
    return x


def with_restoring_term(
    system: System,
    weights: np.ndarray,
    x0: np.ndarray,
    x: np.ndarray,
    free: np.ndarray,
    f: np.ndarray,
    jacobian: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the field and its Jacobian with a term that restores the linear invariants of ``x0``.

    With W the weights, P their right inverse in the ``free`` states, and κ a fast rate of return, they
    are

        f - κ P W (x - x0)    and    J - κ P W.

    On those invariants the roots and eigenvalues are as before, but each zero exponent that an
    invariant gave has become the most negative one. So Newton's method meets no singular matrix.
    """
    if not weights.size:
        return f, jacobian
    sizes = np.abs(x) + 1e-3 * np.abs(x).max(axis=1, keepdims=True) + 1e-100
    rate = system.linear_stability.fastest_return(jacobian)[:, None, None]
    restoring = rate * _least_change(weights, free * sizes) @ weights
    return f - (restoring @ (x - x0)[..., None])[..., 0], jacobian - restoring
