"""Numbers and names, as flags give them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

if TYPE_CHECKING:
    pass

T = TypeVar("T")


def spaced_values(text: str) -> np.ndarray:
    if ":" not in text:
        return np.array([float(value) for value in text.split(",")])
    low, high, count = text.removesuffix(":log").split(":")
    spaced = np.geomspace if text.endswith(":log") else np.linspace
    return spaced(float(low), float(high), int(count))


def pairs_of(
    flag: str, texts: Sequence[str], read: Callable[[str], T], example: str
) -> dict[str, T]:
    pairs = {}
    for text in texts:
        name, _, value = text.rpartition("=")
        if name in pairs:
            raise ValueError(f"{flag} {name} is given twice. Keep one.")
        with contextlib.suppress(ValueError):
            pairs[name] = read(value)
        if not name or name not in pairs:
            raise ValueError(f"Cannot read {flag} {text}. Write it like {flag} {example}.")
    return pairs


def ends(text: str) -> tuple[float, float]:
    low, high = map(float, text.split(":"))
    return low, high
