"""Takes a jaxpr apart into scalars. An array becomes a NumPy array of graph values."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from gpujax_web.compiler.elementary import FUNCTIONS
from gpujax_web.compiler.graph import BOOL, COMPARISONS, LIBM, Graph, Node, Unsupported
from gpujax_web.compiler.program import QUICK_EXP, SUBROUTINE, precision

_MAX_NODES = 60_000  # past this LLVM takes longer than XLA, which keeps arrays whole
_DIRECT = {"add", "sub", "mul", "neg", "max", "min", "and", "or", "xor", "abs", "sqrt"}
_DIRECT |= {"floor", "ceil", *COMPARISONS}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"}
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(d, 1) for d in range(len(shape))]), shape)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _reshape(x: np.ndarray, *, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


# Operations that only move values about.
_WIRING: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "copy": lambda x: x,
    "copy_p": lambda x: x,
    "stop_gradient": lambda x: x,
}
# Wiring by indices, which must be constant: how many leading operands are data.
_INDEXED = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2, "pad": 2}


def _each(function: Callable[..., int], *arrays: np.ndarray) -> np.ndarray:
    arrays = tuple(np.broadcast_arrays(*arrays))
    values = map(function, *(array.ravel().tolist() for array in arrays))
    return np.fromiter(values, int, arrays[0].size).reshape(arrays[0].shape)


class Library(dict[str, Graph]):
    """Subroutines' graphs by name."""

    def __init__(self) -> None:
        self.names: dict[int, str] = {}  # by the identity of the jaxpr


