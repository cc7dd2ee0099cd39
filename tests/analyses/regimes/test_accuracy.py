"""The accuracy bar, on lattices labelled by independent integrators."""

import numpy as np
import pytest

import gpujax_web as gw
from benchmarks import kinds
from benchmarks.accuracy import reference, sweep_rows
from benchmarks.outside import CASES
from gpujax_web.check.accuracy import score
from tests.examples import sweep

pytestmark = pytest.mark.filterwarnings("ignore:.*cells failed or are undecided")

CATALOGUE = {
    "chain": gw.models.tritrophic_chain,
    "three_basal_web": gw.models.three_basal_web,
    "intraguild": gw.models.intraguild_predation,
}
MODELS = CATALOGUE | {name: case.model for name, case in CASES.items()}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        *((name, "float64") for name in MODELS if name != "seir"),
        pytest.param("seir", "float64", marks=pytest.mark.slow),
        *((name, "float32") for name in CATALOGUE),
    ],
)
def test_the_bar(name, dtype):
    rows = reference(name)
    result = score(rows, sweep_rows(MODELS[name](), rows, dtype=dtype))
    assert result.passes, str(result)


@pytest.mark.parametrize(
    "name", ["beetles", pytest.param("blood", marks=pytest.mark.slow), "pests"]
)
def test_the_bar_for_maps_delays_and_pulses(name):
    rows = reference(name)
    result = score(rows, sweep_rows(kinds.MODELS[name](), rows))
    assert result.passes and {"cycle", "chaos"} <= set(rows.regime), str(result)


def test_the_bar_rejects_wrong_labels_and_wrong_exponents():
    rows = reference("chain")
    assert score(rows, rows).passes
    assert not score(rows, rows.replace({"regime": {"chaos": "cycle"}})).passes
    assert not score(rows, rows.replace({"extinction_kind": {"oscillation": "none"}})).passes
    assert not score(rows, rows.assign(lyapunov=rows.lyapunov * 1.2)).passes


@pytest.mark.parametrize(
    ("name", "persisting", "share"),
    [("chain", 8947, 0.155), ("three_basal_web", 4143, 0.060)],
)
@pytest.mark.slow
def test_the_share_of_chaos_on_the_whole_lattice(name, persisting, share):
    centres = (np.arange(200) + 0.5) / 200
    table = sweep(CATALOGUE[name](), {"m_C": 1.25 * centres, "m_P": 0.5 * centres}).gw.summary()
    assert table.loc["chaos", "share_persisting"] == pytest.approx(share, abs=0.007)
    assert table.loc["equilibrium":"chaos", "cells"].sum() == pytest.approx(persisting, rel=0.01)


@pytest.mark.slow
def test_float32_hands_over_what_it_cannot_represent():
    """The ratio of two densities far below float32's range decides whether a third species survives."""

    def field(t, x, p):
        return [-x[0], -1.1 * x[1], x[2] * (x[0] / (x[0] + x[1]) - 0.75 - x[2])]

    model = gw.Model(
        field, species=["a", "b", "c"], params={}, x0=[1e-25, 1e-30, 0.1], transient=0, window=100
    )
    assert sweep(model, dtype="float32").equals(
        sweep(model).assign(steps=sweep(model, dtype="float32").steps)
    )
