"""Random fields give JAX's values and tangents on every kernel, at edge values too."""

import pytest

from gpujax_web.compiler import elementary
from tests.compiler import fuzz

EVERY = [(name, [0, 1][: 1 + (name in fuzz.BINARY)]) for name in fuzz.OPERATIONS]


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["auto", "fused"])
def test_every_operation(compiler):
    assert fuzz.disagreements(0, compiler, EVERY) == []


@pytest.mark.parametrize(("seed", "compiler"), [(0, "auto"), (1, "auto"), (2, "fused"), (3, "xla")])
def test_random_fields(seed, compiler):
    assert fuzz.disagreements(seed, compiler) == []


@pytest.mark.parametrize("compiler", ["auto", "fused"])
def test_loops_within_loops(compiler):
    assert [seed for seed in range(4) if fuzz.loops_disagree(seed, compiler)] == []


def test_a_slightly_wrong_operation_is_found(monkeypatch):
    monkeypatch.setenv("GPUJAX_WEB_CACHE", "off")
    monkeypatch.setitem(elementary.FUNCTIONS, "tanh", lambda x: elementary.tanh(x) * (1 + 1e-8))
    assert [name for name, *_ in fuzz.disagreements(0, "auto", [("tanh", [0])])] == ["tanh"]
