"""Our value for every term of every published case in ``reference_values.json``."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from later_cases import later_cases
from robustness_cases import ROBUSTNESS_RECIPES, robustness_cases

from skdid import ATTAggregator, DiDRegressor, GroupAggregator, LogitImputer
from skdid.base import BaseAggregator
from skdid.diagnostics import bacon_decomposition, pretrend_test
from skdid.estimators import FLEX, TWFE, CallawaySantAnna, FullSampleTwoStage, RothSantAnna, StackedDiD, SunAbraham
from skdid.formula import did2s

SHARED = Path(__file__).resolve().parents[2] / "shared"
MPDTA = {"unit": "countyreal", "time": "year", "cohort": "first_treat"}
AUTOR = {"unit": "state", "time": "year", "treatment": "mico"}
BINARY = {"unit": "state", "time": "time", "cohort": "cohort"}
SODA = {"unit": "county", "time": "year", "cohort": "cohort"}


@cache
def cases():
    content = json.loads((SHARED / "reference_values.json").read_text())
    published = {case["id"]: case for case in (content if isinstance(content, list) else content["cases"])}
    return published | later_cases(SHARED) | robustness_cases(SHARED)


def rows(effects, name="{}"):
    frame = effects.to_frame()
    key = name if callable(name) else lambda term: name.format(*term) if isinstance(term, tuple) else name.format(term)
    return {key(term): (row["estimate"], row["std_error"]) for term, row in frame.iterrows()}


def one(effects):
    return next(iter(rows(effects).values()))


def all_terms(model, prefix=""):
    found = {f"{prefix}simple": one(model.effects_), f"{prefix}ATT": one(model.effects_)}
    for by, name in {
        "cohort_time": "g{}_t{}",
        "cohort": "group={}",
        "calendar": "calendar={}",
        "dynamic": "e={}",
    }.items():
        found |= rows(model.aggregate(by), prefix + name)
    return found


def castle_table_2(df, case):
    spec = case["spec"]
    model = DiDRegressor(
        **{role: spec[role] for role in ("unit", "time", "cohort", "weights", "covariates", "anticipation")},
        fixed_effects=spec["fe"],
        inference="one_stage" if case["estimator"] == "one_stage" else "gmm",
    ).fit(df, df["l_homicide"])
    return rows(model.effects_) | rows(model.aggregate("dynamic"), lambda time: f"D{time + 1}")


def autor_twfe(df, case):
    estimate, error = one(TWFE(**AUTOR).fit(df, df["lnths"]).effects_)
    return {"K18": (estimate, error), "K67": (estimate, error * np.sqrt((850 - 18) / (850 - 67)))}


def autor_horizons(model, df):
    df = df[df["first_treat"] != 1979]
    model.fit(df, df["lnths"])
    return {"all_periods": one(model.effects_), "eight_periods": one(model.aggregate(ATTAggregator(horizon=8)))}


def autor_two_stage(df, case):
    full = autor_horizons(FullSampleTwoStage(**AUTOR), df)
    return autor_horizons(DiDRegressor(**AUTOR), df) | {"treat_x_time": full["all_periods"]}


def autor_stacked(df, case):
    df = df[df["first_treat"] != 1979]
    return rows(StackedDiD(**AUTOR, window=(-1, 7)).fit(df, df["lnths"]).effects_)


def df_het(df, case):
    spec = case["spec"]
    df = df.assign(rel_year=np.where(df["g"] > 0, df["year"] - df["g"], np.inf))
    call = {"first_stage": f"~ 0 | {' + '.join(spec['fe'])}", "treatment": "treat", "cluster_var": spec["cluster"]}
    event = did2s(df, "dep_var", second_stage="~ i(rel_year, ref=-1)", verbose=False, **call)
    model = DiDRegressor(unit="unit", time="year", cohort="g", fixed_effects=spec["fe"], cluster=spec["cluster"])
    return {"never": rows(event)["rel_year::Inf"]} | all_terms(model.fit(df, df["dep_var"]))


def stata_castle(df, case):
    roles = {"unit": "sid", "time": "year", "treatment": "post", "weights": "popwt"}
    options = case["spec"]["covariates"].items()
    return {name: one(DiDRegressor(**roles, covariates=x).fit(df, df["l_homicide"]).effects_) for name, x in options}


def bjs_mpdta(df, case):
    subset = df[df["first_treat"] != 2004]
    options = {
        "default": (df, {}),
        "fe_time_only": (df, {"fixed_effects": ["year"]}),
        "fe_none": (df, {"fixed_effects": []}),
        "timecontrols_lpop": (df, {"slopes": {"year": ["lpop"]}}),
        "default_identified_subset": (subset, {}),
        "unitcontrols_year_subset": (subset, {"slopes": {"countyreal": ["year"]}}),
    }
    fits = {
        name: DiDRegressor(**MPDTA, inference="bjs", **more).fit(x, x["lemp"]) for name, (x, more) in options.items()
    }
    return {name: one(model.effects_) for name, model in fits.items()}


def bjs_with_pretrends(df, case):
    spec = case["spec"]
    roles, y = {role: spec.get(role) for role in ("unit", "time", "cohort", "weights")}, df[spec["outcome"]]
    found = all_terms(DiDRegressor(**roles, inference="bjs").fit(df, y))
    found["ATT_unweighted"] = one(DiDRegressor(**roles | {"weights": None}, inference="bjs").fit(df, y).effects_)
    return found | rows(pretrend_test(df, y, leads=spec["leads"], **roles).effects, "e={}")


def callaway_santanna(df, case):
    options = {name: case["spec"][name] for name in ("method", "covariates", "base_period")}
    model = CallawaySantAnna(**MPDTA, controls="never_treated", **options).fit(df, df["lemp"])
    cells = model.aggregate("cohort_time")
    wald = cells.wald_test([(cohort, period) for cohort, period in cells.to_frame().index if period < cohort])
    names = {"group": "cohort", "dynamic": "dynamic", "calendar": "calendar"}
    overall = {f"{name}_overall": one(model.overall(by)) for name, by in names.items()}
    return all_terms(model) | overall | {"pretest_wald": (wald.statistic, None)}


def callaway_santanna_options(df, case):
    options = {
        "universal": {"base_period": "universal"},
        "anticipation1": {"anticipation": 1},
        "weighted": {"weights": "wt"},
        "clustered": {"cluster": "clust"},
    }
    found = {}
    for name, option in options.items():
        model = CallawaySantAnna(**MPDTA, controls="never_treated", method="reg", **{"base_period": "varying"} | option)
        found |= all_terms(model.fit(df, df["lemp"]), f"{name}:")
    return found


def callaway_santanna_cross_sections(df, case):
    df, found = df.assign(countyreal=np.arange(len(df))), {}
    for term in case["values"]:
        method, controls = term.split(":")
        controls = {"nevertreated": "never_treated", "notyettreated": "not_yet_treated"}[controls]
        model = CallawaySantAnna(**MPDTA, covariates=["lpop"], method=method, controls=controls)
        found[term] = one(model.fit(df, df["lemp"]).effects_)
    return found


def callaway_santanna_trimmed(df, case):
    def fit(rows, method):
        roles = {"unit": "county_code", "time": "year", "cohort": "g", "weights": "w"}
        covariates = ["female", "white", "hispanic", "unemp"]
        return CallawaySantAnna(**roles, covariates=covariates, method=method).fit(rows, "rate")

    two_by_two, study = df[df["g"].isin([0, 2014]) & df["year"].isin([2013, 2014])], fit(df, "dr")
    found = {f"2x2 {method}": one(fit(two_by_two, method).effects_) for method in ("ipw", "dr", "reg")}
    return (
        found | rows(study.aggregate("dynamic"), "dr e={}") | {"dr mean of lags 0 to 5": one(study.overall("dynamic"))}
    )


def etwfe(**options):
    return FLEX(variance="conditional", **options)


def etwfe_lpop(df, case):
    lags, leads = (etwfe(**MPDTA, covariates=["lpop"], leads=leads).fit(df, df["lemp"]) for leads in (False, True))
    return all_terms(lags) | all_terms(leads, "never:")


def etwfe_poisson(df, case):
    scale = case["id"].rpartition("_")[2]
    model = etwfe(**MPDTA, covariates=["lpop"], family="poisson", effect_scale=scale)
    return all_terms(model.fit(df, np.exp(df["lemp"])), f"{scale}:")


def etwfe_logit(df, case):
    mean, link = (etwfe(**BINARY, family="logit", effect_scale=scale).fit(df, "y") for scale in ("response", "link"))
    return all_terms(mean) | all_terms(link, "link:")


def imputation_logit(df, case):
    return all_terms(DiDRegressor(**BINARY, fixed_effects=["cohort", "time"], imputer=LogitImputer()).fit(df, "y"))


class PeriodsWithLeads(BaseAggregator):
    """flexdid's ``bycalendar``: every row in a cell, be it a lag or a lead."""

    def terms(self, rows):
        return rows["did_period"].where(rows["did_event_time"] != -1)


