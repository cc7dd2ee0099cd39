"""What SciPy finds for a field that is written for either NumPy or JAX."""

import numpy as np
from scipy.integrate import solve_ivp


def orbit(field, x0, end, logs=True, **options):
    """A dense solution. With ``logs``, it is of the logarithms."""

    def rates(t, y):
        return np.array(field(t, np.exp(y), np)) / np.exp(y) if logs else field(t, y, np)

    options = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12} | options
    return solve_ivp(rates, (0, end), np.log(x0) if logs else x0, dense_output=True, **options).sol


def period(solution, state=0):
    """The mean time between upward crossings of the middle of the range, in the last half."""
    t = np.linspace(solution.t_max / 2, solution.t_max, 200_001)
    y = solution(t)[state]
    y = y - (y.min() + y.max()) / 2
    k = np.flatnonzero((y[:-1] < 0) & (y[1:] >= 0))
    return np.diff(t[k] - y[k] * (t[1] - t[0]) / (y[k + 1] - y[k])).mean()
