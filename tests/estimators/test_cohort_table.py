"""The shortcuts of balanced panels and of ``compare`` give what the rows give."""

import gc
import warnings
import weakref

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skdid import ClusterRobust, DiDRegressor, DynamicAggregator
from skdid._panel import reading
from skdid._panel.panel import Panel
from skdid._panel.reading import read_panel
from skdid._panel.roles import Roles
from skdid.datasets import make_panel
from skdid.estimators import FLEX, TWFE, CallawaySantAnna, RothSantAnna, StackedDiD, SunAbraham, compare
from skdid.estimators._table_regression import TableRegression
from skdid.exceptions import FewClustersWarning, SpecificationWarning

pytestmark = pytest.mark.filterwarnings("ignore")
ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}
POOLED = DynamicAggregator(window=(-3, 1), bin_endpoints=True)
AGGREGATIONS = ["att", "dynamic", "cohort", POOLED, DynamicAggregator(cumulative=True)]


def balanced(cohorts=(0, 0, 3, 5, 6)):
    df, rng = make_panel(90, 7, cohorts=cohorts, n_covariates=1, random_state=3), np.random.default_rng(0)
    df = df.assign(w=rng.uniform(0.2, 5, 90).repeat(7), state=df["unit"] % 23, y=df["y"] + 1e4 * df["unit"])
    return df.assign(unit="u" + df["unit"].astype(str)).sample(frac=1, random_state=0)


def table_of(df, **roles):
    return read_panel(df, "y", Roles(**ROLES, **roles)).cohort_table


def results(model, df):
    found = []
    for by in AGGREGATIONS:
        try:
            effects = model.fit(df, "y").aggregate(by)
            found.append((effects.to_frame().join(effects.vcov.rename(columns=repr)), model.row_status_.tolist()))
        except ValueError as error:
            found.append((pd.DataFrame(), str(error)))
    return found


@pytest.mark.parametrize(
    ("cohorts", "options"),
    [((0, 0, 3, 5, 6), {}), ((0, 1, 2, 5), {"weights": "w", "cluster": "state"}), ((3, 4, 7), {"weights": "w"})],
)
@pytest.mark.parametrize(
    "model",
    [
        TWFE(),
        TWFE(reference=[-1, -2]),
        SunAbraham(variance="stata"),
        SunAbraham(anticipation=1, leads=False),
        StackedDiD(),
        StackedDiD(window=(-2, 1), controls="not_yet_treated"),
    ],
    ids=repr,
)
def test_the_table_gives_the_regression_on_the_rows(model, cohorts, options, monkeypatch, calls):
    df, model = balanced(cohorts), clone(model).set_params(**ROLES, **options)
    assert table_of(df, **options) is not None
    regressions = calls(TableRegression, "__init__")
    on_table = results(model, df)
    assert (len(on_table[0][0]) and regressions) or 0 not in cohorts
    monkeypatch.setattr(Panel, "cohort_table", None)
    for (frame, status), (expected, expected_status) in zip(on_table, results(model, df), strict=True):
        pd.testing.assert_frame_equal(frame, expected, rtol=1e-6, atol=1e-8)
        assert status == expected_status


def test_only_units_that_are_alike_make_a_table():
    df = balanced()
    moved = df.assign(time=df["time"].mask((df["unit"] == "u0") & (df["time"] == 1), 2))
    assert table_of(df.iloc[1:]) is None
    assert table_of(moved) is None
    assert table_of(df.assign(y=df["y"].mask(df.index == 5))) is None
    assert table_of(df.assign(w=df["w"] + df["time"]), weights="w") is None


@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "state", "covariates": ["x1"]}])
def test_compare_gives_each_estimators_own_result(options):
    df = balanced().iloc[1 if options else 0 :]
    estimators = {
        "two-stage": DiDRegressor(),
        "bjs": DiDRegressor(inference="bjs"),
        "other controls": DiDRegressor(controls="never_treated", inference="jackknife"),
        "anticipation": DiDRegressor(anticipation=1),
        "anticipating Sun-Abraham": SunAbraham(anticipation=1),
        **{kind.__name__: kind() for kind in (TWFE, FLEX, CallawaySantAnna, SunAbraham, StackedDiD)},
        **({} if options else {"efficient": RothSantAnna(), "wrapped": ClusterRobust(DiDRegressor(**ROLES))}),
    }
    found = compare(df, "y", **ROLES, **options, estimators=estimators)
    for name, model in estimators.items():
        alone = model if name == "wrapped" else clone(model).set_params(**ROLES, **options)
        pd.testing.assert_frame_equal(
            found.effects[name].to_frame(), alone.fit(df, "y").aggregate("dynamic").to_frame()
        )


def test_compare_reads_the_frame_once(monkeypatch):
    calls, read = [], reading.read_role_columns
    monkeypatch.setattr(reading, "read_role_columns", lambda *args: calls.append(1) or read(*args))
    assert len(compare(balanced(), "y", **ROLES).effects) == 8
    assert len(calls) == 1


def test_compare_warns_of_few_treated_clusters():
    df = make_panel(20, random_state=0)
    with warnings.catch_warnings(), pytest.warns(FewClustersWarning, match="behind the overall effect"):
        compare(df, "y", **ROLES, estimators={"TWFE": TWFE()})


def test_a_warning_keeps_no_fit_alive(monkeypatch):
    fits, learn = [], FLEX.__skdid_learn__

    def watched(self, panel):
        fit = learn(self, panel)
        fits.append(weakref.ref(fit))
        return fit

    monkeypatch.setattr(FLEX, "__skdid_learn__", watched)
    gc.disable()
    try:
        with pytest.warns(SpecificationWarning, match="unbalanced"):
            compare(balanced().iloc[1:], "y", **ROLES, estimators={"FLEX": FLEX()})
        assert fits[0]() is None
    finally:
        gc.enable()
