"""The placebo scheme, and the choice that ``inference="auto"`` makes."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from latent import factor_panel
from parts import DummyImputer, RunAggregator, Terms, UnitMedianImputer
from scipy import stats
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skdid import (
    ATTAggregator,
    ClusterBootstrap,
    CrossFitImputer,
    DiDRegressor,
    DynamicAggregator,
    ExitAggregator,
    FactorImputer,
    FixedEffectImputer,
    GroupAggregator,
    MatrixCompletionImputer,
    PoissonImputer,
    RegressionAggregator,
    SyntheticImputer,
)
from skdid.estimators import TWFE
from skdid.exceptions import FewClustersWarning, InferenceWarning, InputError, NotIdentifiedError
from skdid.model_selection import UntreatedKFold

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}


def placebo(estimator, df, **options):
    return ClusterBootstrap(estimator, scheme="placebo", random_state=0, **options).fit(df, df["y"])


def by_hand(model, df, by):
    """The effects in every panel of never-treated units in which some are given the adopters' dates."""
    pool, found = df[df["cohort"] == 0], []
    dates = df[df["cohort"] > 0].groupby("unit")["cohort"].first()
    for chosen in itertools.permutations(pool["unit"].unique(), len(dates)):
        fake = pool.assign(cohort=pool["unit"].map(dict(zip(chosen, dates, strict=True))).fillna(0))
        found.append(model.fit(fake, fake["y"]).aggregate(by).to_frame()["estimate"].to_numpy())
    return np.array(found)


@pytest.mark.parametrize(
    ("imputer", "n_treated"),
    [
        (None, 2),
        (PoissonImputer(), 1),
        (FactorImputer(1, covariates=["x"]), 2),
        (FactorImputer(1, "all", anticipation=1), 1),
        (MatrixCompletionImputer(0.01), 1),
        (UnitMedianImputer(), 1),
    ],
)
@pytest.mark.filterwarnings("ignore::skdid.exceptions.InferenceWarning")
def test_the_draws_are_the_estimate_less_each_placebo_effect(imputer, n_treated):
    df = factor_panel(2, n_treated, 5, n_factors=1).assign(y=lambda df: df["y"] + 20)
    model = DiDRegressor(**ROLES, imputer=imputer, inference=None)
    fitted = placebo(model, df, rescale=False)
    for by in ("att", DynamicAggregator(window=(-3, 2), bin_endpoints=True)):
        effects, wanted = fitted.aggregate(by), by_hand(model, df, by)
        frame = effects.to_frame()
        assert frame["estimate"].to_numpy() - effects.draws.to_numpy() == pytest.approx(wanted, abs=1e-6)
        assert frame["std_error"].to_numpy() == pytest.approx(wanted.std(axis=0), abs=1e-6)
        margin = (frame["conf_high"] - frame["estimate"]) / frame["std_error"]
        assert margin.to_numpy() == pytest.approx(stats.t.ppf(0.975, 4))
    assert effects.contrast({0: 1}).to_frame()["std_error"].item() == pytest.approx(frame.loc[0, "std_error"])


@pytest.fixture
def panel():
    df = factor_panel(n_treated=2, n_controls=7, n_factors=0)
    return df.assign(y=df["y"] + 20, size=df["unit"] + 1.0, name="u" + df["unit"].astype(str))


def test_terms_and_weights_are_the_adopters_own(panel):
    fitted = placebo(DiDRegressor(**ROLES, weights="size"), panel)
    by_cohort = fitted.aggregate("cohort").draws.to_numpy()
    assert fitted.effects_.draws["ATT"].to_numpy() == pytest.approx(by_cohort @ [4 / 8, 4 / 8])
    with warnings.catch_warnings(action="ignore"):
        assert fitted.aggregate(GroupAggregator("name")).draws.to_numpy() == pytest.approx(by_cohort)
        slope = fitted.aggregate(RegressionAggregator(["did_treated", "size"], rows="treated")).draws["size"]
    assert slope.to_numpy() == pytest.approx(by_cohort @ [-1, 1])
    short = fitted.aggregate(RunAggregator()).draws["short"].to_numpy()
    assert short == pytest.approx(fitted.aggregate(ATTAggregator(horizon=2)).draws["ATT"].to_numpy())


