"""Treatment that ends: the event study around exits, and carryover."""

import inspect
import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from parts import Terms, UnitMedianImputer
from reference import SHARED
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import skdid
from skdid import ClusterBootstrap, ClusterRobust, DiDRegressor, Effects, ExitAggregator, FixedEffectImputer
from skdid.base import BaseImputer
from skdid.datasets import make_panel
from skdid.diagnostics import pretrend_test
from skdid.estimators import FLEX, TWFE
from skdid.exceptions import InferenceWarning, InputError, NotIdentifiedError
from skdid.model_selection import CovariateSelectorCV, PlaceboSplit, UntreatedKFold

pytestmark = pytest.mark.filterwarnings(
    "ignore::skdid.exceptions.DroppedRowsWarning", "ignore::skdid.exceptions.EventTimeWarning"
)
ROLES = {"unit": "unit", "time": "time", "treatment": "on"}


def clocks(df, unit="unit", time="time", on="on"):
    """Walk through each unit's rows: the periods from an exit, and from the start of the present or next spell."""
    rank, exit_time, entry_time = df[time].rank(method="dense"), {}, {}
    for _, rows in df.dropna(subset="y").groupby(unit):
        status = rows[on].astype(bool).groupby(rank).any()
        exits = status.index[~status & status.shift(fill_value=False)]
        entries = status.index[status & ~status.shift(fill_value=True)]
        for row, now in rank[rows.index].items():
            if status[now] and rows.loc[row, on]:
                exit_time[row], entry_time[row] = now - exits[exits > now].min(), now - entries[entries <= now].max()
            elif not status[now]:
                exit_time[row], entry_time[row] = now - exits[exits <= now].max(), now - entries[entries > now].min()
    return df.assign(exit=pd.Series(exit_time), entry=pd.Series(entry_time))


@pytest.fixture(scope="module")
def spells():
    """Spells that start and stop at random, with absent rows, missing outcomes and an effect that lingers."""
    rng, df = np.random.default_rng(0), make_panel(60, 10, cohorts=(0,), n_covariates=1, random_state=0)
    on = ((rng.random((60, 11)) < 0.25).cumsum(axis=1) % 2 == 1) & (np.arange(60) >= 12)[:, None]
    df["on"] = on[df["unit"], df["time"]]
    df["y"] += 9 + 2 * df["on"] + on[df["unit"], df["time"] - 1]
    df = df.assign(w=rng.uniform(0.5, 2, len(df)), y=df["y"].mask(rng.random(len(df)) < 0.06))
    return clocks(df.sample(frac=0.94, random_state=0).reset_index(drop=True))


def frame(effects):
    return effects.to_frame().to_numpy()


@pytest.mark.parametrize(("name", "carryover"), [("fect_fe_gs2020", 0), ("fect_fe_gs2020_carryover", 2)])
def test_exits_match_fect(shared, name, carryover):
    case = next(case for case in json.loads((SHARED / "peer_values.json").read_text()) if case["id"] == name)
    values, close = case["values"], {"abs": case["tolerance"]["abs"]}
    df = shared("gs2020.csv").rename(columns={"general_sharetotal_A_all": "y"})
    roles = {"unit": "district_final", "time": "cycle", "treatment": "cand_A_all"}
    model = DiDRegressor(**roles, covariates=["cand_H_all", "cand_B_all"], carryover=carryover)
    df = df.assign(
        entry=clocks(df[df.groupby("district_final")["cand_A_all"].transform("any")], *roles.values())["entry"]
    )
    model.fit(df, "y")
    assert [model.att_, *model.coef_] == pytest.approx([values["att"], *values["beta"]], **close)
    exits = model.aggregate("exit").to_frame().rename(lambda term: f"off={term + 1}")
    assert exits["estimate"].to_dict() == pytest.approx(values["by_exit_time"], **close)
    assert exits["n_obs"].to_dict() == values["exit_count"]
    # fect's other clock starts again with each spell, so its terms are averaged here.
    entries = (df["y"] - model.predict_counterfactual(df)).groupby(df["entry"]).mean().rename("e={:g}".format)
    assert entries.to_dict() == pytest.approx(values["by_event_time"], **close)
    if carryover:
        sizes = exits.loc[["off=1", "off=2"], "n_obs"].set_axis([0, 1])
        mean = model.aggregate("exit").contrast(sizes / sizes.sum()).to_frame().iloc[0]
        assert mean["estimate"] == pytest.approx(values["carryover"], **close)
        assert mean["std_error"] == pytest.approx(values["bootstrap_se"], rel=case["tolerance"]["bootstrap_se_rel"])
        theirs = Effects.from_estimates({0: mean["estimate"]}, [[values["bootstrap_se"] ** 2]])
        assert theirs.equivalence_test(values["equivalence_bound"]).p_value == pytest.approx(values["equivalence_p"])


