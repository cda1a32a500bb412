"""Outcomes in another order, markers for missing values, and ids that nearly match."""

import io

import numpy as np
import pandas as pd
import polars as pl
import polars.selectors as cs
import pytest
from dense import ROLES, assert_same

from skdid import DiDRegressor, GroupAggregator
from skdid.exceptions import DroppedRowsWarning, InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::skdid.exceptions.InputWarning")


def fit(X, y="y", sample_weight=None, **options):
    return DiDRegressor(**ROLES, **options).fit(X, y, sample_weight)


SORTED = {
    "sorted MultiIndex": lambda df: df.set_index(["time", "unit"]).sort_index(),
    "sorted, index reset": lambda df: df.sort_values("time", ignore_index=True),
    "sorted by a text index": lambda df: df.set_axis("r" + df.index.astype(str)).sort_index(),
    "polars": lambda df: pl.from_pandas(df).sort("time"),
}


@pytest.mark.parametrize("kind", SORTED)
def test_another_order_that_can_be_shown_is_an_error(df, kind):
    df["w"] = 1 + df["x1"].abs()
    X = SORTED[kind](df)
    with pytest.raises(InputError, match="y holds the values of X's column 'y' in another order"):
        fit(X, df["y"])
    with pytest.raises(InputError, match="sample_weight holds"):
        fit(X, "y", df["w"])
    assert fit(X, X["y"]).att_ == pytest.approx(fit(df).att_)


def test_an_order_that_cannot_be_checked_is_a_warning(df):
    X = df.set_index(["unit", "time"])
    for frame, y in [
        (X.drop(columns="y"), df["y"]),
        (X, df["y"] + df["x1"].to_numpy()),
        (df.drop(columns="y"), X["y"]),
    ]:
        with pytest.warns(InputWarning, match="paired by position"):
            fit(frame, y)
        fit(frame, y.to_numpy())
    assert fit(X, 2 * df["y"]).att_ == pytest.approx(2 * fit(df, df["y"]).att_)


@pytest.mark.parametrize("marker", [".", ".a", " ", "#N/A", "\\N", "NULL"])
@pytest.mark.parametrize("count", [2, 50])
def test_a_marker_among_whole_numbers_is_missing(df, marker, count):
    x = pd.Series(np.random.default_rng(0).integers(count, size=len(df))).mask(df.index % 13 == 6).astype("Int64")
    text = df.assign(x=x).to_csv(index=False, na_rep=marker)
    with pytest.warns(DroppedRowsWarning, match=f"missing value: {x.isna().sum()} rows"):
        found, expected = (
            fit(data, covariates=["x"]) for data in (pd.read_csv(io.StringIO(text), na_filter=False), df.assign(x=x))
        )
    assert_same(found.effects_, expected.effects_)


@pytest.mark.parametrize("convert", [str, "category"])
def test_a_marker_is_no_level(df, convert):
    region = (df["unit"] % 3).astype(str).mask(df["unit"] == 5, ".").astype(convert)
    for model in (
        {"covariates": ["x1"], "fixed_effects": ["unit", ("region", "time")]},
        {"slopes": {"time": ["region"]}},
    ):
        with pytest.warns(DroppedRowsWarning, match="missing value: 8 rows"):
            fit(df.assign(region=region), **model)
    with pytest.raises(InputError, match="'region' is missing"):
        fit(df.assign(region=region), cluster="region")
    with pytest.raises(InputError, match="'region' is missing"):
        fit(df.assign(region=region)).aggregate(GroupAggregator("region"))
    for role in ("unit", "time"):
        with pytest.raises(InputError, match=f"'{role}' is missing .* 1 row"):
            fit(df.assign(**{role: df[role].astype(str).mask(df.index == 3, ".").astype(convert)}))


def test_namibia_is_a_country(df):
    country = df["unit"].map(dict(enumerate(["NA", "None", "DE", "FR", "US"] * 16)))
    assert len(fit(df.assign(country=country)).aggregate(GroupAggregator("country")).to_frame()) == 5


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
@pytest.mark.parametrize("slip", ["U 1 ", " U 1", "u 1", "U  1", "U\u00a01"])
def test_ids_that_nearly_match_are_shown_in_quotes(df, slip):
    ids = "U " + df["unit"].astype(str)
    slipped = ids.mask((df["unit"] == 1) & (df["time"] > 6), slip)
    for data, options in [(df.assign(unit=slipped), {}), (df.assign(state=slipped), {"cluster": "state"})]:
        with pytest.warns(InputWarning, match="differ only by spaces") as caught:
            fit(data, **options)
        assert any(repr(slip) in str(warning.message) and "'U 1'" in str(warning.message) for warning in caught)
    fit(df.assign(unit=ids))


def test_a_polars_selector_is_refused_with_the_way_out(df):
    with pytest.raises(InputError, match="select"):
        fit(pl.from_pandas(df), covariates=cs.starts_with("x"))


def test_an_order_shows_through_text_roots_and_beside_polars(df):
    df = df.assign(y=df["y"] - df["y"].min())
    shuffled = df.sample(frac=1, random_state=0)
    by_position = shuffled.reset_index(drop=True)
    for X, y in ((by_position.astype({"y": str}), df["y"]), (by_position, np.sqrt(df["y"]))):
        with pytest.raises(InputError, match="another order"):
            fit(X, y)
    with pytest.warns(InputWarning, match="paired by position"):
        fit(pl.from_pandas(df.drop(columns="y")), shuffled["y"])
    assert_same(fit(pl.from_pandas(shuffled), shuffled["y"]).effects_, fit(df).effects_)


def test_an_index_of_another_type_with_the_same_labels_is_the_same(df):
    assert_same(fit(df.set_axis(df.index.astype("Int64")), df["y"]).effects_, fit(df).effects_)


@pytest.mark.parametrize("form", ["{:,}", "${}", "{}.5%", "{},25"])
def test_amounts_as_a_spreadsheet_shows_them_do_not_become_indicators(df, form):
    with pytest.raises(InputError, match="looks like numbers"):
        fit(df.assign(x=[form.format(1000 + k % 31) for k in range(len(df))]), covariates=["x"])


@pytest.mark.parametrize("marker", ["..", ":", "#NAME?"])
def test_the_markers_of_statistical_offices_are_missing(df, marker):
    x, gaps = pd.Series(np.arange(len(df)) % 7, df.index), np.arange(len(df)) % 41 == 5
    with pytest.warns(DroppedRowsWarning):
        found, expected = (
            fit(df.assign(x=own), covariates=["x"]) for own in (x.astype(str).mask(gaps, marker), x.mask(gaps))
        )
    assert_same(found.effects_, expected.effects_)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
def test_ids_that_were_floats_in_one_file_are_shown(df):
    ids = df["unit"].astype(str)
    with pytest.warns(InputWarning, match=r"'1', '1\.0'"):
        fit(df.assign(unit=ids.mask(df["time"] == df["time"].min() + 1, ids + ".0")))
