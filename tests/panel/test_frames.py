"""Kinds of frame and file, and changes to the rows that must not change a result."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import ROLES, assert_same, random_panel
from hypothesis import given
from hypothesis import strategies as st
from sklearn.pipeline import make_pipeline
from spellings import BY_TREATMENT, MONTHS, PERIODS, WORDS, assert_same_study, relabel, study

from skdid import ClusterBootstrap, ClusterRobust, DiDRegressor, DynamicAggregator, FixedEffectImputer, GroupAggregator
from skdid.exceptions import InputError, TooLargeError


def test_outcome_in_another_order(df):
    with pytest.raises(InputError, match="index of y differs"):
        study(df, df["y"].sample(frac=1, random_state=0))
    with pytest.raises(InputError, match="639"):
        study(df, df["y"].to_numpy()[1:])


FRAMES = {
    "duplicate index": lambda df: df.set_axis([7] * len(df)),
    "multi-index": lambda df: df.set_index(["unit", "time"]),
    "unused categories": lambda df: df.astype(
        {"unit": pd.CategoricalDtype(range(-5, 99)), "time": pd.CategoricalDtype(range(20))}
    ),
    "nullable": pd.DataFrame.convert_dtypes,
    "arrow": lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda df: (
        pl.from_pandas(relabel(df, MONTHS.strftime("%b %Y")))
        .with_columns(pl.col("time", "cohort", "kind").cast(pl.Categorical))
        .to_pandas(use_pyarrow_extension_array=True)
    ),
    "objects": lambda df: df.astype(object),
    "huge ids": lambda df: df.assign(unit=df["unit"] + 2**62),
    "polars": pl.from_pandas,
    "polars types": lambda df: pl.from_pandas(relabel(df, MONTHS)).with_columns(
        pl.col("time", "cohort").cast(pl.Date), pl.col("unit").cast(pl.String).cast(pl.Categorical)
    ),
    "polars enum": lambda df: pl.from_pandas(relabel(df, WORDS)).with_columns(
        pl.col("time", "cohort").cast(pl.Enum(WORDS))
    ),
    "polars zone": lambda df: pl.from_pandas(relabel(df, PERIODS["zone"])),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_kinds_of_frame(df, kind):
    df["kind"] = np.random.default_rng(0).choice(["a", "b"], len(df))
    data, options = FRAMES[kind](df), {**ROLES, "covariates": ["x1", "kind"]}
    pipe = make_pipeline(FixedEffectImputer(**options), GroupAggregator(["kind", "did_cohort"]), DynamicAggregator())
    assert_same_study(ClusterRobust(pipe).fit(data, data["y"]).effects_, study(df, covariates=["x1", "kind"]))
    assert type(pipe.fit(data, data["y"]).transform(data)) is type(data)
    assert ClusterBootstrap(make_pipeline(pipe[0], "passthrough", pipe[1]), n_resamples=3).fit(
        data, data["y"]
    ).effects_.draws.shape == (3, 6)


def test_array_with_positions(df):
    array = df[["unit", "time", "cohort", "x1"]].to_numpy()
    assert_same_study(
        study(array, df["y"].to_numpy(), {"unit": 0, "time": 1, "cohort": 2}, covariates=[3]),
        study(df, covariates=["x1"]),
    )


@pytest.mark.parametrize("form", ["csv", "stata", "excel", "parquet"])
def test_files_read_back(df, tmp_path, form):
    data = relabel(df, MONTHS).assign(
        unit=pd.Categorical("state " + df["unit"].astype(str)),
        treated=pd.Categorical(df["treated"].map({True: "Yes", False: "No"})),
    )
    path = tmp_path / f"panel.{ {'stata': 'dta', 'excel': 'xlsx'}.get(form, form) }".replace(" ", "")
    options = (
        {"write_index": False, "convert_dates": {"time": "tm", "cohort": "tm"}} if form == "stata" else {"index": False}
    )
    getattr(data, f"to_{form}")(path, **options)
    back = getattr(pd, f"read_{form}")(path)
    for roles in (ROLES, BY_TREATMENT):
        assert_same_study(study(back, roles=roles), study(df))


def test_requests_past_a_limit_are_refused():
    df = pd.DataFrame({"unit": np.arange(200_000) // 2, "time": np.arange(200_000) % 2 + 1, "y": 0.5})
    df["cohort"] = df["unit"] % 2 * 2
    with pytest.raises(TooLargeError, match="limit is 100,000 periods"):
        study(df.assign(time=pd.to_datetime(df.index, unit="s")))
    with pytest.raises(TooLargeError, match="fixed_effects"):
        study(df.assign(name=df["unit"].astype("category")), covariates=["name"])
    with pytest.raises(TooLargeError, match="fewer terms"):
        DiDRegressor(**ROLES).fit(df, df["y"]).aggregate(GroupAggregator("unit"))


CHANGES = {
    "shuffled": lambda df, rng: df.sample(frac=1, random_state=rng),
    "relabelled": lambda df, rng: df.assign(unit=np.char.add("u", rng.permutation(99).astype(str))[df["unit"]]),
    "unit constant": lambda df, rng: df.assign(y=df["y"] + 100 * (df["unit"] == rng.integers(24))),
    "period constant": lambda df, rng: df.assign(y=df["y"] + 100 * (df["time"] == rng.integers(1, 8))),
    "shifted": lambda df, rng: df.assign(time=df["time"] + (k := rng.integers(-9, 3000)), cohort=df["cohort"] + k),
    "rescaled weights": lambda df, rng: df.assign(w=df["w"] * 10 ** rng.uniform(-9, 9)),
}


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize("change", CHANGES)
@given(seed=st.integers(0, 10**6), keep=st.floats(0.5, 1), inference=st.sampled_from(["gmm", "bjs", "jackknife"]))
def test_invariance(change, seed, keep, inference):
    df = random_panel(seed, keep=keep).assign(cohort=lambda d: d["cohort"].where(d["cohort"] > 0))
    model = DiDRegressor(**ROLES, weights="w", covariates=["x1"], inference=inference)
    expected, changed = model.fit(df, df["y"]).aggregate("dynamic"), CHANGES[change](df, np.random.default_rng(seed))
    untouched = changed.copy(deep=True)
    assert_same_study(model.fit(changed, changed["y"]).aggregate("dynamic"), expected)
    pd.testing.assert_frame_equal(changed, untouched)
    assert len(model.row_status_) == len(df)


def test_later_edits_by_the_caller_do_not_reach_the_fit(df):
    df["group"] = df["unit"] % 3
    model = DiDRegressor(**ROLES, covariates=["x1"], inference="jackknife").fit(df, df["y"])
    before = model.aggregate(GroupAggregator("group"))
    df.loc[:, ["y", "x1", "group", "unit"]] = 0
    assert_same(model.aggregate(GroupAggregator("group")), before)
