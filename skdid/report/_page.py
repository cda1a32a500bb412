"""One self-contained web page about a fit."""

import base64
import io
import os
from collections.abc import Callable, Iterable
from html import escape
from pathlib import Path

import numpy as np
from sklearn.base import BaseEstimator

from skdid._aggregators.named import rule_for
from skdid._effects import display
from skdid._effects.effects import Effects, estimates_of, records_of
from skdid._effects.plot import Axes
from skdid._inference.driver import effects_of, effects_with
from skdid._messages import import_extra, plain_text, repeating, warns_once
from skdid.base._model import ImputerFit
from skdid.exceptions import InputError
from skdid.report._counterfactual import plot_counterfactual
from skdid.report._findings import CANNOT, DOUBT, PASSED, Check, Figure, Findings, Robustness

_MOST_LAGS, _MOST_LEADS, _MOST_ROWS = 52, 12, 40
_STYLE = """
body { font: 17px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 46rem; margin: 0 auto;
  padding: 1rem 1rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.2; } h2 { font-size: 1.2rem; margin-top: 2.2rem; }
h3 { font-size: 1rem; margin: 0; }
.result { font-size: 1.25rem; } .quiet, figcaption { color: #555; font-size: 0.9rem; }
.tiles { display: flex; flex-wrap: wrap; gap: 0.6rem; }
.tiles div { flex: 1 1 11rem; background: #f1f5f8; padding: 0.6rem 0.8rem; border-radius: 6px; }
.tiles b { display: block; font-size: 1.5rem; }
figure { margin: 1rem 0; } img { width: 100%; height: auto; }
table { border-collapse: collapse; width: 100%; font-size: 0.95rem; }
th, td { padding: 0.3rem 0.4rem; border-bottom: 1px solid #ddd; text-align: right; overflow-wrap: normal; }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere; }
.check { border-left: 4px solid #999; padding: 0.1rem 0.8rem; margin: 1rem 0; break-inside: avoid; }
.check p { margin: 0.3rem 0; }
.passed { border-color: #009e73; } .doubt { border-color: #d55e00; }
pre { white-space: pre-wrap; font-size: 0.8rem; }
"""


@warns_once()
def html(
    model: BaseEstimator,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str | None = None,
    outcome: str | None = None,
) -> str:
    """One self-contained page for a reader who is no econometrician.

    It has the result in a sentence, the figures, the sample, some checks with what each means, a sensitivity analysis
    and the caveats that apply to this fit. One check refits the model, with adoption pretended to be earlier, and the
    sensitivity analysis may refit it with one reference period. The page holds no row of the data, though it names up
    to three of the units that were left out for each reason.

    Parameters
    ----------
    model : fitted regressor, pipeline, wrapper or estimator
        The intervals are its own.
    path : str or Path, optional
        A file to write the page to, in UTF-8.
    title : str, optional
        The heading.
    outcome : str, optional
        What to call the outcome in the text. Default: the name of ``y``.

    Returns
    -------
    str
        The page.
    """
    if not isinstance(model, BaseEstimator):
        raise InputError(f"report.html takes a fitted model; got a {type(model).__name__}. For Effects, use table().")
    import_extra("matplotlib", "report.html")
    # The page says in its own words all that the fit's warnings would.
    with repeating():
        findings = Findings.of(model, outcome)
        heading = escape(f"The effect on {findings.outcome}" if title is None else title)
        sections = [_result, _figures, _tables, _checks, _sensitivity, _caveats, _sample, _method]
        body = "\n".join(part for section in sections for part in section(findings))
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{heading}</title><style>{_STYLE}</style></head>\n<body><h1>{heading}</h1>\n{body}\n</body></html>\n"
    )
    if path is not None:
        Path(path).write_bytes(page.encode("utf-8"))
    return page


def _tag(name: str, text: object, style: str | None = None) -> str:
    return f"<{name}{'' if style is None else f' class={style!r}'}>{escape(str(text))}</{name}>"


