"""What the default event study's in-sample leads can and cannot tell."""

from workloads import ROLES

from skdid import DiDRegressor
from skdid.datasets import make_panel
from skdid.diagnostics import pretrend_test
from studies.tools import coverage, repeat, row


def leads_run(seed, drift):
    """60 units, of which 45 adopt and drift from the others by the given amount in each period."""
    df = make_panel(60, 12, cohorts=(0, 7, 9, 11), random_state=seed)
    y = df["y"] + drift * df["time"] * (df["cohort"] > 0)
    in_sample = DiDRegressor(**ROLES).fit(df, y).aggregate("dynamic", window=(-3, -1))
    test = pretrend_test(df, y, **ROLES, leads=3)
    results = {"in-sample": (in_sample.wald_test(), in_sample), "pretrend_test": (test, test.effects)}
    return {name: (own.p_value < 0.05, leads.to_frame().loc[-1, "estimate"]) for name, (own, leads) in results.items()}


def in_sample(runs=1_000):
    """How often a 5% joint test of three leads rejects, and the mean of the last lead."""
    for drift in (0.0, 0.2):
        for name, x in repeat(runs, leads_run, drift).items():
            row(drift, name, coverage(x[:, 0]), f"{x[:, 1].mean():.2f}")


STUDIES = {"in_sample": in_sample}
