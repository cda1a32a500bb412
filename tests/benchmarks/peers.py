"""skdid beside other Python tools: an event study with standard errors, timed from the data frame.

Usage: pip install --group peers && python tests/benchmarks/peers.py [workload ...]

Each run is a process of its own, under a cap on memory and time, warmed up on a small panel. ``Gap`` is the largest
difference between the tool's lags and those of the skdid estimator that it corresponds to.
"""

import contextlib
import io
import json
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
from workloads import ROLES, WORKLOADS, covariates, panel

MEMORY, SECONDS = 18 * 2**30, 100


def skdid_run(df, name):
    from skdid import DiDRegressor
    from skdid.estimators import FLEX, SunAbraham

    xs = covariates(df)
    model = {
        "two-stage": DiDRegressor(**ROLES, covariates=xs),
        "Sun-Abraham": SunAbraham(**ROLES, covariates=xs),
        "FLEX": FLEX(**ROLES, covariates=xs, fixed_effects=["unit", "time"]),
        "FLEX by unit": FLEX(**ROLES, covariates=xs, cells="unit"),
    }[name]
    return model.fit(df, df["y"]).aggregate("dynamic").to_frame()["estimate"].to_dict()


def diff_diff_run(df, name):
    import diff_diff

    model, xs = getattr(diff_diff, name)(), covariates(df) or None
    if name == "WooldridgeDiD":
        result = model.fit(df, "y", "unit", "time", "cohort", exovar=xs).aggregate("event")
    else:
        result = model.fit(df, "y", "unit", "time", "cohort", covariates=xs, aggregate="event_study")
    return {term: row.get("effect", row.get("att")) for term, row in result.event_study_effects.items()}


def pyfixest_run(df, name):
    import pyfixest

    xs = " + ".join(covariates(df))
    if name == "saturated":
        result = pyfixest.event_study(df, "y", "unit", "time", "cohort", xfml=xs or None, estimator="saturated")
        return result.aggregate()["Estimate"].to_dict()
    event = np.where(df["cohort"] > 0, df["time"] - df["cohort"], -1)
    data = df.assign(event=event, treated=event >= 0)
    result = pyfixest.did2s(data, "y", f"~ {xs or 0} | unit + time", "~ i(event, ref=-1)", "treated", "unit")
    return {term.rpartition(":")[2]: value for term, value in result.coef().items()}


def py2sdid_run(df, name):
    import polars
    import py2sdid

    result = py2sdid.ts_did(polars.from_pandas(df), "y", "unit", "time", "cohort", xformla=covariates(df) or None)
    return dict(result.event_study.select("rel_time", "estimate").rows())


OURS = {f"skdid {name}": (skdid_run, name, None) for name in ("two-stage", "Sun-Abraham", "FLEX", "FLEX by unit")}
PEERS = {
    "diff-diff ImputationDiD": (diff_diff_run, "ImputationDiD", "skdid two-stage"),
    "diff-diff TwoStageDiD": (diff_diff_run, "TwoStageDiD", "skdid two-stage"),
    "diff-diff WooldridgeDiD": (diff_diff_run, "WooldridgeDiD", "skdid FLEX"),
    "pyfixest did2s": (pyfixest_run, "did2s", "skdid two-stage"),
    "pyfixest saturated": (pyfixest_run, "saturated", "skdid Sun-Abraham"),
    "py2sdid": (py2sdid_run, "", "skdid two-stage"),
}


def measure(workload, tool):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    warnings.simplefilter("ignore")
    function, name, _ = (OURS | PEERS)[tool]
    df, times = WORKLOADS[workload](), []
    with contextlib.redirect_stdout(io.StringIO()):
        function(panel(400, n_covariates=len(covariates(df)) * (name != "FLEX by unit")), name)
        while len(times) < 5 and sum(times) < 5:
            start = time.perf_counter()
            terms = function(df, name)
            times.append(time.perf_counter() - start)
    lags = {int(float(term)): float(value) for term, value in terms.items() if float(term) >= 0}
    print(
        json.dumps(
            {"seconds": min(times), "lags": lags, "GiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}
        )
    )


def in_process(workload, tool):
    try:
        done = subprocess.run(
            [sys.executable, __file__, "--one", workload, tool], capture_output=True, text=True, timeout=SECONDS
        )
    except subprocess.TimeoutExpired:
        return f"over {SECONDS} s"
    if done.returncode:
        return "".join(done.stderr.strip().splitlines()[-1:])[:110] or f"exit {done.returncode}"
    return json.loads(done.stdout)


def main(workloads):
    print("| Workload | Tool | Seconds | Times skdid's | Peak GiB | Gap |\n|---|---|--:|--:|--:|--:|")
    for workload in workloads or WORKLOADS:
        is_survey = workload == "survey"
        names = ["skdid FLEX by unit", "skdid FLEX"] if is_survey else list(OURS)[:3]
        results = {}
        for tool in [*names, *(["diff-diff WooldridgeDiD"] if is_survey else PEERS)]:
            results[tool] = result = in_process(workload, tool)
            if isinstance(result, str):
                print(f"| {workload} | {tool} | {result} | | | |", flush=True)
                continue
            ours = results[PEERS[tool][2]]["lags"] if tool in PEERS else result["lags"]
            gap, ratio = (
                max(abs(result["lags"][term] - ours[term]) for term in ours),
                result["seconds"] / results[names[0]]["seconds"],
            )
            print(
                f"| {workload} | {tool} | {result['seconds']:.3f} | {ratio:.1f} | {result['GiB']:.1f} | {gap:.0e} |",
                flush=True,
            )


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["--one"] else main(sys.argv[1:])