@pytest.mark.parametrize("carryover", [0, 2])
def test_against_dense_dummies_and_a_walk_through_each_unit(spells, carryover):
    model = DiDRegressor(**ROLES, covariates=["x1"], weights="w", carryover=carryover).fit(spells, "y")
    df = spells.dropna(subset="y")
    control = ~df["on"] & ~df["exit"].between(0, carryover - 1)
    X = np.column_stack([np.eye(60)[df["unit"]], np.eye(11)[df["time"]], df["x1"]])
    root = (df["w"] * control).to_numpy() ** 0.5
    df = df.assign(total=df["w"] * (df["y"] - X @ np.linalg.lstsq(X * root[:, None], df["y"] * root)[0]))
    sums = df[control.groupby(df["unit"]).transform("any")].groupby("exit")[["total", "w"]].sum()
    exits = model.aggregate("exit")
    assert exits.to_frame()["estimate"].to_dict() == pytest.approx((sums["total"] / sums["w"]).to_dict())
    assert ((model.row_status_[df.index] == "control") == control).all()
    assert ("Out-of-sample terms (0, 1)" in repr(exits)) == ("carryover 2" in model.summary()) == bool(carryover)
    assert f"In-sample terms ({carryover} to" in repr(exits)


WALKED = Terms(lambda rows: rows["exit"].where(rows["exit"].between(-2, 2)))


@pytest.mark.parametrize(
    "wrap",
    [
        ClusterRobust,
        lambda model: ClusterRobust(model, method="jackknife"),
        lambda model: ClusterRobust(model, method="jackknife", cluster="time"),
        lambda model: ClusterBootstrap(model, n_resamples=9, random_state=0),
    ],
)
@pytest.mark.parametrize("imputer", [FixedEffectImputer, UnitMedianImputer])
def test_standard_errors_are_those_of_the_same_groups(spells, wrap, imputer):
    if wrap is ClusterRobust and imputer is UnitMedianImputer:
        wrap = lambda model: ClusterRobust(model, method="auto", cluster="time")  # noqa: E731
    pipeline = make_pipeline(imputer(**ROLES, carryover=2), ExitAggregator((-2, 2)))
    fitted = wrap(pipeline).fit(spells, spells["y"])
    assert frame(fitted.effects_)[:, :2] == pytest.approx(frame(fitted.aggregate(WALKED))[:, :2])
    assert frame(fitted.estimator_[-1].effects_)[:, 0] == pytest.approx(frame(fitted.effects_)[:, 0])


def test_terms_count_observed_periods_in_any_input(spells):
    def exits(df):
        return frame(DiDRegressor(**ROLES, weights="w", carryover=1).fit(df, "y").aggregate("exit"))

    expected, months = exits(spells), pd.date_range("2020-06-01", periods=11, freq="MS")
    named = spells.assign(unit="u" + spells["unit"].astype(str), time=months[spells["time"]])
    weightless = spells.assign(w=spells["w"].where(spells["y"].notna(), 0), y=spells["y"].fillna(0))
    for df in (
        named,
        pl.from_pandas(named),
        spells.assign(time=4 * spells["time"]),
        spells.dropna(subset="y"),
        weightless,
    ):
        assert exits(df) == pytest.approx(expected, nan_ok=True)
    assert exits(pd.concat([spells, spells]))[:, :2] == pytest.approx(expected[:, :2])


def test_a_row_that_lacks_its_exposure_still_ends_a_spell(spells):
    df = spells.assign(visits=np.where((spells["exit"] == 0) & (spells["unit"] % 2 == 0), np.nan, 1.0))
    model = DiDRegressor(**ROLES, carryover=2, imputer=skdid.PoissonImputer(exposure="visits")).fit(df, "y")
    assert frame(model.aggregate("exit", window=(-2, 2)))[:, :2] == pytest.approx(frame(model.aggregate(WALKED))[:, :2])


def test_a_period_with_any_treated_row_is_in_the_spell(spells):
    df = clocks(pd.concat([spells, spells.assign(on=False)], ignore_index=True))
    model = DiDRegressor(**ROLES, carryover=1).fit(df, "y")
    assert frame(model.aggregate("exit", window=(-2, 2)))[:, :2] == pytest.approx(frame(model.aggregate(WALKED))[:, :2])