def test_totals_and_cumulative_curves(panel):
    model = DiDRegressor(**ROLES, inference=None)
    for by in (ATTAggregator(scale="total"), DynamicAggregator(window=(0, 3), scale="total", cumulative=True)):
        found = placebo(model, panel[panel["unit"] < 6]).aggregate(by).to_frame()["std_error"]
        assert found.to_numpy() == pytest.approx(by_hand(model, panel[panel["unit"] < 6], by).std(axis=0))
    ratio, percent = (placebo(model, panel).aggregate(scale=scale).draws for scale in ("ratio", "percent"))
    pd.testing.assert_frame_equal(percent, 100 * (ratio - 1))


def test_a_ratio_does_not_depend_on_the_adopters_size(panel):
    panel = panel[panel["unit"] > 0]
    larger = panel.assign(y=panel["y"] * np.where(panel["cohort"] > 0, 100, 1))
    imputer = PoissonImputer(**ROLES, controls="never_treated")
    with warnings.catch_warnings(action="ignore"):
        draws = [placebo(imputer, df).aggregate("att", scale="ratio").draws for df in (panel, larger)]
    pd.testing.assert_frame_equal(*draws)
    wanted = by_hand(DiDRegressor(imputer=imputer, inference=None), panel, ATTAggregator(scale="ratio"))
    assert draws[0].std().item() == pytest.approx(wanted.std(ddof=1), rel=0.15)


class ByRawCohort(DummyImputer):
    def fit_controls(self, controls, y):
        assert (controls["cohort"] == controls["did_cohort"].fillna(0)).all()
        super().fit_controls(controls, y)


def test_a_ratio_takes_its_level_from_all_the_rows_of_a_cell(panel):
    df, rng = pd.concat([panel] * 2, ignore_index=True), np.random.default_rng(0)
    df["visits"] = np.repeat([1.0, 50.0], len(panel))
    df["y"] = rng.poisson(20 * df["visits"])
    cells = df.groupby(["unit", "time", "cohort"], as_index=False)[["y", "visits"]].sum()
    model = DiDRegressor(**ROLES, imputer=PoissonImputer(exposure="visits"), inference="placebo")
    wanted = model.fit(cells, "y").aggregate("att", scale="ratio").draws.to_numpy()
    for rows in (df, df[::-1]):
        assert model.fit(rows, "y").aggregate("att", scale="ratio").draws.to_numpy() == pytest.approx(wanted)


def test_every_route_gives_the_same_draws(panel):
    imputer = FixedEffectImputer(**ROLES)
    wanted = placebo(imputer, panel, n_resamples=6).effects_.draws
    search = GridSearchCV(imputer, {"anticipation": [0]}, cv=UntreatedKFold(2, random_state=0, **ROLES))
    marked = FixedEffectImputer(unit="unit", time="time", treatment="d")
    for estimator in (make_pipeline(FunctionTransformer(), imputer), search, marked, ByRawCohort(**ROLES)):
        found = placebo(estimator, panel.sample(frac=1, random_state=0), n_resamples=6).effects_.draws
        pd.testing.assert_frame_equal(found, wanted)
    learner = CrossFitImputer(Ridge(), ["x"], cv=2, random_state=0, **ROLES)
    assert placebo(learner, panel, n_resamples=6).effects_.draws["ATT"].nunique() == 6


