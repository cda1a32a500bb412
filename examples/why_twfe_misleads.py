"""
Why does two-way fixed effects mislead?
=======================================

The simulation in Gardner's two-stage paper: three cohorts whose effects grow for four periods. The regression puts
too little weight on the late periods of early cohorts, where effects are largest, because it uses those rows as
controls for later cohorts.
"""

import matplotlib.pyplot as plt
import numpy as np

from skdid import DiDRegressor
from skdid.datasets import make_panel
from skdid.diagnostics import bacon_decomposition, twfe_weights

paths = np.array([[2, 4, 6, 8], [1, 2, 3, 4], [0.5, 1, 3, 3.5]])
df = make_panel(
    50,
    cohorts=np.repeat([4, 5, 6, 0], [5, 15, 10, 20]),
    effect=lambda time, cohort: paths[(cohort - 4).clip(0), time.clip(0, 3)],
    random_state=0,
)
roles = {"unit": "unit", "time": "time", "cohort": "cohort"}
weights, decomposition = twfe_weights(df, df["y"], **roles), bacon_decomposition(df, df["y"], **roles)
print(f"Truth      {df['true_effect'][df['treated']].mean():.2f}")
print(f"Two-stage  {DiDRegressor(**roles).fit(df, df['y']).att_:.2f}")
print(f"TWFE       {weights.estimate:.2f}")
print(decomposition)

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
weights.plot(axes[0])
decomposition.plot(axes[1])
figure.savefig("twfe.png")
