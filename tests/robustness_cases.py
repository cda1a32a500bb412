"""R's sensitivity intervals, two-way errors and exit terms, as cases for ``reference.py``."""

import json

import pandas as pd
from later_cases import case

from skdid import DiDRegressor, Effects
from skdid.diagnostics import sensitivity
from skdid.estimators import TWFE

CASTLE = {"unit": "sid", "time": "year", "cohort": "first_treat", "cluster": ["sid", "year"]}
DONATIONS = {"unit": "district_final", "time": "cycle", "treatment": "cand_A_all"}


def honest_case(peer):
    if "intervals" in peer["values"]:
        values = {f"M={row['Mbar']}": row["c_lf"] for row in peer["values"]["intervals"]}
        restriction, tolerance = "relative_magnitudes", peer["tolerance"]["c_lf_abs"]
    else:
        values = {f"M={row['M']}": [row["lb"], row["ub"]] for row in peer["values"]["as_shipped"]}
        restriction, tolerance = "smoothness", peer["tolerance"]["as_shipped_abs"]
    found = {"data": None, "source": peer["version"], "values_are": ["conf_low", "conf_high"], "values": values}
    return found | {"tolerance": tolerance, "restriction": restriction, **peer["inputs"]}


def robustness_cases(folder):
    peers = {peer["id"]: peer for peer in json.loads((folder / "peer_values.json").read_text())}

    def of(name, values, tolerance):
        return {name: case(peers[name]["data"], peers[name]["version"], values, tolerance)}

    def relative(name, values):
        return of(name, values, lambda _, *pair: [peers[name]["tolerance"]["rel"] * abs(value) for value in pair])

    twfe, study, did2s = (peers[f"twoway_{name}_castle"]["values"] for name in ("twfe", "twfe_event", "did2s"))
    cases = {name: honest_case(peer) for name, peer in peers.items() if name.startswith("honest_")}
    cases |= relative("twoway_twfe_castle", {"ATT": [twfe["coef"], twfe["fixest_default"]["se"]]})
    cases |= relative("twoway_twfe_event_castle", {e: [b, study["se_default"][e]] for e, b in study["coef"].items()})
    cases |= relative("twoway_did2s_castle", {"ATT": [did2s["att"], did2s["se_twoway_by_hand"]]})
    for name in ("fect_fe_gs2020", "fect_fe_gs2020_carryover"):
        values = {"ATT": peers[name]["values"]["att"], **peers[name]["values"]["by_exit_time"]}
        cases |= of(name, {term: [value, None] for term, value in values.items()}, lambda *_: [1e-7, None])
    return cases


def honest(_, case):
    times = [*range(-case["numPrePeriods"] - 1, -1), *range(case["numPostPeriods"])]
    study = Effects.from_estimates(pd.Series(case["betahat"], times), case["sigma"])
    bounds, term = [float(name[2:]) for name in case["values"]], dict(enumerate(case["l_vec"]))
    frame = sensitivity(study, restriction=case["restriction"], bounds=bounds, term=term).to_frame()
    return dict(zip(case["values"], frame.to_numpy(), strict=True))


def terms(model, by, name):
    frame = pd.concat([model.effects_.to_frame(), model.aggregate(by).to_frame().rename(name)])
    return {term: (row["estimate"], row["std_error"]) for term, row in frame.iterrows()}


def two_way(kind):
    return lambda df, _: terms(kind(**CASTLE).fit(df, "l_homicide"), "dynamic", "e={}".format)


def exits(carryover):
    def recipe(df, _):
        model = DiDRegressor(**DONATIONS, covariates=["cand_H_all", "cand_B_all"], carryover=carryover)
        return terms(model.fit(df, "general_sharetotal_A_all"), "exit", lambda term: f"off={term + 1}")

    return recipe


ROBUSTNESS_RECIPES = {
    **{f"honest_{kind}_BC_{target}": honest for kind in ("rm_refined", "flci") for target in ("first", "average")},
    "twoway_twfe_castle": two_way(TWFE),
    "twoway_twfe_event_castle": two_way(TWFE),
    "twoway_did2s_castle": two_way(DiDRegressor),
    "fect_fe_gs2020": exits(0),
    "fect_fe_gs2020_carryover": exits(2),
}
