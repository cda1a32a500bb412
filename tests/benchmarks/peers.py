"""skdid beside other Python tools: an event study with standard errors, timed from the data frame.

Usage: pip install --group peers && python tests/benchmarks/peers.py [job ...]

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
import pandas as pd
from workloads import ROLES, WORKLOADS, covariates, panel

MEMORY, SECONDS = 18 * 2**30, 150


def skdid_run(df, name):
    from skdid import DiDRegressor
    from skdid.estimators import FLEX, SunAbraham

    xs = covariates(df)
    model = {
        "two-stage": DiDRegressor(**ROLES, covariates=xs),
        "slopes": DiDRegressor(**ROLES, slopes={"unit": xs, "time": xs}),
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


RUNS = {"skdid": skdid_run, "diff-diff": diff_diff_run, "pyfixest": pyfixest_run, "py2sdid": py2sdid_run}
TWO_STAGE = ["py2sdid", "diff-diff ImputationDiD", "diff-diff TwoStageDiD", "pyfixest did2s"]
FLEX_PEERS = {"skdid FLEX": ["diff-diff WooldridgeDiD"]}
PANEL = {"skdid two-stage": TWO_STAGE, "skdid Sun-Abraham": ["pyfixest saturated"], **FLEX_PEERS}
JOBS = {  # each skdid estimator with the peers that fit its model; times are compared with the first
    **dict.fromkeys(["small", "million", "million_covariates", "ten_million"], PANEL),
    "survey, slopes": {"skdid slopes": TWO_STAGE},
    "survey, FLEX": {"skdid FLEX by unit": [], **FLEX_PEERS},
}


def data(job, tool):
    df = WORKLOADS[job.partition(",")[0]]()
    xs = covariates(df)
    if xs:
        # WooldridgeDiD evaluates effects at the cohorts' mean covariates and FLEX at the cells'; this makes them equal.
        df[xs] -= df.groupby(["cohort", "time"])[xs].transform("mean")
    if job.endswith("slopes") and not tool.startswith("skdid"):
        # The peers have no slopes, so they get the products as columns, built before the clock starts.
        levels = pd.get_dummies(df[["unit", "time"]].astype(str)).iloc[:, :-1]
        df = pd.concat([df.drop(columns=xs), *(levels.mul(df[x], axis=0).add_prefix(f"{x}_") for x in xs)], axis=1)
    return df


def measure(job, tool):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    warnings.simplefilter("ignore")
    package, _, name = tool.partition(" ")
    function, df, times = RUNS[package], data(job, tool), []
    with contextlib.redirect_stdout(io.StringIO()):
        function(panel(400, n_covariates=int(bool(covariates(df)) and name != "FLEX by unit")), name)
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


def in_process(job, tool):
    try:
        done = subprocess.run(
            [sys.executable, __file__, "--one", job, tool], capture_output=True, text=True, timeout=SECONDS
        )
    except subprocess.TimeoutExpired:
        return f"over {SECONDS} s"
    if done.returncode:
        return "".join(done.stderr.strip().splitlines()[-1:])[:110] or f"exit {done.returncode}"
    return json.loads(done.stdout)


def row(job, tool, result, ours, baseline):
    if isinstance(result, str):
        return f"| {job} | {tool} | {result} | | | |"
    gap = max(abs(result["lags"][term] - value) for term, value in ours["lags"].items())
    ratio = result["seconds"] / baseline["seconds"]
    return f"| {job} | {tool} | {result['seconds']:.3f} | {ratio:.1f} | {result['GiB']:.1f} | {gap:.0e} |"


def main(jobs):
    print("| Job | Tool | Seconds | Times skdid's | Peak GiB | Gap |\n|---|---|--:|--:|--:|--:|")
    for job in jobs or JOBS:
        baseline = None
        for estimator, peers in JOBS[job].items():
            ours = in_process(job, estimator)
            baseline = baseline or ours
            print(row(job, estimator, ours, ours, baseline), flush=True)
            for tool in peers:
                print(row(job, tool, in_process(job, tool), ours, baseline), flush=True)


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["--one"] else main(sys.argv[1:])