class Scalariser:
    """Builds one function's graph. Subroutines it calls are added to ``library``."""

    def __init__(self, library: Library) -> None:
        self.graph = Graph()
        self.library = library

    def load(self, avals: Sequence[Any], slot: int) -> list[np.ndarray]:
        """Arrays read from consecutive slots of the function's memory."""
        return self._arrays(avals, lambda dtype, i: Node("load", dtype, detail=slot + i))

    def store(self, arrays: Sequence[np.ndarray], slot: int) -> None:
        for index, value in enumerate(_flat(arrays), slot):
            node = self.graph.nodes[value]
            if (node.op, node.detail) != ("load", index):
                self.graph.stores[index] = value

    def evaluate(self, closed: Any, args: Sequence[np.ndarray]) -> list[np.ndarray]:
        # Indices are worked out by running JAX, even if this is called from within a trace.
        with precision(), jax.ensure_compile_time_eval():
            return self._evaluate(closed, args)

    def _evaluate(self, closed: Any, args: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = getattr(closed, "jaxpr", closed)
        consts = [self._constants(const) for const in getattr(closed, "consts", ())]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

        def read(atom: Any) -> np.ndarray:
            if isinstance(atom, Literal):
                aval: Any = atom.aval
                return self._constants(np.asarray(atom.val, aval.dtype))
            return values[atom]

        for eqn in jaxpr.eqns:
            out = self._equation(eqn, [read(atom) for atom in eqn.invars])
            out = out if eqn.primitive.multiple_results else [out]
            values.update(zip(eqn.outvars, map(np.asarray, out), strict=True))
            if len(self.graph.nodes) > _MAX_NODES:
                raise Unsupported("a field this large")
        return [read(atom) for atom in jaxpr.outvars]

    def _arrays(self, avals: Sequence[Any], node: Callable[[Any, int], Node]) -> list[np.ndarray]:
        arrays, start = [], 0
        for aval in avals:
            size = math.prod(aval.shape)
            values = [self.graph.add(node(np.dtype(aval.dtype), start + i)) for i in range(size)]
            arrays.append(np.array(values, int).reshape(aval.shape))
            start += size
        return arrays

    def _constants(self, array: Any) -> np.ndarray:
        array = np.asarray(array)
        values = [self.graph.constant(value, array.dtype) for value in array.ravel()]
        return np.array(values, int).reshape(array.shape)

    def _known(self, array: np.ndarray, aval: Any, name: str) -> np.ndarray:
        try:
            values = [self.graph.constants[value] for value in array.ravel().tolist()]
        except KeyError:
            raise Unsupported(f"the operation {name!r}") from None
        return np.array(values, aval.dtype).reshape(array.shape)

    def _equation(self, eqn: Any, args: list[np.ndarray]) -> Any:
        name, params = eqn.primitive.name, eqn.params
        if name in _CALLS:
            inner = params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"]
            if params.get("name") == SUBROUTINE:
                return self._call(inner, eqn, args)
            if params.get("name") == QUICK_EXP:
                return [_each(functools.partial(self.graph.apply, "quick_exp"), *args)]
            return self._evaluate(inner, args)
        if name in _WIRING:
            return _WIRING[name](*args, **params)
        if name == "scan":
            return self._unroll(eqn, args)
        if name == "cond":  # as under vmap: every branch, then a choice
            branches = [self._evaluate(branch, args[1:]) for branch in params["branches"]]
            return [_each(self._choose, args[0], *cases) for cases in zip(*branches, strict=True)]
        out = eqn.outvars[0].aval if eqn.outvars else None
        if out is None or not isinstance(out.dtype, np.dtype) or out.dtype.kind not in "bif":
            raise Unsupported(f"the operation {name!r}")
        if rule := self._elementwise(name, params, out.dtype):
            return _each(rule, *args)
        if name.startswith("reduce_") and name[7:] in _REDUCTIONS and args[0].size:
            return self._reduce(_REDUCTIONS[name[7:]], args[0], params["axes"])
        if name in ("cumsum", "cumprod") and not params["reverse"]:
            combine = functools.partial(self.graph.apply, _REDUCTIONS[name[3:]])
            return (
                np.frompyfunc(combine, 2, 1).accumulate(args[0], params["axis"], object).astype(int)
            )
        if name == "dot_general":
            return self._dot(args, params["dimension_numbers"], out)
        if name == "iota":
            return self._constants(np.indices(out.shape, out.dtype)[params["dimension"]])
        if name in ("scatter", "scatter-add", "scatter_add"):
            return self._scatter(eqn, args)
        # What is left runs now, in JAX: on the values' numbers if it is wiring, else on constants.
        data = _INDEXED.get(name, 0)
        known = [self._known(a, v.aval, name) for a, v in list(zip(args, eqn.invars))[data:]]  # noqa: B905
        if data:
            if name == "gather":
                params = {**params, "fill_value": self.graph.constant(np.nan, out.dtype)}
            return eqn.primitive.bind(*args[:data], *known, **params)
        result = eqn.primitive.bind(*known, **params)
        if eqn.primitive.multiple_results:
            return [self._constants(array) for array in result]
        return self._constants(result)

    def _elementwise(self, name: str, params: Any, dtype: np.dtype) -> Callable[..., int] | None:
        g, op = self.graph, self.graph.apply
        real = dtype.kind == "f" and name in ("div", *LIBM, *FUNCTIONS)
        if name in _DIRECT or real:
            if name in COMPARISONS:
                return functools.partial(op, name)
            return lambda *xs: op(name, *(op("convert", x, dtype=dtype) for x in xs))

        def sign(x: int) -> int:
            negative = op("select", op("lt", x, g.like(0, x)), g.like(-1, x), x)
            return op("select", op("gt", x, g.like(0, x)), g.like(1, x), negative)

        rules: dict[str, Callable[..., int]] = {
            "add_any": lambda a, b: op("add", a, b),
            "not": lambda x: op("xor", x, g.like(-1, x)),
            "square": lambda x: op("mul", x, x),
            "one_minus_square": lambda x: op(
                "mul", *(op(o, g.like(1, x), x) for o in ("add", "sub"))
            ),
            "polynomial": lambda x, *terms: functools.reduce(
                lambda total, term: op("add", op("mul", total, x), term), reversed(terms)
            ),
            "sign": sign,
            "select_n": self._choose,
            "clamp": lambda low, x, high: op("min", op("max", x, low), high),
            "is_finite": lambda x: op("lt", op("abs", x), g.like(np.inf, x)),
            "convert_element_type": lambda x: op("convert", x, dtype=dtype),
        }
        if dtype.kind == "f":
            rules |= {
                "integer_pow": lambda x: g.power(x, params["y"]),
                "rsqrt": lambda x: g.reciprocal(op("sqrt", x)),
                "logistic": lambda x: g.reciprocal(
                    op("add", g.like(1, x), op("exp", op("neg", x)))
                ),
            }
        if name == "bitcast_convert_type" and dtype.itemsize >= 4:
            return lambda x: op("bitcast", x, dtype=dtype)
        return rules.get(name)

    def _unroll(self, eqn: Any, args: list[np.ndarray]) -> list[np.ndarray]:
        """A loop of fixed length that scans no array, as ``fori_loop`` makes."""
        body, fixed = eqn.params["jaxpr"], len(args) - len(eqn.outvars)
        outside = [atom.aval.shape for atom in (*eqn.invars, *eqn.outvars)]
        if outside != [aval.shape for aval in (*body.in_avals, *body.out_avals)]:
            raise Unsupported("a scan over arrays")
        carry = args[fixed:]
        for _ in range(eqn.params["length"]):
            carry = self._evaluate(body, args[:fixed] + carry)
        return carry

    def _choose(self, which: int, *cases: int) -> int:
        g = self.graph
        if g.dtype(which) == BOOL:
            return g.apply("select", which, cases[1], cases[0])
        chosen = cases[0]
        for number, case in enumerate(cases[1:], 1):
            chosen = g.apply("select", g.apply("ge", which, g.like(number, which)), case, chosen)
        return chosen

    def _reduce(self, op: str, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        moved = np.moveaxis(array, tuple(axes), tuple(range(len(axes))))
        parts = moved.reshape(-1, *moved.shape[len(axes) :])
        combine = functools.partial(self.graph.apply, op)
        return functools.reduce(lambda a, b: _each(combine, a, b), parts)

    def _dot(self, args: list[np.ndarray], dimensions: Any, out: Any) -> np.ndarray:
        g = self.graph

        def arranged(array: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
            free = [d for d in range(array.ndim) if d not in (*summed, *batch)]
            sizes = [math.prod(array.shape[d] for d in group) for group in (batch, free, summed)]
            array = _each(lambda x: g.apply("convert", x, dtype=out.dtype), array)
            return array.transpose([*batch, *free, *summed]).reshape(sizes)

        def product(a: int, b: int) -> int:  # the zeros of a fixed, sparse matrix cost nothing
            zero = 0 in (g.constants.get(a), g.constants.get(b))
            return g.like(0, a) if zero else g.apply("mul", a, b)

        left, right = map(arranged, args, *dimensions)
        products = _each(product, left[:, :, None], right[:, None])
        return self._reduce("add", products, [3]).reshape(out.shape)

    def _scatter(self, eqn: Any, args: list[np.ndarray]) -> np.ndarray:
        target, indices, updates = args
        params = eqn.params
        numbers = params["dimension_numbers"]
        if numbers.operand_batching_dims:
            raise Unsupported("a batched scatter")
        # The matching gather tells where each update goes.
        windows = iter(updates.shape[d] for d in numbers.update_window_dims)
        inserted = numbers.inserted_window_dims
        places = lax.gather(
            np.arange(target.size).reshape(target.shape),
            self._known(indices, eqn.invars[1].aval, "scatter"),
            lax.GatherDimensionNumbers(
                numbers.update_window_dims, inserted, numbers.scatter_dims_to_operand_dims
            ),
            tuple(1 if d in inserted else next(windows) for d in range(target.ndim)),
            mode=params["mode"],
            fill_value=-1,
        )
        out = target.ravel().tolist()
        for place, update in zip(_flat([np.asarray(places)]), _flat([updates]), strict=True):
            if place >= 0:
                replace = eqn.primitive.name == "scatter"
                out[place] = update if replace else self.graph.apply("add", out[place], update)
        return np.reshape(out, target.shape)

    def _call(self, inner: Any, eqn: Any, args: list[np.ndarray]) -> list[np.ndarray]:
        """Arguments and results pass through a frame of memory, in that order."""
        values = tuple(_flat(args))
        # Numbered in order of use, so that the same program has the same source in every process.
        name = self.library.names.setdefault(id(inner), f"subroutine{len(self.library.names)}")
        if name not in self.library:
            callee = Scalariser(self.library)
            loaded = callee.load([atom.aval for atom in eqn.invars], 0)
            callee.store(callee.evaluate(inner, loaded), len(values))
            self.library[name] = callee.graph
        call = self.graph.add(Node("call", BOOL, values, name))
        avals = [atom.aval for atom in eqn.outvars]
        return self._arrays(avals, lambda dtype, i: Node("result", dtype, (call,), len(values) + i))


def _flat(arrays: Sequence[np.ndarray]) -> list[int]:
    return [value for array in arrays for value in array.ravel().tolist()]
