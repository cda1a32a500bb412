"""Propensities in Callaway and Sant'Anna: trimming, overlap, and what a result says of them."""

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dense import ROLES

from skdid import ClusterRobust, report
from skdid.datasets import make_panel
from skdid.estimators import TWFE, CallawaySantAnna, FullSampleTwoStage, RothSantAnna, StackedDiD, SunAbraham
from skdid.exceptions import DroppedRowsWarning, InputError, NotIdentifiedError, OverlapWarning


def selected(slope=1.0, n_units=600, control_at=None, treated_at=None):
    """Two periods, and adoption that follows x. Unit 0 is a control and unit 1 an adopter."""
    generator = np.random.default_rng(3)
    x = generator.uniform(-2, 2, n_units)
    treated = generator.logistic(size=n_units) < slope * x
    treated[:2], x[:2] = (False, True), (control_at or 0, treated_at or 0)
    units = pd.DataFrame({"unit": range(n_units), "cohort": 2 * treated, "x": x, "w": generator.uniform(1, 3, n_units)})
    df = units.merge(pd.DataFrame({"time": [1, 2]}), how="cross")
    return df.assign(y=df["time"] * df["x"] ** 2 + (df["time"] == df["cohort"]) + generator.normal(size=len(df)))


def fit(df, **options):
    return CallawaySantAnna(**ROLES, **{"covariates": ["x"], "weights": "w"} | options).fit(df, "y")


def logit(df):
    return sm.GLM(df["cohort"] / 2, sm.add_constant(df["x"]), sm.families.Binomial(), var_weights=df["w"]).fit().mu


def by_hand(df, method, panel, trim):
    """Sant'Anna and Zhao's estimates, with models that are fitted to every control."""
    if panel:
        df = df[df["time"] == 2].assign(y=df["y"].diff())
    y, w, treated, chance = df["y"].to_numpy(), df["w"].to_numpy(), df["cohort"].to_numpy() > 0, logit(df)
    W, odds, total = sm.add_constant(df["x"].to_numpy()), w * ~treated * (chance < trim) * chance / (1 - chance), 0
    for time in df["time"].unique():
        now = (df["time"] == time).to_numpy()
        of_controls, of_treated = (
            W @ dense.wls(W, y, w * now * side) * (method != "ipw") for side in (~treated, treated)
        )
        gap = np.average(y, weights=w * now * treated) - np.average(of_controls, weights=w * treated)
        if method != "reg":
            gap -= np.average(y - of_controls, weights=odds * now)
            gap += np.average(of_treated, weights=w * treated) - np.average(of_treated, weights=w * now * treated)
        total += gap if time == 2 else -gap
    return total


@pytest.mark.filterwarnings("ignore::skdid.exceptions.OverlapWarning")
@pytest.mark.parametrize("method", ["dr", "ipw", "reg"])
@pytest.mark.parametrize("panel", [True, False])
@pytest.mark.parametrize("trim", [0.995, 0.8, 1, None])
def test_trimmed_controls_get_no_weight(method, panel, trim):
    df = selected(control_at=6.5)
    df = df if panel else df[df.index % 7 != 3]
    assert 0.995 < logit(df)[0] < 0.999
    found = fit(df, method=method, panel=panel, trim=trim).att_
    assert found == pytest.approx(by_hand(df, method, panel, trim or 1), abs=1e-7)


@pytest.mark.parametrize("method", ["dr", "ipw"])
@pytest.mark.parametrize("panel", [True, False])
def test_trimmed_scores_are_derivatives_in_the_cluster_weights(method, panel):
    df = selected(control_at=8).assign(state=lambda df: df["unit"] % 5)

    def moved(state, step):
        weights = df["w"] * (1 + step * (df["state"] == state))
        return fit(df.assign(w=weights), method=method, panel=panel, cluster="state")

    scores = np.array([(moved(state, 1e-4).att_ - moved(state, -1e-4).att_) / 2e-4 for state in range(5)])
    np.testing.assert_allclose(moved(0, 0).effects_.vcov, scores @ scores, rtol=1e-6)


