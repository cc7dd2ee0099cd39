"""Orbit diagrams: extrema, and crossings of a Poincaré section."""

import numpy as np
import pytest

import gpujax_web as gw
from tests.examples import (
    INTRAGUILD,
    LOTKA,
    scipy_run,
)


class TestBifurcation:
    def test_extrema_are_interpolated(self):
        ds = gw.bifurcation(LOTKA, {"x0_x": [2, 5]}, transient=1, points=10)
        np.testing.assert_allclose(
            ds.maxima, np.broadcast_to([[[2]], [[5]]], (2, 2, 10)), rtol=1e-5
        )
        low = ds.minima.values
        np.testing.assert_allclose(low - np.log(low), ds.maxima - np.log(ds.maxima), rtol=5e-5)

    @pytest.mark.parametrize("direction", [1, -1, 0])
    def test_a_section_that_moves_with_the_parameters(self, direction):
        def crossing(t, x):
            return x[1] - 1.4

        crossing.direction = direction
        section = {"N2": lambda p: p["a13"] / 5}
        ds = gw.bifurcation(
            INTRAGUILD, {"a13": [7]}, section=section, direction=direction, transient=0, points=8
        )
        truth = scipy_run(INTRAGUILD.replace(params={"a13": 7}), 200, events=crossing).y_events[0]
        np.testing.assert_allclose(ds.crossings[0].T, truth[:8], rtol=1e-4)
