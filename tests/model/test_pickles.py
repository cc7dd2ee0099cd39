"""Models and webs that were pickled with version 0.1."""

import pickle
from pathlib import Path

import pytest

from tests.examples import sweep


def test_they_load_and_sweep():
    old = pickle.loads((Path(__file__).parents[1] / "data" / "version_0_1.pickle").read_bytes())
    for model in (old["built"], old["web"].model(), old["built"].replace(window=4000)):
        assert sweep(model).final.values == pytest.approx([0.5, 1.25])
    assert sweep(old["catalogue"]).final.sel(species="C") == pytest.approx(0.125)
