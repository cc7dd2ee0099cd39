"""A model's parameters, which may be arrays, as the named numbers that axes vary."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpujax_web.model import checks
from gpujax_web.shapes import Either

_ENTRY = re.compile(r"(.+)\[\s*(\d+(?:\s*,\s*\d+)*)\s*\]")
Value: TypeAlias = float | np.ndarray  # of a parameter, once it is checked


def checked(name: str, value: ArrayLike) -> Value:
    """A number, or a read-only copy of an array."""
    if (
        not hasattr(value, "__len__")
        or isinstance(value, str | Mapping)
        or getattr(value, "ndim", 1) == 0
    ):
        return checks.number(f"Parameter {name!r}", value)
    try:
        array = np.array(value)
    except ValueError:
        raise ValueError(
            f"The rows of parameter {name!r} differ in length. Make them equal."
        ) from None
    array = checks.vector(f"Parameter {name!r}", array.ravel()).astype(float).reshape(array.shape)
    array.flags.writeable = False
    return array


def _entries(name: str, value: Value) -> Iterator[tuple[str, float]]:
    if isinstance(value, float):
        yield name, value
    else:
        for index, number in zip(np.ndindex(value.shape), value.ravel().tolist(), strict=True):
            yield f"{name}[{','.join(map(str, index))}]", number


def flat(params: Mapping[str, Value]) -> dict[str, float]:
    """Each number by its name: ``"K"``, or ``"A[0,1]"`` for an array's entry."""
    return dict(entry for name, value in params.items() for entry in _entries(name, value))


def shaped(params: Mapping[str, Value], numbers: Either) -> dict[str, Either]:
    """``params`` with other values, from a vector in the order of ``flat``."""
    found, at = {}, 0
    for name, value in params.items():
        shape = np.shape(value)
        found[name] = numbers[at : at + math.prod(shape)].reshape(shape) if shape else numbers[at]
        at += math.prod(shape)
    return found


def entry_of(params: Mapping[str, ArrayLike], name: object) -> tuple[str, tuple[int, ...]] | None:
    """The array and the index that a name such as ``"A[0, 1]"`` stands for."""
    match = _ENTRY.fullmatch(name) if isinstance(name, str) and name not in params else None
    if not match or not np.ndim(params.get(match[1], 0)):
        return None
    index, shape = tuple(map(int, match[2].split(","))), np.shape(params[match[1]])
    if len(index) != len(shape) or any(np.greater_equal(index, shape)):
        raise ValueError(
            f"There is no {name}: {match[1]!r} has shape {shape}, and indices start at 0."
        )
    return match[1], index


def updated(params: Mapping[str, Value], changes: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
    new: dict[str, ArrayLike] = dict(params)
    spelt = {axis_name(name): name for name in params}
    for name, value in changes.items():
        name = name if name in params else spelt.get(name, name)
        if entry := entry_of(new, name):
            new[entry[0]] = array = np.array(new[entry[0]], float)
            array[entry[1]] = checks.number(f"Parameter {name!r}", value)
            continue
        checks.index_of("parameter", name, list(params))
        if not np.ndim(params[name]):
            value = checks.number(f"Parameter {name!r}", value)
        elif (shape := np.shape(checked(name, value))) != (own := np.shape(params[name])):
            raise ValueError(f"Parameter {name!r} has shape {own}. Give that, not {shape}.")
        new[name] = value
    return new


def axis_name(name: str) -> str:
    """A name as a result's dimension. netCDF and Zarr allow no slash in those."""
    return name.replace("/", "|")
