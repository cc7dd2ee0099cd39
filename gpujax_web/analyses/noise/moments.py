"""Means over paths, and their standard errors, gathered a group at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gpujax_web.analyses.noise.path import PathResult
from gpujax_web.integrate import running_statistics
from gpujax_web.integrate.health import StatusCode
from gpujax_web.integrate.system import Noise


class Features(NamedTuple):
    """Of each path, along a last axis. NaN where the path does not count; infinite for no value."""

    risk: np.ndarray
    time: np.ndarray
    mean: np.ndarray  # of the states, and then the measures
    square: np.ndarray  # the mean square about a centre that all of a cell's paths share
    low: np.ndarray  # of the measures
    high: np.ndarray
    exponent: np.ndarray


def features(
    result: PathResult[np.ndarray], noise: Noise, centre: np.ndarray | None = None
) -> tuple[Features, np.ndarray]:
    """Also returns the centre, which is by default these paths' mean."""
    n = len(noise.densities)
    lost = result.lost < np.inf
    sound = (result.status_code == StatusCode.NONE)[..., None]
    left = (~lost & noise.densities).any(axis=-1, keepdims=True) | (not noise.densities.any())
    over_time = running_statistics.summarise(result.statistics)
    counts = (
        np.concatenate(
            [~lost, left.repeat(result.statistics.first.shape[-1] - n, axis=-1)], axis=-1
        )
        & left
        & sound
    )
    void = ~np.isfinite(over_time["mean"])
    mean, sd, low, high = (
        np.where(counts, np.where(void, np.inf, it), np.nan) for it in over_time.values()
    )
    if centre is None:
        centre = np.nan_to_num(Moments.of(mean).mean)
    exponent = np.where(left & sound, (result.growth / result.statistics.time)[..., None], np.nan)
    square = sd * sd + (mean - centre[:, None]) ** 2
    return Features(
        1.0 * lost,
        np.where(lost, result.lost, np.nan),
        mean,
        square,
        low[..., n:],
        high[..., n:],
        exponent,
    ), centre


class Moments(NamedTuple):
    """By cell and feature."""

    number: np.ndarray
    mean: np.ndarray  # 0 of none
    scatter: np.ndarray  # the sum of squares about it

    @staticmethod
    def of(values: Float[np.ndarray, "cell path feature"]) -> Moments:
        # Each sum runs along memory, so that its rounding does not depend on the other cells.
        values = np.ascontiguousarray(values.swapaxes(1, 2))
        counts = ~np.isnan(values)
        number = counts.sum(axis=2)
        mean = np.where(counts, values, 0).sum(axis=2) / number.clip(1)
        return Moments(
            1.0 * number, mean, (np.where(counts, values - mean[..., None], 0) ** 2).sum(axis=2)
        )

    def joined(self, other: Moments) -> Moments:
        number = self.number + other.number
        share, gap = other.number / number.clip(1), other.mean - self.mean
        mean = np.where(np.isfinite(gap), self.mean + share * gap, self.mean + other.mean)
        return Moments(number, mean, self.scatter + other.scatter + gap * gap * share * self.number)

    @property
    def value(self) -> np.ndarray:
        return np.where(self.number > 0, self.mean, np.nan)

    @property
    def deviation(self) -> np.ndarray:
        """Of one path."""
        return np.sqrt(self.scatter / np.where(self.number > 1, self.number - 1, np.nan))

    @property
    def error(self) -> np.ndarray:
        return self.deviation / np.sqrt(self.number)
