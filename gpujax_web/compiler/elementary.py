"""Elementary functions in plain arithmetic, good to a few units in the last place.

The C library's go lane by lane, and one of those in a field would cost more than all the rest.
They would also round differently on a CPU and on a card.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from gpujax_web.compiler.graph import EIGHTHS, F32, F64, I32, I64, Term, where

_PARTS = len(EIGHTHS)
_LARGE = 1e9  # beside whose square 1 is lost in rounding
_LN2 = math.log(2)
_LN2_LOST = 2.3190468138462996e-17  # by rounding to float64


def fitted(f: Callable[[np.ndarray], np.ndarray], degree: int, *ends: float) -> np.ndarray:
    """The polynomial through ``f`` at Chebyshev points, with its constant term first."""
    series = np.polynomial.Chebyshev.interpolate(f, degree, ends)
    return series.convert(kind=np.polynomial.Polynomial).coef


def _exprel(degree: int, reach: float) -> np.ndarray:
    """``(exp(r) - 1) / r`` for ``|r| <= reach``."""
    return fitted(scipy.special.exprel, degree, -reach, reach)


def _taylor(terms: int) -> np.ndarray:
    return 1 / scipy.special.factorial(np.arange(1, terms + 1))


def _sine_series(terms: int) -> np.ndarray:
    return (-1) ** np.arange(terms) / scipy.special.factorial(np.arange(1, 2 * terms, 2))


class _Format(NamedTuple):
    """A floating-point type, and series that are just long enough for it."""

    integer: np.dtype  # of the same size
    fraction: int  # bits
    bias: int
    exprel: np.ndarray
    quick_exprel: np.ndarray
    atanh: np.ndarray
    sine: np.ndarray


_FORMATS = {
    F64: _Format(
        I64, 52, 1023, _taylor(13), _exprel(8, 0.347), 2 / np.arange(1, 21, 2), _sine_series(11)
    ),
    F32: _Format(
        I32, 23, 127, _taylor(7), _exprel(5, 0.347), 2 / np.arange(1, 11, 2), _sine_series(7)
    ),
}
_TWO_TO_THE = np.append(1, _exprel(4, 0.347 / _PARTS)) * _LN2 ** np.arange(6)


def _horner(x: Term, terms: Sequence[float] | np.ndarray) -> Term:
    """A polynomial in ``x``, with its constant term first."""
    return functools.reduce(
        lambda total, term: total.fma(x, term), terms[-2::-1], x.like(terms[-1])
    )


def quick_exp(x: Term) -> Term:
    """Good to 4e-13 in float64, and 3e-7 in float32."""
    return _exp_by_table(x) if x.graph.target.avx512 and x.dtype == F64 else exp(x, quick=True)


def exp(x: Term, quick: bool = False) -> Term:
    """``2**(n - 1) * 2 * exp(r)``, which overflows and underflows where it should.

    The series is split into even and odd parts. That halves the chain of operations that wait for
    each other, and gives the reciprocal, ``exp(-x)``, without a division.
    """
    form = _FORMATS[x.dtype]
    lowest, highest = (1 - form.bias) * _LN2, (form.bias + 1.25) * _LN2
    never_zero = x.graph.at_least(x.index, lowest + 1)
    x = x.clip(lowest, highest)
    shift = 1.5 * 2**form.fraction + form.bias - 1  # adding it leaves an integer in the low bits
    shifted = x.fma(1 / _LN2, shift)
    r = (shifted - shift).fma(-_LN2, x)
    if not quick:
        r = (shifted - shift).fma(float(x.dtype.type(_LN2)) - _LN2 - _LN2_LOST, r)
    series = 2 * np.append(1, form.quick_exprel if quick else form.exprel)
    even, odd = (_horner(r * r, series[first::2]) for first in (0, 1))
    up = shifted.bitcast(form.integer).op("shl", form.fraction)
    result = odd.fma(r, even) * up.bitcast(x.dtype)
    if never_zero:
        down = (up.like((2 * form.bias - 2) << form.fraction) - up).bitcast(x.dtype).op("max", 0)
        x.graph.reciprocals[result.index] = ((-odd).fma(r, even) * down).index
    return result


def _exp_by_table(x: Term) -> Term:
    """``2**n * 2**r``, with ``n`` in eighths, by operations that AVX-512 has instructions for."""
    power = x * (1 / _LN2)
    r = power.op("reduce")
    n = power.op("sub", r)
    bits = (n + 1.5 * 2**52 / _PARTS).bitcast(I64)
    fraction = bits.op("lookup", dtype=F64)
    return fraction.op("scale", n) * _horner(r, _TWO_TO_THE)


def expm1(x: Term) -> Term:
    small = x * _horner(x, _FORMATS[x.dtype].exprel)
    return where(abs(x) < 0.34, small, exp(x) - 1)


def tanh(x: Term) -> Term:
    rise = expm1(2 * x.clip(-20, 20))
    return where(abs(x) > 19, where(x > 0, x.like(1), -1), rise / (rise + 2))


def sinh(x: Term) -> Term:
    half, rise = exp(abs(x) / 2), expm1(x)
    large = where(x > 0, x.like(0.5), -0.5) * half * half
    return where(abs(x) < 19, (rise - expm1(-x)) / 2, large)


def cosh(x: Term) -> Term:
    half = exp(abs(x) / 2)
    return 0.5 * half * half + 0.5 / (half * half)


def log(x: Term) -> Term:
    """``x = 2**n * m`` with ``m`` near 1, and ``log(m) = 2 * atanh((m - 1) / (m + 1))``."""
    form = _FORMATS[x.dtype]
    bits = x.bitcast(form.integer)
    n = (bits - np.sqrt(0.5).astype(x.dtype).view(form.integer)).op("ashr", form.fraction)
    m = (bits - n.op("shl", form.fraction)).bitcast(x.dtype)
    s = (m - 1) / (m + 1)
    result = n.astype(x.dtype).fma(_LN2, s * _horner(s * s, form.atanh))
    result = where(x < np.finfo(x.dtype).tiny, -np.inf, where(x < np.inf, result, x))
    return where(x < 0, np.nan, result)


def log1p(x: Term) -> Term:
    s = x / (x + 2)
    return where(abs(x) < 0.29, s * _horner(s * s, _FORMATS[x.dtype].atanh), log(x + 1))


def _asinh(x: Term) -> Term:
    size = abs(x)
    rise = size + size * size / (1 + (1 + size * size).op("sqrt"))
    size = where(size < _LARGE, log1p(rise), log(size) + _LN2)
    return where(x < 0, -size, size)


def _acosh(x: Term) -> Term:
    small = log1p(x - 1 + ((x - 1) * (x + 1)).op("sqrt"))
    return where(x < 1, np.nan, where(x < _LARGE, small, log(x) + _LN2))


def power(x: Term, y: Term) -> Term:
    """``x**y``. A finite, negative ``x`` needs a whole ``y``."""
    known = x.graph.constants.get(y.index, np.nan)
    if -8 <= known <= 8 and known % 1 == 0:
        return x ** int(known)
    if -8 <= known <= 8 and known % 1 == 0.5:
        return where(x.eq(-np.inf), np.inf, abs(x.op("sqrt"))) ** int(2 * known)
    size = where(abs(x).eq(1) & y.eq(y), 1, exp(y * log(abs(x))))
    sign = where(y.eq(y.op("floor")), _alternating(y), where(x.eq(-np.inf), x.like(1), np.nan))
    return where(y.eq(0) | x.eq(1), 1, where(x < 0, size * sign, size))


def _sine(x: Term, quarters: int) -> Term:
    """``sin(x + quarters * pi / 2)``, with an error no greater than that of rounding ``x``."""
    n = x.fma(1 / math.pi, (1 + quarters) / 2).op("floor")
    halves, rounded = quarters / 2 - n, float(x.dtype.type(math.pi))
    # The sine of the rounded pi is the part of pi that rounding lost.
    r = halves.fma(math.sin(rounded), halves.fma(rounded, x)).clip(-1.6, 1.6)
    return r * _alternating(n) * _horner(r * r, _FORMATS[x.dtype].sine)


def _alternating(n: Term) -> Term:
    """``(-1)**n``."""
    half = n * 0.5
    return where(half.eq(half.op("floor")), n.like(1), -1)


FUNCTIONS: dict[str, Callable[..., Term]] = {
    "exp": exp,
    "quick_exp": quick_exp,
    "expm1": expm1,
    "logistic": lambda x: 1 / (1 + exp(-x)),
    "tanh": tanh,
    "sinh": sinh,
    "cosh": cosh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": lambda x: (log1p(x) - log1p(-x)) * 0.5,
    "log": log,
    "log2": lambda x: log(x) * (1 / _LN2),
    "log1p": log1p,
    "pow": power,
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
    "tan": lambda x: _sine(x, 0) / _sine(x, 1),
}
