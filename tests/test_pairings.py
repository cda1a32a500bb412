"""Every imputer with every aggregator and every kind of inference. Run this file to rewrite the manual's table."""

import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from dense import ROLES
from parts import RunAggregator, UnitMedianImputer
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

import skdid
from skdid import ClusterBootstrap, DiDRegressor
from skdid.datasets import make_panel
from skdid.exceptions import InputError

PAGE = Path(__file__).parents[1] / "docs" / "choosing.md"
TABLE = re.compile(r"(?<=<!-- pairings -->\n).*?(?=\n<!-- end of pairings -->)", re.DOTALL)
DF = make_panel(18, 10, cohorts=(0, 0, 7, 0, 0, 8), n_covariates=1, random_state=0).assign(
    y=lambda d: expit(d["y"] / 4),
    size=lambda d: np.sin(d["unit"]),
    group=lambda d: d["unit"] // 6,
    batch=lambda d: d.index // 4,
    spell=lambda d: d["treated"] & (d["time"] < 10),
)
IMPUTERS = {
    "`FixedEffectImputer`": skdid.FixedEffectImputer(),
    "`PoissonImputer`": skdid.PoissonImputer(),
    "`LogitImputer`": skdid.LogitImputer(),
    "`CrossFitImputer`": skdid.CrossFitImputer(Ridge(), ["x1"], cv=2, propensity=LogisticRegression(), random_state=0),
    "`FactorImputer`": skdid.FactorImputer(1),
    "`MatrixCompletionImputer`": skdid.MatrixCompletionImputer(penalty=0.001),
    "`SyntheticImputer`": skdid.SyntheticImputer(),
    "`HistoryImputer`": skdid.HistoryImputer(["x1"]),
    "`AutoImputer`": skdid.AutoImputer(),
    "your own": UnitMedianImputer(),
}
AGGREGATORS = {
    "overall effects": skdid.ATTAggregator(),
    "percentages": skdid.ATTAggregator(scale="percent"),
    "event studies": skdid.DynamicAggregator(window=(-2, 2)),
    "cohorts": skdid.CohortAggregator(),
    "running totals": skdid.CalendarAggregator(scale="total", cumulative=True),
    "groups": skdid.GroupAggregator("group"),
    "regressions": skdid.RegressionAggregator(["did_treated", "size"], rows="treated"),
    "learned groups": skdid.LearnedGroupAggregator(Ridge(), ["size"], n_groups=2, cv=2, random_state=0),
    "exits": skdid.ExitAggregator(),
    "your own": RunAggregator(),
}


def regressor(**options):
    return lambda roles, imputer: DiDRegressor(**roles, imputer=imputer, **options)


def bootstrap(scheme):
    return lambda roles, imputer: ClusterBootstrap(
        DiDRegressor(**roles, imputer=imputer), n_resamples=6, scheme=scheme, random_state=0
    )


METHODS = {
    "gmm": regressor(inference="gmm"),
    "gmm, two-way": regressor(inference="gmm", cluster=["unit", "batch"]),
    "bjs": regressor(inference="bjs"),
    "one_stage": regressor(inference="one_stage"),
    "jackknife": regressor(inference="jackknife"),
    "pairs": bootstrap("pairs"),
    "wild": bootstrap("wild"),
    "placebo": bootstrap("placebo"),
}


def cell(imputer, method):
    """What the pairing refuses. Everything else has the estimates of the plain fit, and a standard error."""

    @cache
    def fitted(ends, with_errors):
        roles = {"unit": "unit", "time": "time", "treatment": "spell"} if ends else ROLES
        return (METHODS[method] if with_errors else regressor(inference=None))(roles, IMPUTERS[imputer]).fit(DF, "y")

    refused = []
    for name, aggregator in AGGREGATORS.items():
        try:
            found = fitted(name == "exits", True).aggregate(aggregator).to_frame()
        except InputError as error:
            assert re.search(r"\b([Uu]se|Pass|Keep)\b", str(error)), f"no way out: {error}"
            refused.append(name)
        else:
            expected = fitted(name == "exits", False).aggregate(aggregator).to_frame()
            np.testing.assert_allclose(found["estimate"], expected["estimate"], err_msg=f"{method}, {name}")
            assert (found["std_error"] > 0).any(), f"{method}, {name}"
    return "no" if len(refused) == len(AGGREGATORS) else f"not {', '.join(refused)}" if refused else "yes"


def row(imputer):
    with warnings.catch_warnings(action="ignore"):
        return f"| {imputer} | " + " | ".join(cell(imputer, method) for method in METHODS) + " |"


@pytest.mark.parametrize("imputer", IMPUTERS)
def test_each_pairing_works_or_is_refused_as_the_manual_says(imputer):
    assert row(imputer) in TABLE.search(PAGE.read_text("utf-8"))[0].splitlines()


def test_no_part_is_left_out():
    tried = {type(part).__name__ for part in [*IMPUTERS.values(), *AGGREGATORS.values()]}
    assert {name for name in skdid.__all__ if name.endswith(("Imputer", "Aggregator"))} <= tried


if __name__ == "__main__":
    lines = [f"| Imputer | {' | '.join(METHODS)} |", "|---" * (len(METHODS) + 1) + "|", *map(row, IMPUTERS)]
    PAGE.write_text(TABLE.sub("\n".join(lines), PAGE.read_text("utf-8")), "utf-8")
