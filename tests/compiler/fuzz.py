"""Random fields and loops, compared with JAX on every kernel: ``python -m tests.compiler.fuzz MINUTES``."""

import sys
import time

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from gpujax_web.backends import dispatch
from gpujax_web.backends.monitor import Monitor
from gpujax_web.compiler.program import Program, Review, precision, subroutine
from gpujax_web.compiler.tapes import only_if, repeat
from gpujax_web.integrate.stepping import shape

N = 3
GRID = np.array([-3, -1, -0.5, 0, 0, 0.1, 0.5, 1, 1.5, 2, 7, 49.0])
LEVELS = np.random.default_rng(0).integers(-8, 8, len(GRID)) / 4
MASK = np.array([[1, 1, 0], [0, 1, 1], [0, 0, 0]], bool)
EDGES = [0, 1, -1, 2, -3, 0.5, -2.5, 49, 0.1, 10, 1e-9, 1e9, np.inf, -np.inf, np.nan]


def index(x):
    return x.astype(jnp.int32)


def dominant(a):
    return jnp.outer(jnp.tanh(a), jnp.array([1, -0.5, 0.2])) + 4 * jnp.eye(N)[::-1]


UNARY = {
    name: getattr(jnp, name)
    for name in [
        "negative",
        "abs",
        "sign",
        "sqrt",
        "cbrt",
        "square",
        "exp",
        "exp2",
        "expm1",
        "log",
        "log2",
        "log10",
        "log1p",
        "sin",
        "cos",
        "tan",
        "tanh",
        "sinh",
        "cosh",
        "arcsin",
        "arccos",
        "arctan",
        "arcsinh",
        "arccosh",
        "arctanh",
        "floor",
        "ceil",
        "round",
        "trunc",
        "sort",
        "cumsum",
        "cumprod",
        "flip",
        "reciprocal",
        "nan_to_num",
    ]
} | {
    "erf": jax.scipy.special.erf,
    "sigmoid": jax.nn.sigmoid,
    "softplus": jax.nn.softplus,
    "relu": jax.nn.relu,
    "rsqrt": jax.lax.rsqrt,
    "half away": jax.lax.round,
    "cube": lambda a: a**3,
    "inverse square": lambda a: a**-2,
    "root": lambda a: a**-2.5,
    "scaled": lambda a: a / 49,
    "whole": lambda a: index(a).astype(a.dtype),
    "whole quotient": lambda a: (index(a) // 2 + index(a) % 3).astype(a.dtype),
    "interp": lambda a: jnp.interp(a, GRID, LEVELS),
    "left": lambda a: jnp.searchsorted(GRID, a).astype(a.dtype),
    "right": lambda a: jnp.searchsorted(GRID, a, side="right").astype(a.dtype),
    "table": lambda a: jnp.asarray(LEVELS)[index(a)].astype(a.dtype),
    "filled": lambda a: jnp.take(LEVELS, index(a), fill_value=0.5).astype(a.dtype),
    "any": lambda a: (MASK @ (a > 0.3)).astype(a.dtype),
    "largest": lambda a: a[jnp.argmax(a)] + 0 * a,
    "running max": lambda a: jax.lax.cummax(a, reverse=True),
    "pad": lambda a: jax.lax.pad(a, a[0], [(-1, -1, 1)]),
}
BINARY = {
    name: getattr(jnp, name)
    for name in [
        "add",
        "subtract",
        "multiply",
        "divide",
        "maximum",
        "minimum",
        "power",
        "arctan2",
        "hypot",
        "remainder",
        "floor_divide",
        "heaviside",
        "logaddexp",
    ]
} | {
    "where": lambda a, b: jnp.where(a > b, a, -b),
    "tie": lambda a, b: jnp.where(a / b >= 1, a, b - 1),
    "clip": lambda a, b: jnp.clip(a, b, 2),
    "computed index": lambda a, b: a[index(b)],
    "set": lambda a, b: a.at[index(b[0])].set(b[1]),
    "scatter": lambda a, b: a.at[index(b)].add(b),
    "slice": lambda a, b: jax.lax.dynamic_update_slice(a, b[:2], (index(b[2]),)),
    "outer": lambda a, b: jnp.outer(a, b) @ a,
    "solve": lambda a, b: jnp.linalg.solve(dominant(a), b),
    "scan": lambda a, b: jax.lax.scan(lambda c, x: (c * x, c + x), b[0], a, reverse=True)[1],
    "switch": lambda a, b: jax.lax.switch(index(a[0]), [jnp.tanh, jnp.abs, jnp.square], b),
    "by rank": lambda a, b: b[jnp.argsort(a)],
}
OPERATIONS = UNARY | BINARY


def random_field(rng, depth=8):
    """Steps that each apply a named operation to earlier values. The first two are the inputs."""
    names = rng.choice(list(OPERATIONS), depth)
    return [
        (str(name), rng.integers(0, 2 + k, 1 + (name in BINARY))) for k, name in enumerate(names)
    ]


def evaluated(steps, x):
    """Every value and its tangent."""

    def field(x):
        values = [x[:N], x[N:]]
        for name, args in steps:
            values.append(OPERATIONS[name](*(values[k] for k in args)).astype(x.dtype))
        return jnp.stack(values)

    return jax.jvp(field, (x,), (jnp.arange(1, 1 + 2 * N, dtype=x.dtype),))


def compiled(function, backend, x):
    def build():
        routine = subroutine(lambda t, x: function(x))
        return Program(
            shape(2 * N), *[lambda x: x] * 2, lambda x: Review(x, routine(0.0, x), True, True), 1
        )

    monitor = Monitor()
    return backend.run(build, (), x, monitor).values, monitor.kernels


def disagreements(seed, compiler, steps=None):
    """The operations whose results differ from JAX's by more than rounding their inputs explains.

    Each is given the kernel's own earlier values, so that no difference is passed on.
    """
    rng = np.random.default_rng(seed)
    steps = steps or random_field(rng)
    x = np.vstack([rng.normal(0.5, 1.5, (24, 2 * N)), rng.choice(EDGES, (104, 2 * N))])
    x[-32:, N:] = x[-32:, :N]
    (backend, *_) = dispatch.local_backends(1, compiler)
    (values, tangents), kernel = compiled(lambda x: evaluated(steps, x), backend, x)
    assert ("simd" if compiler == "auto" else compiler) in kernel, [name for name, _ in steps][:10]
    found = []
    for k, (name, args) in enumerate(steps, 2):
        with precision(), np.errstate(all="ignore"):
            given, along = (tuple(part[:, a] for a in args) for part in (values, tangents))
            wrong = _beyond_rounding(name, given, along, values[:, k], tangents[:, k])
        found += [(name, part, *(a[row].tolist() for a in given)) for part, row in wrong[:1]]
    return found


def _beyond_rounding(name, given, along, value, tangent):
    def step(given, along):
        return jax.jvp(lambda *a: OPERATIONS[name](*a).astype(float), given, along)

    exact = np.array(jax.vmap(step)(given, along))
    nudged = (tuple(a * (1 + e * (-1) ** k) for k, a in enumerate(given)) for e in (-1e-12, 1e-12))
    slack = sum(np.abs(np.array(jax.vmap(step)(a, along)) - exact) for a in nudged)
    size = np.abs(np.nan_to_num([*given, *along], posinf=0, neginf=0)).max(axis=(0, 2))[:, None]
    slack = np.where(slack < 1e-3 * np.abs(exact) + 1e-9, slack, 0)  # a jump earns none
    # Terms of a tangent can cancel, and leave their rounding.
    alone = ([v * (k == j) for j, v in enumerate(along)] for k in range(len(along)))
    slack[1] += 1e-13 * sum(np.abs(jax.vmap(step)(given, tuple(v))[1]) for v in alone)
    found = np.array([value, tangent])
    near = (
        np.abs(found - exact)
        <= slack + 1e-9 * np.abs(exact) + 1e-13 * np.minimum(size, 1e9) + 1e-290
    )
    right = near | (found == exact) | (np.isnan(found) & np.isnan(exact))
    # Where anything is infinite, a tangent's 0 * inf depends on which zeros JAX leaves out.
    right[1] |= ~np.isfinite([*given, *along, *exact]).all(axis=(0, 2))[:, None]
    if name in ("sin", "cos", "tan"):  # of a number that is itself rounded by more than a turn
        right |= np.isfinite(given[0]) & (np.abs(given[0]) > 1e14)
    return [(("value", "tangent")[part], row) for part, row, _ in np.argwhere(~right)]


def random_loops(rng, depth=3):
    """A function of whole numbers, with loops in and beside each other whose lengths depend on the data."""
    kind = rng.choice(["repeat", "repeat", "only if", "in turn", "subroutine"]) if depth else "sum"
    factors, (first, second) = rng.integers(-3, 4, (2, 2 * N)), rng.integers(0, 2 * N, 2)
    if kind == "sum":
        return lambda x, outer: (factors[0] * jnp.roll(x, first) + factors[1] * outer + 1) % 8
    inner, other = random_loops(rng, depth - 1), random_loops(rng, rng.integers(depth))
    counter = rng.choice(["float64", "float32", "int32"])

    def looped(x, outer):
        def turn(it):
            count, y, odd, kept = it
            y = inner(y, jnp.where(odd, outer, x))
            return (count < 3) & (y[first] != 0), (count + 1, y, ~odd, kept)

        _, y, odd, kept = repeat(x[second] > 1, turn, (jnp.zeros((), counter), x, x[0] > 3, outer))
        return other(y, kept + odd)

    return {
        "repeat": looped,
        "only if": lambda x, outer: only_if(x[first] < 5, lambda y: inner(y, outer), x),
        "in turn": lambda x, outer: other(inner(x, outer), x),
        "subroutine": subroutine(inner),
    }[kind]


def loops_disagree(seed, compiler):
    rng = np.random.default_rng(seed)
    function, x = random_loops(rng), rng.integers(0, 8, (67, 2 * N)).astype(float)
    (backend, *_) = dispatch.local_backends(1, compiler)
    found, kernel = compiled(lambda x: function(x, x[::-1]), backend, x)
    assert ("simd" if compiler == "auto" else compiler) in kernel
    with precision():
        return not np.array_equal(found, jax.lax.map(lambda x: function(x, x[::-1]), x))


if __name__ == "__main__":
    end, seed = time.time() + 60 * float(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 1000
    first = seed
    while time.time() < end:
        compiler = ["auto", "auto", "auto", "fused", "xla"][seed % 5]
        for line in disagreements(seed, compiler):
            print(seed, *line, flush=True)
        if loops_disagree(seed, compiler):
            print(seed, "loops", flush=True)
        seed += 1
    print(seed - first, "fields, and as many nests of loops")
