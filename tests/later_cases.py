"""Published values that ``reference_values.json`` lacks, in its form: from other tools' output and a vignette."""

import json
import math

RFLEXDID = {
    "ATT": [-1.6325, 0.1882],
    "age:ATT": [-1.5979, 0.1863],
    "region:ATT": [-1.6325, 0.1882],
    "grouplevel:ATT": [-1.6325, 0.1882],
    "e=-7": [0.3039, 0.2493],
    "e=-2": [0.2044, 0.1781],
    "e=0": [-0.9187, 0.1965],
    "e=6": [-3.0355, 0.2726],
    "group=2013": [-2.2881, 0.2069],
    "group=2017": [-0.3561, 0.2381],
    "female:e=-7": [0.2790, 0.2468],
    "female:e=-2": [0.1706, 0.1822],
    "female:e=0": [-0.9115, 0.1978],
    "female:e=6": [-3.0864, 0.2591],
    "county=3:e=0": [-1.20847035, 0.1813006],
    "county=3:e=3": [-2.70388137, 0.1467272],
    "county=4:e=2": [0.07151653, 0.2092706],
    "county=7:e=1": [-1.34265963, 0.1992974],
    "F:zero": [29.902, None],
    "F:leads": [0.568, None],
}
"""From vignettes/rflexdid_demo.md of austinrobertcraig/rflexdid (MIT), with counties as the groups."""


def case(data, source, values, tolerance):
    """``tolerance`` gives that of an estimate and its standard error, from the term and their values."""
    limits = {term: tolerance(term, *pair) for term, pair in values.items()}
    return {
        "data": f"data/{data}",
        "source": source,
        "values_are": ["estimate", "se"],
        "values": values,
        "tolerance": limits,
    }


def half_a_digit(value, significant):
    return 0.5 * 10 ** (math.floor(math.log10(abs(value))) + 1 - significant)


def flexdid(peer):
    first, names = (
        peer["spec1"],
        {"overall": "{}", "byexposure": "e={}", "bycalendar": "calendar={}", "bycohort": "group={}"},
    )
    values = {name.format(term): pair for by, name in names.items() for term, pair in first[by].items()}
    values["covariates:ATT"] = peer["spec2"]["overall"]["ATT"]
    source = "Stata flexdid, github:austinrobertcraig/rflexdid@3d69ed0a8c:tests/testthat/stata_reference"
    return case(peer["data"], source, values, lambda term, estimate, se: [1e-5 * abs(estimate), 1e-5 * se])


def logit(peer, errors):
    found, limits = peer["values"], peer["tolerance"]
    values = {term.replace("att", "ATT"): [value, found[errors][term]] for term, value in found["estimate"].items()}
    if "att_log_odds" in found:
        values["link:ATT"] = [found["att_log_odds"], found["att_log_odds_se"]]
    return case(
        peer["data"], peer["version"], values, lambda term, _, se: [limits["estimate_abs"], limits["se_rel"] * se]
    )


def autor_table_3(peer):
    values = {
        f"{column}:{term}": pair for column, terms in sorted(peer["values"].items()) for term, pair in terms.items()
    }
    source = "Gardner, One-stage robust difference-in-differences regression, Table 3"
    return case("autor.csv", source, values, lambda term, *pair: [half_a_digit(value, 3) for value in pair])


def later_cases(folder):
    peers = {peer["id"]: peer for peer in json.loads((folder / "peer_values.json").read_text())}
    cross_sections = "cs_R_251_mpdta_as_cross_sections"
    studies = {study["id"]: study for study in json.loads((folder / "study_values.json").read_text())}
    medicaid = studies["did_trimmed_medicaid"]
    return {
        "did_trimmed_medicaid": case(
            medicaid["data"],
            f"R {medicaid['version']}",
            medicaid["values"],
            lambda *_: [medicaid["tolerance"]["abs"]] * 2,
        ),
        "flexdid_stata": flexdid(peers["flexdid_stata"]),
        "rflexdid_vignette": case(
            "flexdid_ssb.csv.gz",
            "R rflexdid, github:austinrobertcraig/rflexdid:vignettes/rflexdid_demo.md",
            RFLEXDID,
            lambda term, *_: [{"F": 5e-4, "c": 1e-7}.get(term[0], 5e-5)] * 2,
        ),
        "etwfe_logit": logit(peers["etwfe_logit"], "se"),
        "imputation_logit": logit(peers["imputation_logit"], "se_raw"),
        "gardner1s_autor_table3": autor_table_3(peers["gardner1s_autor_table3"]),
        cross_sections: case(
            "mpdta.csv",
            "R did 2.5.1, github:brycewang-stanford/StatsPAI@4ca82f1c3a:tests/reference_parity/test_cs_rcs_parity.py",
            peers[cross_sections]["values"],
            lambda *_: [1e-8, 1e-8],
        ),
    }