def _table(rows: Iterable[Iterable[object]], header: Iterable[str] = ()) -> str:
    lines = ["".join(_tag("th", cell) for cell in header), *("".join(_tag("td", cell) for cell in row) for row in rows)]
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines if line)}</table>"


def _result(findings: Findings) -> Iterable[str]:
    yield _tag("p", findings.sentence(), "result")
    if doubts := sum(check.verdict == DOUBT for check in findings.checks):
        yield _tag(
            "p", f"Take care: {doubts} of the {len(findings.checks)} checks below raised a doubt.", "check doubt"
        )
    total = "Weighted total so far" if findings.is_weighted else "Total so far"
    names = {"percent": "Lift", "difference": f"Effect {findings.per}", "total": total}
    tiles = [
        escape(names[scale]) + _tag("b", figure.write(figure.estimate)) + _tag("span", figure.interval or "", "quiet")
        for scale, figure in findings.figures.items()
    ]
    yield f'<div class="tiles">{"".join(f"<div>{tile}</div>" for tile in tiles)}</div>'
    if findings.figures["difference"].interval is not None:
        yield _tag("p", "Under each number is its 95% interval: the range of effects that fit the data.", "quiet")


def _figures(findings: Findings) -> Iterable[str]:
    if findings.imputation is not None:
        yield _tag("h2", "What happened, and what would have")
        yield _picture(
            lambda axes: plot_counterfactual(findings.model, scale=findings.scale, ax=axes),
            n_panels=3,
            caption="Top: the units that adopt, and the model's estimate of what they would have done without "
            "treatment. Middle: the gap between the two, for those that have adopted. Bottom: that gap added up.",
        )
    yield _tag("h2", "The effect over time")
    yield _picture(
        lambda axes: _event_study(findings).plot(axes[0]),
        n_panels=1,
        caption="Time 0 is each unit's own adoption. Leads, to the left of it, should lie near zero; any that are "
        "marked in-sample helped to fit the model, so they flatter it. The far right rests on the earliest "
        "adopters alone.",
    )


def _event_study(findings: Findings) -> Effects:
    """The event study to plot. Long panels are binned, daily ones by week, and distant leads are left out."""
    plain = estimates_of(effects_with(findings.steps, rule_for("dynamic"), None))
    times = plain.values.index.to_numpy()
    step = int(np.gcd.reduce(times)) or 1
    width = step * int(np.ceil((times.max() / step + 1) / _MOST_LAGS))
    if plain.names.time_unit == "days" and times.max() >= 28:
        width = 7 * int(np.ceil(width / 7))
    window = None if times.min() >= -_MOST_LEADS * width else (-_MOST_LEADS * width, None)
    width = 1 if width == step else width
    return effects_of(findings.model, rule_for("dynamic", scale=findings.scale, bin_width=width, window=window))


def _picture(draw: Callable[[Axes], object], n_panels: int, caption: str) -> str:
    """A figure in two sizes, so that its text stays legible on a phone."""
    sources = []
    for width, height in ((7.4, 1.6 + 2.0 * n_panels), (4.0, 1.5 + 1.9 * n_panels)):
        figure = import_extra("matplotlib.figure", "report.html").Figure((width, height), layout="constrained")
        try:
            draw(figure.subplots(n_panels, sharex=True, squeeze=False)[:, 0])
        except CANNOT as error:
            return _tag("p", f"This figure could not be drawn. {error}", "quiet")
        figure.savefig(image := io.BytesIO(), format="png", dpi=180, metadata={"Software": None})
        sources.append(f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}")
    return (
        f'<figure><picture><source media="(max-width: 520px)" srcset="{sources[1]}">'
        f'<img src="{sources[0]}" alt="{escape(caption)}"></picture>{_tag("figcaption", caption)}</figure>'
    )


