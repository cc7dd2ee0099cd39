"""The builder against hand-written equations, and link tables as spreadsheets save them."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpujax_web as gw
from tests.examples import SMALL, sweep

CHAIN = gw.FoodWeb.chain(["R", "C", "P"], r=2.5, a=[7.5, 1], b=[5, 2], mortality=[1, 0.1])


def rates(model, x):
    return np.array(model.field(0, np.array(x, float), model.params))


def test_a_built_chain_maps_like_the_catalogues():
    built = sweep(CHAIN.model(extinction_threshold=1e-4), SMALL)
    assert built.regime.equals(sweep(gw.models.tritrophic_chain(), SMALL).regime)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(x=st.lists(st.floats(0, 3), min_size=5, max_size=5))
def test_several_prey_share_one_saturation(x):
    web = gw.FoodWeb()
    for name in ("R1", "R2", "R3"):
        web.producer(name, r=2.5)
    web.consumer("C", mortality=0.7).consumer("P").link("P", "C", a=1, b=2)
    for name, a in {"R1": 7.5, "R2": 5, "R3": 2.5}.items():
        web.link("C", name, a=a, b=5)
    np.testing.assert_allclose(
        rates(web.model(), x), rates(gw.models.three_basal_web(), x), atol=1e-12
    )


@pytest.mark.parametrize(
    ("consumer", "b", "intake"),
    [
        ({"response": "linear"}, None, [6, 4.5]),
        ({"response": "I"}, 0.1, [6, 4.5]),
        ({"response": "type 1"}, 2, [6 / 7, 4.5 / 7]),
        ({"response": "II"}, 2, [6 / 8, 4.5 / 8]),
        ({"response": "III"}, 2, [12 / 18, 13.5 / 18]),
        ({"response": "III", "exponent": 3}, 2, [24 / 44, 40.5 / 44]),
        ({"response": "linear", "switching": 1}, None, [6 * 2 / 3.5, 9 * 1.5 / 3.5]),
        (
            {"response": lambda prey, own, p: p["a"] * prey / (p["c"] + own), "params": {"c": 1}},
            0,
            [3, 2.25],
        ),
    ],
)
def test_responses(consumer, b, intake):
    web = gw.FoodWeb().producer("A", r=0).producer("B", r=0).consumer("C", mortality=0, **consumer)
    web.link("C", "A", a=3, b=b, efficiency=0.1).link("C", "B", a=3, b=b, preference=0.5)
    model = web.model()
    expected = [-intake[0], -intake[1], 0.1 * intake[0] + intake[1]]
    np.testing.assert_allclose(rates(model, [2, 3, 1]), expected, rtol=1e-6)
    assert np.isfinite(jax.jacfwd(lambda x: model.field(0, x, model.params))(np.zeros(3))).all()


def test_competition_input_self_limitation_and_cannibalism():
    web = gw.FoodWeb().producer("A", r=2, K=4, inflow=0.3).producer("B").compete("A", "B", 0.5)
    web.consumer("C", response="linear", self_limitation=0.2).link("C", "C", a=2, efficiency=0.25)
    np.testing.assert_allclose(rates(web.model(), [1, 2, 3]), [1.3, -2, -0.3 - 1.8 - 13.5])
    assert {"alpha_A_B", "I_A", "d_C", "a_C_C"} <= set(web.model().params)


def test_a_model_does_not_change_with_its_web():
    web = gw.FoodWeb.chain(2)
    model = web.model()
    before = rates(model, [1, 2])
    web.link("N2", "N2")
    np.testing.assert_array_equal(rates(model, [1, 2]), before)


def test_from_a_matrix():
    names = ["N1", "N2", "N3"]
    matrix = pd.DataFrame([[-0.4, -1, -10], [1, 0, -1], [0.1, 1, 0]], names, names)
    web = gw.FoodWeb.from_matrix(matrix[::-1], {"N3": -1.2, "N1": 5, "N2": -1})
    np.testing.assert_allclose(
        rates(web.model(), [1, 2, 3]), rates(gw.models.intraguild_predation(), [1, 2, 3])
    )
    assert web.trophic_levels() == {"N1": 1, "N2": 2, "N3": 2.5}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda w: w.link("N2", "n1"), "Did you mean 'N1'"),
        (lambda w: w.link("N2", "N1"), "declared twice"),
        (lambda w: w.consumer("X").model(), "'X' eats nothing"),
        (lambda w: w.consumer("X", response="IV"), "Unknown response"),
        (lambda w: w.producer("X", K=0), "K_X must be greater than 0"),
        (lambda w: w.chain(3, a=[1, 2, 3]), "one per consumer"),
        (lambda w: w.from_matrix([[1, 2]], [1]), "square"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(ValueError, match=message):
        build(gw.FoodWeb.chain(2))


TABLE = "consumer,resource,a,b,mortality,r\nGrazer,Algé,7.5,5,1,2.5\nFish,Grazer,1,2,0.1,\n"
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")


def read(tmp_path, data, **options):
    (tmp_path / "web.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return gw.FoodWeb.from_table(tmp_path / "web.csv", **options)


def assert_is_the_chain(web):
    assert web.species == ("Algé", "Grazer", "Fish")
    np.testing.assert_allclose(rates(web.model(), [1, 2, 3]), rates(CHAIN.model(), [1, 2, 3]))


@pytest.mark.parametrize(
    "data",
    [
        TABLE,
        EUROPEAN,
        *(TABLE.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        TABLE.replace(",", "\t").replace("\n", "\r\n"),
        TABLE.replace("\n", "\r"),
        "sep=;\nLake survey; 2024\n;;;\n" + EUROPEAN.replace("\n", ";;\n\n"),
        TABLE.replace("7.5", '"7,5"').replace(",Algé", ", Alge\u0301\u00a0"),
        TABLE.replace("consumer,resource,a,", "PREDATOR, Prey ,Attack rate (1/d),"),
        TABLE.replace(",b,", ",handling,").replace("7.5,5", f"7.5,{5 / 7.5}"),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, data):
    assert_is_the_chain(read(tmp_path, data))


def test_a_dataframe():
    assert_is_the_chain(gw.FoodWeb.from_table(pd.read_csv(io.StringIO(TABLE))))


def test_guesses_are_announced(tmp_path):
    with pytest.warns(UserWarning, match="row 2 is not UTF-8"):
        assert_is_the_chain(read(tmp_path, TABLE.encode("cp1252")))
    assert_is_the_chain(read(tmp_path, TABLE.encode("mac_roman"), encoding="mac_roman"))
    with pytest.warns(UserWarning, match="B3.*'GRAZER' is taken to be 'Grazer'"):
        assert_is_the_chain(read(tmp_path, TABLE.replace("Fish,Grazer", "Fish,GRAZER")))
    assert (
        read(tmp_path, EUROPEAN.replace("7,5", "1.234"), decimal=",")
        .model()
        .params["a_Grazer_Algé"]
        == 1234
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TABLE.replace("7.5", "fast"), "cell C2.*'fast' is not a number"),
        (TABLE.replace("7.5", "-7.5"), "cell C2.*positive"),
        (TABLE.replace("7.5", ""), "cell C2.*empty"),
        (TABLE.replace("7.5", "7,5"), "cell G2.*decimal comma"),
        (EUROPEAN.replace("7,5", "1.234"), "cell C2.*decimal or thousands"),
        (TABLE.replace("Fish", ""), "cell A3.*missing"),
        (TABLE + "Fish,Algé,1,2,0.2,\n", "cell E4.*earlier row"),
        (TABLE + "Fish,Grazer,1,2,0.1,\n", "cell A4.*twice"),
        (TABLE.replace("mortality", "mortallity"), "Did you mean 'mortality'"),
        ("who,whom\nA,B\n", "'consumer' and 'resource'"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_errors_name_the_cell(tmp_path, data, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, data)