def flexdid(df, case):
    first = FLEX(**SODA, leads=True).fit(df, "ssb_oz")
    second = FLEX(**SODA, covariates=["age", "female"], cells="unit").fit(df, "ssb_oz")
    periods = rows(first.aggregate(PeriodsWithLeads()), "calendar={:.0f}")
    return all_terms(first) | periods | {"covariates:ATT": one(second.effects_)}


def rflexdid(df, case):
    def fit(**options):
        return FLEX(**SODA, cells="unit", leads=True, **options).fit(df, "ssb_oz")

    model = fit()
    study, variants = model.aggregate("dynamic"), {"age": fit(covariates=["age"]), "region": fit(additive=["region"])}
    tests = {"F:zero": study.wald_test(), "F:leads": study.wald_test(range(-7, -1))}
    return (
        all_terms(model)
        | {f"{name}:ATT": one(other.effects_) for name, other in variants.items()}
        | {"grouplevel:ATT": one(fit(weighting="groups").effects_)}
        | rows(fit(subpopulation="female").aggregate("dynamic"), "female:e={}")
        | rows(model.aggregate(GroupAggregator(["county", "did_event_time"])), "county={}:e={}")
        | {name: (test.statistic / test.df, None) for name, test in tests.items()}
    )


def autor_table_3(df, case):
    df, found = df[(df["first_treat"] != 1979) & (df["state"] != 43)], {}
    late = df[~df["first_treat"].between(1980, 1983)]
    for inference, (overall, study, placebo) in {"one_stage": (1, 2, 3), "gmm": (4, 5, 6)}.items():
        model = DiDRegressor(**AUTOR, fixed_effects=["did_cohort", "year"], inference=inference)
        found[f"col{overall}:ATT"] = one(model.fit(df, "lnths").effects_)
        found |= rows(model.aggregate("dynamic", window=(-9, 9)), lambda e, k=study: f"col{k}:D{e + 1}")
        effects = model.set_params(anticipation=4).fit(late, "lnths").aggregate("dynamic", window=(-4, 11))
        # The paper prints event times 10 and 11 in the places of its first two leads.
        printed = {10: 0, 11: -1, -1: "absent", -2: "absent"}
        found |= {f"col{placebo}:D{printed.get(e, e + 1)}": pair for e, pair in rows(effects, int).items()}
    return found


