"""Generates random webs, each as a boolean matrix of who eats whom, with consumers in its rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse.csgraph import connected_components

from gpujax_web.model import checks, limits

_MOST_DRAWS = 20_000
_MOST_ENTRIES = 10**8  # in all the matrices drawn, which bounds the time that a large web takes
# The allowed relative error in the number of links, as in Williams and Martinez.
_LINK_TOLERANCE = 0.03


def niche(rng: np.random.Generator, n: int, connectance: float) -> np.ndarray:
    """Draw a web from the niche model of Williams and Martinez (2000).

    Each species has a uniform niche value, and eats all species in an interval that is centred below it.
    The interval's width is the niche value times a beta variate with mean ``2 * connectance``.
    """
    niche_value = np.sort(rng.random(n))
    width = niche_value * rng.beta(1, 1 / (2 * connectance) - 1, n)
    width[0] = 0  # so that there is a producer
    centre = rng.uniform(width / 2, niche_value)
    return np.abs(niche_value - centre[:, None]) < width[:, None] / 2


def cascade(rng: np.random.Generator, n: int, connectance: float) -> np.ndarray:
    """Draw a web from the cascade model of Cohen and Newman (1985).

    Species are ranked, and each eats each lower one with the same probability.
    """
    return np.tril(rng.random((n, n)) < 2 * connectance * n / (n - 1), -1)


def _is_valid_web(eats: np.ndarray) -> bool:
    """Return whether the web is connected, and every consumer has a chain down to a producer."""
    fed = ~eats.any(axis=1)
    while (more := eats[:, fed].any(axis=1) & ~fed).any():
        fed |= more
    return bool(fed.all()) and connected_components(eats, directed=False)[0] == 1


def draw(rule: Callable[..., np.ndarray], n: int, connectance: float, seed: int) -> np.ndarray:
    """Draw webs by ``rule``, and return the first valid one with about ``connectance * n**2`` links."""
    n = limits.within("species", checks.count("n", n, at_least=2))
    if not (n - 1.5) / n**2 <= checks.number("connectance", connectance) < 0.5:
        raise ValueError(
            f"connectance is links / species², and must be from {(n - 1) / n**2:.3g} to under 0.5 for a "
            f"connected web of {n} species, not {connectance:g}."
        )
    rng = np.random.default_rng(checks.count("seed", seed, at_least=0))
    links = connectance * n**2
    for _ in range(min(_MOST_DRAWS, _MOST_ENTRIES // n**2)):
        eats = rule(rng, n, connectance)
        if abs(eats.sum() - links) <= max(_LINK_TOLERANCE * links, 0.5) and _is_valid_web(eats):
            return eats
    raise ValueError(
        f"No connected {rule.__name__} web of {n} species was found at connectance {connectance:g}. "
        "Choose one further from its limits, such as 0.15."
    )
