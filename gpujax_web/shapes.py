"""Type aliases for arrays, by what they hold. The shapes are for readers; mypy checks the rest.

In a cell's program, arrays are JAX's and describe that one cell. On the host they are NumPy's, with
a first axis over cells. A record that lives in both places is generic: ``Start`` is one cell's, and
``Start[np.ndarray]`` holds many.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from typing_extensions import TypeVar

Leaf = TypeVar("Leaf", default=Array)  # the type of a generic record's arrays
Either = TypeVar("Either", Array, np.ndarray)  # for arithmetic that serves both places

# ---- One cell, in JAX

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Vector: TypeAlias = Float[Array, " state"]
Mask: TypeAlias = Bool[Array, " state"]
Tangents: TypeAlias = Float[Array, "tangent state"]
Parameters: TypeAlias = Float[Array, " parameter"]
Field: TypeAlias = Callable[[Scalar, Vector, Parameters], Array]  # a user's, once it is traced

# ---- Many cells, in NumPy

Column: TypeAlias = Float[np.ndarray, " cell"]
Flags: TypeAlias = Bool[np.ndarray, " cell"]
States: TypeAlias = Float[np.ndarray, "cell state"]
Masks: TypeAlias = Bool[np.ndarray, "cell state"]
Matrices: TypeAlias = Float[np.ndarray, "cell state state"]
Table: TypeAlias = dict[str, np.ndarray]  # a result's variables, with a row for each cell
Attributes: TypeAlias = dict[str, str | int | float]  # of a result

# ---- What users pass

Named: TypeAlias = Mapping[str, Array]  # the ``p`` of a field
Rates: TypeAlias = Array | Sequence[Array | float]  # what a field returns
Initial: TypeAlias = ArrayLike | Mapping[str, float]  # an ``x0``
Axes: TypeAlias = Mapping[str, ArrayLike]
