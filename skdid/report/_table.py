"""Tables of several models' results, as text, Markdown, HTML or LaTeX."""

import html
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skdid._aggregators.named import By, rule_for
from skdid._compose.unwrap import unwrap
from skdid._effects import display
from skdid._effects.comparison import Comparison
from skdid._effects.effects import Effects, records_of
from skdid._inference.driver import effects_of
from skdid._messages import check_count, import_extra, plain_text, warns_once
from skdid.exceptions import InputError

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    display.THIN_MARK: r"\dag{}",
}
_LEVELS = (0.1, 0.05, 0.01)


def _latex(text: str) -> str:
    escaped = " ".join(text.split()).translate(str.maketrans(_LATEX))
    # LaTeX would read a leading [ or * as an option of the preceding line break.
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(" ".join(text.split()), quote=False))


def _markdown_paragraph(text: str) -> str:
    """Also escape leading characters that Markdown would read as a heading, a list or a rule."""
    return re.sub(r"^(\d+(?=[.)](?:\s|$))|(?=[#+=:-]))", r"\1\\", _markdown(text))


class ResultsTable:
    """What :func:`table` returns. Labels stay plain text in every format.

    Attributes
    ----------
    notes : list of str
        The lines under the table.
    """

    def __init__(self, cells: pd.DataFrame, notes: list[str]) -> None:
        self._cells, self.notes = cells, notes

    def to_frame(self) -> pd.DataFrame:
        """The formatted cells."""
        return self._cells.copy()

    def _styled(self, escape: Callable[[str], str]) -> Any:
        import_extra("jinja2", "An HTML or LaTeX table")
        # A Styler needs unique labels, so the rows are numbered and then relabelled.
        labels = self._cells.index
        styler = self._cells.reset_index(drop=True).style.format(escape).format_index(escape, axis="columns")
        return styler.format_index(lambda position: escape(labels[position]))

    @property
    def style(self) -> Any:
        """A pandas ``Styler`` for HTML, with the notes as its caption."""
        rule = "1px solid currentColor"
        styles = {
            "": f"border-collapse: collapse; border-top: {rule}; border-bottom: {rule}",
            "thead": f"border-bottom: {rule}",
            "th, td": "padding: 0.15em 0.9em; text-align: center; font-weight: normal",
            "tbody th": "text-align: left",
            "caption": "caption-side: bottom; text-align: left; font-size: smaller; padding-top: 0.4em",
        }
        styler = self._styled(html.escape).set_caption("<br>".join(map(html.escape, self.notes)))
        return styler.set_table_styles([{"selector": selector, "props": props} for selector, props in styles.items()])

    def to_html(self) -> str:
        """An HTML table."""
        return self.style.to_html()

    def to_latex(self) -> str:
        """A ``tabular`` with booktabs rules, followed by the notes."""
        body = self._styled(_latex).to_latex(hrules=True, column_format="l" + "c" * self._cells.shape[1])
        return body + "".join(f"\n{{\\footnotesize {_latex(note)}\\par}}" for note in self.notes) + "\n"

    def to_markdown(self) -> str:
        """A pipe table, followed by the notes."""
        rows = [[_markdown(cell) for cell in row] for row in [["", *self._cells], *self._cells.itertuples()]]
        rows.insert(1, [":--", *[":-:"] * self._cells.shape[1]])
        return (
            "\n\n".join(["\n".join(f"| {' | '.join(row)} |" for row in rows), *map(_markdown_paragraph, self.notes)])
            + "\n"
        )

    def to_text(self) -> str:
        """Plain text."""
        return "\n".join([self._cells.to_string(), "", *self.notes])

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


def as_effects(model: object, by: By | None) -> Effects:
    return model if isinstance(model, Effects) else effects_of(model, None if by is None else rule_for(by))


class _Usual(int):
    """Marks the default number of decimals, which adapts to the size of the numbers as an explicit one does not."""


_USUAL_DIGITS = _Usual(3)


def _decimals(frame: pd.DataFrame, digits: int) -> int:
    """``digits``, with the default adjusted so that a typical standard error shows two to five significant digits."""
    sizes = frame["std_error" if "std_error" in frame else "estimate"].abs()
    sizes = sizes[sizes > 1e-9 * frame["estimate"].abs().max()]
    if not isinstance(digits, _Usual):
        return digits
    size = sizes.median() if len(sizes) else frame["estimate"].abs().max()
    least = 1 - int(np.floor(np.log10(size))) if size > 0 else digits
    return int(np.clip(digits, min(least, 15), max(least + 3, 0)))


