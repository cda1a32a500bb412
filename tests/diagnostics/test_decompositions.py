"""What the TWFE estimate is made of."""

import pytest
from dense import ROLES

from skdid import DiDRegressor
from skdid.diagnostics import bacon_decomposition, twfe_weights
from skdid.estimators import TWFE
from skdid.exceptions import InputError


@pytest.mark.parametrize("weights", [None, "w"])
def test_both_decompositions_give_the_twfe_estimate(df, weights):
    df["w"] = 1 + df["unit"] % 3
    roles = ROLES | {"weights": weights}
    twfe, cells = TWFE(**roles).fit(df, df["y"]).att_, twfe_weights(df, df["y"], **roles)
    effects = DiDRegressor(**roles).fit(df, df["y"]).aggregate("cohort_time").to_frame()["estimate"]
    assert cells.to_frame()["weight"].sum() == pytest.approx(1)
    assert cells.to_frame()["weight"].to_numpy() @ effects.to_numpy() == pytest.approx(twfe) == cells.estimate
    df["cohort"] = df["cohort"].replace(3, 1)
    bacon = bacon_decomposition(df, df["y"], **roles)
    assert bacon.estimate == pytest.approx(TWFE(**roles).fit(df, df["y"]).att_)
    assert len(bacon.plot().collections) == 4 and len(cells.plot().get_legend().get_texts()) == 3


def test_bacon_refuses_an_unbalanced_panel(df):
    with pytest.raises(InputError, match="balanced panel.*: 0"):
        bacon_decomposition(df[1:], df["y"][1:], **ROLES)
