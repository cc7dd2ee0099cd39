"""Random webs. Each is a matrix of who eats whom, with consumers in its rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse.csgraph import connected_components

from gpujax_web.model import checks, limits

_DRAWS = 20_000
# The share by which the links may miss their number, as in Williams and Martinez.
_OFF_TARGET = 0.03


def niche(rng: np.random.Generator, n: int, connectance: float) -> np.ndarray:
    """Each species eats all within an interval of the niche axis, centred below its own place."""
    place = np.sort(rng.random(n))
    width = place * rng.beta(1, 1 / (2 * connectance) - 1, n)
    width[0] = 0  # so that there is a producer
    centre = rng.uniform(width / 2, place)
    return np.abs(place - centre[:, None]) < width[:, None] / 2


def cascade(rng: np.random.Generator, n: int, connectance: float) -> np.ndarray:
    """Each species eats each lower one with the same chance."""
    return np.tril(rng.random((n, n)) < 2 * connectance * n / (n - 1), -1)


def _is_a_web(eats: np.ndarray) -> bool:
    fed = ~eats.any(axis=1)
    while (more := eats[:, fed].any(axis=1) & ~fed).any():
        fed |= more
    return bool(fed.all()) and connected_components(eats, directed=False)[0] == 1


def draw(rule: Callable[..., np.ndarray], n: int, connectance: float, seed: int) -> np.ndarray:
    """The first that has its share of links, is connected, and feeds every consumer."""
    n = limits.within("species", checks.count("n", n, at_least=2))
    if not (n - 1.5) / n**2 <= checks.number("connectance", connectance) < 0.5:
        raise ValueError(
            f"connectance is links / species², and must be from {(n - 1) / n**2:.3g} to under 0.5 for a "
            f"connected web of {n} species, not {connectance:g}."
        )
    rng, links = np.random.default_rng(checks.count("seed", seed, at_least=0)), connectance * n**2
    for _ in range(min(_DRAWS, 10**8 // n**2)):
        eats = rule(rng, n, connectance)
        if abs(eats.sum() - links) <= max(_OFF_TARGET * links, 0.5) and _is_a_web(eats):
            return eats
    raise ValueError(
        f"No connected {rule.__name__} web of {n} species was found at connectance {connectance:g}. "
        "Choose one further from its limits, such as 0.15."
    )
