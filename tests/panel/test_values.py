"""Missing, wrong and oddly stored values."""

import decimal
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dense import ROLES
from sklearn.pipeline import make_pipeline
from spellings import BY_TREATMENT, assert_same_study, study

from skdid import ClusterBootstrap, DiDRegressor
from skdid.datasets import make_panel
from skdid.exceptions import DroppedRowsWarning, EventTimeWarning, InputError


def test_missing_values_are_counted_once_at_the_callers_line(df):
    df = df.assign(w=1 + df["unit"] % 3, state=df["unit"] // 2)
    data = df.assign(y=df["y"].mask(df.index % 17 == 5), x1=df["x1"].mask(df.index % 29 == 6)).reindex(
        range(len(df) + 3)
    )
    options = {"covariates": ["x1"], "weights": "w", "cluster": "state"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = ClusterBootstrap(make_pipeline("passthrough", DiDRegressor(**ROLES, **options)), n_resamples=5).fit(
            data, data["y"]
        )
    (warning,) = [w for w in caught if w.category is DroppedRowsWarning]
    complete = data.dropna()
    assert warning.filename == __file__ and f"missing value: {len(data) - len(complete)} rows" in str(warning.message)
    assert (model.row_status_ == "missing").sum() == len(data) - len(complete)
    with pytest.warns(DroppedRowsWarning):
        assert_same_study(study(data, **options), study(complete, **options))


@pytest.mark.parametrize("column", ["unit", "time", "treated", "state", "w"])
def test_missing_role(df, column):
    df = df.assign(w=1.0, state=df["unit"] // 2)
    df[column] = df[column].mask(df.index < 2)
    with pytest.raises(InputError, match=f"'{column}' is missing .* 2 rows"):
        study(df, roles=BY_TREATMENT, weights="w", cluster="state")


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("w", -1, "'w' has 1 negative"),
        ("w", np.inf, "'w' has 1 infinite"),
        ("y", -np.inf, "y has 1 infinite"),
        ("x1", np.inf, "'x1' has 1 infinite"),
        ("unit", np.inf, "'unit' has 1 infinite"),
        ("time", np.inf, "'time' has .*infinite"),
    ],
)
def test_wrong_values(df, column, value, cause):
    df = df.assign(w=1.0).astype({column: float})
    df.loc[3, column] = value
    with pytest.raises(InputError, match=cause):
        study(df, weights="w", covariates=["x1"])


@pytest.mark.parametrize("inference", ["gmm", "jackknife", "one_stage"])
def test_zero_weight_is_absence(df, inference):
    df["w"] = 1.0 * (df["unit"] > 3) * (df["time"] != 4)
    options = {"weights": "w", "anticipation": 1, "inference": inference, "fixed_effects": ["cohort", "time"]}
    assert_same_study(study(df, **options), study(df[df["w"] > 0], **options))


@pytest.mark.parametrize("convert", [repr, lambda x: decimal.Decimal(repr(x))])
def test_numbers_stored_otherwise(df, convert):
    df["w"] = 1 + df["x2"].abs()
    data = df.assign(**{name: [convert(x) for x in df[name].tolist()] for name in ("y", "w", "x1")})
    assert_same_study(study(data, weights="w", covariates=["x1"]), study(df, weights="w", covariates=["x1"]))


def test_text_that_looks_like_numbers_is_not_made_into_indicators(df):
    for text in (df.index.astype(str), df["x1"].astype(str).mask(df.index == 0, "unknown")):
        with pytest.raises(InputError, match="looks like numbers"):
            study(df.assign(x=text), covariates=["x"])


def test_misspelt_column(df):
    with pytest.raises(InputError, match="Did you mean 'cohort'"):
        study(df, roles=ROLES | {"cohort": "Cohrot"})


def test_an_arrow_nan_is_missing(df):
    units = pd.arrays.ArrowExtensionArray(pa.array(np.where(df.index == 0, np.nan, df["unit"])))
    with pytest.raises(InputError, match="'unit' is missing"):
        DiDRegressor(**ROLES).fit(df.assign(unit=units), df["y"])


@pytest.mark.parametrize("partitions", [None, 3])
def test_only_units_that_are_used_have_an_uncertain_start(partitions):
    df = make_panel(30, 6, cohorts=(0, 1, 4), random_state=0)
    late = df.loc[df["cohort"] == 4, "unit"].iloc[0]
    df = df[(df["unit"] != late) | (df["time"] != 3)]
    X = df if partitions is None else pytest.importorskip("dask.dataframe").from_pandas(df, partitions)
    with pytest.warns(DroppedRowsWarning), pytest.warns(EventTimeWarning, match=rf"for 1 unit \({late}\)"):
        DiDRegressor(unit="unit", time="time", treatment="treated").fit(X, "y")
