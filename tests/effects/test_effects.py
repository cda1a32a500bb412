"""The result type: its notes, contrasts, tests and bands."""

import dense
import numpy as np
import pandas as pd
import pytest
from dense import ROLES
from scipy import stats

from skdid import ClusterBootstrap, DiDRegressor, report
from skdid.datasets import make_panel
from skdid.exceptions import InputError, NotIdentifiedError

NASTY = r"<b>&amp;</b> 5% $x_1^2$ #{~} \input|*"


@pytest.fixture
def model(df):
    return DiDRegressor(**ROLES).fit(df.assign(label=np.where(df["unit"] < 40, NASTY, "plain")), df["y"])


@pytest.mark.parametrize(
    ("options", "kinds"),
    [
        ({}, ["In-sample lead"]),
        ({"anticipation": 1}, ["In-sample lead", "Out-of-sample lead"]),
        ({"controls": "never_treated"}, ["Out-of-sample lead", "Reference"]),
    ],
    ids=str,
)
def test_every_output_names_its_leads(df, options, kinds):
    effects = DiDRegressor(**ROLES, **options).fit(df, df["y"]).aggregate("dynamic")
    assert [text.get_text() for text in effects.plot().get_legend().get_texts()] == [*kinds, "After adoption"]
    for output in (
        repr(effects),
        effects._repr_html_(),
        str(effects.to_frame().attrs),
        report.table([effects]).to_text(),
    ):
        assert all(kind.lower() in output.lower() for kind in kinds)
    assert (effects.to_frame().loc[-1, ["estimate", "std_error"]] == 0).all() == ("Reference" in kinds)


def test_the_large_statistics_of_large_data_are_printed_in_full():
    df = make_panel(noise=0.005, effect=1.0, random_state=0)
    effects = DiDRegressor(**ROLES).fit(df, df["y"]).effects_
    statistic = effects.to_frame()["statistic"].item()
    assert statistic > 1_000 and f" {statistic:.2f} " in repr(effects)


def test_contrast_and_wald_test(model):
    effects = model.aggregate("dynamic")
    estimate, covariance = effects.to_frame()["estimate"], effects.vcov
    weights = pd.Series({2: 1.0, 0: -1.0}).reindex(estimate.index, fill_value=0)
    for given in ({2: 1, 0: -1}, weights[::-1], list(weights), pd.DataFrame([{0: -1, 2: 1}])):
        dense.assert_matches(effects.contrast(given), weights @ estimate, weights @ covariance @ weights)
    statistic = estimate[[-3, -2]] @ np.linalg.solve(covariance.loc[[-3, -2], [-3, -2]], estimate[[-3, -2]])
    assert effects.wald_test([-3, -2])[:3] == pytest.approx((statistic, 2, stats.chi2.sf(statistic, 2)))
    assert effects.wald_test(estimate.index < 0) == effects.wald_test(range(-6, 0))
    redundant = effects.contrast(pd.DataFrame([[1, 0], [0, 1], [1, 1]], columns=[-3, -2]))
    assert redundant.wald_test()[:2] == pytest.approx((statistic, 2))
    with pytest.raises(InputError, match="not terms"):
        effects.contrast({99: 1})


def test_wald_test_needs_enough_clusters():
    df = make_panel(4, cohorts=(0, 2), random_state=0)
    with pytest.raises(NotIdentifiedError, match="Too few clusters"):
        DiDRegressor(**ROLES).fit(df, df["y"]).aggregate("calendar").wald_test()


def test_simultaneous_band(df, model):
    for effects in (
        model.aggregate("dynamic"),
        ClusterBootstrap(model, random_state=0).fit(df, df["y"]).aggregate("dynamic"),
    ):
        band = effects.to_frame(simultaneous=True)
        pd.testing.assert_frame_equal(band, effects.to_frame(simultaneous=True))
        draws = np.random.default_rng(1).multivariate_normal(np.zeros(len(band)), effects.vcov, 20_000)
        assert (np.abs(draws) <= (band["conf_high"] - band["estimate"]).to_numpy()).all(axis=1).mean() == pytest.approx(
            0.95, abs=0.015
        )
    assert "Simultaneous band" in [text.get_text() for text in effects.plot(simultaneous=True).get_legend().get_texts()]
    pd.testing.assert_frame_equal(model.effects_.to_frame(simultaneous=True), model.effects_.to_frame())
