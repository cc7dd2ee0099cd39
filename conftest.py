"""What tests and docstring examples share."""

import importlib.util
import os
import sys

import matplotlib
import matplotlib.pyplot as plt
import pytest

import gpujax_web as gw
from tests.stand_in import driver

matplotlib.use("agg")


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["GPUJAX_WEB_CACHE"] = str(shared / "cache")


@pytest.fixture(autouse=True, scope="session")
def _stand_in():
    """Warp starts once in a process, so the stand-in's cards are there from the first, but hidden."""
    if sys.platform == "linux" and importlib.util.find_spec("warp"):
        driver.install()


@pytest.fixture(autouse=True)
def _surroundings(doctest_namespace, monkeypatch):
    doctest_namespace["gw"] = gw
    # On a machine with an idle card, that warning would otherwise fail every test.
    monkeypatch.setattr("gpujax_web.kernels.backends.nvidia_card_present", lambda: False)
    yield
    plt.close("all")
