"""Write docs/validation.md from the reference cases. Usage: python tests/validation.py"""

import warnings
from pathlib import Path

import pandas as pd
import reference

HEAD = """# Validation

Does skdid give the numbers of the papers, of R and of Stata? It is checked against {numbers:,} published or recorded
numbers in {cases} cases, and {agree:,} of them agree within the stated tolerance. One further table is not
reproduced ([below](#cases-that-differ)). The tests assert these comparisons, and `python tests/validation.py` writes
this page.

{families}

[When trends are not parallel](factors.md) compares the factor models and synthetic controls with fect and synthdid.
"""

DIFFERENCES = """## Cases that differ

- **`cs_R_251_mpdta_as_cross_sections`.** All estimates agree, and so do the `ipw` and `reg` standard errors. The `dr`
  ones differ: by under 0.1% here, and by as much as 4.6% on a sample of 240 rows. We reproduce R's to 1e-8 by flipping
  the sign of the earlier period's outcome-model term in the influence function. skdid keeps its own, which equal
  numerical derivatives of the estimate. Both facts are tests.
- **`flexdid_stata`.** flexdid's `bycalendar` averages the leads in with the lags, and `aggregate("calendar")` takes
  treated rows only. The `calendar` terms below come from an aggregator that follows flexdid
  ([how](r-and-stata.md#flexdid)).
- **`gardner1s_autor_table3`.** In columns 3 and 6, the values that the paper prints as `D0` and `D-1` are those of
  event times 10 and 11, so those are compared.
- **`gardner2s_autor_aggregated`.** The eight-period standard error is 0.126505, which rounds to 0.127 and not to the
  printed 0.126. Its tolerance is 0.00051, wider than the printed digits allow.
- **`gardner2s_autor_twfe`.** `K67` is skdid's standard error rescaled to count the state effects.
- **The two-stage paper's Table 4**, its event studies of Autor's data, is not reproduced.
  `FLEX(fixed_effects=[state, year], anticipation=2, variance="conditional")` gives eight of the ten aggregated
  estimates, and the other two within 0.001, but smaller standard errors: 0.084 for 0.085 in the first treated period.
  There, the two-stage estimate is 0.092 with a standard error of 0.060, and the paper has 0.110 and 0.054.

## All the numbers

The tolerance is that of the source's printed digits or numerical precision, with the one exception above. A number
outside it is marked ≠. `e=k` is event time k, and `Dk` is event time k - 1. In the `honest` cases, `M` is the bound,
and the tolerance is the noise of R's simulated critical values. In the `fect` cases, `off=k` is exit term k - 1.
"""

# By the first word of a case's name.
FAMILIES = {
    "gardner1s": "Gardner's one-stage paper",
    "gardner2s": "The two-stage paper",
    "did2s": "did2s, in R and Stata",
    "bjs": "Stata's `did_imputation`",
    "cs": "Callaway and Sant'Anna, in R and Stata",
    "did": "Callaway and Sant'Anna, in R and Stata",
    "sunab": "Sun and Abraham, in R and Stata",
    "etwfe": "etwfe and jwdid",
    "imputation": "Logit imputation",
    "flexdid": "flexdid, in Stata and R",
    "rflexdid": "flexdid, in Stata and R",
    "stacked": "Weighted stacking",
    "bacon": "The Goodman-Bacon decomposition",
    "roth": "Roth and Sant'Anna",
    "honest": "HonestDiD",
    "twoway": "Two-way clustering in fixest and did2s",
    "fect": "fect's exit effects",
}


def section(case_id, found):
    quantities = list(found["quantity"].unique())
    lines = [f"### {case_id}", "", f"Source: `{reference.cases()[case_id]['source']}`", ""]
    lines.append("| Term | " + " | ".join(f"{name}, published | skdid" for name in quantities) + " |")
    lines.append("|---|" + "--:|--:|" * len(quantities))
    for term, rows in found.groupby("term", sort=False):
        cells = {
            row.quantity: f"{row.published:.7g} | {row.skdid:.7g}{' ≠' * (not row.agrees)}" for row in rows.itertuples()
        }
        lines.append(f"| `{term}` | " + " | ".join(cells.get(name, " | ") for name in quantities) + " |")
    return "\n".join(lines) + "\n"


def summary(results):
    every = pd.concat(results, names=["case"]).reset_index("case")
    lines = ["| Source | Cases | Numbers | Agree |", "|---|--:|--:|--:|"]
    for family, found in every.groupby(every["case"].map(lambda case: FAMILIES[case.split("_")[0]]).array, sort=False):
        link = f"[{family}](#{found['case'].iloc[0].lower()})"
        lines.append(f"| {link} | {found['case'].nunique()} | {len(found)} | {found['agrees'].sum()} |")
    return HEAD.format(numbers=len(every), cases=len(results), agree=every["agrees"].sum(), families="\n".join(lines))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    compared = {case_id: reference.compare(case_id) for case_id in reference.RECIPES}
    page = [summary(compared), DIFFERENCES, *(section(*case) for case in compared.items())]
    (Path(__file__).parents[1] / "docs" / "validation.md").write_text("\n".join(page), "utf-8")