@pytest.mark.parametrize("x", [9, 60, 5_000])
def test_an_extreme_adopter_costs_no_cell_unless_trim_is_none(x):
    df = selected(treated_at=x)
    with np.errstate(all="ignore"):
        expected = by_hand(df, "ipw", True, 0.995) if x < 20 else None
    model = fit(df, method="ipw")
    assert model.propensity_[2, 2, 1] > 0.999 and (model.row_status_ != "not_identified").all()
    assert expected is None or model.att_ == pytest.approx(expected)
    # So far out, a unit adds nothing to the likelihood.
    others = df[(df["unit"] != 1) & (df["time"] == 1)]
    np.testing.assert_allclose(model.propensity_.drop(1, level="unit"), logit(others), atol=1e-4)
    with pytest.raises(NotIdentifiedError, match="trim=None"):
        fit(df, method="ipw", trim=None)


@pytest.mark.parametrize("method", ["dr", "ipw"])
@pytest.mark.parametrize("panel", [True, False])
def test_only_adopters_that_are_set_apart_cost_the_cell(method, panel):
    df = selected()
    df = df.assign(adopter=1.0 * (df["unit"] == 1), control=1.0 * (df["unit"] == 0), all=df["x"] + 3 * df["cohort"])
    for name in ("adopter", "all"):
        with pytest.raises(NotIdentifiedError, match=r"no overlap in covariates in .* \(2, 2\)"):
            fit(df, method=method, panel=panel, covariates=["x", name])
    found = fit(df, method=method, panel=panel, covariates=["x", "control"]).att_
    assert found == pytest.approx(fit(df[df["unit"] != 0], method=method, panel=panel).att_, abs=1e-7)


def test_propensities_are_those_of_each_comparison():
    df = selected(control_at=8).sample(frac=1, random_state=0)
    first = df[df["time"] == 1].set_index("unit")
    found = fit(df).propensity_
    assert found.index.names == ["cohort", "period", "unit"]
    np.testing.assert_allclose(found.loc[2, 2][first.index], logit(first), atol=1e-8)
    np.testing.assert_allclose(fit(df, panel=False).propensity_.loc[2, 2][df.index], logit(df), atol=1e-8)
    assert fit(df, covariates=None).propensity_.iloc[0] == pytest.approx(np.average(df["cohort"] / 2, weights=df["w"]))


@pytest.mark.filterwarnings("error::skdid.exceptions.OverlapWarning")
def test_few_controls_draw_a_warning_and_trimming_a_note():
    df = selected(control_at=6.5)
    controls = df[df["time"] == 1].assign(p=logit).query("cohort == 0")
    weights = controls["w"] * controls["p"] / (1 - controls["p"])
    with pytest.warns(OverlapWarning, match=f"count as {weights.sum() ** 2 / (weights @ weights):.1f}"):
        assert "Poor overlap" in str(fit(df, trim=1).aggregate("dynamic"))
    assert "0.995 or more get no weight: up to 1 in" in str(fit(df).overall("cohort"))
    assert "propensit" not in str(fit(selected()).effects_)


def test_adopters_beyond_the_threshold_draw_a_warning():
    with pytest.warns(OverlapWarning, match="no control stands for them"):
        fit(selected(slope=6))


@pytest.mark.parametrize("trim", [0, 1.5, True, "0.9", np.nan])
def test_trim_is_a_propensity(trim):
    with pytest.raises(InputError, match="trim must be"):
        fit(selected(), trim=trim)


@pytest.mark.filterwarnings("ignore::skdid.exceptions.InferenceWarning")
@pytest.mark.parametrize("kind", [CallawaySantAnna, SunAbraham, StackedDiD, RothSantAnna, TWFE, FullSampleTwoStage])
def test_every_result_and_table_says_what_was_left_out(kind):
    df = make_panel(24, 5, cohorts=(0, 3), random_state=0)
    assert "Left out" not in str(kind(**ROLES).fit(df, "y").effects_)
    df.loc[df["unit"] == 1, "y"] = np.nan
    with pytest.warns(DroppedRowsWarning):
        model, wrapped = kind(**ROLES).fit(df, "y"), ClusterRobust(kind(**ROLES), method="jackknife").fit(df, "y")
    study = model.aggregate("dynamic")
    for result in (model.effects_, wrapped.effects_, study, study.contrast({0: 1}), report.table([model])):
        assert "Left out of every effect: 5 rows (missing value)." in result.notes
