"""Elementary functions in plain arithmetic, good to a few units in the last place.

Each reduces its argument to a small interval, and evaluates a polynomial there. The C library's
functions go lane by lane, and one of those in a field would cost more than all the rest. They would
also round differently on a CPU and on a GPU.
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
_EXP_REACH = 0.347  # just over log(2) / 2, the most that exp's argument reduction leaves
_ONE_SIDED = 19  # beyond which exp(-x) is lost in rounding beside exp(x)


def fitted(f: Callable[[np.ndarray], np.ndarray], degree: int, *ends: float) -> np.ndarray:
    """Return the coefficients of the polynomial through ``f`` at Chebyshev points, constant term first."""
    series = np.polynomial.Chebyshev.interpolate(f, degree, ends)
    return series.convert(kind=np.polynomial.Polynomial).coef


def _exprel(degree: int, reach: float) -> np.ndarray:
    """Return a polynomial for ``(exp(r) - 1) / r``, where ``|r| <= reach``."""
    return fitted(scipy.special.exprel, degree, -reach, reach)


def _taylor(terms: int) -> np.ndarray:
    """Return the Taylor series of ``(exp(r) - 1) / r``."""
    return 1 / scipy.special.factorial(np.arange(1, terms + 1))


def _sine_series(terms: int) -> np.ndarray:
    """Return the Taylor series of ``sin(r) / r``, in powers of ``r**2``."""
    return (-1) ** np.arange(terms) / scipy.special.factorial(np.arange(1, 2 * terms, 2))


class _Format(NamedTuple):
    """A floating-point type, and series that are just long enough for it."""

    integer: np.dtype  # of the same size
    fraction: int  # bits
    bias: int
    exprel: np.ndarray
    quick_exprel: np.ndarray
    atanh: np.ndarray  # 2 * atanh(s) / s, in powers of s**2
    sine: np.ndarray


_FORMATS = {
    F64: _Format(
        I64,
        52,
        1023,
        _taylor(13),
        _exprel(8, _EXP_REACH),
        2 / np.arange(1, 21, 2),
        _sine_series(11),
    ),
    F32: _Format(
        I32, 23, 127, _taylor(7), _exprel(5, _EXP_REACH), 2 / np.arange(1, 11, 2), _sine_series(7)
    ),
}
# The polynomial for 2**r, where |r| <= 1/16.
_TWO_TO_THE = np.append(1, _exprel(4, _EXP_REACH / _PARTS)) * _LN2 ** np.arange(6)


def _horner(x: Term, terms: Sequence[float] | np.ndarray) -> Term:
    """Evaluate a polynomial in ``x`` by Horner's rule. Its constant term comes first."""
    return functools.reduce(
        lambda total, term: total.fma(x, term), terms[-2::-1], x.like(terms[-1])
    )


def quick_exp(x: Term) -> Term:
    """Return ``exp(x)``, to a relative error of 4e-13 in float64 and 3e-7 in float32."""
    return _exp_by_table(x) if x.graph.target.avx512 and x.dtype == F64 else exp(x, quick=True)


