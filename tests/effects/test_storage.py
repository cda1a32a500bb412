"""Results as JSON. The files in ``stored`` were written by released versions, and must never be edited."""

import datetime
import json
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dense import ROLES

from skdid import ClusterBootstrap, DiDRegressor, Effects, GroupAggregator, RegressionAggregator
from skdid.datasets import make_panel
from skdid.estimators import CallawaySantAnna
from skdid.exceptions import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STORED = Path(__file__).with_name("stored")
DF = make_panel(40, 8, cohorts=(0, 0, 4, 6), random_state=0).assign(y=lambda d: d["y"] + 20, g=lambda d: d["unit"] % 3)
MODEL = DiDRegressor(**ROLES).fit(DF, "y")


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def assert_survives(effects):
    text = effects.to_json()
    back = Effects.from_json(json.dumps(strict(text)))
    assert repr(back) == repr(effects) and back.notes == effects.notes and back.to_json() == text
    pd.testing.assert_frame_equal(back.to_frame(0.9), effects.to_frame(0.9), rtol=1e-12)
    assert [type(term) for term in back.to_frame().index] == [type(term) for term in effects.to_frame().index]
    return back


ONE_STATE = DF.assign(cohort=DF["cohort"].mask(DF["unit"] == 0, 8))
RESULTS = {
    "overall": lambda: MODEL.effects_,
    "ratios with leads": lambda: MODEL.aggregate("dynamic", scale="ratio"),
    "running total": lambda: MODEL.aggregate("calendar", scale="total", cumulative=True),
    "contrasts": lambda: MODEL.aggregate("cohort", scale="ratio").contrast([[1, -1], [0.5, 0.5]]),
    "regression": lambda: MODEL.aggregate(RegressionAggregator(["did_treated", "did_event_time"], rows="treated")),
    "references": lambda: CallawaySantAnna(**ROLES).fit(DF, "y").aggregate("dynamic"),
    "more terms than clusters": lambda: DiDRegressor(**ROLES, cluster="g").fit(DF, "y").aggregate("cohort_time"),
    "an unknown error": lambda: DiDRegressor(**ROLES, inference="jackknife").fit(ONE_STATE, "y").aggregate("cohort"),
    "lost draws": lambda: (
        ClusterBootstrap(MODEL, n_resamples=30, interval="percentile", random_state=0)
        .fit(ONE_STATE, "y")
        .aggregate("cohort")
    ),
    "from elsewhere": lambda: Effects.from_estimates({-2: 0.1, 0: 0.9}, [[0.04, 0.01], [0.01, 0.09]]),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_everything_that_a_result_shows_survives(kind):
    effects = RESULTS[kind]()
    back = assert_survives(effects)
    pd.testing.assert_frame_equal(back.vcov, effects.vcov, rtol=1e-10)
    pd.testing.assert_frame_equal(back.to_frame(simultaneous=True), effects.to_frame(simultaneous=True), rtol=1e-6)
    assert (back.draws is None and effects.draws is None) or back.draws.equals(effects.draws)
    ones = np.ones(len(back.vcov))
    assert repr(back.contrast(ones)) == repr(effects.contrast(ones))
    labels = [(ax.get_xlabel(), ax.get_ylabel()) for ax in (back.plot(), effects.plot())]
    assert labels[0] == labels[1]


def test_without_standard_errors():
    assert_survives(DiDRegressor(**ROLES, inference=None).fit(DF, "y").aggregate("dynamic"))


DAYS = pd.date_range("2021-03-27", periods=3)
LABELS = {
    "text": ["<b>", "NaN", "\u00e9\n"],
    "whole": [2**62, -1, 0],
    "floats": [0.1, np.inf, -2.0],
    "booleans": [True, False, True],
    "mixed": [1, "1.0", 2.5],
    "timestamps": DAYS.as_unit("ns") + pd.Timedelta(1),
    "seconds": DAYS.as_unit("s"),
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=5, minutes=30))),
    "dates": DAYS.date,
    "fiscal quarters": pd.period_range("2020Q1", periods=3, freq="Q-MAR"),
    "weeks": pd.period_range("2020", periods=3, freq="W-SAT"),
    "durations": pd.to_timedelta([1, 36, 48], "h"),
    "intervals": pd.cut([1, 5, 9], [0, 2.5, 6, 10]),
    "decimals": [Decimal("1.10"), Decimal(2), Decimal(3)],
    "nullable": pd.array([1, 2, 3], "Int32"),
}


@pytest.mark.parametrize("kind", LABELS)
def test_terms_keep_their_types(kind):
    model = DiDRegressor(**ROLES).fit(DF.assign(label=pd.Series(LABELS[kind]).take(DF["g"]).array), "y")
    assert_survives(model.aggregate(GroupAggregator("label")))
    assert_survives(model.aggregate(GroupAggregator(["did_cohort", "label"])))


def test_no_row_or_cluster_is_stored():
    df = make_panel(2_000, random_state=0).assign(unit=lambda d: "secret" + d["unit"].astype(str))
    text = DiDRegressor(**ROLES, inference="jackknife").fit(df, "y").aggregate("cohort").to_json()
    assert len(text) < 1_500 and "secret" not in text


def test_version_1_opens_whole():
    effects = Effects.from_json((STORED / "effects_v1.json").read_bytes())
    assert repr(effects) + "\n" == (STORED / "effects_v1.txt").read_text("utf-8")
    frame = effects.to_frame()
    assert frame.index[0] == (pd.Timestamp("2024-01-04"), pd.Timestamp("2024-01-04")) and effects.draws.shape == (8, 9)
    assert effects.draws.isna().any().any() and "on revenue" in effects.plot().get_xlabel()


def test_a_damaged_or_newer_file_is_a_clear_error():
    text = RESULTS["ratios with leads"]().to_json()
    stored = json.loads(text)
    with pytest.raises(InputError, match="newer skdid"):
        Effects.from_json(json.dumps(stored | {"version": 2, "estimates": "elsewhere"}))
    for other in (text[:-40], "", "[]", "{}", "result.json", b"\xff\x00\xfe", None, Path("a.json"), "[" * 10**5):
        with pytest.raises(InputError):
            Effects.from_json(other)
    for part in (stored, stored["uncertainty"], stored["terms"], stored["names"]):
        for key, value in list(part.items()):
            wrongs = [{"a": []}, [[1.5]], 1.5]
            wrongs += [value[:-1]] if isinstance(value, list) and len(value) > 1 and key != "root" else []
            for wrong in [*wrongs, ...] if key != "dtype" else [...]:
                part.pop(key) if wrong is ... else part.update({key: wrong})
                if (key, wrong) != ("dtype", ...):
                    with pytest.raises(InputError, match="damaged|not written"):
                        Effects.from_json(json.dumps(stored))
                part[key] = value
