"""Data with latent factors, and textbook fits of them that share no code with the package."""

import numpy as np
import pandas as pd
from scipy.optimize import least_squares, minimize


def factor_panel(seed=0, n_treated=6, n_controls=14, n_periods=12, n_factors=2, noise=0.3):
    """Adopters load more heavily on the factors. The covariate ``x`` has the coefficient 0.5, and the effect is 1."""
    rng = np.random.default_rng(seed)
    cohort = np.r_[np.resize([n_periods - 3, n_periods - 1], n_treated), np.zeros(n_controls, int)]
    common = (rng.normal(size=(len(cohort), n_factors)) + 0.7 * (cohort > 0)[:, None]) @ rng.normal(
        size=(n_factors, n_periods)
    )
    unit, time = (axis.ravel() for axis in np.indices(common.shape))
    df = pd.DataFrame({"unit": unit, "time": time + 1, "cohort": cohort[unit]})
    df["x"], df["w"] = 0.3 * common.ravel() + rng.normal(size=len(df)), rng.uniform(0.5, 3, len(df))
    df["d"] = df["cohort"].between(1, df["time"])
    df["y0"] = common.ravel() + rng.normal(size=len(cohort))[unit] + np.sqrt(time) + 0.5 * df["x"]
    return df.assign(y=df["y0"] + df["d"] + noise * rng.normal(size=len(df)))


def table(df, values):
    return df.assign(v=values).pivot(index="unit", columns="time", values="v").astype(float).fillna(0).to_numpy()


def on_rows(df, grid):
    return grid[df["unit"].rank(method="dense").astype(int) - 1, df["time"].rank(method="dense").astype(int) - 1]


def interactive(y, w, x, n_factors):
    """All parameters at once, by a general optimiser: the period effects, factors, coefficient and fitted values."""
    n, t = y.shape

    def unpack(p):
        a, g, loadings, paths, b = np.split(p, np.cumsum([n, t, n * n_factors, t * n_factors]))
        paths = paths.reshape(t, n_factors)
        return g, paths, b[0], a[:, None] + g + loadings.reshape(n, n_factors) @ paths.T + b * x

    filled = np.where(w > 0, y, (w * y).sum(0) / w.sum(0))
    u, s, v = np.linalg.svd(filled - filled.mean(0) - filled.mean(1)[:, None] + filled.mean())
    start = np.r_[np.zeros(n), filled.mean(0), (u[:, :n_factors] * s[:n_factors]).ravel(), v[:n_factors].T.ravel(), 0]
    found = least_squares(
        lambda p: (np.sqrt(w) * (y - unpack(p)[3])).ravel(), start, xtol=1e-13, ftol=1e-15, gtol=1e-12
    )
    return unpack(found.x)


def xu(y, w, x, donors, n_factors):
    g, paths, b, _ = interactive(y[donors], w[donors], x[donors], n_factors)
    design, net = np.c_[np.ones(len(g)), paths], y - g - b * x
    own = [np.linalg.lstsq(design * r[:, None], v * r)[0] for v, r in zip(net, np.sqrt(w), strict=True)]
    return own @ design.T + g + b * x


def soft_impute(y, w, x, penalty):
    w = w / w[w > 0].mean()
    n, t = y.shape
    design = np.c_[np.repeat(np.eye(n), t, axis=0), np.tile(np.eye(t), (n, 1)), x.ravel()]
    hat = design @ np.linalg.pinv(design * np.sqrt(w).reshape(-1, 1)) * np.sqrt(w).ravel()
    low_rank = np.zeros_like(y)
    for _ in range(20_000):
        additive = (hat @ (y - low_rank).ravel()).reshape(n, t)
        u, s, v = np.linalg.svd(low_rank + w / w.max() * (y - additive - low_rank), full_matrices=False)
        low_rank, earlier = u * np.maximum(s - penalty * n * t / w.max(), 0) @ v, low_rank
        if np.abs(low_rank - earlier).max() < 1e-10:
            return additive + low_rank
    raise AssertionError("no convergence")


def on_simplex(columns, target, zeta):
    count = columns.shape[1]

    def loss(w):
        return np.var(columns @ w - target) + zeta**2 * w @ w

    total = {"type": "eq", "fun": lambda w: w.sum() - 1}
    options = {"ftol": 1e-15, "maxiter": 2000}
    return minimize(loss, np.ones(count) / count, bounds=[(0, 1)] * count, constraints=total, options=options).x


def synthetic_did(donors, treated, n_before):
    """The effect in a block design."""
    before, n_after = donors[:, :n_before], donors.shape[1] - n_before
    noise, path = np.diff(before).std(ddof=1), treated.mean(0)
    omega = on_simplex(before.T, path[:n_before], (len(treated) * n_after) ** 0.25 * noise)
    lam = on_simplex(before, donors[:, n_before:].mean(1), 1e-6 * noise)
    gap = path - omega @ donors
    return gap[n_before:].mean() - lam @ gap[:n_before]