def _tables(findings: Findings) -> Iterable[str]:
    """The effect by cohort and, if the pipeline ends in another aggregator, by its terms."""
    rules = {"The effect by date of adoption": rule_for("cohort", scale=findings.scale)}
    if findings.steps.aggregators and findings.steps.final_rule.kind not in ("dynamic", "cohort", "calendar"):
        rules["The effects that the analysis asked for"] = findings.steps.final_rule
    for heading, rule in rules.items():
        try:
            effects = effects_of(findings.model, rule)
        except CANNOT:
            continue
        frame, figure = effects.to_frame(), Figure.of(effects)
        if len(frame) > _MOST_ROWS or (rule.kind == "cohort" and len(frame) < 2):
            continue
        rows = []
        for (term, row), is_thin in zip(frame.iterrows(), display.thin(*records_of(effects)), strict=True):
            of_term = figure._replace(low=row.get("conf_low", np.nan), high=row.get("conf_high", np.nan))
            interval = (of_term.interval or "unknown") + f" {display.THIN_MARK}" * bool(is_thin)
            rows.append([plain_text(term), of_term.write(row["estimate"]), interval])
        yield _tag("h2", heading)
        yield _table(rows, ["Adopted" if rule.kind == "cohort" else "Term", "Effect", "95% interval"])
        notes = [note for note in effects.notes if note not in findings.overall.notes or display.THIN_MARK in note]
        yield from (_tag("p", note, "quiet") for note in notes if rule.kind != "cohort" or display.THIN_MARK in note)


def _checks(findings: Findings) -> Iterable[str]:
    yield _tag("h2", "Checks")
    yield from map(_check, findings.checks)


def _check(check: Check) -> str:
    style = {PASSED: "passed", DOUBT: "doubt"}.get(check.verdict, "")
    finding = f"<p>{_tag('strong', check.verdict + '.')} {escape(check.finding)}</p>"
    return f'<div class="check {style}">{_tag("h3", check.question)}{finding}{_tag("p", check.meaning, "quiet")}</div>'


def _sensitivity(findings: Findings) -> Iterable[str]:
    yield _tag("h2", "Sensitivity: what if the trends were not parallel?")
    try:
        found = Robustness.of(findings)
    except CANNOT as error:
        yield _tag("p", f"This could not be worked out. {error}", "quiet")
        return
    yield from (_tag("p", sentence) for sentence in found.sentences())
    yield _picture(
        lambda axes: found.first.plot(axes[0]),
        n_panels=1,
        caption="The first treated period's interval, in the outcome's own units, as more drift is allowed. A "
        "breakdown value below 1 means that a drift no larger than one already seen could explain the effect.",
    )
    yield _table(found.rows(), ["Multiple", "95% interval, in the outcome's own units"])
    yield _tag("p", " ".join(["The method is Rambachan and Roth's (2023).", *found.first.notes]), "quiet")


def _caveats(findings: Findings) -> Iterable[str]:
    yield _tag("h2", "Caveats")
    yield f"<ul>{''.join(_tag('li', caveat) for caveat in findings.caveats())}</ul>"


def _sample(findings: Findings) -> Iterable[str]:
    yield _tag("h2", "The sample")
    yield _table(findings.sample().items())
    if lines := findings.steps.fit.row_counts.dropped_lines():
        yield f"<p>Why rows were dropped:</p><ul>{''.join(_tag('li', line) for line in lines)}</ul>"


def _method(findings: Findings) -> Iterable[str]:
    fit = findings.steps.fit
    model = (
        f"Y(0): {fit.predictor.model.describe()}"
        if isinstance(fit, ImputerFit)
        else type(findings.steps.model).__name__
    )
    yield _tag("h2", "The method, for a specialist")
    yield _tag(
        "pre",
        "\n".join(["Difference-in-differences, by skdid", model, fit.describe_sample(), findings.overall.notes[0]]),
    )
