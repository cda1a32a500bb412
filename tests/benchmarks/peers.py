"""skdid beside other tools in Python and R: an event study with standard errors, timed from the data frame.

Usage: pip install --group peers && python tests/benchmarks/peers.py [job ...] [--tools TOOL ...]

The R tools, fixest and didimputation, run if the ``Rscript`` on the path, or the one given as ``--rscript``, has them.

Each run is a process of its own, under a cap on memory and time, warmed up on a small panel. ``Gap`` is the largest
difference between the tool's lags and those of the skdid estimator that it corresponds to.
"""

import argparse
import contextlib
import io
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from workloads import ROLES, WORKLOADS, covariates, panel

MEMORY, SECONDS = 18 * 2**30, 150


def skdid_run(df, name):
    from skdid import DiDRegressor
    from skdid.estimators import FLEX, TWFE, SunAbraham

    xs = covariates(df)
    model = {
        "two-stage": DiDRegressor(**ROLES, covariates=xs),
        "slopes": DiDRegressor(**ROLES, slopes={"unit": xs, "time": xs}),
        "TWFE": TWFE(**ROLES, covariates=xs),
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
TWO_STAGE = ["py2sdid", "diff-diff ImputationDiD", "diff-diff TwoStageDiD", "pyfixest did2s", "R didimputation"]
FLEX_PEERS = {"skdid FLEX": ["diff-diff WooldridgeDiD"]}
PANEL = {
    "skdid two-stage": TWO_STAGE,
    "skdid TWFE": ["R fixest"],
    "skdid Sun-Abraham": ["pyfixest saturated"],
    **FLEX_PEERS,
}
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


def warm_up(df, name):
    return panel(400, n_covariates=int(bool(covariates(df)) and name != "FLEX by unit"))


def measure(job, tool):
    warnings.simplefilter("ignore")
    package, _, name = tool.partition(" ")
    function, df, times = RUNS[package], data(job, tool), []
    with contextlib.redirect_stdout(io.StringIO()):
        function(warm_up(df, name), name)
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


@cache
def r_has(rscript, package):
    if shutil.which(rscript) is None:
        return False
    return subprocess.run([rscript, "-e", f"library({package})"], capture_output=True).returncode == 0


def r_command(job, tool, rscript, folder):
    """R reads the same rows from files, before its clock starts."""
    df, name, files = data(job, tool), tool.partition(" ")[2], [folder / "warm_up.csv", folder / "data.csv"]
    for frame, file in zip([warm_up(df, name), df], files, strict=True):
        frame.to_csv(file, index=False)
    return [rscript, Path(__file__).with_suffix(".R"), name, *files]


def cap_memory():
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))


def in_process(job, tool, rscript):
    package, _, name = tool.partition(" ")
    if package == "R" and not r_has(rscript, name):
        return "not installed"
    with tempfile.TemporaryDirectory() as folder:
        if package == "R":
            command = r_command(job, tool, rscript, Path(folder))
        else:
            command = [sys.executable, __file__, "--one", job, tool]
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=SECONDS, preexec_fn=cap_memory)
        except subprocess.TimeoutExpired:
            return f"over {SECONDS} s"
    if done.returncode:
        lines = [line for line in done.stderr.strip().splitlines() if not line.startswith(("Execution halt", "Calls:"))]
        return "".join(lines[-1:])[:110] or f"exit {done.returncode}"
    return json.loads(done.stdout.splitlines()[-1])


def row(job, tool, result, ours, baseline):
    if isinstance(result, str):
        return f"| {job} | {tool} | {result} | | | |"
    gap = max(abs(result["lags"][term] - value) for term, value in ours["lags"].items())
    ratio = result["seconds"] / baseline["seconds"]
    return f"| {job} | {tool} | {result['seconds']:.3f} | {ratio:.1f} | {result['GiB']:.1f} | {gap:.0e} |"


def main():
    names = sorted({tool for job in JOBS.values() for peers in job.values() for tool in peers})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {list(JOBS)}; default: all")
    parser.add_argument("--tools", nargs="+", default=names, choices=names, help="the peers to run; default: all")
    parser.add_argument("--rscript", default="Rscript")
    options = parser.parse_args()
    print("| Job | Tool | Seconds | Times skdid's | Peak GiB | Gap |\n|---|---|--:|--:|--:|--:|")
    for job in options.jobs or JOBS:
        baseline = None
        for estimator, peers in JOBS[job].items():
            chosen = [tool for tool in peers if tool in options.tools]
            if baseline and not chosen:
                continue
            ours = in_process(job, estimator, options.rscript)
            baseline = baseline or ours
            print(row(job, estimator, ours, ours, baseline), flush=True)
            for tool in chosen:
                print(row(job, tool, in_process(job, tool, options.rscript), ours, baseline), flush=True)


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["--one"] else main()
