"""``verify`` finds the cells whose labels are wrong."""

import pytest

import gpujax_web as gw
from tests.examples import (
    CHAIN,
    LOGISTIC,
    SMALL,
    sweep,
    words,
)


class TestVerify:
    def test_it_finds_the_cell_that_is_wrong(self, capsys):
        ds = sweep(CHAIN, SMALL, params={"K": 0.9})
        assert not gw.verify(CHAIN, ds).changed.any()
        assert "0 of 16 labels changed" in capsys.readouterr().out
        ds.regime.loc[1.0, 0.25] = gw.Regime.CHAOS
        table = gw.verify(CHAIN, ds.sel(m_C=1.0), progress=False).gw.summary()
        assert table[["m_C", "m_P", "regime_before"]].values.tolist() == [[1.0, 0.25, "chaos"]]

    def test_it_exposes_times_that_were_too_short(self):
        # The first cell is still climbing to the threshold when its transient ends.
        ds = sweep(LOGISTIC, {"r": [0.1, 1]}, extinction_threshold=0.5, transient=10)
        assert words(ds.regime) == ["extinction", "equilibrium"]
        assert gw.verify(LOGISTIC, ds, progress=False).changed.values.tolist() == [True, False]

    def test_it_refuses_other_equations(self):
        edited = LOGISTIC.replace(field=lambda t, x, p: p["r"] * x * (1.01 - x / p["K"]))
        with pytest.raises(ValueError, match="edited equations"):
            gw.verify(edited, sweep(LOGISTIC, {"K": [1, 2]}))
