import os

import dask
import matplotlib
import pandas as pd
import pytest
from code_guard import guard_codes
from hypothesis import HealthCheck, settings
from reference import SHARED

from skdid.datasets import make_panel

matplotlib.use("Agg")
settings.register_profile(
    "skdid", derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("skdid")


def pytest_addoption(parser):
    parser.addoption("--no-guard", action="store_true", help="leave the codes plain arrays: see tests/code_guard.py")


@pytest.fixture(autouse=True, scope="session")
def _guarded_codes(request):
    with pytest.MonkeyPatch.context() as monkeypatch:
        if not request.config.getoption("--no-guard"):
            guard_codes(monkeypatch)
        yield


@pytest.fixture
def shared():
    """Reads a public data set that lies beside the checkout. CI must have them."""
    if not (SHARED / "data").is_dir():
        (pytest.fail if os.environ.get("SKDID_NO_SKIPS") else pytest.skip)(
            "the public data sets in ../shared/data are not part of the repository"
        )
    return lambda name: pd.read_csv(SHARED / "data" / name)


@pytest.fixture
def df():
    return make_panel(80, 8, cohorts=(0, 3, 5, 7), n_covariates=2, random_state=0)


@pytest.fixture
def one_thread():
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        yield


@pytest.fixture
def calls(monkeypatch):
    """``calls(owner, name)`` is a list that grows with each call of that function, to show that a shortcut ran."""

    def watch(owner, name):
        function, seen = getattr(owner, name), []
        monkeypatch.setattr(owner, name, lambda *args, **options: seen.append(name) or function(*args, **options))
        return seen

    return watch


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
