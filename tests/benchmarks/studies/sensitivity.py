"""Coverage when the violation of parallel trends sits at the bound."""

from dataclasses import replace

import numpy as np
from workloads import ROLES

from skdid import DiDRegressor, Effects
from skdid._effects.effects import records_of
from skdid.datasets import make_panel
from skdid.diagnostics._sensitivity import relative_magnitudes, smoothness
from skdid.diagnostics._sensitivity.target import Target
from studies.tools import coverage, repeat, row

AVERAGE = dict.fromkeys(range(4), 0.25)
# The restriction, its bound, the target, and the gap's steps into event times -4 to 3.
DESIGNS = {
    "linear trend, first lag": (relative_magnitudes, 1, 0, [0.15] * 8),
    "linear trend, mean of four lags": (relative_magnitudes, 1, AVERAGE, [0.15] * 8),
    "one shock, first lag": (relative_magnitudes, 1, 0, [0, 0.2, 0, 0, *[0.2] * 4]),
    "one shock, doubled, mean of four lags": (relative_magnitudes, 2, AVERAGE, [0, -0.2, 0, 0, *[0.4] * 4]),
    "one large shock, first lag": (relative_magnitudes, 1, 0, [0, 1.0, 0, 0, *[1.0] * 4]),
    "parabola, first lag": (smoothness, 0.03, 0, 0.03 * np.arange(8)),
    "parabola, mean of four lags": (smoothness, 0.03, AVERAGE, 0.03 * np.arange(8)),
}


def run(seed, n_units, inference):
    """Two cohorts and a never-treated group of equal size, with an effect of 1 and noise that wanders.

    A design's gap shifts every unit of a cohort alike, so it is added to the one event study of each run.
    """
    df = make_panel(n_units, 10, cohorts=(0, 6, 7), effect=1.0, noise=0.7, random_state=seed)
    wander = np.random.default_rng([seed, 1]).normal(0, 0.5, (n_units, 11)).cumsum(axis=1)
    model = DiDRegressor(**ROLES, controls="never_treated", inference=inference)
    study = model.fit(df, df["y"] + wander[df["unit"], df["time"]]).aggregate("dynamic", window=(-5, 3))
    (estimates, spread), found = records_of(study), {}
    for name, (restriction, bound, term, steps) in DESIGNS.items():
        gap = np.append(0, np.cumsum(steps))
        shifted = Effects(replace(estimates, values=estimates.values + gap - gap[4]), spread)
        # This is what sensitivity does, without the search for the breakdown value.
        target = Target.read(shifted, term, None, 0.95)
        low, high = restriction.interval(target.steps, bound, 0.95)
        usual_low, usual_high = target.usual[["conf_low", "conf_high"]]
        found[name] = low <= 1 <= high, high - low, usual_low <= 1 <= usual_high, usual_high - usual_low
    return found


def study(runs, n_units, *methods):
    for inference in methods:
        row(f"{n_units} units, {inference}", "Bound", "Coverage", "Width", "Usual coverage", "Usual width")
        for name, x in repeat(runs, run, n_units, inference).items():
            row(
                name,
                DESIGNS[name][1],
                coverage(x[:, 0]),
                f"{x[:, 1].mean():.2f}",
                coverage(x[:, 2]),
                f"{x[:, 3].mean():.2f}",
            )


STUDIES = {
    "sensitivity": lambda runs=6000: study(runs, 1000, "gmm"),
    "sensitivity_few": lambda runs=1000: study(runs, 45, "gmm", "jackknife"),
}
