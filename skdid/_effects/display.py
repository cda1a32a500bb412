"""Effects as text and HTML."""

import textwrap
from html import escape

import numpy as np
import pandas as pd

from skdid._effects.records import IN_SAMPLE, MIXED, OUT_OF_SAMPLE, REFERENCE, Estimates, Uncertainty
from skdid._messages import listing
from skdid._types import Bools, Ints

NO_INFERENCE = (
    "No standard errors were estimated: wrap the pipeline in ClusterRobust or ClusterBootstrap, or set "
    "DiDRegressor's inference."
)
THIN_MARK = "†"
_TITLES = {
    "att": "Average effect on the treated",
    "dynamic": "Effects by event time",
    "exit": "Effects by time since treatment ended",
    "cohort": "Effects by cohort",
    "calendar": "Effects by period",
    "group": "Effects by group",
    "regression": "Regression coefficients",
    "contrast": "Contrasts",
}
_LEADS = {
    IN_SAMPLE: "In-sample leads ({}) are residual means of the fitted rows: they shrink towards zero and share no "
    "reference with the lags. Their joint test holds, but for the size of a pre-trend use pretrend_test.",
    OUT_OF_SAMPLE: "Out-of-sample leads ({}) are estimated like the lags, from rows that did not shape Y(0).",
    MIXED: "Partly in-sample leads ({}) mix fitted rows with held-out ones.",
    REFERENCE: "The reference ({}) is zero by construction.",
}
_SCALES = {
    "ratio": (
        "Terms are ratios of mean y to mean Y(0); 1 is no effect.",
        "The terms that are combined are ratios of mean y to mean Y(0), so no effect is the sum of the weights.",
    ),
    "percent": (
        "Terms are in percent of Y(0): 100 times the sum of the effects over the sum of Y(0).",
        "The terms that are combined are in percent of Y(0), each of its own.",
    ),
    "total": (
        "Terms are totals: the weighted sum of the effects on their rows.",
        "The terms that are combined are totals: weighted sums of the effects on their rows.",
    ),
}
_AFTER_EXIT = _LEADS | {
    IN_SAMPLE: "In-sample terms ({}) are residual means of the fitted rows, so they shrink towards zero. Hold them out "
    "with carryover=.",
    OUT_OF_SAMPLE: "Out-of-sample terms ({}) come from rows that did not shape Y(0): they test for carryover.",
    MIXED: "Partly in-sample terms ({}) mix fitted rows with held-out ones.",
}
_CUMULATIVE = "The terms are cumulative: each covers the treated rows up to and including it."
_MAX_ROWS = 60


def thin(estimates: Estimates, spread: Uncertainty | None) -> Bools:
    if spread is None:
        return np.zeros(len(estimates.values), dtype=bool)
    return spread.n_treated_clusters < spread.thin_below


def _span(terms: pd.Index) -> str:
    regular = len(terms) > 2 and len(set(np.diff(terms))) == 1
    return f"{terms[0]} to {terms[-1]}" if regular else listing(terms, 6)


def _sentences(estimates: Estimates) -> dict[str, str]:
    return _AFTER_EXIT if estimates.kind == "exit" else _LEADS


def describe_errors(spread: Uncertainty) -> str:
    return f"Standard errors: {spread.method}" + (f"; {spread.n_clusters:,} clusters." if spread.n_clusters else ".")


def notes(estimates: Estimates, spread: Uncertainty | None) -> list[str]:
    lines = [NO_INFERENCE if spread is None else describe_errors(spread)]
    is_ours = spread is None or spread.n_clusters > 0
    for kind, sentence in _sentences(estimates).items():
        if kind in estimates.leads and (is_ours or kind == REFERENCE):
            lines.append(sentence.format(_span(estimates.values.index[np.array(estimates.leads) == kind])))
    if estimates.scale in _SCALES:
        terms, combinations = _SCALES[estimates.scale]
        lines.append(combinations if estimates.kind == "contrast" else terms)
    if estimates.cumulative:
        lines.append(_CUMULATIVE)
    lines += [*estimates.notes, *(spread.notes if spread else ())]
    if spread is not None and thin(estimates, spread).any():
        lines.append(f"{THIN_MARK} Fewer than {spread.thin_below} treated clusters: the interval may be too narrow.")
    return lines


def inherited_notes(estimates: Estimates, involved: Ints) -> tuple[str, ...]:
    """The notes that a contrast inherits from its ``involved`` terms."""
    kinds = np.array(estimates.leads)[involved] if estimates.leads else np.array([])
    terms = estimates.values.index[involved]
    leads = [
        sentence.format(_span(terms[kinds == kind]))
        for kind, sentence in _sentences(estimates).items()
        if kind in kinds.tolist()
    ]
    return (*leads, *[_CUMULATIVE] * estimates.cumulative, *estimates.notes)


def _cells(frame: pd.DataFrame, estimates: Estimates, spread: Uncertainty | None) -> pd.DataFrame:
    size = np.nan_to_num(frame.get("std_error", frame["estimate"].abs()).to_numpy())
    size = size[size > 1e-9 * frame["estimate"].abs().max()]
    digits = int(np.clip(3 - np.floor(np.log10(np.median(size))), 0, 12)) if len(size) else 4
    # Noise-free data give statistics of 15 digits.
    statistic = "{:.3g}" if "statistic" in frame and frame["statistic"].abs().max() >= 1e6 else "{:.2f}"
    formats = {"statistic": statistic, "p_value": "{:.3f}", "n_obs": "{:,}", "n_treated_clusters": "{:,}"}
    cells = pd.DataFrame({name: frame[name].map(formats.get(name, f"{{:.{digits}f}}").format) for name in frame})
    cells = cells.where(frame.notna(), "-")
    if (marked := thin(estimates, spread)).any():
        cells[""] = np.where(marked, THIN_MARK, "")
    return cells


def text(frame: pd.DataFrame, estimates: Estimates, spread: Uncertainty | None) -> str:
    table = _cells(frame, estimates, spread).to_string(max_rows=_MAX_ROWS)
    lines = [textwrap.fill(note, 110, subsequent_indent="  ") for note in frame.attrs["notes"]]
    return "\n".join([_TITLES[estimates.kind], *(line.rstrip() for line in table.splitlines()), *lines])


def html(frame: pd.DataFrame, estimates: Estimates, spread: Uncertainty | None) -> str:
    table = _cells(frame, estimates, spread).to_html(max_rows=_MAX_ROWS, border=0, escape=True)
    footer = "<br>".join(map(escape, frame.attrs["notes"]))
    return f"<div><p><strong>{_TITLES[estimates.kind]}</strong></p>{table}<p><small>{footer}</small></p></div>"
