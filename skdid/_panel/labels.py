"""Columns of ids and categories, with the markers for missing and the slips that text brings."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from skdid._messages import is_repeat, listing, warn
from skdid._panel.factor import Factor, factorize
from skdid.exceptions import InputWarning

MARKERS = frozenset(
    {
        "",
        ".",
        "#n/a",
        "#div/0!",
        "#value!",
        "#num!",
        "#ref!",
        "#null!",
        "#name?",
        "\\n",
        *(f".{c}" for c in "abcdefghijklmnopqrstuvwxyz"),
    }
)
"""How Stata, SAS, Excel and databases write a missing value. None of these is ever a name."""
MISSING_WORDS = MARKERS | {"na", "n/a", "nan", "none", "null", "<na>", "nat", "..", ":", "-", "--", "\u2013", "\u2014"}
"""Among numbers these mean missing too. Among names they may be one, as NA is Namibia."""

_JOINT = "\0"
_PADDING = re.compile(_JOINT + r"0+(?=\d)")
_POINT_ZERO = re.compile(rf"(?<=\d)\.0(?={_JOINT}|$)")
_NUMBER = re.compile(r"[-+]?[\d.]+")


def read_labels(series: pd.Series, what: str | None) -> Factor:
    """A column as levels. Markers for missing get the spare code.

    Ids that nearly match draw a warning about ``what``. Pass None where spelling does not matter, as for dates.
    """
    factor = factorize(series)
    labels = factor.labels
    values = labels.astype(labels.dtype.categories.dtype) if isinstance(labels, pd.CategoricalIndex) else labels
    if values.dtype.kind not in "OU" or values.inferred_type not in ("string", "mixed", "mixed-integer"):
        return factor
    # One long string is folded many times faster than its parts.
    texts = values.tolist() if values.inferred_type == "string" else list(map(str, values))
    joined = _JOINT.join(texts)
    folded = _fold(joined)
    words = texts if folded == joined else folded.split(_JOINT)
    if len(words) != len(texts):
        words = list(map(_fold, texts))
    distinct = set(words)
    markers = distinct & MISSING_WORDS
    if markers - MARKERS and not all(map(_NUMBER.fullmatch, distinct - markers)):
        markers &= MARKERS
    if len(distinct) < len(words) and what is not None and not is_repeat():
        _warn_of_twins(values, words, markers, what)
    return factor.keep(np.array([word not in markers for word in words])) if markers else factor


def _fold(text: str) -> str:
    folded = "".join(text.split()).casefold()
    folded = _POINT_ZERO.sub("", folded) if ".0" in folded else folded
    return _PADDING.sub(_JOINT, _JOINT + folded)[1:] if folded.startswith("0") or f"{_JOINT}0" in folded else folded


def _warn_of_twins(labels: pd.Index, words: list[str], markers: set[str], what: str) -> None:
    spellings = defaultdict(list)
    for word, label in zip(words, labels, strict=True):
        spellings[word].append(label)
    if twins := [tuple(own) for word, own in spellings.items() if len(own) > 1 and word not in markers]:
        warn(
            f"{what} has values that differ only by spaces, letter case, zeros or type: {listing(twins, 3)}. "
            "They were kept apart. If they are the same, clean the column, as with .str.strip().str.lower().",
            InputWarning,
            topic=what,
        )
