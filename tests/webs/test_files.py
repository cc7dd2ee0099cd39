"""Webs as databases, R and spreadsheets save them."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpujax_web as gw
from gpujax_web.cli import main
from tests.examples import sweep

LINKS = {("hare", "grass"), ("vole", "grass"), ("red fox", "hare"), ("red fox", "vole")}
EATEN = pd.DataFrame(
    [[1, 0.5, 0], [0, 0, 0.3], [0, 0, 0.7]], ["grass", "hare", "vole"], ["hare", "vole", "red fox"]
)
TABLE = pd.DataFrame(sorted(LINKS), columns=["consumer", "resource"])


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "web.txt").write_bytes(text.encode(encoding))
    return tmp_path / "web.txt"


@pytest.mark.parametrize(
    "text",
    [
        EATEN.to_csv(),
        EATEN.to_csv(sep=";", decimal=",", lineterminator="\r\n", index_label="prey"),
        EATEN.to_csv(sep="\t").replace("0.0", ""),
        '"A meadow, 1980",,,\n' + EATEN.to_csv(index_label="Meadow") + ",,,\n",
        '"hare" "vole" "red fox"\n' + EATEN.to_csv(sep=" ", header=False),
    ],
    ids=["pandas", "German Excel", "blanks", "title", "R's write.table"],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_matrix_in_a_file(tmp_path, text, encoding):
    web = gw.FoodWeb.from_adjacency(saved(tmp_path, text, encoding), consumers="columns")
    assert set(web.links) == LINKS


def test_a_matrix_in_memory_or_in_a_workbook(tmp_path):
    assert set(gw.FoodWeb.from_adjacency(EATEN.T, consumers="rows").links) == LINKS
    EATEN.to_excel(tmp_path / "web.xlsx", startrow=2, startcol=1)
    assert set(gw.FoodWeb.from_adjacency(tmp_path / "web.xlsx", consumers="columns").links) == LINKS
    for bare in np.eye(3, k=1), io.StringIO("0 1 0\n0 0 1\n0 0 0\n"):
        web = gw.FoodWeb.from_adjacency(bare, consumers="rows", species=["P", "C", "R"])
        assert (web.species, web.links) == (("P", "C", "R"), (("P", "C"), ("C", "R")))


def test_a_broken_entry_is_named_and_a_footer_is_no_species(tmp_path):
    with pytest.raises(ValueError, match="row 2: '#DIV/0!' is not a number"):
        text = EATEN.to_csv().replace("0.5", "#DIV/0!")
        gw.FoodWeb.from_adjacency(saved(tmp_path, text), consumers="columns")
    noted = saved(tmp_path, EATEN.to_csv() + "Counted in 1980\n")
    assert len(gw.FoodWeb.from_adjacency(noted, consumers="columns").species) == 4


def test_tables_of_links(tmp_path):
    database = TABLE.set_axis(["con.taxonomy", "res.taxonomy"], axis=1).assign(
        **{"link.type": "eats"}
    )
    renamed, positions = (
        {"consumer": "Target", "resource": "Source"},
        {"consumer": 0, "resource": 1},
    )
    for text, columns in [
        (pd.concat([database, database]).to_csv(index=False), None),
        (TABLE.to_csv(index=False, sep=" "), None),
        (TABLE.rename(columns=renamed).to_csv(index=False), renamed),
        (TABLE.to_csv(index=False, header=False, sep=" "), positions),
        (TABLE.to_csv(index=False) + "grass,NA\n", None),
    ]:
        web = gw.FoodWeb.from_table(saved(tmp_path, text), columns=columns)
        assert (set(web.links), len(web.species)) == (LINKS, 4)
    with pd.ExcelWriter(tmp_path / "web.xlsx") as book:
        pd.DataFrame({"notes": ["none"]}).to_excel(book, sheet_name="about")
        TABLE.to_excel(book, sheet_name="links", index=False)
    assert set(gw.FoodWeb.from_table(tmp_path / "web.xlsx").links) == LINKS


def test_a_direction_is_never_guessed(tmp_path):
    with pytest.raises(ValueError, match=r"\['from', 'to'\].*columns=.*from_adjacency"):
        gw.FoodWeb.from_table(saved(tmp_path, "from,to\ngrass,hare\n"))
    with pytest.raises(ValueError, match="'rows' or 'columns'"):
        gw.FoodWeb.from_adjacency(EATEN, consumers="both")
    with pytest.raises(ValueError, match="from_adjacency"):
        gw.FoodWeb.from_matrix("web.csv", [1])
    with pytest.warns(UserWarning, match="from_adjacency"):
        gw.FoodWeb.from_matrix(np.eye(3, k=1), [1, -1, -1])


def test_what_may_be_a_mistake_is_said():
    with pytest.warns(UserWarning, match="body mass"):
        gw.FoodWeb.from_table(TABLE.assign(M=2))
    with pytest.warns(UserWarning, match="percentage"):
        gw.FoodWeb.from_table(TABLE.assign(efficiency=85))
    with pytest.warns(UserWarning, match="assumed.*bioenergetic"):
        assert "b_hare_grass" in gw.FoodWeb.from_table(TABLE, response="II").model().params


def test_links_with_no_attack_count_for_nothing():
    melted = pd.DataFrame({"consumer": [*"CCRR"], "resource": [*"RCRC"], "a": [2, 0, 0, 0]})
    web = gw.FoodWeb.from_table(melted)
    assert (web.links, web.trophic_levels()) == ((("C", "R"),), {"R": 1, "C": 2})
    np.testing.assert_allclose(sweep(web.model(), {"a_C_C": [0]}).final, [[0.05, 0.475]], 1e-6)


@pytest.mark.slow
def test_a_species_with_a_slash_is_an_axis_and_can_be_saved(tmp_path):
    model = gw.FoodWeb.chain(["algae", "Cladocera/Copepoda"], response="linear").model()
    ds = sweep(model, {"m_Cladocera/Copepoda": [0.5, 2]}, store=tmp_path / "run.zarr")
    ds.to_netcdf(tmp_path / "run.nc")
    assert ds.regime.sel({"m_Cladocera|Copepoda": 2}) == gw.Regime.EXTINCTION
    assert not gw.verify(model, xr.load_dataset(tmp_path / "run.nc"), progress=False).changed.any()


@pytest.mark.slow
def test_the_command_line_sweeps_a_file(tmp_path):
    web, out = saved(tmp_path, EATEN.to_csv()), tmp_path / "map.nc"
    flags = ["--consumers", "columns", "--axis", "Z=10,100", "--survivors", "--quiet"]
    assert main(["sweep", str(web), *flags, "-o", str(out)]) == 0
    assert xr.load_dataset(out).richness.values.tolist() == [4, 4]
