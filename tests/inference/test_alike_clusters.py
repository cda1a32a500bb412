"""Clusters with the same design share their sums, and resamples stay those of real refits."""

import numpy as np
import pandas as pd
import pytest

from skdid import ClusterBootstrap, DiDRegressor, DynamicAggregator, GroupAggregator, RegressionAggregator
from skdid._imputers.linear.index_model import IndexModel
from skdid._linear import cluster_sums as reweighting
from skdid.datasets import make_panel

pytestmark = pytest.mark.filterwarnings("ignore")
ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}
AGGREGATIONS = [
    DynamicAggregator(),
    DynamicAggregator(scale="ratio"),
    GroupAggregator("kind"),
    RegressionAggregator(["did_treated", "kind"], rows="treated"),
]


@pytest.mark.parametrize("method", ["jackknife", "pairs"])
def test_shared_sums_give_the_refits(method, monkeypatch):
    df = make_panel(72, 4, cohorts=(0, 3, 4), random_state=0)
    # Some units differ from their cohort in one thing alone: a gap, a weight, or the term that they fall in.
    df = df.assign(y=df["y"] + 20, w=np.where(df["unit"] == 5, 2.0, 1.0), kind=1.0 * (df["unit"] % 4 == 0)).iloc[1:]
    model = DiDRegressor(**ROLES, weights="w", inference="jackknife" if method == "jackknife" else None)
    model = model if method == "jackknife" else ClusterBootstrap(model, n_resamples=15, random_state=0)
    found, alike = [], reweighting._alike
    monkeypatch.setattr(reweighting, "_MANY_CLUSTERS", 0)
    monkeypatch.setattr(reweighting, "_alike", lambda *args: found.append(alike(*args)) or found[-1])
    model.fit(df, "y")
    shared = [model.aggregate(by).to_frame() for by in AGGREGATIONS]
    assert len(found) >= len(AGGREGATIONS)
    assert all(sets is not None and 3 < sets.size < 24 for sets in found)
    monkeypatch.setattr(IndexModel, "shortcut", lambda *args: None)
    model.fit(df, "y")
    for by, frame in zip(AGGREGATIONS, shared, strict=True):
        pd.testing.assert_frame_equal(frame, model.aggregate(by).to_frame(), rtol=1e-8)