def _column(effects: Effects, digits: int, stars: bool, level: float | None) -> dict[Hashable, tuple[str, str]]:
    frame, cells = effects.to_frame(level or 0.95), {}
    thin, number = display.thin(*records_of(effects)), f"{{:.{_decimals(frame, digits)}f}}".format
    for (term, row), marked in zip(frame.iterrows(), thin, strict=True):
        mark, below = "*" * sum(row.get("p_value", 1) < size for size in _LEVELS) * stars, ""
        if row.get("std_error", np.nan) > 0:
            below = (
                f"[{number(row['conf_low'])}, {number(row['conf_high'])}]" if level else f"({number(row['std_error'])})"
            )
            below += display.THIN_MARK * bool(marked)
        cells[term] = number(row["estimate"]) + mark, below
    return cells


def _footer(model: object, effects: Effects) -> dict[str, str]:
    lines = {} if isinstance(model, Effects) else {"Observations": unwrap(model).fit.row_counts.n_used}
    estimates, spread = records_of(effects)
    lines["Rows in the terms"] = estimates.n_obs.sum()
    if spread is not None:
        lines |= {"Clusters": spread.n_clusters, "Treated clusters": spread.n_treated_clusters.max()}
    return {name: f"{count:,}" for name, count in lines.items() if count}


@warns_once()
def table(
    models: Mapping[str, object] | Sequence[object] | Comparison,
    *,
    by: By | None = None,
    digits: int = _USUAL_DIGITS,
    stars: bool = False,
    notes: Sequence[str] = (),
    intervals: bool = False,
    level: float = 0.95,
) -> ResultsTable:
    """Models side by side, with standard errors, sample sizes and notes.

    Parameters
    ----------
    models : dict, list or Comparison
        Fitted estimators, pipelines or :class:`~skdid.Effects`. A dict's keys head the columns.
    by : str or aggregator, optional
        Show this aggregation of each estimator in place of its ``effects_``.
    digits : int, optional
        Decimal places. By default each column has three, or as many as very small or very large numbers need.
    stars : bool, default=False
        Mark p-values below 0.1, 0.05 and 0.01.
    notes : list of str, optional
        More lines under the table.
    intervals : bool, default=False
        Show confidence intervals in place of standard errors.
    level : float, default=0.95
        Their level.

    Examples
    --------
    >>> from skdid import DiDRegressor, report
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(random_state=0)
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort").fit(df, df["y"])
    >>> report.table({"Baseline": model}).to_frame().loc["Clusters", "Baseline"]
    '200'
    """
    check_count("digits", digits, 0)
    failures = []
    if isinstance(models, Comparison):
        failures = [f"{name} could not run: {reason}" for name, reason in models.failures.items()]
        models = models.effects
    if not isinstance(models, Mapping):
        models = {
            f"({k})": model for k, model in enumerate(models if isinstance(models, list | tuple) else [models], 1)
        }
    if not models:
        raise InputError("table needs at least one fitted model.")
    if by is not None and any(isinstance(model, Effects) for model in models.values()):
        raise InputError("by= re-aggregates a fitted estimator, which Effects are not. Pass the estimators.")
    results = {plain_text(name): as_effects(model, by) for name, model in models.items()}
    columns = [_column(effects, digits, stars, level if intervals else None) for effects in results.values()]
    terms = list(dict.fromkeys(term for column in columns for term in column))
    timed = sorted((term for term in terms if not isinstance(term, str)), key=lambda term: (str(type(term)), term))
    terms = [term for term in terms if isinstance(term, str)] + timed
    rows = [[column.get(term, ("", ""))[line] for column in columns] for term in terms for line in (0, 1)]
    labels = [label for term in terms for label in (plain_text(term), "")]
    footer = pd.DataFrame(list(map(_footer, models.values(), results.values()))).fillna("").T
    owners: dict[str, list[str]] = {}
    for name, effects in results.items():
        for note in effects.notes:
            owners.setdefault(note, []).append(name)
    own_notes = [
        note if len(names) == len(results) else f"{', '.join(names)}: {note}" for note, names in owners.items()
    ]
    first = f"{level * 100:g}% intervals are in brackets." if intervals else "Standard errors are in parentheses."
    first += " * p < 0.1, ** p < 0.05, *** p < 0.01." * stars
    cells = pd.DataFrame(rows + footer.to_numpy().tolist(), index=labels + list(footer.index), columns=list(results))
    return ResultsTable(cells, [first, *own_notes, *failures, *([notes] if isinstance(notes, str) else notes)])
