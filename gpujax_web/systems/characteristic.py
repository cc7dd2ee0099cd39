"""The roots of a linear delay equation, as eigenvalues of its past at Chebyshev points.

The method is that of Breda, Maset and Vermiglio (2005).
"""

from __future__ import annotations

import functools

import numpy as np
from jaxtyping import Float

from gpujax_web.integrate.interfaces.stability import Roots
from gpujax_web.shapes import Matrices

_SIZES = (12, 32, 64, 128, 256)  # points, tried in this order
_EXACT = 0.6  # radians over the delay, for each point, up to which a root is exact; it is fair to twice that
_NO_DELAY = 1e-7  # beside the fastest rate. A shorter one moves a root less than its rounding would
_ZERO = 1e-11  # beside that rate, a real part that is rounding


@functools.cache
def _differentiation(size: int) -> np.ndarray:
    """On a past of length 1: the rate at each point, from the present and these points."""
    points = np.cos(np.pi * np.arange(size + 1) / size)
    weights = (-1.0) ** np.arange(size + 1) * np.r_[2, np.ones(size - 1), 2]
    matrix = np.outer(weights, 1 / weights) / (points[:, None] - points + np.eye(size + 1))
    return 2 * (matrix - np.diag(matrix.sum(axis=1)))[1:]


def _generator(
    present: Matrices, echoed: np.ndarray, owners: np.ndarray, lags: np.ndarray, size: int
) -> Matrices:
    n = present.shape[1]
    matrix = np.pad(present, [(0, 0), *[(0, size * len(owners))] * 2])
    for number, owner in enumerate(owners):
        own = slice(n + number * size, n + (number + 1) * size)
        moving = _differentiation(size) / lags[:, number, None, None]
        matrix[:, own, owner], matrix[:, own, own] = moving[..., 0], moving[..., 1:]
        matrix[:, :n, own.stop - 1] = echoed[..., number]
    return matrix


def roots(
    whole: Matrices,
    echoed: Float[np.ndarray, "cell state echo"],
    owners: np.ndarray,
    lags: Float[np.ndarray, "cell echo"],
    count: int,
    wanted: Roots,
) -> Float[np.ndarray, "cell count"]:
    """By falling real part; NaN where they cannot be resolved. Those that are ``wanted`` are exact.

    ``echoed`` is the part of the ``whole`` Jacobian that acts through the states ``owners``, ``lags`` ago.
    """
    found = np.full((len(whole), count), np.nan, complex)
    rate = np.abs(np.concatenate([whole, echoed], axis=2)).max(axis=(1, 2))
    felt = echoed.any(axis=1) & (lags * rate[:, None] > _NO_DELAY)
    for pattern in np.unique(felt, axis=0):
        cells = np.flatnonzero((felt == pattern).all(axis=1))
        late, longest = echoed[..., pattern], lags[:, pattern].max(axis=1, initial=0)[:, None]
        present = whole - late @ np.eye(whole.shape[1])[owners[pattern]]
        for size in _SIZES[wanted != Roots.FIRST :]:
            # A root may lie near any frequency at which the present alone would ring.
            ringing = np.abs(np.linalg.eigvals(present[cells]).imag) * longest[cells]
            some = cells[ringing.max(axis=1) <= _EXACT * size]
            matrices = _generator(
                present[some], late[some], owners[pattern], lags[some][:, pattern], size
            )
            values = np.linalg.eigvals(matrices).astype(complex)
            turns = (
                np.abs(np.where(values.real > 0, values.imag, values))
                * longest[some]
                / (_EXACT * size)
            )
            order = np.argsort(np.where((turns < 2) | (values.real > 0), -values, np.inf))[
                :, :count
            ]
            values, turns = (np.take_along_axis(a, order, axis=1) for a in (values, turns))
            exact = turns[:, 0] < 1
            if wanted == Roots.UNSTABLE:  # and the next, which may be about to join them
                exact &= ((turns[:, 1:] < 1) | (values.real[:, :-1] < 0)).all(axis=1)
            values[np.logical_or.accumulate(turns >= 2, axis=1)] = np.nan
            found[some[exact], : values.shape[1]] = values[exact]
            if not len(cells := np.setdiff1d(cells, some[exact])):
                break
    return np.where(np.abs(found.real) < _ZERO * rate[:, None], 1j * found.imag, found)
