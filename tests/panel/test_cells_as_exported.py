"""Cells that hold something else than they seem to: other code points, Stata's objects and lists."""

import io
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import ROLES, assert_same

from skdid import DiDRegressor, FixedEffectImputer, GroupAggregator
from skdid.datasets import make_panel
from skdid.exceptions import DroppedRowsWarning, InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::skdid.exceptions.InputWarning")
DF = make_panel(24, 8, cohorts=(0, 4, 6), n_covariates=1, random_state=0).assign(w=1.0, g=lambda d: d["unit"] % 2)
NAMES = "S\u00e3o Paulo " + DF["unit"].astype(str)
RESPELLINGS = {
    "decomposed": lambda name: unicodedata.normalize("NFD", name),
    "no-break space": lambda name: name.replace(" ", "\xa0"),
    "zero width": lambda name: name + "\u200b",
    "byte order mark": lambda name: "\ufeff" + name,
    "soft hyphen": lambda name: name.replace("Pau", "Pau\xad"),
    "direction mark before a space": lambda name: "\u200e " + name,
    "full width": lambda name: name.replace("P", "\uff30"),
    "case and space": lambda name: name.upper() + " ",
}


@pytest.mark.parametrize("role", ["unit", "cluster"])
@pytest.mark.parametrize("kind", RESPELLINGS)
def test_ids_that_look_alike_are_shown_apart_and_the_cleaning_joins_them(kind, role):
    names = NAMES.mask((DF["unit"] == 0) & (DF["time"] < 3), NAMES.map(RESPELLINGS[kind]))
    model = DiDRegressor(**ROLES | {role: "name"})
    with pytest.warns(InputWarning, match="differ only by") as caught:
        model.fit(DF.assign(name=names), "y")
    message = str(caught[0].message)
    first, second = message.split("('")[1].split("')")[0].split("', '")
    assert unicodedata.normalize("NFC", first) != unicodedata.normalize("NFC", second)
    cleaned = eval("names" + message.split("clean the column with ")[1].removesuffix("."))
    assert_same(model.fit(DF.assign(name=cleaned), "y").effects_, DiDRegressor(**ROLES).fit(DF, "y").effects_)


def test_ids_that_differ_by_an_accent_are_two_places():
    names = NAMES.replace("S\u00e3o Paulo 1", "Sao Paulo 0")
    assert DiDRegressor(**ROLES).fit(DF.assign(unit=names), "y").att_ == pytest.approx(
        DiDRegressor(**ROLES).fit(DF, "y").att_
    )


def with_stata_objects(df):
    df.to_stata(file := io.BytesIO(), write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)


@pytest.mark.parametrize("column", ["y", "x1", "g"])
def test_statas_objects_are_missing_values(column):
    df = DF.assign(cohort=DF["cohort"].where(DF["cohort"] > 0), **{column: DF[column].mask(DF.index % 17 == 1)})
    read, model = (
        with_stata_objects(df),
        DiDRegressor(**ROLES, covariates=["x1"], fixed_effects=["unit", ("g", "time")]),
    )
    assert read[column].dtype == object
    with pytest.warns(DroppedRowsWarning, match="missing value: 12 rows"):
        found, right = [model.fit(rows, rows["y"]).effects_ for rows in (read, df)]
    assert_same(found, right)
    assert read[column].dtype == object


def test_a_stata_object_is_no_unit():
    with pytest.raises(InputError, match="'unit'.* 2 rows"):
        DiDRegressor(**ROLES).fit(with_stata_objects(DF.assign(unit=DF["unit"].mask(DF.index < 2))), "y")


@pytest.mark.parametrize("wrap", [lambda value: [value], lambda value: {"a": value}, np.atleast_1d, "polars"])
@pytest.mark.parametrize("column", ["unit", "time", "cohort", "y", "x1", "w", "g"])
def test_cells_that_hold_lists_name_their_column(column, wrap):
    if wrap == "polars":
        df = pl.from_pandas(DF).with_columns(pl.concat_list(column))
    else:
        df = DF.assign(**{column: pd.Series([*DF[column][:-1], wrap(DF[column].iloc[-1])], dtype=object)})
    with pytest.raises(InputError, match=f"'{column}' has cells that hold a"):
        DiDRegressor(**ROLES, covariates=["x1"], weights="w").fit(df, "y").aggregate(GroupAggregator("g"))


def test_an_outcome_that_is_a_ragged_list_is_refused():
    with pytest.raises(InputError, match="'y' has cells that hold a list"):
        DiDRegressor(**ROLES).fit(DF, [[1.0, 2.0], *DF["y"][1:]])


def test_columns_of_any_type_pass_through_to_polars():
    df = DF.assign(tags=[[1], "a", None, {"b": 2}] * 48, number=1j, span=pd.Interval(0, 1))
    found = FixedEffectImputer(**ROLES).set_output(transform="polars").fit_transform(df, df["y"])
    np.testing.assert_allclose(found["did_y0"], FixedEffectImputer(**ROLES).fit(DF, "y").predict(DF))
    assert found["tags"].to_list() == df["tags"].tolist()