def test_later_rows_are_read_with_the_fitted_spells(spells):
    imputer = FixedEffectImputer(**ROLES, carryover=2)
    fitted = imputer.fit_transform(spells, spells["y"])["did_control"]
    for rows in (spells, spells[~spells["on"]], spells[spells["time"] == 7]):
        assert imputer.transform(rows)["did_control"].equals(fitted[rows.index])
    complete = spells.dropna(subset="y")
    later = complete[complete["time"] > 6]
    imputer.fit(complete[complete["time"] <= 6], "y")
    assert imputer.transform(later)["did_control"].equals(fitted[later.index])


def test_splitters_selection_and_the_pretrend_test_leave_the_carryover_out(spells):
    roles, held = {**ROLES, "carryover": 2}, spells["exit"].between(0, 1).to_numpy()
    for cv in (UntreatedKFold(3, **roles, random_state=0), PlaceboSplit(3, **roles, random_state=0)):
        assert not any(held[test].any() for _, test in cv.split(spells, spells["y"]))

    def results(y):
        selector = CovariateSelectorCV(DiDRegressor(**roles), ["x1"], cv=3).fit(spells, y)
        scores = cross_val_score(DiDRegressor(**roles), spells, y, cv=cv, error_score="raise")
        return [*scores, selector.effects_.to_frame().iloc[0, 0], pretrend_test(spells, y, **roles, leads=1).p_value]

    assert results(spells["y"] + 100 * held) == pytest.approx(results(spells["y"]))


def test_every_imputer_and_splitter_takes_carryover():
    classes = [vars(module)[name] for module in (skdid, skdid.model_selection) for name in module.__all__]
    takers = [
        kind for kind in classes if inspect.isclass(kind) and "anticipation" in inspect.signature(kind).parameters
    ]
    assert len(takers) >= 10
    for kind in [*takers, BaseImputer]:
        required = [None for p in inspect.signature(kind).parameters.values() if p.default is p.empty]
        assert kind(*required, carryover=3).carryover == 3


@pytest.mark.parametrize("options", [{}, {"cluster": "time", "frozen_covariates": ["x1"], "weights": "w"}])
def test_dask_gives_the_same(spells, options):
    model, parts = DiDRegressor(**ROLES, carryover=2, **options), dd.from_pandas(spells, 3)
    expected = [model.fit(spells, "y").aggregate(by) for by in ("att", "dynamic", "exit")]
    control = model.imputer_.transform(spells)["did_control"]
    model.fit(parts, "y")
    for by, effects in zip(("att", "dynamic", "exit"), expected, strict=True):
        found = model.aggregate(by)
        assert frame(found) == pytest.approx(frame(effects), nan_ok=True) and found.notes == effects.notes
    assert model.imputer_.transform(parts)["did_control"].compute().equals(control)


def test_plot_and_equivalence(spells):
    exits = DiDRegressor(**ROLES, carryover=2).fit(spells, "y").aggregate("exit", window=(-2, 3))
    ax = exits.plot(simultaneous=True)
    drawn = {line.get_label(): list(line.get_xdata()) for line in ax.lines}
    assert drawn["Still treated"] == [-2, -1] and drawn["After the exit, out-of-sample"] == [0, 1]
    assert drawn["After the exit, in-sample"] == [2, 3] and "ended" in ax.get_xlabel()
    assert exits.wald_test([0, 1]).p_value < 0.01 < exits.equivalence_test(1, [0, 1]).p_value
    with pytest.warns(InferenceWarning, match="carryover="):
        exits.equivalence_test(1, [2])


def test_refusals(df, spells):
    staggered = {"unit": "unit", "time": "time", "cohort": "cohort"}
    with pytest.raises(InputError, match="Pass treatment="):
        DiDRegressor(**staggered, carryover=1).fit(df, "y")
    for value in (-1, 1.5, True, None):
        with pytest.raises(InputError, match="carryover must be"):
            FixedEffectImputer(**ROLES, carryover=value).fit(spells, "y")
    with pytest.raises(NotIdentifiedError, match="switches off"):
        DiDRegressor(**staggered).fit(df, "y").aggregate("exit")
    for model in (TWFE(**ROLES), FLEX(**ROLES)):
        with pytest.raises(InputError, match="DiDRegressor"):
            model.fit(spells, "y").aggregate("exit")
