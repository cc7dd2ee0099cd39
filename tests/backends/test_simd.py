"""The SIMD kernel moves cells between lanes and skips work. Neither may show in a result."""

import platform
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.cubins import sweep_program
from gpujax_web.backends import simd, simd_code
from gpujax_web.backends.inputs import Inputs
from gpujax_web.backends.monitor import Monitor
from gpujax_web.compiler import llvm
from gpujax_web.compiler.graph import Target
from gpujax_web.compiler.program import Program, Review, precision, seldom, subroutine
from gpujax_web.compiler.slots import lowered
from gpujax_web.integrate.stepping import shape
from tests.examples import CHAIN, sweep

STEPS = 3


def collatz(dtype):
    """Counts the steps to 1, and sums squares in the rounds that begin at an odd number."""

    @subroutine
    def advance(n, factor):
        return jnp.where(n == 2 * jnp.floor(n / 2), n / 2, (factor + 1) * n + 1), n * n

    def begin(cell):
        zero = jnp.zeros((), dtype)
        return {"n": cell[0], "factor": cell[1], "count": zero, "sum": 0 * cell[0], "even": False}

    def step(s):
        n, square = advance(s["n"], s["factor"])
        going = s["n"] > 1
        total = jnp.where(s["even"] | ~going, s["sum"], s["sum"] + square + s["n"] * s["n"])
        return s | {"n": jnp.where(going, n, 1), "count": s["count"] + going, "sum": total}

    def review(s):
        even = s["n"] == 2 * jnp.floor(s["n"] / 2)
        return Review(s | {"even": even}, (s["count"], s["sum"]), False, s["n"] == 1)

    return Program(shape(2), begin, step, review, STEPS, light=lambda s: s["even"])


def by_hand(n):
    count, total, even = 0, 0, False
    while n > 1:
        total += 0 if even else 2 * n * n
        n, count = 3 * n + 1 if n % 2 else n // 2, count + 1
        even = even if count % STEPS else n % 2 == 0
    return count, total


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("paired", [{"light", "pair"}, {"light"}, set()])
def test_cells_keep_their_states_among_the_lanes(dtype, paired, monkeypatch):
    monkeypatch.setenv("GPUJAX_WEB_CACHE", "off")
    answers = iter(["light" in paired, "pair" in paired])
    monkeypatch.setattr(simd, "is_small", lambda *_: next(answers))
    with precision():
        kernel = simd.SimdKernel(collatz(dtype))
        third_group = "pair" in paired and kernel.target.avx512
        assert kernel.lanes == (2 + len(paired) + third_group) * kernel.width
        for count in [*range(1, 44), 700]:
            starts = np.random.default_rng(count).integers(2, 700, count)
            rows = kernel.run(Inputs(np.column_stack([starts, np.full(count, 2.0)])), 2, Monitor())
            assert [*zip(*rows.values, strict=True)] == [by_hand(n) for n in starts.tolist()]


def tangled(seed):
    """Choices under flags that are nested, shared, and computed from each other's results."""

    def step(x):
        rng, values, flags = np.random.default_rng(seed), [*x], []
        for _ in range(60):
            a, b, c = (values[-min(len(values), k)] for k in rng.geometric(0.25, 3))
            if not flags or rng.random() < 0.15:
                flags.append(a > c + 0.5)
            if rng.random() < 0.3:
                flag = flags[rng.integers(len(flags))]
                values += seldom(flag, (a, jnp.floor(3 * b)), (c, b))
            else:
                values.append(
                    jnp.clip(a * b - c, -4, 4) if rng.random() < 0.5 else jnp.floor(a - b)
                )
        return jnp.floor(jnp.stack([values[-1], values[-4], values[len(values) // 2], x[0] + 1]))

    return step


@pytest.mark.parametrize("seed", range(12))
def test_skipped_work_is_never_missed(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(llvm, "_LARGE", 0)
        monkeypatch.setattr(llvm, "BLOCK", 5)
    step, x = tangled(seed), np.random.default_rng(seed).integers(-3, 4, (300, 4)).astype(float)
    x[:100] = np.repeat(x[:10], 10, axis=0)  # so that whole vectors skip
    with precision():
        program = Program(shape(4), lambda x: x, step, lambda x: Review(x, step(x), True, True), 2)
        found = simd.SimdKernel(program).run(Inputs(x), 1, Monitor()).values
        np.testing.assert_array_equal(found, jax.vmap(lambda x: step(step(step(x))))(x))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_cell_alone_has_the_bits_that_it_has_in_a_crowd(dtype):
    """Alone, it takes the whole step in every round. In the crowd it takes light and paired ones."""
    axes = {"m_C": np.linspace(0.3, 1.1, 12), "m_P": np.linspace(0.02, 0.3, 12)}
    crowd = sweep(CHAIN, axes, dtype=dtype)
    assert len(np.unique(crowd.regime)) >= 4
    for k in range(0, 144, 7):
        cell = {"m_C": [axes["m_C"][k // 12]], "m_P": [axes["m_P"][k % 12]]}
        assert sweep(CHAIN, cell, dtype=dtype).equals(crowd.sel(cell))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="LLVM may lack the x86 target")
def test_the_kernel_assembles_for_avx512(monkeypatch):
    simd_code.target()
    monkeypatch.setattr(simd_code, "cpu_name", lambda: "skylake-avx512")
    monkeypatch.setattr(simd_code, "features", lambda: "")
    code = simd_code.emitted(
        simd._source(lowered(sweep_program(CHAIN, "float64"), Target(True, True)), 8)
    )
    assert code.count(b"\x62\xf2") > 500  # the prefix of an AVX-512 multiply-add


def test_threads_share_one_table_of_their_inputs_addresses():
    """A second one would free the first, while a kernel still reads its inputs through that."""
    inputs = Inputs(np.zeros((2, 10**6)))
    with ThreadPoolExecutor(4) as threads:
        tables = [*threads.map(lambda _: inputs.columns, range(4))]
    assert all(table is inputs.columns for table in tables)
