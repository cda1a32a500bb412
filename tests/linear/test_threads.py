"""Large inputs are cut into lanes, which run on as many threads as the caller allows."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dense import ROLES, assert_same, random_panel
from scipy import linalg
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_info, threadpool_limits

from skdid import DiDRegressor, GroupAggregator, _codes, _threads
from skdid._linear import columns

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("order", ["by unit", "by time", "shuffled"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariates": ["x1", "kind"], "weights": "w", "cluster": "state"},
        {"slopes": {"unit": ["x1"]}},
        {"inference": "jackknife"},
    ],
    ids=str,
)
def test_results_are_the_same_to_the_last_bit_for_any_number_of_threads(monkeypatch, order, options):
    df = random_panel(0, n_units=150, keep=0.9)
    df = {
        "by unit": df.sort_values("unit"),
        "by time": df.sort_values("time"),
        "shuffled": df.sample(frac=1, random_state=0),
    }[order]

    def results():
        model = DiDRegressor(**ROLES, **options).fit(df, "y")
        return [model.aggregate(by) for by in ("dynamic", GroupAggregator("kind"))]

    in_one_lane = results()
    for module, name, value in [(_threads, "CHUNK", 40), (_threads, "_ROWS_PER_LANE", 100), (columns, "_SMALL", 100)]:
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(_codes, "CHUNK", 40)
    monkeypatch.setattr(_threads, "_ROWS_FOR_THREADS", 0)
    found = []
    for count in (1, 2, 5):
        monkeypatch.setattr(_threads, "n_threads", lambda count=count: count)
        found.append(results())
    for whole, one, *several in zip(in_one_lane, *found, strict=True):
        assert_same(one, whole)
        assert all(other.to_frame().equals(one.to_frame()) for other in several)


def test_limits_are_respected(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    cores = _threads.cpu_count()
    with threadpool_limits(2):
        assert _threads.n_threads() == min(2, cores)
        assert Parallel(2, backend="threading")(delayed(_threads.n_threads)() for _ in range(2)) == [1, 1]
    with threadpool_limits(1):
        assert set(_threads.run(lambda _: threading.get_ident(), _threads.lanes(10**7))) == {threading.get_ident()}
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert _threads.n_threads() == 1


def test_an_error_in_a_lane_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(_threads, "n_threads", lambda: 2)
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        _threads.each_chunk(lambda rows: 1 / np.zeros(rows.stop - rows.start), 4 * 10**6)


def test_scipy_factors_on_one_thread_and_the_callers_limits_come_back(monkeypatch):
    def blas_threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    def watched(*arguments, original=linalg.lapack.dpstrf, **options):
        during.append(blas_threads())
        return original(*arguments, **options)

    def fit():
        DiDRegressor(**ROLES).fit(random_panel(0, n_units=100, n_periods=90), "y")

    during = []
    monkeypatch.setattr(linalg.lapack, "dpstrf", watched)
    with threadpool_limits(2):
        before = blas_threads()
        fit()
        with ThreadPoolExecutor(1) as other:
            other.submit(fit).result()
        assert during == [[1] * len(before), before]
        assert blas_threads() == before
