"""Parameters that are held once read as the whole table would."""

import numpy as np
import pytest

from gpujax_web.compiler.overlay import Overlay


@pytest.mark.parametrize("seed", range(20))
def test_it_reads_as_an_array(seed):
    rng = np.random.default_rng(seed)
    bases, which = rng.random((3, 12)), rng.integers(3, size=9)
    columns = rng.permutation(12)[: seed % 4]
    table = bases[which]
    table[:, columns] = own = rng.random((9, len(columns)))
    held, cells = Overlay(bases, which, columns, own), rng.integers(9, size=5)
    np.testing.assert_array_equal(held[cells].beside([7]), np.c_[table[cells], [7] * 5])
    each = rng.integers(12, size=(9, 4))
    np.testing.assert_array_equal(held.at(each), np.take_along_axis(table, each, 1))
    rows, index = held.distinct(slice(2, 6))
    np.testing.assert_array_equal(rows[index], table[:, 2:6])
    assert len(rows) <= 3 or {*columns} & {2, 3, 4, 5}
