"""The few labels that keep a column of periods from being read."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from skdid._messages import listing
from skdid._panel.time.dates import TEXT_FORMS, is_instant, read_text
from skdid._panel.time.named_scales import NAMED_KINDS, NamedYears
from skdid._panel.time.scale import likely_cause
from skdid._panel.values import parse_numbers
from skdid._types import Bools, Floats
from skdid.exceptions import InputError

_MOST_TRIED = 100


def _are_numbers(labels: pd.Index) -> Bools:
    return ~np.isnan(parse_numbers(labels))


def _are_instants(labels: pd.Index) -> Bools:
    return np.array([is_instant(label) for label in labels])


def _have_form(form: str, labels: pd.Index) -> Bools:
    return np.array([read_text([label], form) is not None for label in labels])


def refuse_strays(labels: pd.Index, what: str) -> None:
    """Name the labels that lack the form which most of the others have."""
    readers: list[Callable[[pd.Index], Bools]] = [_are_numbers, _are_instants]
    readers += [NamedYears(kind).reads for kind in NAMED_KINDS] + [partial(_have_form, form) for form in TEXT_FORMS]
    sample = labels[:: len(labels) // _MOST_TRIED + 1]
    refuse_minority(labels, max(readers, key=lambda reads: reads(sample).sum())(labels), what)


def refuse_stray_codes(labels: pd.Index, numbers: Floats, what: str) -> None:
    """Name the few that are no date among codes such as 20064, 200611 or 20060301."""
    for base, last in ((10, 4), (100, 12), (10_000, 1231)):
        year, part = np.divmod(numbers, base)
        is_code = (year >= 1800) & (year <= 2200) & (part >= 1) & (part <= last) & (part % 1 == 0)
        if base == 10_000:
            is_code[is_code] = _have_form("%Y%m%d", pd.Index(numbers[is_code].astype(int)))
        # Only a turn of the year tells months from weeks.
        turns = base == 10_000 or np.isin(base * (year[part == last] + 1) + 1, numbers).any()
        if is_code.mean() >= 0.9 and turns:
            refuse_minority(labels, is_code, what)


def refuse_minority(labels: pd.Index, is_read: Bools, what: str) -> None:
    if 0.5 < is_read.mean() < 1:
        raise InputError(
            f"{what} has labels that cannot be read as the others are: {listing(labels[~is_read])}. Write them like "
            f"{listing(labels[is_read][:1])}, or drop their rows.{likely_cause(labels[~is_read])}"
        )
