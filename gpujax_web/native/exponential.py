"""``exp`` in plain arithmetic, good to 3e-13 and saturating at 8e307. It is a third of a step."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.special

from gpujax_web.native.graph import F64, I64, Graph, Node

_PARTS = 8  # a table this long fills one AVX-512 register


def _series(degree: int, parts: int) -> list[float]:
    """For ``|r| <= ln(2) / (2 * parts)``: ``1 + r * q(r)``, with ``q`` fitted at Chebyshev points."""
    reach = 0.347 / parts
    q = np.polynomial.Chebyshev.interpolate(scipy.special.exprel, degree - 1, [-reach, reach])
    return [1.0, *q.convert(kind=np.polynomial.Polynomial).coef]


_LONG, _SHORT = _series(9, 1), _series(5, _PARTS)


def _polynomial(g: Graph, terms: Sequence[float], x: int) -> int:
    numbers = (g.like(term, x) for term in reversed(terms))
    return functools.reduce(lambda total, term: _fma(g, total, x, term), numbers)


def _fma(g: Graph, a: int, b: int, c: int) -> int:
    return g.apply("add", g.apply("mul", a, b), c)


def _reduce(g: Graph, value: int, parts: int) -> tuple[int, int, int]:
    """``value = n * ln(2) + r``, with ``n`` in whole ``parts``. Gives ``n``'s bits, ``n`` and ``r``."""
    x = g.apply("convert", value, dtype=F64)
    x = g.apply("min", g.apply("max", x, g.like(-709, x)), g.like(709, x))
    # Adding this rounds, and leaves the result in the low bits, biased as a float's exponent is.
    shifter = g.like(1.5 * 2**52 / parts + 1023, x)
    shifted = _fma(g, x, g.like(1 / math.log(2), x), shifter)
    n = g.apply("sub", shifted, shifter)
    return g.apply("bitcast", shifted, dtype=I64), n, _fma(g, n, g.like(-math.log(2), x), x)


def by_series(g: Graph, value: int) -> int:
    """For any CPU.

    The series is split into even and odd parts. That halves the chain of operations that wait for
    each other, and gives the reciprocal, ``exp(-value)``, without a division.
    """
    bits, _, r = _reduce(g, value, 1)
    even, odd = (_polynomial(g, _LONG[first::2], g.apply("mul", r, r)) for first in (0, 1))
    odd = g.apply("mul", odd, r)
    up = g.apply("shl", bits, g.constant(52, I64))
    down = g.apply("sub", g.constant(2046 << 52, I64), up)

    def joined(op: str, exponent: int) -> int:
        product = g.apply("mul", g.apply(op, even, odd), g.apply("bitcast", exponent, dtype=F64))
        return g.apply("convert", product, dtype=g.dtype(value))

    result = joined("add", up)
    g.reciprocals[result] = joined("sub", down)
    return result


def by_table(g: Graph, value: int) -> int:
    """For AVX-512, which has an instruction to look up a power of two and one to scale by it."""
    bits, n, r = _reduce(g, value, _PARTS)
    fraction = g.add(Node("lookup", F64, (bits,), tuple(2 ** (np.arange(_PARTS) / _PARTS))))
    product = g.apply("mul", g.apply("scale", fraction, n), _polynomial(g, _SHORT, r))
    return g.apply("convert", product, dtype=g.dtype(value))
