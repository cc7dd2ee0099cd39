"""Searches for the equilibria at which a given set of species is present."""

from __future__ import annotations

import numpy as np

from gpujax_web.analysis.runner import Runner
from gpujax_web.regimes import rest

_ITERATIONS = 40


@np.errstate(all="ignore")
def refine(
    runner: Runner, x: np.ndarray, p: np.ndarray, present: np.ndarray, *, any_sign: bool
) -> np.ndarray:
    """The equilibrium that Newton's method reaches from each row of ``x``, or NaN."""
    positive, free = runner.model.positive, np.broadcast_to(present, x.shape)

    def linearise(rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        f, jacobian = runner.linearise(0.0, x, p[rows])
        if positive:  # solve f/x = 0, which has no root at which a present species is 0
            jacobian = jacobian - np.where(present, f / x, 0)[..., None] * np.eye(len(present))
        return f, jacobian

    sizes = np.abs(x) + 1e-3 * (not positive)
    x, found = rest.newton(
        linearise, np.where(free, x, 0), free, sizes * (1 if any_sign else np.nan), _ITERATIONS
    )
    if positive:
        f, _ = runner.linearise(0.0, x, p)
        found &= (free | (np.abs(f) < 1e-80)).all(axis=1)  # nothing flows into the absent
        if any_sign:
            found &= (~free | (np.abs(x) > 1e-9 * sizes)).all(axis=1)
    return np.where(found[:, None], x, np.nan)


def search(runner: Runner, p: np.ndarray, present: np.ndarray, guesses: int) -> np.ndarray:
    """Distinct equilibria, by cell, rank and species: feasible ones first, then NaN."""
    model, n, rng = runner.model, len(present), np.random.default_rng(0)
    guesses = max(1, guesses * present.sum() // n)
    x0 = np.abs(model.x0)
    typical = np.where(x0 > 0, x0, x0.max() or 1)
    spread = typical * 10 ** rng.uniform(-2, 1.5, (guesses, n))

    def from_each(starts: np.ndarray, any_sign: bool) -> np.ndarray:
        x, each = np.tile(starts, (len(p), 1)), np.repeat(p, len(starts), axis=0)
        return refine(runner, x, each, present, any_sign=any_sign).reshape(len(p), -1, n)

    if model.positive:
        starts = np.vstack([typical, spread[1:]])
        roots = np.hstack([from_each(starts, False), from_each(starts[: 1 + guesses // 4], True)])
    else:
        signs = rng.choice([-1, 1], (guesses, n))
        roots = from_each(np.vstack([model.x0, spread * signs, -spread * signs]), True)
    # Among signed states, differences count beside the largest; among densities, beside each.
    sizes = (
        np.abs(roots)
        if model.positive
        else np.abs(roots).max(axis=2, keepdims=True) + 1e-3 * typical
    )
    for k in range(1, roots.shape[1]):
        same = (np.abs(roots[:, :k] - roots[:, k, None]) <= 1e-5 * sizes[:, k, None]).all(axis=2)
        roots[same.any(axis=1), k] = np.nan
    infeasible = (roots < 0).any(axis=2) & model.positive
    order = np.lexsort((roots[..., np.argmax(present)], infeasible, np.isnan(roots[..., 0])))
    return np.take_along_axis(roots, order[..., None], axis=1)
