"""Columns that were made from the cohort, such as an indicator of ever being treated. They move with the dates."""

import numpy as np

from skdid._panel.panel import Panel
from skdid._panel.table import Table
from skdid._types import Bools, Column, Ints


def made_from_cohort(table: Table, panel: Panel, rows: Bools) -> list[Column]:
    """The columns that follow from the cohort and the period on these ``rows``, and not from the period alone."""
    places, present, roles = np.flatnonzero(rows), np.flatnonzero(panel.present), panel.roles.columns().values()
    # Where no two units share a cohort, every column would seem to follow from it.
    if panel.unit.seen(rows).sum() <= len(np.unique(panel.cohort.codes[places])):
        return []
    by_cell, by_period = _first_alike(panel.grid.codes, places), _first_alike(panel.period.codes, present)
    return [
        name
        for name in table.names
        if name not in roles and _agrees(table, name, places, by_cell) and not _agrees(table, name, present, by_period)
    ]


def _first_alike(codes: Ints, rows: Ints) -> Ints:
    """For each of the ``rows``, the first of them with the same code."""
    _, first, group = np.unique(codes[rows], return_index=True, return_inverse=True)
    return rows[first[group]]


def _agrees(table: Table, name: Column, rows: Ints, others: Ints) -> bool:
    try:
        values = table.column(name)
        return bool(values.take(rows).reset_index(drop=True).equals(values.take(others).reset_index(drop=True)))
    except (TypeError, ValueError):  # No model reads a column that cannot be compared.
        return False
