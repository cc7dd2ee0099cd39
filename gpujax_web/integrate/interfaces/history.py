"""The part of a state that lies in the past. Only a model with delays has one."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from gpujax_web.integrate.state import IntegratorState
from gpujax_web.integrate.tangents import TangentUpdate
from gpujax_web.shapes import Column, Flag, States, Tangents


class SystemHistory:
    """The history of a system of ``n`` states. This class is the empty one, of a model without delays.

    Outside the kernels a history is a vector of samples, as in ``Start.past``. Inside them it is the
    ``HistoryBuffer`` in ``IntegratorState.past``.
    """

    def __init__(self, n: int) -> None:
        self.n = n
        self.owners = np.zeros(0, int)  # the state that each number of a ``Start.past`` samples

    # ---- On the host, for many cells

    def ages(self, p: np.ndarray) -> States:
        """Return how far in the past each state lies: 0 for the user's, and its lag for a delayed one."""
        return np.zeros((len(p), self.n))

    def initial_samples(self, p: np.ndarray) -> np.ndarray:
        """Return the ``Start.past`` of cells that begin from the model's own history."""
        return np.zeros((len(p), 0))

    def with_delayed_states(self, x: States, p: np.ndarray) -> States:
        """Append to starts their delayed states, each above 0 if its species ever was in the history."""
        return x

    def sampling_error(self, past: np.ndarray, sizes: States) -> Column:
        """Estimate the error with which samples represent a history, relative to ``sizes``."""
        return np.zeros(len(past))

    # ---- In one cell's program

    def begin(
        self, m: IntegratorState, past: Array, tangent_past: Array | None, addressed: bool
    ) -> IntegratorState:
        """Fill a new cell's buffer from the samples of its state and, if given, of its one tangent."""
        return m

    def replace_tangents(
        self, m: IntegratorState, tangents: Tangents, update: TangentUpdate
    ) -> IntegratorState:
        """Replace the tangents, and apply ``update`` to their history. Their rates are then out of date."""
        return m.moved(m.y, tangents)

    def sample(
        self, m: IntegratorState, when: Flag, whole: bool
    ) -> tuple[IntegratorState, Float[Array, "1|3 sample"]]:
        """Sample the history ``when`` a cell ends; if ``whole``, also its rates and its tangent."""
        return m, jnp.zeros((3 if whole else 1, 0))
