"""The check at a fused kernel's first use: a few cells' first rounds must be as on the CPU."""

from __future__ import annotations

import numpy as np

from gpujax_web.backends.inputs import Inputs
from gpujax_web.backends.launcher import Lanes
from gpujax_web.backends.simd import SimdKernel
from gpujax_web.compiler.graph import F32

# The lanes span three warps and two blocks, and neighbours hold unlike cells.
LANES, _CELLS, _ROUNDS = 70, 7, 3
_MAGNIFIED, _MOSTLY = 100, 0.9  # where rounding differs: the slack, and the share that must agree


def agrees(lanes: Lanes, simd: SimdKernel, inputs: Inputs, exact: bool) -> bool:
    """Return whether some cells of ``inputs`` come out the same in every lane, and as on the CPU.

    ``exact`` says that the kernel calls no C library, and so should round as the CPU does.
    """
    sample = inputs[np.arange(_CELLS) * (len(inputs) - 1) // (_CELLS - 1)]
    found = _first_rounds(lanes, simd, sample[np.arange(lanes.width) % _CELLS])
    for lane, values in enumerate(found):
        if not np.array_equal(values, found[lane % _CELLS], equal_nan=True):
            return False
    return all(_close(found[k], simd, cell, exact) for k, cell in enumerate(sample))


def _first_rounds(lanes: Lanes, simd: SimdKernel, inputs: np.ndarray) -> list[np.ndarray]:
    """Return for each cell the rows that it reports, and then its state if it has not ended."""
    numbers = np.arange(lanes.width)
    cells, queue = np.full(lanes.width, -1), np.column_stack([numbers, inputs])
    found = [[np.empty(0)] for _ in numbers]
    for _ in range(_ROUNDS):  # singly, so that no lane takes a second cell
        done = lanes.launch(cells, queue, 1)
        cells, queue = done.cells, queue[:0]
        for row in done.rows:
            found[int(row[0])].append(row[1:])
        if not (cells >= 0).any():
            break
    for cell, words in zip(cells, lanes.states(numbers), strict=True):
        if cell >= 0:
            found[cell].append(simd.layout.values(words[:, None], 0))
    return [np.concatenate(parts) for parts in found]


@np.errstate(invalid="ignore")
def _close(found: np.ndarray, simd: SimdKernel, inputs: np.ndarray, exact: bool) -> bool:
    """Compare one cell with the CPU's. Even if ``exact``, only the CPU flushes subnormals to zero."""
    expected = simd.first_rounds(inputs, _ROUNDS)
    rtol, atol = (1e-4, 1e-18) if F32 in simd.layout.state else (1e-10, 1e-200)
    if exact:
        return found.shape == expected.shape and np.allclose(found, expected, rtol, atol, True)
    # The two C libraries differ in the last bit. The CPU shows what a like change can grow to.
    perturbed = np.where(inputs % 1 > 0, inputs * (1 + rtol / 100), inputs)
    other = simd.first_rounds(perturbed, _ROUNDS)
    if other.shape != expected.shape:
        return True
    slack = atol + _MAGNIFIED * np.nan_to_num(np.abs(other - expected))
    return found.shape == expected.shape and bool(
        np.isclose(found, expected, _MAGNIFIED * rtol, slack, True).mean() > _MOSTLY
    )
