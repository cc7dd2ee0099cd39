"""Results after ordinary xarray, in a user's own figure, and as tables."""

import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_rgb

import gpujax_web as gw
from gpujax_web.cli import main
from gpujax_web.plot.layers import COLOURS, LAYERS, SURVIVORS_LAYERS
from tests.examples import CHAIN, LOGISTIC, SMALL, sweep


@pytest.fixture(scope="module")
def ds():
    with warnings.catch_warnings(action="ignore"):  # at m_C = 1, R and C are at their Hopf point
        return sweep(CHAIN, SMALL, survivors=True)


def joined(ds):
    return xr.concat([ds, ds], pd.Index(["low", "high"], name="scenario"))


OPERATIONS = [
    lambda ds: ds.where(ds.m_C > 0.5),
    lambda ds: ds.where(ds.m_C > 0.5, drop=True),
    lambda ds: ds.where(ds.regime == 2),
    lambda ds: ds.where(ds.survives),
    lambda ds: ds.sel(species="P"),
    lambda ds: ds.sel(m_P=0.15),
    lambda ds: ds.sel(m_P=0.15, drop=True),
    lambda ds: ds.sel(m_C=slice(5, 6)),
    lambda ds: ds.isel(m_C=[3, 0]),
    lambda ds: ds.transpose(*reversed(list(ds.dims))),
    lambda ds: ds.rename(m_P="death"),
    lambda ds: ds.rename(species="taxon"),
    lambda ds: ds[["regime", "lyapunov"]],
    lambda ds: ds.mean("m_C", keep_attrs=True),
    lambda ds: xr.concat([ds, ds], "run"),
    joined,
]


@pytest.mark.filterwarnings("ignore:If this was picked", "ignore:.*undecided")
@pytest.mark.parametrize("seed", range(60))
def test_after_any_chain_of_xarray_operations_a_call_works_or_says_why_not(ds, seed):
    rng, layers = np.random.default_rng(seed), [*LAYERS, *SURVIVORS_LAYERS]
    for operation in [OPERATIONS[seed % len(OPERATIONS)], *rng.choice(OPERATIONS, seed // 24)]:
        try:
            ds = operation(ds)
        except (ValueError, KeyError, AttributeError, IndexError, TypeError, RuntimeWarning):
            continue  # xarray's own refusal
    calls = [ds.gw.summary, ds.gw.to_frame, lambda: ds.gw.plot(layer=layers[seed % len(layers)])]
    calls += [lambda: gw.explore(CHAIN, ds), lambda: gw.verify(CHAIN, ds, 1, progress=False)]
    for call in calls:
        try:
            call()
        except ValueError as error:
            last = error.__traceback__
            while last.tb_next:
                last = last.tb_next
            assert "gpujax_web" in last.tb_frame.f_code.co_filename, repr(error)
            assert ". " in str(error), "a cause, and then a remedy"


def test_masked_cells_count_for_nothing(ds):
    masked, dropped = (ds.where(ds.m_C > 0.5, drop=drop).gw for drop in (False, True))
    assert masked.summary().equals(dropped.summary())
    assert len(masked.to_frame()) == 12
    assert dropped.plot(layer="survivors").has_data()
    assert ds.sel(species="P").gw.plot(layer="minimum").has_data()


def test_joined_results_are_facets_and_are_not_verified_as_one(ds):
    assert [ax.get_title() for ax in joined(ds).gw.plot()] == ["scenario = low", "scenario = high"]
    with pytest.raises(ValueError, match="joins several"):
        gw.verify(CHAIN, joined(ds))
    with pytest.warns(UserWarning, match="'scenario' from joined results"):
        gw.explore(CHAIN, joined(ds).sel(scenario="high"))


@pytest.mark.parametrize("legend", [True, "figure"])
def test_no_legend_covers_a_panel(ds, legend):
    figure, panels = plt.subplots(1, 2)
    for ax in panels:
        ds.gw.plot(ax, legend=legend)
    figure.canvas.draw()
    legends = figure.legends or [ax.get_legend() for ax in panels]
    assert len(legends) == (1 if legend == "figure" else 2)
    for a, b in itertools.combinations([*legends, *panels], 2):
        assert not a.get_window_extent().overlaps(b.get_window_extent())
    assert panels[0].get_position().width > 0.2


def test_axes_and_titles_say_what_is_shown():
    ds = sweep(gw.models.tritrophic_chain(), SMALL).sel(m_P=0.15)
    ax = ds.gw.plot(figsize=(6, 3), layer="period", cmap="magma")
    assert (ax.get_xlabel(), ax.get_title()) == (
        "mortality m_C (per time)",
        "tritrophic_chain, m_P = 0.15",
    )
    assert ax.figure.get_size_inches().tolist() == [6, 3]


# Machado, Oliveira and Fernandes (2009), for linear RGB; and luminance.
VISIONS = {
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
    "grey": [[0.2126, 0.7152, 0.0722]] * 3,
}


@pytest.mark.parametrize("vision", VISIONS)
def test_regimes_can_be_told_apart(vision):
    usual = ["extinction", "equilibrium", "cycle", "chaos", "undecided"]
    colours = [to_rgb(COLOURS[name]) for name in (usual if vision == "grey" else COLOURS)]
    seen = (np.array(colours) ** 2.2 @ np.transpose(VISIONS[vision])).clip(0) ** (1 / 2.2)
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(seen, 2)) > 0.15


def test_a_table_for_r(ds):
    row = ds.gw.to_frame().set_index(["m_C", "m_P"]).loc[1.0, 0.15]
    assert (row.regime, row.status, row.survives_P) == ("cycle", "ok", True)
    assert row.mean_C == ds["mean"].sel(m_C=1, m_P=0.15, species="C")


def test_a_name_in_our_csv_stays_text(tmp_path):
    source = (
        "import gpujax_web as gw\nm = gw.Model(lambda t, x, p: x * (p['=K'] - x), species=['N'], "
    )
    (tmp_path / "m.py").write_text(source + "params={'=K': 1}, x0=[1])")
    files = ["-o", str(tmp_path / "m.nc"), "--csv", str(tmp_path / "m.csv"), "--quiet"]
    assert main(["sweep", str(tmp_path / "m.py"), "--axis", "=K=-1,2", *files]) == 0
    assert pd.read_csv(tmp_path / "m.csv")["'=K"].tolist() == [-1, 2]


def test_an_ensemble_shows_shares():
    models = [LOGISTIC.replace(params={"r": r}) for r in (-1, 1, 1, 1)]
    ds = sweep(models, {"K": [1, 2], "x0_x": [0.1, 0.2]})
    lines = {line.get_label(): line.get_ydata()[0] for line in ds.isel(x0_x=0).gw.plot().lines}
    assert lines == {"extinction": 0.25, "equilibrium": 0.75, "cycle": 0, "chaos": 0}
    assert [ax.get_title() for ax in ds.gw.plot()] == list(lines)
    assert gw.explore(models, ds.sel(model=1)).dataset.model == 1