def stacked_wing(df, case):
    model = StackedDiD(unit="statefip", time="year", cohort="adopt_year", window=(-3, 2), weighting="corrective")
    return rows(model.fit(df, df["unins"]).aggregate("dynamic"), "e={}") | {"post_average": one(model.effects_)}


def bacon(df, case):
    spec = case["spec"]
    roles = {role: spec.get(role) for role in ("unit", "time", "cohort", "treatment")}
    result = bacon_decomposition(df, df[spec["outcome"]], **roles)
    pairs = result.to_frame().replace({"control": {"never": 99999}}).itertuples()
    found = {f"{row.treated}_vs_{row.control}": (row.estimate, row.weight) for row in pairs}
    return found | {row.Index: (row.estimate, row.weight) for row in result.summary().itertuples()}


def roth_santanna(df, case):
    def terms(variance):
        def fit(**options):
            roles = {"unit": "uid", "time": "period", "cohort": "first_trained"}
            return RothSantAnna(**roles, variance=variance, **options).fit(df, df["complaints"])

        model = fit()
        fixed = {"cs_simple": fit(beta=1), "sa_simple": fit(beta=1, controls="last_treated"), "simple": model}
        found = {name: one(fitted.effects_) for name, fitted in fixed.items()}
        return (
            found
            | {by: one(model.overall(by)) for by in ("cohort", "calendar")}
            | rows(model.aggregate("dynamic"), "e={}")
        )

    adjusted, neyman = terms("adjusted"), terms("neyman")
    return {term: (*values, neyman[term][1]) for term, values in adjusted.items()}