@pytest.mark.filterwarnings("ignore::skdid.exceptions.InferenceWarning")
@pytest.mark.parametrize("carryover", [0, 1])
def test_stand_ins_copy_spells_and_gaps(panel, carryover):
    df = panel[panel["unit"] > 0].assign(d=lambda df: (df["unit"] == 1) & df["time"].isin([5, 6, 9]))
    df = df[(df["unit"] != 1) | (df["time"] != 3)]
    model = DiDRegressor(unit="unit", time="time", treatment="d", carryover=carryover, inference="placebo")
    wanted = []
    for unit in range(2, 9):
        fake = df[(df["unit"] > 1) & ((df["unit"] != unit) | (df["time"] != 3))]
        wanted.append(model.fit(fake.assign(d=(fake["unit"] == unit) & fake["time"].isin([5, 6, 9])), fake["y"]).att_)
    draws = placebo(model, df, rescale=False).effects_.draws["ATT"].to_numpy()
    assert model.fit(df, df["y"]).att_ - draws == pytest.approx(wanted)
    assert (model.aggregate(ExitAggregator()).to_frame()["std_error"] > 0).all()
    short = df[((df["unit"] != 2) | (df["time"] != 9)) & ((df["unit"] != 3) | (df["time"] < 5))]
    with pytest.warns(FewClustersWarning, match="1 of 7 placebos identified no effect"):
        assert model.fit(short, short["y"]).aggregate("calendar").draws.notna().sum().tolist() == [6, 6, 6]


