"""
Do the modern estimators agree?
===============================

One event study under every estimator, as in Figure 4 of the did2s paper, on simulated data whose effects grow over
time and differ by cohort.
Two-way fixed effects and the plain stack, which pool the cohorts, show false pre-trends.
"""

from skdid import report
from skdid.datasets import make_panel
from skdid.estimators import compare

df = make_panel(
    900, 16, cohorts=(0, 6, 11), effect=lambda time, cohort: (1 + 0.3 * time) * (cohort == 6) + 0.5, random_state=0
)
df["y"] -= 0.1 * df["cohort"]  # Without level differences, timing is as good as random, as Roth-Sant'Anna needs.
roles = {"unit": "unit", "time": "time", "cohort": "cohort"}
truth = df[df["cohort"] > 0].groupby(df["time"] - df["cohort"])["true_effect"].mean()
result = compare(df, df["y"], **roles)

axes = result.plot(layout="panels")
for ax in axes.flat:
    ax.plot(truth, color="black", linewidth=0.8, zorder=0)
axes.flat[0].figure.suptitle("Each estimator against the true effect, which is the black line")
axes.flat[0].figure.savefig("estimators.png")
result.plot().figure.savefig("estimators_overlaid.png")

print(f"True ATT: {df['true_effect'][df['treated']].mean():.3f}")
print(report.table(compare(df, df["y"], **roles, by="att")))
