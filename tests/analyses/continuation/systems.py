"""Models whose bifurcations are known, and ways to read a continuation."""

import jax.numpy as jnp
import numpy as np

import gpujax_web as gw
from tests.examples import model

LAKE = model(lambda t, x, p: p["l"] - p["s"] * x + x**8 / (1 + x**8), [0.1], {"l": 0.5, "s": 1})


def bazykin(t, state, p):
    x, y = state
    eaten = x * y / (1 + p["alpha"] * x)
    return [x - eaten - 0.01 * x**2, -y + eaten - p["delta"] * y**2]


BAZYKIN = model(bazykin, [1, 1], {"alpha": 0.3, "delta": 0.2})


def patches(t, x, p):
    grown = x * jnp.exp(p["r"] * (1 - x))
    return (1 - p["d"]) * grown + p["d"] * grown[::-1]


PATCHES = model(patches, [0.5, 0.6], {"r": 2.3, "d": 0.01}, discrete=True)


def follow(model, ranges, **settings):
    return gw.continuation(model, ranges, progress=False, **settings)


def at(ds, special, *names):
    """Where the special points of one kind are, in order."""
    found = ds.isel(point=ds.special == special).sortby(list(names))
    columns = [found[name].values for name in names]
    return np.column_stack(columns) if names[1:] else columns[0]


def along(ds, curve):
    """The points of one kind of curve. There must be some, since any claim holds of none."""
    found = ds.isel(point=ds.curve == curve)
    assert found.sizes["point"] > 1, f"no {curve} curve was followed"
    return found