def test_clusters_of_several_units():
    df = factor_panel(n_treated=2, n_controls=10, n_factors=0).assign(state=lambda df: df["unit"] // 2)
    model, pool, wanted = DiDRegressor(**ROLES, cluster="state", inference="placebo"), df[df["state"] > 0], []
    for state in range(1, 6):
        fake = pool.assign(cohort=(pool["state"] == state) * (9 + 2 * (pool["unit"] % 2)))
        wanted.append(model.fit(fake, fake["y"]).att_)
    assert model.fit(df, df["y"]).att_ - model.effects_.draws["ATT"].to_numpy() == pytest.approx(wanted)
    uneven = df.assign(state=df["unit"].map(dict(enumerate([0, 0, 1, 2, 2, 2, 2, 3, 3, 3, 4, 5]))))
    assert model.fit(uneven, uneven["y"]).effects_.draws["ATT"].nunique() == 5


def rotating(ragged):
    """People who stay four periods, with ids in no order. Each state has one path, which all its people follow."""
    rng = np.random.default_rng(0)
    entries = [rng.integers(-2, 9, 40) if ragged else rng.permutation(44) // 4 - 2 for _ in range(12)]
    people = [(state, entry) for state, own in enumerate(entries) for entry in own]
    rows = [(unit, state, t) for unit, (state, entry) in enumerate(people) for t in range(entry, entry + 4)]
    df = pd.DataFrame(rows, columns=["unit", "state", "time"]).query("1 <= time <= 8")
    return df.assign(cohort=5 * (df["state"] == 0), y=rng.normal(size=(12, 9))[df["state"], df["time"]])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("ragged", [False, True])
def test_units_that_enter_and_leave_get_partners_from_their_own_time(ragged):
    df = rotating(ragged)
    model, pool = DiDRegressor(**ROLES, cluster="state", inference="placebo"), df[df["state"] > 0]
    wanted = [model.fit(pool.assign(cohort=5 * (pool["state"] == state)), "y").att_ for state in range(1, 12)]
    errors = model.fit(df, "y").att_ - model.effects_.draws["ATT"].to_numpy()
    if ragged:  # a stand-in's people then differ from the adopter's in their mix, and so does its placebo effect
        assert errors.std() == pytest.approx(np.std(wanted), rel=0.15) and np.corrcoef(errors, wanted)[0, 1] > 0.9
    else:
        assert errors == pytest.approx(wanted)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_unit_without_a_partner_takes_the_error_of_its_own_stand_in():
    df = factor_panel(n_treated=2, n_controls=12, n_factors=0).assign(state=lambda df: df["unit"] // 2)
    df["cohort"] = 9 * (df["state"] == 0)
    df["y"] = np.random.default_rng(0).normal(size=(7, 50))[df["state"], df["time"]]
    model = DiDRegressor(**ROLES, cluster="state", inference="placebo")
    whole = model.fit(df, "y").effects_.draws["ATT"].to_numpy() - model.att_
    # In state 1, one unit is seen in too few periods to stand in for anybody.
    short = df[(df["unit"] != 2) | (df["time"] < 9)]
    assert (model.fit(short, "y").effects_.draws["ATT"].to_numpy() - model.att_)[0] == pytest.approx(whole[0])


def test_one_treated_cluster_is_pointed_to_it_and_then_draws_no_warning(panel):
    df = panel[panel["unit"] > 0]
    for inference in ("gmm", "jackknife"):
        with pytest.warns(FewClustersWarning, match="scheme='placebo'"):
            DiDRegressor(**ROLES, inference=inference).fit(df, df["y"])
    with warnings.catch_warnings(action="error"):
        model = DiDRegressor(**ROLES, inference="placebo").fit(df, df["y"])
        assert "placebo with all 7 assignments, t(6) intervals" in model.summary()
        assert "†" not in repr(model.aggregate("dynamic"))


def test_a_noisy_adopter_draws_a_warning(panel):
    noisy = panel.assign(y=panel["y"] + 5 * (panel["cohort"] > 0) * np.sin(panel["time"] ** 2))
    with pytest.warns(InferenceWarning, match="times as large as their stand-ins"):
        assert "too narrow" in " ".join(placebo(DiDRegressor(**ROLES), noisy, rescale=False).effects_.notes)
    with pytest.warns(InferenceWarning, match="The interval allows for that as noise"):
        placebo(DiDRegressor(**ROLES), noisy)


def test_what_it_cannot_serve_is_refused_by_name(panel):
    model, doubled = DiDRegressor(**ROLES), pd.concat([panel.assign(sex=0), panel.assign(sex=1)], ignore_index=True)
    with pytest.raises(InputError, match="this GroupAggregator: it tells apart rows"):
        placebo(model, doubled).aggregate(GroupAggregator("sex"))
    with pytest.raises(InputError, match="this Terms: its terms hold rows of never-treated"):
        placebo(model, panel).aggregate(Terms(lambda rows: rows["did_treated"]))
    with pytest.raises(InputError, match="only some rows"):
        placebo(DiDRegressor(unit="unit", time="time", treatment="d"), doubled.assign(d=doubled["d"] * doubled["sex"]))
    with pytest.raises(InputError, match="several clusters"):
        placebo(model, doubled.assign(part=np.where(doubled["cohort"], -1, doubled["time"])), cluster="part")
    with pytest.raises(InputError, match="TWFE imputes none"):
        placebo(TWFE(**ROLES), panel)
    with pytest.raises(InputError, match="stratify"):
        placebo(model, panel, stratify=True)
    with pytest.raises(NotIdentifiedError, match="more never-treated clusters than adopting ones"):
        placebo(model, panel[panel["unit"] < 4])
    with pytest.raises(NotIdentifiedError, match="Only 0 of 6 placebos.*needs 3 never-treated"):
        placebo(FactorImputer(**ROLES), panel[panel["unit"] < 5])


@pytest.mark.parametrize(
    ("n_treated", "n_controls", "method"),
    [(1, 9, "placebo"), (2, 9, "placebo"), (4, 9, "jackknife"), (10, 40, "jackknife"), (21, 180, "pairs bootstrap")],
)
@pytest.mark.parametrize("imputer", [FactorImputer(), SyntheticImputer()])
def test_auto(imputer, n_treated, n_controls, method):
    df = factor_panel(0, n_treated, n_controls)
    assert f"Standard errors: {method}" in DiDRegressor(**ROLES, imputer=imputer).fit(df, df["y"]).effects_.notes[0]


def test_auto_turns_to_the_jackknife_where_placebos_would_mislead_or_cannot_serve(panel):
    model = DiDRegressor(**ROLES, imputer=FactorImputer(0))
    noisy = panel.assign(y=panel["y"] + (panel["cohort"] > 0) * np.sin(panel["time"] ** 2))
    assert "jackknife" in model.fit(noisy, noisy["y"]).effects_.notes[0]
    doubled = pd.concat([panel.assign(sex=0), panel.assign(sex=1)], ignore_index=True)
    assert "placebo" in model.fit(doubled, doubled["y"]).effects_.notes[0]
    assert "jackknife" in model.aggregate(GroupAggregator("sex")).notes[0]
