"""Columns of ids and categories, with the markers for missing and the slips that text brings."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from functools import partial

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
_INVISIBLE = re.compile(
    "[\x01-\x08\x0e-\x1f\x7f-\x9f\xad\u034f\u061c\u180e\u200b-\u200f\u2028-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff]"
)
"""Control characters, the soft hyphen, marks of no width or of direction, and the byte order mark."""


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
    if not (text.isascii() and text.replace(_JOINT, "").isprintable()):
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text))
    folded = "".join(text.split()).casefold()
    folded = _POINT_ZERO.sub("", folded) if ".0" in folded else folded
    return _PADDING.sub(_JOINT, _JOINT + folded)[1:] if folded.startswith("0") or f"{_JOINT}0" in folded else folded


def _warn_of_twins(labels: pd.Index, words: list[str], markers: set[str], what: str) -> None:
    spellings = defaultdict(list)
    for word, label in zip(words, labels, strict=True):
        spellings[word].append(label)
    if twins := [tuple(own) for word, own in spellings.items() if len(own) > 1 and word not in markers]:
        # A letter and its accent, written apart, would look just like the one character.
        shown = "".join(ascii(mark)[1:-1] if unicodedata.combining(mark) else mark for mark in listing(twins, 3))
        warn(
            f"{what} has values that differ only by spaces, letter case, Unicode form, invisible characters, zeros or "
            f"type: {shown}. They were kept apart. If they are the same, clean the column with {_cleaning(twins)}.",
            InputWarning,
            topic=what,
        )


def _cleaning(twins: list[tuple[object, ...]]) -> str:
    """The pandas methods that give each set of twins one spelling."""
    texts = [str(label) for own in twins for label in own]
    methods = "" if all(isinstance(label, str) for own in twins for label in own) else ".astype(str)"
    unseen = "[" + "".join(sorted(set(_INVISIBLE.findall("".join(texts))))) + "]"
    cleanings: dict[str, Callable[[str], str]] = {
        ".str.strip()": str.strip,
        f".str.replace({unseen!a}, '', regex=True)": partial(_INVISIBLE.sub, ""),
        ".str.normalize('NFKC')": partial(unicodedata.normalize, "NFKC"),
        ".str.casefold()": str.casefold,
        r".str.replace(r'\s', '', regex=True)": partial(re.sub, r"\s", ""),
        r".str.replace(r'^0+\B|\.0$', '', regex=True)": partial(re.sub, r"^0+\B|\.0$", ""),
    }
    for method, clean in cleanings.items():
        if len(set(texts)) > len(twins) and (cleaned := list(map(clean, texts))) != texts:
            methods, texts = methods + method, cleaned
    return methods
