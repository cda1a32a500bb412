"""Published results, and output of R and Stata."""

import dense
import numpy as np
import pytest
import reference
import statsmodels.api as sm

from skdid import DiDRegressor
from skdid._aggregators.named import rule_for
from skdid.datasets import load_castle
from skdid.estimators import CallawaySantAnna, _callaway_santanna, _two_by_two
from skdid.exceptions import DroppedRowsWarning, EventTimeWarning

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CROSS_SECTIONS = "cs_R_mpdta_as_cross_sections"


@pytest.mark.parametrize("case", reference.RECIPES)
def test_reference_case(shared, case):
    found = reference.compare(case)
    if case == CROSS_SECTIONS:
        found = found[found["quantity"] == "estimate"]
    assert len(found) and found["agrees"].all(), found[~found["agrees"]]


def with_flipped_sign(y, treated, post, weights, covariates, method):
    """The doubly robust influence function, with the sign of the earlier outcome model's term flipped."""
    estimate, influence = _two_by_two.compare_two(y, treated, post, weights, covariates, method)
    W, rows = np.column_stack([np.ones(len(y)), *covariates]), ~treated & ~post
    odds = np.exp(W @ sm.Logit(treated, W).fit(disp=False).params)
    gap = W[treated & ~post].mean(axis=0) - np.average(W, axis=0, weights=odds * rows)
    return estimate, influence - 2 * rows * (y - W @ dense.wls(W, y, 1.0 * rows)) * (
        W @ dense.bread(W, 1.0 * rows) @ gap
    )


@pytest.mark.parametrize("method", ["dr", "ipw", "reg"])
@pytest.mark.parametrize("controls", ["never_treated", "not_yet_treated"])
def test_why_cross_section_errors_differ_from_r(shared, monkeypatch, method, controls):
    """R's figures are ours with the cohort-share term added in another row order and, for "dr", one sign flipped."""
    if method == "dr":
        monkeypatch.setattr(_callaway_santanna, "compare_two", with_flipped_sign)
    df = shared("mpdta.csv")
    df = df.assign(county=df["countyreal"], countyreal=np.arange(len(df)), start=df["first_treat"].replace(0, np.inf))
    model = CallawaySantAnna(**reference.MPDTA, covariates=["lpop"], method=method, controls=controls).fit(
        df, df["lemp"]
    )
    cells = (model._fit.influence @ model._fit.aggregate(rule_for("att")).shares)[:-1, 0]
    shares = model.effects_._uncertainty.root[:, 0] - cells
    by_period, by_county = (df.sort_values(keys, kind="stable").index for keys in (["year", "start"], ["county"]))
    published = reference.cases()[CROSS_SECTIONS]["values"][f"{method}:{controls.replace('_', '')}"][1]
    assert np.linalg.norm(cells[by_period] + shares[by_county]) == pytest.approx(published, abs=1e-8)


def test_castle_from_the_causaldata_package():
    # Stata's did2s, from the README of kylebutts/did2s_stata.
    df = load_castle()
    model = DiDRegressor(unit="sid", time="year", cohort="first_treat", weights="popwt").fit(df, df["l_homicide"])
    found = model.effects_.to_frame().loc["ATT", ["estimate", "std_error"]]
    np.testing.assert_allclose(found, [0.0751416, 0.0353795], atol=2e-7)


@pytest.mark.parametrize(
    ("name", "outcome", "roles", "warnings"),
    [
        ("divorce.csv", "suiciderate_jag", {"unit": "st", "time": "year", "cohort": "divyear"}, {DroppedRowsWarning}),
        ("turnout.csv", "turnout", {"unit": "abb", "time": "year", "treatment": "policy_edr"}, set()),
        (
            "gs2020.csv",
            "general_sharetotal_A_all",
            {"unit": "district_final", "time": "cycle", "treatment": "cand_A_all"},
            {DroppedRowsWarning, EventTimeWarning},
        ),
        (
            "hh2019.csv",
            "nat_rate_ord",
            {"unit": "bfs", "time": "year", "treatment": "indirect"},
            {DroppedRowsWarning, EventTimeWarning},
        ),
        (
            "nhanes_aca.csv",
            "outcome",
            {
                "unit": "treated",
                "time": "period",
                "cohort": "treated",
                "never_treated": 0,
                "weights": "WTMEC2YR",
                "cluster": "SDMVSTRA",
            },
            set(),
        ),
    ],
)
def test_real_data_fit_as_they_are(shared, recwarn, name, outcome, roles, warnings):
    df = shared(name)
    model = DiDRegressor(**roles).fit(df, df[outcome])
    assert {w.category for w in recwarn} & {DroppedRowsWarning, EventTimeWarning} == warnings
    assert np.isfinite(model.effects_.to_frame().to_numpy(float)).all()
    assert f"{len(df):,} given" in model.summary()
