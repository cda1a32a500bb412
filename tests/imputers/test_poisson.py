"""The Poisson imputer against a textbook GLM."""

import dense
import numpy as np
import pytest
import statsmodels.api as sm
from dense import ROLES, random_panel
from sklearn.pipeline import make_pipeline

from skdid import ATTAggregator, ClusterBootstrap, ClusterRobust, PoissonImputer

quiet = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")


def counts(seed, n_units=30):
    df = random_panel(seed, n_units=n_units, keep=1)
    return df.assign(
        y=np.random.default_rng(seed).poisson(np.exp(1.5 + np.sin(df["unit"]) + 0.3 * df["x1"] + 0.4 * df["d"]))
    )


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_poisson_matches_a_glm_and_its_derivatives(scale):
    df = counts(0)
    W, d = dense.design(df, covariates=["x1"])[:, np.r_[1:31, 32:39]], df["d"].to_numpy()

    def effect(w):
        y0 = np.exp(
            W @ sm.GLM(df["y"][~d], W[~d], sm.families.Poisson(), var_weights=w[~d]).fit(tol=1e-13).params.to_numpy()
        )
        return (w * d) @ df["y"] / ((w * d) @ y0) if scale == "ratio" else np.average(df["y"] - y0, weights=w * d)

    w, cuts = df["w"].to_numpy(), [1e-4 * (df["cut"] == cut).to_numpy() for cut in range(9)]
    scores = np.array([(effect(w * (1 + step)) - effect(w * (1 - step))) / 2e-4 for step in cuts])
    pipe = make_pipeline(PoissonImputer(**ROLES, covariates=["x1"], weights="w"), ATTAggregator(scale=scale))
    dense.assert_matches(ClusterRobust(pipe, cluster="cut").fit(df, df["y"]).effects_, effect(w), scores @ scores, 1e-6)


@quiet
def test_poisson_errors_agree_with_the_bootstrap():
    df, pipe = counts(1, n_units=150), make_pipeline(PoissonImputer(**ROLES))
    robust, boot = (
        wrapper.fit(df, df["y"]).effects_
        for wrapper in (ClusterRobust(pipe), ClusterBootstrap(pipe, n_resamples=150, random_state=0))
    )
    np.testing.assert_allclose(dense.table(boot), dense.table(robust), rtol=0.15)
