"""A delay as an ordinary system: each delayed species' past is held at Chebyshev points.

The past moves through them by the differentiation matrix (Breda and others, 2016). A density's is
held as logarithms, like the density itself. These states follow the user's, and results leave them out.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from gpujax_web.compiler.digest import digest
from gpujax_web.engine.system import Args, System

SIZES = (8, 16, 32, 64)  # points, tried in this order


@functools.cache
def _differentiation(size: int) -> np.ndarray:
    """On a past of length 1, from the differences between its points and the present."""
    points = np.cos(np.pi * np.arange(size + 1) / size)
    weights = (-1.0) ** np.arange(size + 1) * np.r_[2, np.ones(size - 1), 2]
    matrix = np.outer(weights, 1 / weights) / (points[:, None] - points + np.eye(size + 1))
    return 2 * (matrix - np.diag(matrix.sum(axis=1)))[1:, 1:]


@functools.cache
def _last_coefficients(size: int) -> np.ndarray:
    weights = np.r_[np.ones(size - 1), 0.5] * 2 / size
    return weights * np.cos(np.pi * np.outer([size - 2, size - 1], np.arange(1, size + 1)) / size)


class Delayed(System):
    """``core`` has the present and then each delay's past as its states, and rates for the first.

    A lag is a parameter's number or a time. One that is ``None`` is 0, and has no history.
    """

    def __init__(self, core: System, lags: Sequence[int | float | None], size: int) -> None:
        vars(self).update(vars(core))
        self.core, self.lags, self.size, n = core, tuple(lags), size, core.n // (1 + len(lags))
        formula = core.anatomy.formula
        read = np.isin(formula.x, formula.needed()) if formula else np.ones(core.n, bool)
        self.held = [
            (k, j) for k, j in np.argwhere(read[n:].reshape(-1, n)).tolist() if lags[k] is not None
        ]
        self.owners = np.r_[np.arange(n), np.repeat([j for _, j in self.held], size)].astype(int)
        self._arguments = np.tile(np.arange(n), 1 + len(lags))
        for number, (k, j) in enumerate(self.held):
            self._arguments[(k + 1) * n + j] = n + (number + 1) * size - 1
        self.visible, self.n = n, len(self.owners)
        self.densities, self.angles = core.densities[self.owners], core.angles[self.owners]
        self.dimension = self.n + self.forced
        fragile = core.anatomy.fragile.reshape(-1, n).any(axis=0)[self.owners]
        overdrawn = core.anatomy.overdrawn[self.owners]
        self.anatomy = dataclasses.replace(core.anatomy, fragile=fragile, overdrawn=overdrawn)
        self.fingerprint = digest(core.fingerprint, len(lags))
        self._identity = core._identity, repr(lags), size * bool(self.held)
        self._prepare()

    def _prepare(self) -> None:
        self.core = self.core.formed(**self.form._asdict())
        super()._prepare()

    def arguments(self, x: Any) -> Any:
        return x[..., self._arguments]

    def _lag(self, k: int, p: Any) -> Any:
        return p[..., self.lags[k]] if isinstance(self.lags[k], int) else self.lags[k]

    def longest_lag(self, p: Any) -> Any:
        return jnp.array([0.0, *(self._lag(k, p) for k, _ in self.held)]).max()

    def _pasts(self, y: Any) -> list[Any]:
        """Each history, less its species' present."""
        pasts = y[..., self.visible :].reshape(*y.shape[:-1], -1, self.size)
        return [pasts[..., number, :] - y[..., j, None] for number, (_, j) in enumerate(self.held)]

    def _rates(self, t: Any, y: Any, tangents: Any, args: Args) -> tuple[Any, Any]:
        g, turning = self.core._rates(t, self.arguments(y), self.arguments(tangents), Args(args.p))
        rates = [jnp.vstack([g, turning])[:, : self.visible]]
        for (k, _), past in zip(self.held, self._pasts(jnp.vstack([y, tangents])), strict=False):
            rates.append(past @ _differentiation(self.size).T / self._lag(k, args.p))
        both = jnp.hstack(rates)
        return both[0], self._as_absolute(both[1:], both[0], tangents, args)

    def roughness(self, y: Any) -> Any:
        """The size of the histories' last Chebyshev coefficients, which is about their error."""
        if not self.held:
            return 0.0
        sizes = self.by_kind(1 + jnp.abs(y) / 30, jnp.abs(y).max() + 1e-3 + 0 * y)
        tails = (_last_coefficients(self.size) @ past for past in self._pasts(y))
        return jnp.stack(
            [jnp.abs(tail).max() / sizes[j] for tail, (_, j) in zip(tails, self.held, strict=True)]
        ).max()