def exp(x: Term, quick: bool = False) -> Term:
    """Return ``exp(x)``, by the argument reduction ``x = n * log(2) + r`` and a polynomial in ``r``.

    The result is formed as ``2**(n - 1) * (2 * exp(r))``, which overflows and underflows where it
    should. Unless ``quick``, the reduction takes ``log(2)`` in two parts, and the polynomial is
    longer.

    The polynomial is split into even and odd parts. That halves the chain of dependent operations,
    and gives the reciprocal, ``exp(-x)``, without a division.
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
    """Return ``exp(x)`` as ``2**n * 2**r``, with ``n`` in eighths, by operations that AVX-512 has."""
    power = x * (1 / _LN2)
    r = power.op("reduce")
    n = power.op("sub", r)
    bits = (n + 1.5 * 2**52 / _PARTS).bitcast(I64)
    fraction = bits.op("lookup", dtype=F64)
    return fraction.op("scale", n) * _horner(r, _TWO_TO_THE)


def expm1(x: Term) -> Term:
    """Return ``exp(x) - 1``, by its Taylor series where the subtraction would cancel."""
    small = x * _horner(x, _FORMATS[x.dtype].exprel)
    return where(abs(x) < 0.34, small, exp(x) - 1)


def tanh(x: Term) -> Term:
    """Return ``tanh(x) = expm1(2 * x) / (expm1(2 * x) + 2)``."""
    rise = expm1(2 * x.clip(-20, 20))
    return where(abs(x) > _ONE_SIDED, where(x > 0, x.like(1), -1), rise / (rise + 2))


def sinh(x: Term) -> Term:
    """Return ``sinh(x) = (expm1(x) - expm1(-x)) / 2``. For large ``x``, squaring delays the overflow."""
    half, rise = exp(abs(x) / 2), expm1(x)
    large = where(x > 0, x.like(0.5), -0.5) * half * half
    return where(abs(x) < _ONE_SIDED, (rise - expm1(-x)) / 2, large)


def cosh(x: Term) -> Term:
    """Return ``cosh(x)`` from the square of ``exp(|x| / 2)``, which delays the overflow."""
    half = exp(abs(x) / 2)
    return 0.5 * half * half + 0.5 / (half * half)


def log(x: Term) -> Term:
    """Return ``log(x) = n * log(2) + log(m)``, where ``x = 2**n * m`` and ``m`` is near 1.

    ``log(m) = 2 * atanh((m - 1) / (m + 1))`` is summed as a Taylor series. A subnormal ``x`` counts
    as 0.
    """
    form = _FORMATS[x.dtype]
    bits = x.bitcast(form.integer)
    n = (bits - np.sqrt(0.5).astype(x.dtype).view(form.integer)).op("ashr", form.fraction)
    m = (bits - n.op("shl", form.fraction)).bitcast(x.dtype)
    s = (m - 1) / (m + 1)
    result = n.astype(x.dtype).fma(_LN2, s * _horner(s * s, form.atanh))
    result = where(x < np.finfo(x.dtype).tiny, -np.inf, where(x < np.inf, result, x))
    return where(x < 0, np.nan, result)


def log1p(x: Term) -> Term:
    """Return ``log(1 + x)``, as the series of ``2 * atanh(x / (x + 2))`` for small ``x``."""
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
    """Return ``x**y``. A finite, negative ``x`` needs a whole ``y``.

    A small constant ``y`` that is a multiple of 1/2 takes products and a square root. Any other
    takes ``exp(y * log(|x|))``.
    """
    known = x.graph.constants.get(y.index, np.nan)
    if -8 <= known <= 8 and known % 1 == 0:
        return x ** int(known)
    if -8 <= known <= 8 and known % 1 == 0.5:
        return where(x.eq(-np.inf), np.inf, abs(x.op("sqrt"))) ** int(2 * known)
    size = where(abs(x).eq(1) & y.eq(y), 1, exp(y * log(abs(x))))
    sign = where(y.eq(y.op("floor")), _alternating(y), where(x.eq(-np.inf), x.like(1), np.nan))
    return where(y.eq(0) | x.eq(1), 1, where(x < 0, size * sign, size))


def _sine(x: Term, quarters: int) -> Term:
    """Return ``sin(x + quarters * pi / 2)``, with an error no greater than that of rounding ``x``.

    The argument is reduced to ``n * pi + r``, with pi in two parts, and ``sin(r)`` is a Taylor
    series.
    """
    n = x.fma(1 / math.pi, (1 + quarters) / 2).op("floor")
    halves = quarters / 2 - n
    rounded = float(x.dtype.type(math.pi))
    # The sine of the rounded pi is the part of pi that rounding lost.
    r = halves.fma(math.sin(rounded), halves.fma(rounded, x)).clip(-1.6, 1.6)
    return r * _alternating(n) * _horner(r * r, _FORMATS[x.dtype].sine)


def _alternating(n: Term) -> Term:
    """Return ``(-1)**n``."""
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
    "own_log": log,
    "log2": lambda x: log(x) * (1 / _LN2),
    "log1p": log1p,
    "pow": power,
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 1),
    "tan": lambda x: _sine(x, 0) / _sine(x, 1),
}
