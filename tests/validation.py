"""Write docs/validation.md from the reference cases. Usage: python tests/validation.py"""

import warnings
from pathlib import Path

import reference

HEAD = """# Validation

Every published number that skdid is checked against, beside ours. `python tests/validation.py` writes this page, and
the tests assert the same comparisons. `e=k` is event time k, and `Dk` is event time k - 1. The tolerance is that of the
source's printed digits or numerical precision.

## Cases that differ

- **`cs_R_mpdta_as_cross_sections`.** The estimates agree; the standard errors differ by up to 0.05%. We reproduce all
  six published ones to 1e-8 by adding the cohort-share term of the influence function in another row order than the
  cells' term and, for the doubly robust method, flipping the sign of the earlier period's outcome-model term. skdid
  keeps its own, which equal numerical derivatives of the estimate. Both facts are tests.
- **`etwfe_R_mpdta_poisson_response`.** Only the estimates are compared. etwfe's standard errors are those of a
  one-stage regression with fixed covariates; skdid's are GMM ones.
- **`etwfe_R_mpdta_poisson_link`** is not reproduced. It averages log effects from a model of the treated outcomes,
  which an imputer does not fit.
- **`gardner2s_autor_twfe`.** `K67` is skdid's standard error rescaled to count the state effects.
"""


def section(case_id):
    case, found = reference.cases()[case_id], reference.compare(case_id)
    quantities = list(found["quantity"].unique())
    lines = [f"### {case_id}", "", f"Source: `{case['source']}`", ""]
    lines.append("| Term | " + " | ".join(f"{name}, published | skdid" for name in quantities) + " |")
    lines.append("|---|" + "--:|--:|" * len(quantities))
    for term, rows in found.groupby("term", sort=False):
        cells = {
            row.quantity: f"{row.published:.7g} | {row.skdid:.7g}{' ≠' * (not row.agrees)}" for row in rows.itertuples()
        }
        lines.append(f"| `{term}` | " + " | ".join(cells.get(name, " | ") for name in quantities) + " |")
    return "\n".join(lines), f"| [{case_id}](#{case_id.lower()}) | {len(found)} | {found['agrees'].sum()} |"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sections, summary = zip(*map(section, reference.RECIPES), strict=True)
    table = "\n".join(["## All cases", "", "| Case | Numbers | Within tolerance |", "|---|--:|--:|", *summary])
    (Path(__file__).parents[1] / "docs" / "validation.md").write_text(
        "\n".join([HEAD, "\n\n".join([table, *sections]), ""])
    )
