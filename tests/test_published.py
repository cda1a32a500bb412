"""Published results, and output of R and Stata."""

import dense
import numpy as np
import pytest
import reference
import statsmodels.api as sm

from skdid import DiDRegressor
from skdid.datasets import load_castle
from skdid.estimators import FLEX, _callaway_santanna, _two_by_two
from skdid.exceptions import DroppedRowsWarning, EventTimeWarning

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CROSS_SECTIONS = "cs_R_251_mpdta_as_cross_sections"


@pytest.mark.parametrize("case", reference.RECIPES)
def test_reference_case(shared, case):
    found = reference.compare(case)
    if case == CROSS_SECTIONS:
        found = found[(found["quantity"] == "estimate") | ~found["term"].str.startswith("dr")]
    assert len(found) and found["agrees"].all(), found[~found["agrees"]]


def with_flipped_sign(y, treated, post, weights, covariates, method, trim):
    """The doubly robust influence function, with the sign of the earlier outcome model's term flipped."""
    found = _two_by_two.compare_two(y, treated, post, weights, covariates, method, trim)
    W, rows = np.column_stack([np.ones(len(y)), *covariates]), ~treated & ~post
    odds = np.exp(W @ sm.Logit(treated, W).fit(disp=False).params)
    gap = W[treated & ~post].mean(axis=0) - np.average(W, axis=0, weights=odds * rows)
    term = rows * (y - W @ dense.wls(W, y, 1.0 * rows)) * (W @ dense.bread(W, 1.0 * rows) @ gap)
    return found._replace(influence=found.influence - 2 * term)


def test_why_doubly_robust_errors_on_cross_sections_differ_from_r(shared, monkeypatch):
    monkeypatch.setattr(_callaway_santanna, "compare_two", with_flipped_sign)
    found = reference.compare(CROSS_SECTIONS)
    assert found.loc[found["term"].str.startswith("dr"), "agrees"].tolist() == [True] * 4


def test_aggregated_event_study_is_near_table_4_of_the_two_stage_paper(shared):
    """The table is not reproduced: two of these ten estimates miss its last digit."""
    model = FLEX(**reference.AUTOR, fixed_effects=["state", "year"], anticipation=2).fit(shared("autor.csv"), "lnths")
    published = [-0.042, -0.038, 0.067, 0.078, 0.106, -0.005, 0.060, 0.093, 0.084, 0.071]
    gaps = np.abs(model.aggregate("dynamic", window=(-2, 7)).to_frame()["estimate"].round(3) - published)
    np.testing.assert_allclose(gaps, [0] * 8 + [0.001] * 2, atol=1e-12)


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
            {DroppedRowsWarning},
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
