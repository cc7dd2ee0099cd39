"""Elementary functions of float64 values in plain arithmetic, good to about 4e-13.

The C library's go lane by lane, and one of those in a field would cost more than all the rest.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from gpujax_web.native.graph import F64, I64, Graph, Node

_PARTS = 8  # a table this long fills one AVX-512 register
_SHIFT = 1.5 * 2**52  # adding this rounds to an integer, which it leaves in the low bits


def _series(degree: int, reach: float) -> np.ndarray:
    """``exp(r) = 1 + r * q(r)`` for ``|r| <= reach``, with ``q`` fitted at Chebyshev points."""
    q = np.polynomial.Chebyshev.interpolate(scipy.special.exprel, degree - 1, [-reach, reach])
    return np.append(1, q.convert(kind=np.polynomial.Polynomial).coef)


_LONG = _series(9, 0.347)
_SHORT = _series(5, 0.347 / _PARTS) * math.log(2) ** np.arange(6)  # for 2**r
_ATANH = 2 / np.arange(1, 19, 2)
_SINE = (-1) ** np.arange(10) / scipy.special.factorial(np.arange(1, 21, 2))


def _fma(g: Graph, a: int, b: int, c: int) -> int:
    return g.apply("add", g.apply("mul", a, b), c)


def _where(g: Graph, test: str, x: int, number: Any, then: int, otherwise: int) -> int:
    return g.apply("select", g.apply(test, x, g.like(number, x)), then, otherwise)


def _clip(g: Graph, x: int, bound: float) -> int:
    return g.apply("min", g.apply("max", x, g.like(-bound, x)), g.like(bound, x))


def horner(g: Graph, x: int, *terms: int) -> int:
    """A polynomial in ``x``, with its constant term first."""
    return functools.reduce(lambda total, term: _fma(g, total, x, term), reversed(terms))


def _polynomial(g: Graph, terms: np.ndarray, x: int) -> int:
    return horner(g, x, *(g.like(term, x) for term in terms))


def exp(g: Graph, x: int) -> int:
    """``2**n * exp(r)``, for any CPU. It saturates at 8e307.

    The series is split into even and odd parts. That halves the chain of operations that wait for
    each other, and gives the reciprocal, ``exp(-x)``, without a division.
    """
    x = _clip(g, x, 709)
    shift = g.like(_SHIFT + 1023, x)  # with the bias of a float's exponent
    shifted = _fma(g, x, g.like(1 / math.log(2), x), shift)
    r = _fma(g, g.apply("sub", shifted, shift), g.like(-math.log(2), x), x)
    even, odd = (_polynomial(g, _LONG[first::2], g.apply("mul", r, r)) for first in (0, 1))
    odd = g.apply("mul", odd, r)
    up = g.apply("shl", g.apply("bitcast", shifted, dtype=I64), g.constant(52, I64))
    down = g.apply("sub", g.constant(2046 << 52, I64), up)

    def joined(op: str, bits: int) -> int:
        return g.apply("mul", g.apply(op, even, odd), g.apply("bitcast", bits, dtype=F64))

    result = joined("add", up)
    g.reciprocals[result] = joined("sub", down)
    return result


def exp_by_table(g: Graph, x: int) -> int:
    """``2**n * 2**r``, with ``n`` in eighths, by instructions that only AVX-512 has."""
    power = g.apply("mul", x, g.like(1 / math.log(2), x))
    r = g.apply("reduce", power)
    n = g.apply("sub", power, r)
    bits = g.apply("bitcast", g.apply("add", n, g.like(_SHIFT / _PARTS, x)), dtype=I64)
    fraction = g.add(Node("lookup", F64, (bits,), tuple(2 ** (np.arange(_PARTS) / _PARTS))))
    return g.apply("mul", g.apply("scale", fraction, n), _polynomial(g, _SHORT, r))


def log(g: Graph, x: int) -> int:
    """``x = 2**n * m`` with ``m`` near 1, and ``log(m) = 2 * atanh((m - 1) / (m + 1))``."""
    bits, one, places = g.apply("bitcast", x, dtype=I64), g.like(1, x), g.constant(52, I64)
    n = g.apply("ashr", g.apply("sub", bits, g.like(np.sqrt(0.5).view(I64), bits)), places)
    m = g.apply("bitcast", g.apply("sub", bits, g.apply("shl", n, places)), dtype=F64)
    s = g.apply("div", g.apply("sub", m, one), g.apply("add", m, one))
    small = g.apply("mul", s, _polynomial(g, _ATANH, g.apply("mul", s, s)))
    result = _fma(g, g.apply("convert", n, dtype=F64), g.like(math.log(2), x), small)
    result = _where(g, "lt", x, np.inf, result, x)
    result = _where(g, "lt", x, np.finfo(F64).tiny, g.like(-np.inf, x), result)
    return _where(g, "lt", x, 0, g.like(np.nan, x), result)


def power(g: Graph, x: int, y: int, exp: Callable[[Graph, int], int]) -> int:
    """``x**y``. A negative ``x`` needs a whole ``y``."""
    known = g.constants.get(y, np.nan)
    if abs(known) <= 8 and 2 * known % 1 == 0:
        return g.power(g.apply("sqrt", x), int(2 * known)) if known % 1 else g.power(x, int(known))
    size = exp(g, g.apply("mul", y, log(g, g.apply("abs", x))))
    negative = g.apply("mul", size, _alternating(g, y))
    negative = g.apply("select", g.apply("eq", y, g.apply("floor", y)), negative, g.like(np.nan, x))
    return _where(g, "eq", y, 0, g.like(1, x), _where(g, "lt", x, 0, negative, size))


def sine(g: Graph, x: int, quarters: int) -> int:
    """``sin(x + quarters * pi / 2)``, with an error no greater than that of rounding ``x``."""
    n = g.apply("floor", _fma(g, x, g.like(1 / math.pi, x), g.like((1 + quarters) / 2, x)))
    halves = g.apply("sub", g.like(quarters / 2, x), n)
    # The sine of the rounded pi is the part of pi that rounding lost.
    r = _fma(g, halves, g.like(math.sin(math.pi), x), _fma(g, halves, g.like(math.pi, x), x))
    r = _clip(g, r, 1.6)
    signed = g.apply("mul", r, _alternating(g, n))
    return g.apply("mul", signed, _polynomial(g, _SINE, g.apply("mul", r, r)))


def _alternating(g: Graph, n: int) -> int:
    """``(-1)**n``."""
    half = g.apply("mul", n, g.like(0.5, n))
    return _fma(g, g.apply("sub", g.apply("floor", half), half), g.like(4, n), g.like(1, n))
