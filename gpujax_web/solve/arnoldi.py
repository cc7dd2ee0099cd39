"""Projects the monodromy matrix of a large state onto a Krylov space, on the host."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np

from gpujax_web.compiler.program import put, take
from gpujax_web.integrate.tangents import generic
from gpujax_web.shapes import Column, Flags, Masks, States
from gpujax_web.solve.flow_map import FlowMapResult, Shot
from gpujax_web.solve.monodromy import (
    Image,
    Monodromy,
    assembled,
    image_of,
    matrix_of,
    onto_section,
)
from gpujax_web.solve.orbit_search import Return

FlowMap: TypeAlias = Callable[[Shot[np.ndarray]], FlowMapResult[np.ndarray]]

_KRYLOV_SIZE = 16  # directions that are allocated at first
# The Krylov space is large enough once any multiplier beyond its own must have a component under
# _HIDDEN in its first direction. "Beyond" is by the share _BEYOND of the leading multiplier's
# logarithm, and by no less than _LEAST_BEYOND.
_HIDDEN, _BEYOND, _LEAST_BEYOND = 3e-5, 1e-3, 1e-5
# So much of a generic direction is added to the first, so that no symmetry hides a multiplier.
_GENERIC_SHARE = 0.01


def with_rows(
    own: Monodromy[np.ndarray], rows: Flags, other: Monodromy[np.ndarray]
) -> Monodromy[np.ndarray]:
    """Return a copy with some cells from ``other``, which may have more or fewer directions."""
    size = max(own.leads.shape[1], other.leads.shape[1])

    def padded(a: np.ndarray) -> np.ndarray:
        if a.ndim == 1:
            return a.copy()
        return np.pad(a, [(0, 0), (0, size - a.shape[1]), (0, 0)][: a.ndim])

    both = jax.tree.map(padded, own)
    put(both, rows, jax.tree.map(padded, take(other, rows)))
    return both


def projected(
    apply_flow_map: FlowMap, shot: Shot[np.ndarray], end: Return[np.ndarray], free: Masks
) -> Monodromy[np.ndarray]:
    """Return the monodromy matrix M of shots that came to this ``end``, among the ``free`` states.

    Each product M v takes one shot. Arnoldi's method (Arnoldi, 1951) builds an orthonormal basis of

        span(v, M v, M² v, ...),

    from a v that is close to the residual, by Gram-Schmidt applied twice. A cell stops when its space is
    invariant, or when no larger multiplier can lie outside it.
    """
    count, n = free.shape
    within = free & ~end.section
    size = min(n, _KRYLOV_SIZE)
    basis, images = np.zeros((2, size, count, n)).swapaxes(1, 2)  # most directions stay untouched
    leads, growth = np.zeros((count, size)), np.full((count, size), -np.inf)

    def truncated(k: int, cells: np.ndarray | slice = slice(None)) -> Monodromy[np.ndarray]:
        first = np.s_[cells, :k]
        return assembled(basis[first], Image(images[first], growth[first], leads[first]))

    rows = np.flatnonzero(within.any(axis=1))
    if not len(rows):
        return truncated(1)
    residual = np.nan_to_num(onto_section(end.flow, end.section, end.residual)[0])
    direction = ((_unit(residual) + _GENERIC_SHARE * generic(1, n, "float64")) * within)[rows]
    for k in range(n):
        if k == len(leads.T):
            more = [(0, 0), (0, min(k, n - k)), (0, 0)]
            basis, images, leads = (np.pad(a, more[: a.ndim]) for a in (basis, images, leads))
            growth = np.pad(growth, more[:2], constant_values=-np.inf)
        basis[rows, k] = _unit(direction)
        result = apply_flow_map(take(shot, rows)._replace(direction=basis[rows, k]))
        image = image_of(result, end.flow[rows], end.section[rows], within[rows])
        images[rows, k], growth[rows, k], leads[rows, k] = image
        found, direction = truncated(k + 1, rows), image.vector
        for _ in range(2):  # one pass leaves rounding errors that are as large as a small remainder
            direction = (
                direction - (direction[:, None] @ found.basis.swapaxes(1, 2) @ found.basis)[:, 0]
            )
        matrix, remainder = matrix_of(found), np.linalg.norm(direction, axis=1)
        log_remainder = np.log(np.abs(np.diagonal(matrix, -1, 1, 2))).sum(axis=1) + np.log(
            remainder
        )
        log_remainder += growth[rows, k] - found.scale
        active = remainder > 1e-12
        if not k % (1 + k // _KRYLOV_SIZE):  # test less often as eigenvalues get costly
            active &= _may_miss_a_multiplier(np.linalg.eigvals(matrix), log_remainder, found.scale)
        rows, direction = take((rows, direction), active)
        if not len(rows):
            break
    return truncated(k + 1)


def _may_miss_a_multiplier(values: np.ndarray, log_remainder: Column, scale: Column) -> Flags:
    """Return whether a larger multiplier than the Ritz ``values`` could lie outside their Krylov space.

    Let q be the monic polynomial with these roots, and v the first direction. ``log_remainder`` is log
    ‖q(M) v‖. The component of v that belongs to a multiplier μ is at most ‖q(M) v‖ / |q(μ)|, and |q| is
    least next to a root.
    """
    radius = np.abs(values).max(axis=1, keepdims=True)
    beyond = np.clip(_BEYOND * np.abs(np.log(radius) + scale[:, None]), _LEAST_BEYOND, 1)
    candidates = radius * np.exp(beyond + 1j * np.angle(values))
    least = np.log(np.abs(candidates[..., None] - values[:, None])).sum(axis=2).min(axis=1)
    return log_remainder - least > np.log(_HIDDEN)


def _unit(vectors: States) -> States:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-300)
