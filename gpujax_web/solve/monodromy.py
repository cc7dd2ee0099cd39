"""The monodromy matrix, which is the derivative of the return map, and its Floquet multipliers.

Every function here serves one cell in JAX and a batch in NumPy.
"""

from __future__ import annotations

from typing import Generic, NamedTuple

import numpy as np
from jaxtyping import Float

from gpujax_web.linalg.eigenvalues import eigenvalues
from gpujax_web.shapes import Either, Leaf
from gpujax_web.solve.flow_map import FlowMapResult


class Monodromy(NamedTuple, Generic[Leaf]):
    """The action of the monodromy matrix on a basis, in the shot's units."""

    basis: Float[Leaf, "direction state"]  # orthonormal or 0, within the section
    images: Float[Leaf, "direction state"]  # on the section, divided by exp(scale)
    leads: Float[Leaf, " direction"]  # how much earlier each reaches the section
    scale: Float[Leaf, ""]


def matrix_of(monodromy: Monodromy[Either]) -> Either:
    """Return the monodromy matrix in its basis, divided by ``exp(scale)``."""
    return monodromy.basis @ monodromy.images.mT


class Image(NamedTuple, Generic[Leaf]):
    """What the return map makes of one direction, or of each of several."""

    vector: Float[Leaf, " state"]  # on the section, divided by exp(growth)
    growth: Float[Leaf, ""]  # NaN if the shot failed
    lead: Float[Leaf, ""]


def section_across(flow: Either) -> Either:
    """Return a mask of the fastest state, if any moves. It is the one that is fixed on the section."""
    xp, index = flow.__array_namespace__(), np.arange(float(flow.shape[-1]))
    fastest = (xp.abs(flow) >= xp.abs(flow).max(axis=-1, keepdims=True)) & (flow != 0)
    return index == xp.where(fastest, index, np.inf).min(axis=-1, keepdims=True)


def onto_section(flow: Either, section: Either, vector: Either) -> tuple[Either, Either]:
    """Project a vector along the flow onto the section. Also return its lead in time.

    With i the state that is fixed on the section, and g the flow, the lead is v_i / g_i, and v becomes
    v - lead · g.
    """
    xp = flow.__array_namespace__()
    speed, across = (xp.where(section, it, 0).sum(axis=-1) for it in (flow, vector))
    lead = xp.where(speed == 0, 0, across / speed)
    return vector - lead[..., None] * flow, lead


def image_of(
    result: FlowMapResult[Either], flow: Either, section: Either, within: Either
) -> Image[Either]:
    """Return the image of a shot's direction, in the states ``within``."""
    xp = flow.__array_namespace__()
    vector, lead = onto_section(flow, section, result.tangent)
    growth = xp.where(result.status_code > 0, np.nan, result.growth)
    return Image(xp.where(within, vector, 0), growth, result.lead + lead * xp.exp(result.growth))


def assembled(basis: Either, images: Image[Either]) -> Monodromy[Either]:
    """Put the images of a basis on one scale. A direction that was not shot has a growth of -inf."""
    xp = basis.__array_namespace__()
    scale = images.growth.max(axis=-1)
    scale = xp.where(scale == -np.inf, 0, scale)
    vectors = images.vector * xp.exp(images.growth - scale[..., None])[..., None]
    return Monodromy(basis, xp.where(xp.isfinite(vectors), vectors, 0), images.lead, scale)


class Multipliers(NamedTuple, Generic[Leaf]):
    """One Floquet multiplier or several, in polar form, since a modulus can be beyond a float's range."""

    log_modulus: Leaf
    cosine: Leaf  # of the argument
    sine: Leaf


def largest(found: Multipliers[Either]) -> Multipliers[Either]:
    """Return the one of several multipliers that has the greatest modulus."""
    xp = found.sine.__array_namespace__()
    log_modulus = found.log_modulus.max(axis=-1)
    tied = found.log_modulus == log_modulus[..., None]
    cosine = xp.where(tied, found.cosine, 1).min(axis=-1)
    sine = xp.where(tied & (found.cosine == cosine[..., None]), found.sine, 0).max(axis=-1)
    return Multipliers(log_modulus, cosine, sine)


def distances(found: Multipliers[Either], other: Multipliers[Either]) -> Either:
    """Return about |log(μ / other)| for each multiplier μ, with a chord in place of the arc."""
    growth, cosine, sine = (a - b[..., None] for a, b in zip(found, other, strict=True))
    return sine.__array_namespace__().sqrt(growth**2 + cosine**2 + sine**2)


def multipliers(monodromy: Monodromy[Either]) -> Multipliers[Either]:
    """Return the eigenvalues of the monodromy matrix."""
    xp = monodromy.scale.__array_namespace__()
    real, imaginary = eigenvalues(matrix_of(monodromy))
    size = xp.abs(real) + xp.abs(imaginary)  # taken out, so that no square underflows
    real, imaginary = xp.where(size == 0, 1, real / size), xp.where(size == 0, 0, imaginary / size)
    length = xp.sqrt(real * real + imaginary * imaginary)
    log_modulus = xp.log(size * length) + monodromy.scale[..., None]
    return Multipliers(log_modulus, real / length, imaginary / length)
