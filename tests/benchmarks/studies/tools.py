"""Running a simulation many times, and printing its rows."""

import warnings

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

STUDIES = {}


def interval(effects, truth):
    row = effects.to_frame().iloc[0]
    return row["conf_low"] <= truth <= row["conf_high"], row["conf_high"] - row["conf_low"], row["estimate"] - truth


def quietly(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments)


def repeat(runs, function, *arguments):
    results = Parallel(-1)(delayed(quietly)(function, seed, *arguments) for seed in range(runs))
    return {name: np.array([result[name] for result in results], dtype=float) for name in results[0]}


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def coverage(covered):
    return f"{100 * covered.mean():.1f} ± {100 * covered.std() / len(covered) ** 0.5:.1f}"


def report_models(function, runs):
    row("Model", "Coverage", "Width", "Bias")
    for name, x in repeat(runs, function).items():
        row(name, coverage(x[:, 0]), f"{x[:, 1].mean():.2f}", f"{x[:, 2].mean():.3f} ± {x[:, 2].std() / runs**0.5:.3f}")
