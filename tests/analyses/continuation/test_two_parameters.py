"""Curves of bifurcations, and their pictures."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gpujax_web as gw
from gpujax_web.cli import main
from tests.analyses.continuation.systems import BAZYKIN, LAKE, PATCHES, along, at, follow
from tests.analyses.continuation.test_one_parameter import BAUTIN
from tests.examples import CHAIN, model, sweep


@pytest.fixture(scope="module")
def bazykin():
    return follow(BAZYKIN, {"alpha": (0, 1), "delta": (0, 0.5)}, max_turns=0)


def test_bazykins_points_are_each_found_once(bazykin):
    known = {
        "bogdanov_takens": [(0.4536243278, 0.1751275929), (0.8607044593, 0.0060587944)],
        "cusp": [(0.901232692, 0.0035684194)],
        "bautin": [(0.956623198, 0.0009504482)],
    }
    assert set(bazykin.special.values) == {"", *known}
    for name, points in known.items():
        assert_allclose(at(bazykin, name, "alpha", "delta"), points, rtol=5e-7)
    assert [it.curve[0].item() for _, it in bazykin.groupby("branch")].count("hopf") == 2
    assert_allclose(along(bazykin, "transcritical").alpha, 0.99)


@pytest.mark.slow
def test_a_fold_of_cycles_leaves_a_bautin_point():
    ds = follow(BAUTIN, {"a": (-0.6, 0.5), "b": (-1, 1.2)})
    assert_allclose(at(ds, "bautin", "a", "b"), [[0, 0]], atol=1e-7)
    folds = along(ds, "cycle_fold")
    assert len(set(folds.branch.values)) == 1 and folds.b.max() == 1.2
    assert_allclose(folds.a, -(folds.b**2) / 4, atol=1e-7)


@pytest.mark.slow
def test_the_hopf_curves_of_a_delay():
    delayed = model(
        lambda t, x, p, past: p["r"] * x * (1 - past[0]), [0.3], {"r": 1, "tau": 1}, delays=["tau"]
    )
    ds = follow(delayed, {"r": (0.1, 3), "tau": (0, 4)})
    assert_allclose(ds.r * ds.tau, np.where(ds.stable, np.pi / 2, 5 * np.pi / 2), rtol=1e-8)
    assert len(set(ds.branch.values)) == 2 and set(ds.criticality.values) == {"supercritical"}


def test_the_flips_of_two_patches():
    ds = follow(PATCHES, {"r": (1.5, 2.45), "d": (0.01, 0.3)})
    flips = along(ds, "flip")
    in_step = np.abs(flips.r - 2) < 1e-7
    assert in_step.any() and not in_step.all()
    assert_allclose(((flips.r - 1) * (1 - 2 * flips.d))[~in_step], 1, rtol=1e-7)
    assert "pitchfork" in ds.curve


def test_a_seasonal_invasion_threshold():
    def field(t, x, p):
        return x * (p["r"] - x - p["h"] * jnp.where(t % 1 < 0.25, 1.0, 0.0))

    ds = follow(
        model(field, [0.5], {"r": 1, "h": 1}, forcing_period=1), {"r": (0.2, 1), "h": (0.1, 3)}
    )
    assert set(ds.curve.values) == {"transcritical"}
    assert_allclose(ds.r, ds.h / 4, rtol=1e-7)


@pytest.mark.slow
def test_the_chains_curves_lie_on_the_sweeps_borders():
    ranges = {"K": (0.5, 1.5), "m_P": (0.05, 0.25)}
    ds, chain = follow(CHAIN, ranges), CHAIN.replace(extinction_threshold=0)
    checked = set()
    for _, curve in ds.isel(point=ds.stable & (ds.K < 1.38) & (ds.K > 0.52)).groupby("branch"):
        kind = curve.curve[0].item()
        if kind == "cycle_fold" or curve.K.min() > 1.3:  # of a narrow window within the chaos
            continue
        for K, m_P in np.c_[curve.K, curve.m_P][1:-1:5]:
            if (
                kind != "transcritical" or K < 1
            ):  # beyond that, an invaded cycle is not what x0 leads to
                cells = sweep(
                    chain, {"K": K + np.array([-2e-3, 2e-3])}, params={"m_P": m_P}, window=5e4
                )
                regime, period = cells.regime.values.tolist(), cells.period.values
                assert regime == {"transcritical": [0, 1], "hopf": [1, 2], "flip": [2, 2]}[kind]
                assert kind != "flip" or period[1] / period[0] == pytest.approx(2, rel=0.02)
                checked.add(kind)
    assert checked == {"transcritical", "hopf", "flip"}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_curves_over_a_map_and_in_the_explorer(bazykin, tmp_path):
    bazykin.gw.save(tmp_path / "curves.nc")
    xr.testing.assert_identical(curves := gw.open(tmp_path / "curves.nc"), bazykin)
    ds = sweep(BAZYKIN, {"delta": [0.1, 0.3, 0.45], "alpha": [0.1, 0.3, 0.5]})
    ax = ds.gw.plot(boundaries=curves)
    assert {"fold", "Hopf", "BT: Bogdanov-Takens"} <= set(
        legend(ax)
    ) and ax.get_ylim() == pytest.approx((0, 0.6))
    (mark,) = [line for line in ax.lines if line.get_label().startswith("BT")]
    assert_allclose(mark.get_xydata(), [[0.1751276, 0.4536243]], rtol=1e-6)
    view = gw.explore(BAZYKIN, ds, boundaries=curves)
    assert view._curves["marks"][0][0] == "BT"
    with pytest.raises(ValueError, match="same two names"):
        ds.gw.plot(boundaries=follow(BAZYKIN, {"delta": (0.3, 0.4)}))


def test_stable_parts_are_solid():
    ax = follow(LAKE, {"l": (0.1, 1)}).gw.plot()
    lines = [line for line in ax.lines if len(line.get_xdata()) > 1]
    (dashed,) = [line.get_xdata() for line in lines if line.get_linestyle() != "-"]
    assert len(lines) == 3
    assert_allclose(dashed[[0, -1]], [0.660038, 0.388644], atol=1e-6)


def test_the_plot_of_equilibria_has_no_line_between_folds():
    ax = gw.equilibria(LAKE, {"l": np.linspace(0.1, 1, 40)}).gw.plot()
    assert max(np.nanmax(np.abs(np.diff(line.get_ydata())), initial=0) for line in ax.lines) < 0.2
    plane = {"alpha": np.linspace(0.1, 0.5, 12), "delta": np.linspace(0.1, 0.5, 12)}
    assert {"fold", "interior equilibrium\nbegins to oscillate"} <= set(
        legend(gw.equilibria(BAZYKIN, plane).gw.plot())
    )


def test_the_command(tmp_path, capsys):
    out = tmp_path / "chain.nc"
    command = ["continuation", "tritrophic_chain", "--quiet", "-o", str(out), "--max-turns", "0"]
    assert main([*command, "--range", "K=0.5"]) == 2 and "K=0.5:1.5" in capsys.readouterr().err
    assert main([*command, "--range", "K=0.5:0.9", "--csv", str(tmp_path / "chain.csv")]) == 0
    assert "0.70400873" in capsys.readouterr().out and out.with_suffix(".png").exists()
    assert at(gw.open(out), "hopf", "K") == pytest.approx([0.7040087293])
