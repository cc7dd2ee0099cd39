"""Attractors as sets of points, and whether other points lie on them.

A forced model's are taken once in each period, so that its phase is part of the attractor.
"""

from __future__ import annotations

import enum
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from gpujax_web.analyses.regimes import thresholds as limit
from gpujax_web.integrate.system import System
from gpujax_web.shapes import Column, Flags, Masks, States

Points: TypeAlias = Float[np.ndarray, "cell point state"]


class Shape(enum.IntEnum):
    POINTS = 0  # an equilibrium, or a cycle in whole periods of the forcing
    CURVE = 1
    CLOUD = 2  # a torus or chaos
    VAGUE = 3  # what is left after an extinction, if it does not close


class AttractorSample(NamedTuple):
    """Of one attractor, or with a first axis over several of one length."""

    floor: np.ndarray  # of each state, below which all values are the same
    sizes: np.ndarray
    points: np.ndarray  # as placed
    # For a loop, how far it can stray from each chord; for a cloud, each point's spacing.
    slack: np.ndarray


def placed(system: System, floor: States, sizes: States, y: Points) -> Points:
    """In units of an attractor's size, with each angle as a point on a circle."""
    flat = (np.maximum(y, floor[:, None]) / sizes[:, None])[..., ~system.angles]
    return np.concatenate(
        [flat, np.cos(y[..., system.angles]), np.sin(y[..., system.angles])], axis=2
    )


def _squares(a: Points, b: Points) -> np.ndarray:
    """Of the distances, by cell and the points of each."""
    a, b = a - b[:, :1], b - b[:, :1]
    return (a * a).sum(axis=2)[..., None] - 2 * a @ b.swapaxes(1, 2) + (b * b).sum(axis=2)[:, None]


def drawn(
    system: System, shape: Shape, y: Points, rare: States, lost: Masks, usual: np.ndarray
) -> AttractorSample:
    """A ``lost`` species is on the attractor wherever it is below ``rare``.

    ``usual`` sizes are for signed states.
    """
    floor = np.where(lost, rare, np.where(system.densities, system.floor, -np.inf))
    y = np.maximum(y, floor[:, None])
    sizes = np.where(
        system.densities, np.hypot(np.ptp(y, axis=1), 1), np.maximum(np.abs(y).max(axis=1), usual)
    )
    points, slack = placed(system, floor, sizes, y), np.zeros(y.shape[:2])
    if shape == Shape.CURVE:
        bends = np.linalg.norm(np.roll(points, 1, 1) - 2 * points + np.roll(points, -1, 1), axis=2)
        slack = np.maximum(bends, np.roll(bends, -1, 1)) / 2
    elif shape == Shape.CLOUD:
        gaps = _squares(points, points) + 1e300 * np.eye(y.shape[1])
        slack = np.sqrt(gaps.min(axis=2).clip(0))
    return AttractorSample(floor, sizes, points.astype("float32"), slack.astype("float32"))


def lie_on(
    system: System, shape: Shape, sample: AttractorSample, y: Points, near: Column
) -> tuple[Flags, Flags]:
    """Whether all of each cell's points may be on a closed attractor; and whether most surely are."""
    points, here = sample.points.astype(float), placed(system, sample.floor, sample.sizes, y)
    squares = _squares(here, points)
    if shape == Shape.CURVE:
        chords = np.roll(points, -1, axis=1) - points
        lengths = (chords * chords).sum(axis=2)[:, None] + 1e-300
        along = here @ chords.swapaxes(1, 2) - (points * chords).sum(axis=2)[:, None]
        share = (along / lengths).clip(0, 1)
        squares -= share * (2 * along - share * lengths)
    on = squares < ((near[:, None] + sample.slack) ** 2)[:, None]
    surely = (on & (sample.slack < limit.WELL_DRAWN)[:, None]).any(axis=2)
    return (may := on.any(axis=2).all(axis=1)), may & (surely.mean(axis=1) >= 0.5)


def overlap(system: System, sample: AttractorSample, y: Points) -> Column:
    """The share of points as near a cloud as its own are to each other: over half, on the same set."""
    squares = _squares(placed(system, sample.floor, sample.sizes, y), sample.points.astype(float))
    spacing = np.take_along_axis(
        sample.slack, np.nan_to_num(squares, nan=np.inf).argmin(axis=2), axis=1
    )
    return (squares.min(axis=2) <= (spacing + limit.SAME_ORBIT / 100) ** 2).mean(axis=1)
