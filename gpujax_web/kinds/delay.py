"""A delay as an ordinary system: each delayed species' past is held at Chebyshev points.

The past moves through them by the differentiation matrix (Breda and others, 2016). A density's is
held as logarithms, like the density itself. These states follow the user's, and results leave them out.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.compiler.digest import digest
from gpujax_web.engine.motion import Args, Motion, Start
from gpujax_web.engine.system import Ability, System
from gpujax_web.kinds.flow import Flow
from gpujax_web.rewrites.anatomy import Anatomy
from gpujax_web.shapes import Column, Either, Flag, Scalar, Tangents, Vector

_SIZES = (8, 16, 32, 64)  # points, tried in this order
_FROM_HISTORY = 8  # exponents beyond one for each species, which a history resolves
# Radians over the delay, for each point of the history, up to which a root is exact.
_RESOLVED = 0.6
_ROUGH, _ROUGH_AT_LAST = (1e-5, 1e-3), 1e-2  # limits on a history's error; and on the longest one's
_NEGLIGIBLE = 1e-36  # a signed state that is 0, as it is to the laps
_SMOOTHED = 6  # delays after which the corner that a constant history leaves at time 0 has gone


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


class Delayed(Flow):
    """``core`` has the present and then each delay's past as its states, and rates for the first.

    A lag is a parameter's number or a time. Those that are not ``lasting`` are 0, and have no history.
    """

    cannot = {
        Ability.FLOAT32: "A history is always held in float64.",
    }

    def __init__(
        self, core: Flow, lags: Sequence[int | float], lasting: Sequence[int] = (), size: int = 1
    ) -> None:
        self.core, self.lags, self.size, n = core, tuple(lags), size, core.n // (1 + len(lags))
        formula = core.anatomy.formula
        read = np.isin(formula.x, formula.needed()) if formula else np.ones(core.n, bool)
        self.held = [
            (k, j) for k, j in np.argwhere(read[n:].reshape(-1, n)).tolist() if k in lasting
        ]
        self._owners = np.r_[np.arange(n), np.repeat([j for _, j in self.held], size)].astype(int)
        self._arguments = np.tile(np.arange(n), 1 + len(lags))
        for number, (k, j) in enumerate(self.held):
            self._arguments[(k + 1) * n + j] = n + (number + 1) * size - 1
        densities, angles = self.filled(core.densities), self.filled(core.angles)
        super().__init__(core.original, densities=densities, angles=angles, forced=core.forced)

    def _identify(self) -> tuple[str, Hashable]:
        history = repr(self.lags), tuple(self.held), self.size * bool(self.held)
        return digest(self.core.fingerprint, len(self.lags)), (self.core._variant, history)

    def _examine(self) -> Anatomy:
        anatomy = self.core.anatomy
        fragile = self.filled(anatomy.fragile.reshape(-1, self.visible).any(axis=0))
        return dataclasses.replace(
            anatomy, fragile=fragile, overdrawn=self.filled(anatomy.overdrawn)
        )

    def _prepare(self) -> None:
        self.core = self.core.formed(**self.form._asdict())
        super()._prepare()

    @property
    def owners(self) -> np.ndarray:
        return self._owners

    @property
    def modes(self) -> int:
        return self.visible + _FROM_HISTORY

    def arguments(self, x: Array) -> Array:
        return x[..., self._arguments]

    def _lag(self, k: int, p: Either) -> Either | float:
        lag = self.lags[k]
        return p[..., lag] if isinstance(lag, int) else lag

    def _lags(self, p: np.ndarray) -> Float[np.ndarray, "cell delay"]:
        return np.column_stack([self._lag(k, p) + np.zeros(len(p)) for k in range(len(self.lags))])

    def refinements(
        self, p: np.ndarray, skip: int
    ) -> Iterator[tuple[np.ndarray, Iterable[System]]]:
        """Cells are grouped by which of their delays are 0."""
        patterns, which = np.unique(self._lags(p) > 0, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            lasting, sizes = (
                np.flatnonzero(pattern).tolist(),
                _SIZES[skip:] if pattern.any() else [1],
            )
            finer = (Delayed(self.core, self.lags, lasting, size) for size in sizes)
            yield np.flatnonzero(which.ravel() == number), finer

    def fastest(self, p: np.ndarray) -> Column:
        with np.errstate(divide="ignore"):
            return _RESOLVED * self.size / self._lags(p).max(axis=1)

    def is_coarse(self, start: Start, m: Motion) -> Flag | bool:
        """The size of the histories' last Chebyshev coefficients is about their error."""
        if not self.held:
            return False
        signed = jnp.where(self.densities | self.angles, 0, jnp.abs(m.y) + m.control.scale).max()
        sizes = self.by_kind(1 + jnp.abs(m.y) / 30, jnp.where(self.angles, 1, signed + _NEGLIGIBLE))
        tails = (_last_coefficients(self.size) @ past for past in self._pasts(m.y))
        errors = [
            jnp.abs(tail).max() / sizes[j] for tail, (_, j) in zip(tails, self.held, strict=True)
        ]
        allowed = _ROUGH_AT_LAST if self.size == _SIZES[-1] else jnp.clip(100 * start.rtol, *_ROUGH)
        longest = jnp.array([self._lag(k, m.args.p) for k, _ in self.held]).max()
        return (m.t > _SMOOTHED * longest) & (jnp.stack(errors).max() > allowed)

    def _pasts(self, y: Array) -> list[Array]:
        """Each history, less its species' present."""
        pasts = y[..., self.visible :].reshape(*y.shape[:-1], -1, self.size)
        return [pasts[..., number, :] - y[..., j, None] for number, (_, j) in enumerate(self.held)]

    def _rates(
        self, t: Scalar, y: Vector, tangents: Tangents, args: Args
    ) -> tuple[Vector, Tangents]:
        g, turning = self.core._rates(t, self.arguments(y), self.arguments(tangents), Args(args.p))
        rates = [jnp.vstack([g, turning])[:, : self.visible]]
        for (k, _), past in zip(self.held, self._pasts(jnp.vstack([y, tangents])), strict=False):
            rates.append(past @ _differentiation(self.size).T / self._lag(k, args.p))
        both = jnp.hstack(rates)
        return both[0], self._as_absolute(both[1:], both[0], tangents, args)

    def stability(self, exponents: np.ndarray) -> dict[str, tuple[np.ndarray, tuple[str, ...]]]:
        """The leading characteristic roots. Routh's and Sil'nikov's criteria do not apply."""
        return {"eigenvalues": (exponents, ("mode",))}