def on_mpdta(model):
    return lambda df, case: all_terms(model.fit(df, df["lemp"]))


RECIPES = {
    **{f"gardner1s_castle_col{column}": castle_table_2 for column in range(1, 7)},
    "gardner1s_autor_table3": autor_table_3,
    "gardner2s_autor_twfe": autor_twfe,
    "gardner2s_autor_two_stage": autor_two_stage,
    "gardner2s_autor_aggregated": lambda df, case: autor_horizons(etwfe(**AUTOR, fixed_effects=["state", "year"]), df),
    "gardner2s_autor_stacked": autor_stacked,
    "did2s_paper_df_het_static": df_het,
    "did2s_R_df_het_static_and_event": df_het,
    "did2s_stata_castle": stata_castle,
    "bjs_stata_mpdta": bjs_mpdta,
    "bjs_stata_castle_weighted": bjs_with_pretrends,
    "bjs_stata_sim_pretrends": bjs_with_pretrends,
    "cs_R_mpdta_never": callaway_santanna,
    "cs_R_mpdta_never_reg_lpop": callaway_santanna,
    "cs_R_mpdta_options": callaway_santanna_options,
    "cs_stata_mpdta_dr_lpop": callaway_santanna,
    "cs_stata_mpdta_ipw_lpop": callaway_santanna,
    "cs_R_251_mpdta_as_cross_sections": callaway_santanna_cross_sections,
    "did_trimmed_medicaid": callaway_santanna_trimmed,
    "sunab_fixest_mpdta": on_mpdta(SunAbraham(**MPDTA)),
    "sunab_stata_mpdta": on_mpdta(SunAbraham(**MPDTA, variance="stata")),
    "etwfe_jwdid_mpdta": on_mpdta(etwfe(**MPDTA, fixed_effects=["countyreal", "year"])),
    "etwfe_R_mpdta_lpop": etwfe_lpop,
    "etwfe_R_mpdta_poisson_response": etwfe_poisson,
    "etwfe_R_mpdta_poisson_link": etwfe_poisson,
    "etwfe_logit": etwfe_logit,
    "imputation_logit": imputation_logit,
    "flexdid_stata": flexdid,
    "rflexdid_vignette": rflexdid,
    "stacked_wing_acs": stacked_wing,
    "bacon_math_reform": bacon,
    "bacon_ehec": bacon,
    "roth_santanna_police": roth_santanna,
    **ROBUSTNESS_RECIPES,
}


def compare(case_id):
    """One row per published number: the term, the quantity, both values and the tolerance."""
    case = cases()[case_id]
    ours, records = RECIPES[case_id](case["data"] and pd.read_csv(SHARED / case["data"]), case), []
    for term, published in case["values"].items():
        tolerance = case["tolerance"][term] if isinstance(case["tolerance"], dict) else [case["tolerance"]] * 3
        for quantity, theirs, mine, limit in zip(case["values_are"], published, ours[term], tolerance, strict=False):
            if theirs is not None and mine is not None:
                records.append((term, quantity, theirs, mine, limit))
    frame = pd.DataFrame(records, columns=["term", "quantity", "published", "skdid", "tolerance"])
    return frame.assign(agrees=(frame["published"] - frame["skdid"]).abs() <= frame["tolerance"])
