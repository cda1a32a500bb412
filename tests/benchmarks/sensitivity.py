"""Three bounds and the breakdown value, beside diff-diff's HonestDiD, in CPU seconds.

Usage: pip install --group peers && python tests/benchmarks/sensitivity.py

Both tools get their own Callaway and Sant'Anna event study of one panel, because diff-diff refuses imputation
estimators here. The fits are not timed, and each figure is the median of three runs.
"""

import time
import warnings

import diff_diff
import numpy as np
from workloads import ROLES

from skdid.datasets import make_panel
from skdid.diagnostics import sensitivity
from skdid.estimators import CallawaySantAnna

RESTRICTIONS = {
    "relative_magnitudes": ("relative_magnitude", [0.5, 1, 2]),
    "smoothness": ("smoothness", [0, 0.02, 0.1]),
}


def timed(function, *arguments):
    seconds = []
    for _ in range(3):
        start = time.process_time()
        result = function(*arguments)
        seconds.append(time.process_time() - start)
    return np.median(seconds), result


def ours(study, restriction, count):
    term = dict.fromkeys(range(count), 1 / count)
    result = sensitivity(study, restriction=restriction, bounds=RESTRICTIONS[restriction][1], term=term)
    return *result.to_frame().iloc[1], result.breakdown


def theirs(study, restriction, count):
    method, bounds = RESTRICTIONS[restriction]
    analysis = diff_diff.HonestDiD(method=method, l_vec=np.full(count, 1 / count))
    intervals = [analysis.fit(study, M=bound) for bound in bounds]
    return intervals[1].ci_lb, intervals[1].ci_ub, analysis.breakdown_value(study) or np.nan


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"diff-diff {diff_diff.__version__}")
    print("| Leads and lags | Restriction | Tool | Seconds | Interval at the second bound | Breakdown |")
    for count in (4, 20):
        df = make_panel(1000, 2 * count + 1, cohorts=(0, count + 2), effect=1.0, random_state=0)
        peer = diff_diff.CallawaySantAnna(base_period="universal")
        studies = {
            ours: CallawaySantAnna(**ROLES).fit(df, "y").aggregate("dynamic"),
            theirs: peer.fit(df, "y", "unit", "time", "cohort", aggregate="event_study"),
        }
        for restriction in RESTRICTIONS:
            for tool, name in ((ours, "skdid"), (theirs, "diff-diff")):
                seconds, (low, high, breakdown) = timed(tool, studies[tool], restriction, count)
                cells = f"{count} + {count}", restriction, name, f"{seconds:.2f}", f"{low:.3f} to {high:.3f}"
                print("| " + " | ".join(cells) + f" | {breakdown:.3g} |", flush=True)
