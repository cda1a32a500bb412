"""Textbook implementations on dense dummies. They share no code with skdid."""

import numpy as np
import pandas as pd

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}


def random_panel(seed, n_units=24, n_periods=7, keep=0.85, repeats=1, switch_off=False):
    """An unbalanced, weighted panel with covariates, regions, and clusters that cut through units."""
    rng = np.random.default_rng(seed)
    df = pd.MultiIndex.from_product([range(n_units), range(1, n_periods + 1), range(repeats)]).to_frame(
        False, ["unit", "time", "copy"]
    )
    df["cohort"] = rng.permutation(np.resize([0, 0, 3, 4, 6], n_units))[df["unit"]]
    df["d"] = (df["cohort"] > 0) & (df["time"] >= df["cohort"])
    if switch_off:
        df["d"] &= ~((df["time"] > df["cohort"] + 1) & (df["unit"] % 3 == 0))
    df = df[(rng.random(len(df)) < keep) | df["time"].sub(df["cohort"]).isin([-1, 0]) & switch_off].reset_index(
        drop=True
    )
    n = len(df)
    df["region"], df["state"], df["cut"] = df["unit"] % 3, df["unit"] // 2, rng.integers(9, size=n)
    df["kind"] = rng.choice(["a", "b", "c"], n)
    df["x1"], df["x2"], df["w"] = rng.normal(size=n), rng.normal(size=n) + 0.2 * df["time"], rng.uniform(0.3, 3, n)
    effect = df["d"] * (1 + 0.3 * (df["time"] - df["cohort"]) + 0.5 * df["x1"])
    df["y"] = rng.normal(size=n_units)[df["unit"]] + np.sin(df["time"]) + df["x1"] + effect + rng.normal(size=n)
    return df


def dummies(df, key):
    keys = list(key) if isinstance(key, tuple | list) else [key]
    return pd.get_dummies(df.groupby(keys, dropna=False).ngroup()).to_numpy(float)


def design(df, fixed_effects=("unit", "time"), covariates=(), slopes=None):
    parts = [np.ones((len(df), 1)), *(dummies(df, key) for key in fixed_effects)]
    parts += [df[[x]].to_numpy(float) if df[x].dtype.kind in "if" else dummies(df, x) for x in covariates]
    parts += [dummies(df, key) * df[[x]].to_numpy(float) for key, names in (slopes or {}).items() for x in names]
    return np.hstack(parts)


def identified(W, control):
    """A row is identified when adding it to the control rows does not raise their rank."""
    _, values, rows = np.linalg.svd(W[control], full_matrices=False)
    basis = rows[values > 1e-9 * values[0]]
    return np.abs(W - W @ basis.T @ basis).max(axis=1) < 1e-7


def wls(X, y, w):
    return np.linalg.lstsq(X * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=1e-11)[0]


def bread(X, w):
    root = np.linalg.pinv(X * np.sqrt(w)[:, None], rcond=1e-11)
    return root @ root.T


def term_matrix(keys):
    """Indicators of the keys, with rows of zeros where the key is NaN."""
    frame = pd.get_dummies(pd.Series(keys))
    return list(frame.columns), frame.to_numpy(float)


def term_keys(df, by, treated):
    cohort = (
        df["time"].where(treated).groupby(df["unit"]).transform("min")
        if "cohort" not in df
        else df["cohort"].where(df["cohort"] > 0)
    )
    event = (df["time"] - cohort).where(treated | (df["time"] < cohort))
    return {
        "att": 0 * df["time"].where(treated),
        "dynamic": event,
        "cohort": cohort.where(treated),
        "calendar": df["time"].where(treated),
    }[by]


def two_stage(W, A, y, w, control, clusters):
    """Estimates and GMM covariance; ``A`` must be zero on rows that are not identified."""
    residual = y - W @ wls(W, y, w * control)
    estimate = wls(A, residual, w)
    first, second = residual * control * w, (residual - A @ estimate) * w
    link = (A * w[:, None]).T @ W @ bread(W, w * control)
    scores = np.array(
        [A[c].T @ second[c] - link @ W[c].T @ first[c] for c in (clusters == g for g in np.unique(clusters))]
    )
    scores = scores @ np.linalg.inv((A * w[:, None]).T @ A)
    return estimate, scores.T @ scores


def did(df, by="att", treated=None, control=None, weights=None, cluster="unit", **model):
    treated = df["d"].to_numpy() if treated is None else treated
    control = ~treated if control is None else control
    W = design(df, **model)
    labels, A = term_matrix(term_keys(df, by, treated).where(identified(W, control)))
    w = np.ones(len(df)) if weights is None else df[weights].to_numpy()
    return labels, *two_stage(W, A, df["y"].to_numpy(), w, control, df[cluster].to_numpy())


def clustered_ols(X, y, w, clusters, n_parameters=None):
    """Coefficients and the covariance with Stata's small-sample factor."""
    beta, groups = wls(X, y, w), np.unique(clusters)
    scores = np.array([X[clusters == g].T @ (w * (y - X @ beta))[clusters == g] for g in groups]) @ bread(X, w)
    k = np.linalg.matrix_rank(X) if n_parameters is None else n_parameters
    return beta, scores.T @ scores * len(groups) / (len(groups) - 1) * (len(y) - 1) / (len(y) - k)


def table(effects):
    return effects.to_frame()[["estimate", "std_error"]].to_numpy()


def assert_same(first, second, tolerance=1e-8):
    np.testing.assert_allclose(table(first), table(second), rtol=tolerance, atol=tolerance)


def assert_matches(effects, estimate, covariance, tolerance=1e-8):
    np.testing.assert_allclose(effects.to_frame()["estimate"], estimate, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(effects.vcov, np.atleast_2d(covariance), rtol=tolerance, atol=tolerance)
