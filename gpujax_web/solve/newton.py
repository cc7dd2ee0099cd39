"""Finds the equilibrium near a point by Newton's method, and tells whether it is stable."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from gpujax_web.shapes import Either

# Newton's step is this small, relatively, at a root.
CONVERGED = 1e-6
# Eigenvalues this small beside the Jacobian are rounding, and count as 0.
NEUTRAL_EIGENVALUE = 1e-10
# An imaginary part this many times that is a rotation, and not a double 0 split by rounding.
ROTATING = 1e5

Linearise = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def scaled(jacobian: Either, sizes: Either, free: Either) -> tuple[Either, Either]:
    """The Jacobian among the ``free`` species, in units of ``sizes``, and its largest entry.

    The other species are cut off, and given a fast decay of their own.
    """
    xp, both = jacobian.__array_namespace__(), free[..., :, None] & free[..., None, :]
    matrix = xp.where(both, jacobian * sizes[..., None, :] / sizes[..., :, None], 0)
    matrix = xp.where(xp.isfinite(matrix).all(axis=(-2, -1), keepdims=True), matrix, 0)
    norm = xp.abs(matrix).max(axis=(-2, -1), initial=1e-200)
    return matrix - norm[..., None, None] * np.eye(free.shape[-1]) * ~both, norm


def stepped(
    f: Either, jacobian: Either, x: Either, free: Either, sizes: Either, first: Either
) -> tuple[Either, Either, Either]:
    """The next ``x``, whether that is a root, and whether to go on. The search began at ``first``."""
    xp = f.__array_namespace__()
    relative = xp.isnan(sizes)
    size = xp.where(free, xp.where(relative, xp.abs(x), sizes), 1)
    matrix, norm = scaled(jacobian, size, free)
    matrix -= NEUTRAL_EIGENVALUE * norm[..., None, None] * np.eye(x.shape[-1])
    step = -xp.linalg.solve(matrix, xp.where(free, f / size, 0)[..., None])[..., 0]
    length = xp.abs(step).max(axis=-1)
    factor = xp.where(relative, xp.maximum(-step / 0.9, step / 9), 0)  # at most tenfold
    # Give up where the Jacobian is singular, or a state is on its way to 0 or infinity.
    moved = xp.where(free & relative, size / xp.abs(first), 1)
    hopeful = (length < 1e7) & ((moved > 1e-14) & (moved < 1e12)).all(axis=-1)
    x = x + size * step / factor.max(axis=-1, keepdims=True, initial=1)
    return x, length < CONVERGED, (length >= CONVERGED) & hopeful


def newton(
    linearise: Linearise, first: np.ndarray, free: np.ndarray, sizes: np.ndarray, iterations: int
) -> tuple[np.ndarray, np.ndarray]:
    """Roots in the ``free`` species, and which of them converged.

    ``linearise(rows, x)`` gives the field and Jacobian of the numbered rows. Steps are measured
    against ``sizes``, or, where those are NaN, against the states, which then keep their signs.
    """
    x, converged, rows = first.copy(), np.zeros(len(first), bool), np.arange(len(first))
    for _ in range(iterations):
        if not len(rows):
            break
        x[rows], converged[rows], going = stepped(
            *linearise(rows, x[rows]), x[rows], free[rows], sizes[rows], first[rows]
        )
        rows = rows[going]
    return x, converged


class Stability(NamedTuple):
    exponent: np.ndarray  # the leading one
    neutral: np.ndarray  # the size below which an exponent is 0
    centre: np.ndarray  # neutral and rotating: orbits nearby neither approach nor leave


def stability(
    jacobians: np.ndarray,
    sizes: np.ndarray,
    free: np.ndarray,
    period: np.ndarray,
    eigenvalues: Callable[[np.ndarray], np.ndarray] = np.linalg.eigvals,
) -> Stability:
    """From the Jacobians at evenly spaced times of year (axis 0), or at just one if unforced."""
    matrices, norms = scaled(jacobians, np.where(free, sizes, 1), free)
    neutral = NEUTRAL_EIGENVALUE * norms.max(axis=0)
    if len(matrices) == 1:
        values = eigenvalues(matrices[0])
        centre = (
            (neutral > np.abs(values.real).T) & (ROTATING * neutral < np.abs(values.imag).T)
        ).any(axis=0)
        return Stability(np.fmax.reduce(values.real, axis=1), neutral, centre)
    # Floquet's exponent, from the product of the year's propagators. Each is taken without its
    # leading rate, which is added back, so that none underflows.
    rates, identity = np.linalg.eigvals(matrices).real.max(axis=2), np.eye(free.shape[1])
    product = np.broadcast_to(identity, matrices.shape[1:])
    for matrix, rate in zip(matrices, rates, strict=True):
        stretch = (matrix - rate[:, None, None] * identity) * (period / len(matrices))[
            :, None, None
        ]
        product = np.nan_to_num(scipy.linalg.expm(stretch) @ product)
    radius = np.abs(np.linalg.eigvals(product)).max(axis=1)
    return Stability(
        rates.mean(axis=0) + np.log(radius) / period, neutral, np.zeros(len(free), bool)
    )
