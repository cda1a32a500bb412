"""Vectors and lazy results meet the right rows of a Dask frame whose index repeats."""

import dask
import dask.array
import dask.dataframe as dd
import numpy as np
import pytest
from dense import ROLES, random_panel

from skdid import DiDRegressor
from skdid._blocks.dask import routing
from skdid.exceptions import InputError, InputWarning


@pytest.fixture(autouse=True)
def shuffles_on_disk():
    """That shuffle orders the rows of a label by chance."""
    with dask.config.set({"dataframe.shuffle.method": "disk"}):
        yield


@pytest.fixture
def df():
    return random_panel(0, n_periods=8, keep=1)


def files(df, folder, by="time"):
    """Of equal length and without an index, so that every partition numbers its rows from 0."""
    for number, rows in df.groupby(df[by].rank(method="dense", pct=True).mul(4).pipe(np.ceil)):
        rows.to_parquet(folder / f"{number}.parquet", index=False)
    return dd.read_parquet(folder)


@pytest.mark.parametrize("by", ["time", "unit"])
@pytest.mark.parametrize("apart", ["persisted", "read again"])
def test_vectors_that_were_made_apart_are_paired_row_by_row(df, tmp_path, by, apart):
    frame = files(df, tmp_path, by)
    X, y, w = frame.drop(columns=["y", "w"]), frame["y"], frame["w"]
    if apart == "persisted":
        X, y, w = dask.persist(X, y, w)
    else:
        y, w = (dd.read_parquet(sorted(tmp_path.iterdir()))[name] for name in "yw")
    found, expected = DiDRegressor(**ROLES).fit(X, y), DiDRegressor(**ROLES).fit(df, "y")
    assert found.att_ == pytest.approx(expected.att_)
    for model in (found, expected):
        assert model.score(X, y, w) == pytest.approx(expected.score(df, "y", df["w"]))


def test_other_partitions_are_paired_by_labels_unless_those_repeat(df, tmp_path):
    X, y = (dd.from_pandas(part, count, sort=False) for part, count in [(df[::-1], 3), (df["y"].sample(frac=1), 2)])
    assert DiDRegressor(**ROLES).fit(X, y).att_ == pytest.approx(DiDRegressor(**ROLES).fit(df, "y").att_)
    frame = files(df, tmp_path)
    for y in (frame["y"].repartition(npartitions=2), frame.shuffle("x1")["y"]):
        with pytest.raises(InputError, match="index repeats"):
            DiDRegressor(**ROLES).fit(frame, y)
    with pytest.raises(InputError, match="one chunk for each partition"):
        DiDRegressor(**ROLES).fit(frame, dask.array.from_array(df["y"].to_numpy()))


@pytest.mark.parametrize("roles", [ROLES, ROLES | {"cohort": None, "treatment": "d"}], ids=["cohort", "treatment"])
@pytest.mark.parametrize(("by", "is_fitted_lazily"), [("time", True), ("unit", True), ("time", False)])
def test_lazy_results_can_be_assigned_to_their_frame(df, tmp_path, by, is_fitted_lazily, roles):
    frame, expected = files(df, tmp_path, by), DiDRegressor(**roles).fit(df, "y")
    model, X = DiDRegressor(**roles).fit(frame, "y") if is_fitted_lazily else expected, frame.drop(columns="y")
    assigned = frame.assign(predicted=model.predict(X), y0=model.imputer_.transform(X)["did_y0"])
    found = assigned[["unit", "time", "cohort", "d", "predicted", "y0"]].compute()
    np.testing.assert_allclose(found["predicted"], expected.predict(found))
    np.testing.assert_allclose(found["y0"], expected.predict_counterfactual(found))
    np.testing.assert_allclose(model.predict(X).compute(), expected.predict(X.compute()))


def test_predictions_follow_a_shuffle_that_orders_equal_labels_by_chance(df, tmp_path):
    model = DiDRegressor(**ROLES).fit(frame := files(df, tmp_path), "y")
    frame = frame.assign(label=frame["unit"] // 10).set_index("label")
    found = frame.assign(predicted=model.predict(frame)).compute()
    np.testing.assert_allclose(found["predicted"], model.predict(found))


@pytest.mark.parametrize("index", [None, "cohort"])
def test_a_model_too_large_to_go_to_the_rows_warns(df, tmp_path, monkeypatch, index):
    monkeypatch.setattr(routing, "_MAX_UNITS", 5)
    model = DiDRegressor(**ROLES).fit(frame := files(df, tmp_path), "y")
    frame = frame if index is None else frame.set_index(index, drop=False).persist()
    with pytest.warns(InputWarning, match="wrong rows"):
        predicted = model.predict(frame)
    np.testing.assert_allclose(predicted.compute(), model.predict(frame.compute()))
