"""Small systems, written as a user would write them, and ways to read results."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import gpujax_web as gw


def chain_field(t, x, p):
    R, C, P = x
    graze, hunt = 7.5 * R / (1 + 5 * R), C / (1 + 2 * C)
    return jnp.array(
        [
            2.5 * R * (1 - R / p["K"]) - C * graze,
            C * graze - P * hunt - p["m_C"] * C,
            P * hunt - p["m_P"] * P,
        ]
    )


CHAIN = gw.Model(
    chain_field,
    species=["R", "C", "P"],
    params={"m_C": 1.0, "m_P": 0.1, "K": 1.0},
    x0=[0.5, 0.5, 0.5],
    extinction_threshold=1e-4,
)
# A cell or more of every regime of the chain.
SMALL = {"m_C": [0.1, 0.75, 1.0, 1.1], "m_P": [0.05, 0.15, 0.25, 0.45]}


def model(field, x0, params=None, **settings):
    species = list("xyzuvw"[: len(x0)])
    return gw.Model(field, species=species, params=params or {}, x0=x0, **settings)


def lorenz_field(t, state, p):
    x, y, z = state
    return [10 * (y - x), x * (p["rho"] - z) - y, x * y - 8 / 3 * z]


LORENZ = model(lorenz_field, [1, 1, 1], {"rho": 28}, positive=False, transient=100, window=2000)
LOGISTIC = model(lambda t, x, p: p["r"] * x * (1 - x / p["K"]), [0.1], {"r": 1, "K": 1})
LOTKA = model(lambda t, x, p: [x[0] * (1 - x[1]), x[1] * (x[0] - 1)], [2, 1])


def stiff_field(t, state, p):
    x, y = state
    eaten = 5 * x / (1 + 3 * x)
    return [(x * (1 - x) - eaten * y) / p["eps"], y * (eaten - 1)]


STIFF = model(stiff_field, [0.6, 0.2], {"eps": 1})
INTRAGUILD = gw.models.intraguild_predation()


def scipy_run(model, end, **options):
    def field(t, x):
        return model.field(t, x, model.params)

    return solve_ivp(field, (0, end), model.x0, "DOP853", rtol=1e-12, atol=1e-300, **options)


def sweep(model, axes=None, **settings):
    return gw.sweep(model, axes or {}, progress=False, **settings)


def words(variable):
    """A flag variable as its meanings: a string, or nested lists of them."""
    return np.array(variable.attrs["flag_meanings"].split())[variable.values].tolist()
