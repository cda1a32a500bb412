"""Reading a column as ids, categories, numbers or indicators, and detecting missing-value codes and extreme values."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np
import pandas as pd

from skdid._limits import MAX_CATEGORIES
from skdid._messages import counted, is_repeat, listing, warn
from skdid._panel.factor import Factor, factorize
from skdid._types import Bools, Floats
from skdid.exceptions import InputError, InputWarning, TooLargeError

_JOINT = "\0"
_MAX_NUMERIC_CODES = 20
_RATIO = 2e8
"""When magnitudes differ by more than this ratio, the solver treats the smaller values as rounding error."""
_GAP_IN_BITS = 20
_LARGE, _SMALLEST_SPREAD = 1e6, 1e-4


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
"""How Stata, SAS, Excel and databases write a missing value. None of these is ever a real label."""
MISSING_WORDS = MARKERS | {"na", "n/a", "nan", "none", "null", "<na>", "nat", "..", ":", "-", "--", "\u2013", "\u2014"}
"""Words that mean missing in a numeric column. In a text column the extra ones may be labels: NA is Namibia."""

_PADDING = re.compile(_JOINT + r"0+(?=\d)")
_POINT_ZERO = re.compile(rf"(?<=\d)\.0(?={_JOINT}|$)")
_NUMBER = re.compile(r"[-+]?[\d.]+")
_INVISIBLE = re.compile(
    "[\x01-\x08\x0e-\x1f\x7f-\x9f\xad\u034f\u061c\u180e\u200b-\u200f\u2028-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff]"
)
"""Control characters, the soft hyphen, marks of no width or of direction, and the byte order mark."""


def read_labels(series: pd.Series, what: str | None) -> Factor:
    """A column as levels. Markers for missing get the spare code.

    Ids that nearly match trigger a warning that names the column ``what``. Pass None to skip it, as for dates.
    """
    factor = factorize(series)
    labels = factor.labels
    values = labels.astype(labels.dtype.categories.dtype) if isinstance(labels, pd.CategoricalIndex) else labels
    if values.dtype.kind not in "OU" or values.inferred_type not in ("string", "mixed", "mixed-integer"):
        return factor
    # Normalising one joined string is many times faster than normalising each label.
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
    if twins := [tuple(variants) for word, variants in spellings.items() if len(variants) > 1 and word not in markers]:
        # Escape combining accents, which would otherwise print just like the precomposed character.
        shown = "".join(ascii(mark)[1:-1] if unicodedata.combining(mark) else mark for mark in listing(twins, 3))
        warn(
            f"{what} has values that differ only by spaces, letter case, Unicode form, invisible characters, zeros or "
            f"type: {shown}. They were kept apart. If they are the same, clean the column with {_cleaning(twins)}.",
            InputWarning,
            topic=what,
        )


def _cleaning(twins: list[tuple[object, ...]]) -> str:
    """The chain of pandas methods that gives each set of near-duplicate labels one spelling."""
    texts = [str(label) for variants in twins for label in variants]
    methods = "" if all(isinstance(label, str) for variants in twins for label in variants) else ".astype(str)"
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


_AMOUNT = re.compile(r"[-+(]?[$€£¥]?\s?-?\d[\d.,'\s]*[%$€£¥]?\)?")
"""A number as a spreadsheet shows it."""
_INDICATOR_WORDS = {
    **dict.fromkeys(("true", "t", "yes", "y", "on", "treated", "treatment"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "off", "untreated", "not treated", "control"), 0.0),
}


def as_words(labels: pd.Index) -> pd.Index:
    return pd.Index([str(label).strip().lower() for label in labels], dtype=object)


def parse_numbers(labels: pd.Index) -> Floats:
    """Each label as a number, or NaN. Python's ``float`` keeps every digit, which pandas' parser does not."""

    def parse(label: str) -> float:
        try:
            return np.nan if "_" in str(label) else float(label)
        except (TypeError, ValueError):
            return np.nan

    if labels.dtype.kind in "biuf":
        return labels.to_numpy(dtype=float, na_value=np.nan)
    return np.fromiter(map(parse, labels), float, len(labels))


def _is_numeric(series: pd.Series) -> bool:
    return series.dtype.kind in "biuf"


def read_numbers(series: pd.Series, what: str) -> Floats:
    """Finite numbers, with NaN for missing values."""
    if _is_numeric(series):
        values = series.to_numpy(dtype=float, na_value=np.nan) if series.dtype != float else series.to_numpy()
    elif series.dtype.kind == "c":
        raise InputError(f"Complex data not supported: {what} must hold real numbers.")
    else:
        factor = factorize(series)
        parsed = parse_numbers(factor.labels)
        unread = factor.labels[np.isnan(parsed)]
        if len(culprits := unread[~as_words(unread).isin(MISSING_WORDS)]):
            raise InputError(f"{what} must hold numbers, but has {listing(culprits)}. Convert or blank those values.")
        values = np.append(parsed, np.nan)[factor.codes]
    if count := np.count_nonzero(np.isinf(values)):
        raise InputError(
            f"{what} has {counted(count, 'infinite value')}, as the logarithm of 0 gives. Correct them, or set them "
            "to NaN to leave those rows out."
        )
    return values


def read_indicator(series: pd.Series, what: str) -> Floats:
    """0 or 1, with NaN for missing values."""
    factor = factorize(series.astype(np.int8) if series.dtype == bool else series)
    words = as_words(factor.labels)
    parsed = np.where(words.isin(_INDICATOR_WORDS), words.map(_INDICATOR_WORDS), parse_numbers(factor.labels))
    parsed = parsed.astype(float)
    if (wrong := ~np.isin(parsed, (0, 1)) & ~words.isin(MISSING_WORDS)).any():
        raise InputError(
            f"{what} must be 0/1, true/false or yes/no, but has {listing(factor.labels[wrong])}. For the first "
            "treated period use cohort=; for a dose, pass an indicator here and the dose to RegressionAggregator."
        )
    return np.append(parsed, np.nan)[factor.codes]


@dataclass(frozen=True)
class TextContent:
    """What a column of text or objects holds, which decides whether it is read as numbers."""

    is_text: bool
    has_words: bool
    has_fractions: bool
    has_markers: bool
    """A missing-value marker explains why a column of integers is stored as text."""
    has_padding: bool
    """Leading zeros suggest that the integers are category codes."""

    @classmethod
    def of(cls, labels: pd.Index) -> "TextContent":
        numbers = _stated_numbers(labels)
        is_text = labels.inferred_type == "string"
        has_words, has_fractions = bool(np.isnan(numbers).any()), bool((numbers != np.round(numbers)).any())
        has_padding = bool(as_words(labels).str.match(r"0\d").any()) if len(labels) else False
        return cls(is_text, has_words, has_fractions, len(numbers) < len(labels), has_padding)

    def __add__(self, other: "TextContent") -> "TextContent":
        return TextContent(*(mine or theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    @property
    def holds_numbers(self) -> bool:
        return not self.has_words and (
            not self.is_text or self.has_fractions or (self.has_markers and not self.has_padding)
        )


def _stated_numbers(labels: pd.Index) -> Floats:
    return parse_numbers(labels)[~as_words(labels).isin(MISSING_WORDS)]


def _count_amounts(labels: pd.Index) -> int:
    is_amount = np.array([_AMOUNT.fullmatch(word) is not None for word in as_words(labels)], dtype=bool)
    return int(np.count_nonzero(is_amount | ~np.isnan(parse_numbers(labels))))


def is_typed(series: pd.Series) -> bool:
    """Whether the type alone says how to read a covariate."""
    return series.dtype.kind in "biufcmM" or isinstance(series.dtype, pd.CategoricalDtype)


def read_covariate(series: pd.Series, what: str, as_numbers: bool | None = None) -> Floats | Factor:
    """Read numbers or sorted categories. ``as_numbers`` says whether text is numeric, if that is already decided."""
    if _is_numeric(series) or series.dtype.kind == "c":
        return read_numbers(series, what)
    if series.dtype.kind in "mM":
        raise InputError(f"{what} holds dates or durations. Convert it to numbers, or list it under fixed_effects.")
    if as_numbers is None:
        as_numbers = not is_typed(series) and TextContent.of(factorize(series).labels).holds_numbers
    if as_numbers and not is_typed(series):
        return read_numbers(series, what)
    factor = read_labels(series, what)
    if not is_typed(series) and _count_amounts(factor.labels) > _MAX_NUMERIC_CODES:
        raise InputError(
            f"{what} is text that looks like numbers ({listing(factor.labels, 3)}), and would become "
            f"{len(factor.labels):,} indicators. Convert it with pd.to_numeric, once any signs and separators are "
            "removed, or with astype('category')."
        )
    if len(factor.labels) > MAX_CATEGORIES:
        raise TooLargeError(
            f"{what} has {len(factor.labels):,} categories; the limit for indicators is {MAX_CATEGORIES:,}. List it "
            "under fixed_effects, which takes any number of levels."
        )
    return factor.sorted()


def outliers(values: Floats) -> Bools | None:
    """Rows beyond a millionfold gap in magnitude, as missing-value codes are, or None. Heavy tails have no gap."""
    largest = max(values.max(initial=0), -values.min(initial=0))
    if largest < _LARGE:
        return None
    sample = values[:: len(values) // 997 + 1]
    if len(steps := np.diff(np.unique(sample))) > 8 and largest < _RATIO * np.median(steps):
        return None
    for origin in (0.0, np.median(sample)):
        sizes = np.abs(values - origin)
        bits = np.flatnonzero(np.bincount(np.frexp(sizes[sizes > _SMALLEST_SPREAD])[1] + 20)) - 20
        for below in bits[:-1][np.diff(bits) >= _GAP_IN_BITS]:
            is_far = sizes >= 2.0**below
            if sizes.max() > _RATIO * values[~is_far].std() and len(np.unique(values[~is_far])) > 2:
                return is_far
    return None


def is_far_from_zero(values: Floats) -> bool:
    """Whether the values vary, but negligibly relative to their size. Zeros stand for missing values."""
    values = values[values != 0]
    return bool(len(values) and 0 < _RATIO * values.std() < np.abs(values).min())
