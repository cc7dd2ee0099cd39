"""Regimes at Sobol points."""

import gpujax_web as gw
from tests.examples import (
    LOGISTIC,
)


def test_sample_estimates_an_area():
    ranges = {"r": (0.5, 2), "K": (0.5, 1.5)}
    ds = gw.sample(LOGISTIC, ranges, 500, extinction_threshold=0.8, progress=False)
    assert ((ds.regime == gw.Regime.EXTINCTION) == (ds.K < 0.8)).all()
    row = ds.gw.summary().loc["extinction"]
    assert 0.25 < row.share_low < 0.3 < row.share_high < 0.35
    assert not ds.K.equals(gw.sample(LOGISTIC, ranges, 500, seed=1, progress=False).K)
