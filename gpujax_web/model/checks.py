"""Checks on names and numbers that come from users."""

from __future__ import annotations

import collections
import difflib
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from gpujax_web.model import limits
from gpujax_web.shapes import Initial


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Return a message for a name that is not among ``known``, which suggests the nearest one that is."""
    known = list(known)
    folded = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    listed = ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
    return f"Unknown {kind} {name!r}.{hint} Known: {listed or 'none'}."


def index_of(kind: str, name: str, known: Sequence[str]) -> int:
    """Return a name's position in ``known``, or raise an error that suggests the nearest."""
    if name not in known:
        raise ValueError(unknown(kind, name, known))
    return known.index(name)


def names(kind: str, given: Iterable[str]) -> tuple[str, ...]:
    """Return the names as a tuple, after checking that they are distinct, non-empty strings."""
    if isinstance(given, str | set | frozenset) or not isinstance(given, Iterable):
        raise TypeError(f"The {kind} names must be a list, such as ['R', 'C'], not {given!r}.")
    given = tuple(limits.not_too_long(kind, given) if kind == "species" else given)
    counts = collections.Counter(name for name in given if isinstance(name, str))
    for name in given:
        if not isinstance(name, str) or not name.strip():
            raise TypeError(f"A {kind} name must be a non-empty string, not {name!r}.")
        if counts[name] > 1:
            raise ValueError(f"The {kind} name {name!r} appears twice. Rename one of them.")
    return tuple(map(str, given))


def number(
    what: str, value: object, *, at_least: float = -math.inf, above: float = -math.inf
) -> float:
    """Return ``value`` as a float, after checking that it is one finite real number within the bounds."""
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "biuf":
        hint = " To vary it, make it an axis." if array.ndim else ""
        raise TypeError(f"{what} must be one real number, not {value!r}.{hint}")
    result = float(array)
    if not math.isfinite(result):
        raise ValueError(f"{what} must be finite, not {result}.")
    if result < at_least:
        raise ValueError(f"{what} must be at least {at_least:g}, not {result:g}.")
    if result <= above:
        raise ValueError(f"{what} must be greater than {above:g}, not {result:g}.")
    return result


def count(what: str, value: object, at_least: int = 1) -> int:
    """Return ``value`` as an int, after checking that it is one whole number."""
    result = number(what, value, at_least=at_least)
    if not result.is_integer():
        raise ValueError(f"{what} must be a whole number, not {result:g}.")
    return int(result)


def seed(value: object) -> int:
    """Return a checked seed for noise. It is below 2**53, so that a result's attributes hold it exactly."""
    whole = count("seed", value, at_least=0)
    if whole >= 2**53:
        raise ValueError(f"seed must be below 2**53, not {value}.")
    return whole


def vector(what: str, values: object) -> np.ndarray:
    """Return ``values`` as an array, after checking that it is 1-D, non-empty, real and finite."""
    try:
        array = np.array(values)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} must be a list or array of real numbers, not {values!r}.")
    if array.ndim != 1:
        remedy = "Put a single value in a list." if array.ndim == 0 else "Do not use meshgrid."
        raise ValueError(f"{what} must be 1-D, but has shape {array.shape}. {remedy}")
    if not array.size:
        raise ValueError(f"{what} is empty. Give it at least one value.")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite, but holds NaN or infinity. Remove those values.")
    return array.astype(int) if array.dtype.kind == "b" else array


def density_mask(
    species: Sequence[str], positive: ArrayLike, signed: Iterable[str], angles: Iterable[str]
) -> np.ndarray:
    """Return which states are densities, from ``Model``'s keywords of these names."""
    flags = np.asarray(positive)
    if flags.dtype.kind not in "biu" or flags.shape not in ((), (len(species),)):
        raise ValueError(
            f"positive must be True, False, or a list of {len(species)} of them, not {positive!r}. "
            "To name the states of any sign, use signed=[...]."
        )
    flags = np.broadcast_to(flags, len(species)).astype(bool)
    for keyword, given in {"signed": signed, "angles": angles}.items():
        for name in names(keyword, given):
            flags[index_of(f"state in {keyword}", name, species)] = False
    return flags


def start(
    x0: Initial, species: Sequence[str], positive: np.ndarray, what: str = "x0"
) -> tuple[float, ...]:
    """Return a checked initial state in the order of ``species``, from a sequence or a mapping."""
    if isinstance(x0, Mapping):
        for name in x0:
            index_of(f"species in {what}", name, species)
        if missing := [name for name in species if name not in x0]:
            raise ValueError(
                f"{what} has no value for {', '.join(missing)}. Give one for each species."
            )
        x0 = [x0[name] for name in species]
    values = vector(what, x0)
    if len(values) != len(species):
        raise ValueError(
            f"{what} has length {len(values)}, but there are {len(species)} species "
            f"({', '.join(species)}). Give one value for each."
        )
    densities(what, values[positive])
    return tuple(map(float, values))


def densities(what: str, values: np.ndarray) -> None:
    """Raise an error if any of these densities is negative."""
    if (values < 0).any():
        raise ValueError(
            f"{what} has a negative value ({values.min():g}), but states are densities. "
            "For states of any sign, build the model with signed=[...] or positive=False."
        )
