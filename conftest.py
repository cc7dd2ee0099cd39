"""What tests and docstring examples share."""

import matplotlib
import matplotlib.pyplot as plt
import pytest

import gpujax_web as gw

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _surroundings(doctest_namespace, monkeypatch):
    doctest_namespace["gw"] = gw
    # On a machine with an idle card, that warning would otherwise fail every test.
    monkeypatch.setattr("gpujax_web.kernels.backends.nvidia_card_present", lambda: False)
    yield
    plt.close("all")
