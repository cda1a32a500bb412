"""Finding rows that are identical in some columns, so that one point can stand for each set of them."""

from collections.abc import Sequence

import numpy as np

from skdid._codes import pair_codes
from skdid._linear.basis import Design
from skdid._linear.compress import Grouping, variables_of
from skdid._types import Floats, Ints

_ROWS_PER_SET = 3
"""With fewer rows than this in the average set, little is gained."""
_SAMPLE = 4_096


def identical_rows(groupings: Sequence[Grouping], variables: Sequence[Floats] = ()) -> Grouping | None:
    """The sets of rows that agree in every grouping and variable, if they are few enough to be worth pooling."""
    n_rows = len(groupings[0].codes)
    most = n_rows // _ROWS_PER_SET
    sets = Grouping(np.zeros(n_rows, dtype=np.intp), 1)
    for grouping in groupings:
        sets = _split(sets, grouping)
        if sets.size > most:
            return None
    for values in variables:
        if (values[one_of_each(sets)][sets.codes] == values).all():
            continue
        sample = values[:: n_rows // _SAMPLE + 1]
        if len(np.unique(sample)) == len(sample):  # a continuous variable, which is not worth sorting
            return None
        distinct = np.unique(values)
        sets = _split(sets, Grouping(np.searchsorted(distinct, values), len(distinct)))
        if sets.size > most:
            return None
    return sets


def identical_in(design: Design) -> Grouping | None:
    """The sets of rows that a design cannot tell apart."""
    groupings = [Grouping(factor.codes, factor.size) for factor in design.factors]
    return identical_rows(groupings, [*variables_of(design).values()])


def one_of_each(sets: Grouping) -> Ints:
    """A row from each set."""
    rows = np.empty(sets.size, dtype=np.intp)
    rows[sets.codes] = np.arange(len(sets.codes))
    return rows


def _split(sets: Grouping, by: Grouping) -> Grouping:
    joint = pair_codes(sets.codes, by.codes, by.size)
    if sets.size * by.size > 4 * len(joint):
        distinct, codes = np.unique(joint, return_inverse=True)
        return Grouping(codes, len(distinct))
    seen = np.zeros(sets.size * by.size, dtype=bool)
    seen[joint] = True
    return Grouping(joint if seen.all() else (np.cumsum(seen) - 1).take(joint), int(seen.sum()))
