"""Hashes what a jaxpr computes, in a way that is the same on every device and in every process."""

from __future__ import annotations

import functools
import hashlib
import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, TypeGuard

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
# Names and placement change no result. A rule of differentiation shows in the equations, once it is used.
_IGNORED_PARAMS = re.compile(
    r"name|.*shardings?|.*layouts|.*mesh|.*_thunk|jvp_jaxpr_fun|bwd|out_trees"
)


def is_jaxpr(value: object) -> TypeGuard[Jaxpr | ClosedJaxpr]:
    """Return whether the value is a jaxpr, open or closed."""
    return hasattr(getattr(value, "jaxpr", value), "eqns")


def equations(closed: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    """Yield all equations of a jaxpr, including those nested in others."""
    for eqn in getattr(closed, "jaxpr", closed).eqns:
        yield eqn
        for inner in filter(is_jaxpr, jax.tree.leaves(eqn.params)):
            yield from equations(inner)


@functools.lru_cache(maxsize=1024)  # a dtype is slow to print
def _type(dtype: Hashable, shape: Hashable) -> str:
    return f"{dtype}{shape}"


def digest(*things: object) -> str:
    """Return the SHA-256 hash of jaxprs, arrays, and anything with a reproducible ``repr``."""
    known: dict[int, str] = {}

    def of_jaxpr(closed: Jaxpr | ClosedJaxpr) -> str:
        """Hash a jaxpr, with its variables numbered in order of appearance."""
        jaxpr, numbers = getattr(closed, "jaxpr", closed), dict[Var, int]()

        def atom(it: Var | Literal) -> str:
            value = (
                text(it.val) if isinstance(it, Literal) else numbers.setdefault(it, len(numbers))
            )
            return f"{value}:{_type(getattr(it.aval, 'dtype', ''), getattr(it.aval, 'shape', ''))}"

        parts = [*map(text, getattr(closed, "consts", ()))]
        parts += map(atom, [*jaxpr.constvars, *jaxpr.invars])
        for eqn in jaxpr.eqns:
            params = {k: v for k, v in eqn.params.items() if not _IGNORED_PARAMS.fullmatch(k)}
            parts += [eqn.primitive.name, text(params), *map(atom, [*eqn.invars, *eqn.outvars])]
        return hashlib.sha256(" ".join([*parts, *map(atom, jaxpr.outvars)]).encode()).hexdigest()

    def text(value: Any) -> str:
        if value is None or type(value) in (int, bool):
            return repr(value)
        if is_jaxpr(value):
            if id(value) not in known:
                known[id(value)] = of_jaxpr(value)
            return known[id(value)]
        if isinstance(value, Mapping):
            return text(sorted(value.items()))
        if isinstance(value, tuple | list):
            return f"({','.join(map(text, value))})"
        if hasattr(value, "shape") and hasattr(value, "__array__"):
            if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
                value = jax.random.key_data(value)
            return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
        return _ADDRESS.sub("", repr(value))

    return hashlib.sha256(text(things).encode()).hexdigest()
