"""What the odds of treatment leave of each comparison's controls."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skdid._inference.few_clusters import WARN_BELOW
from skdid._linear.columns import sum_by
from skdid._messages import counted, listing, warn
from skdid._panel.panel import Panel
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import OverlapWarning

_ENOUGH_CONTROLS = 50
_MAX_UNMATCHED = 0.1


class Overlap(NamedTuple):
    """Of one comparison. Effective clusters are ``(sum w)^2 / sum w^2`` over the control clusters' weights."""

    effective: float
    without_odds: float
    n_trimmed: int
    unmatched: float
    """The share of the treated rows' weight at propensities where controls are trimmed."""

    @classmethod
    def of(cls, treated: Bools, post: Bools | None, weights: Floats, odds: Floats, clusters: Ints) -> "Overlap":
        sides = [~treated] if post is None else [~treated & post, ~treated & ~post]

        def effective(mass: Floats) -> float:
            totals = [sum_by(clusters[rows], mass[rows]) for rows in sides]
            return min(float(total.sum() ** 2 / (total @ total)) for total in totals)

        beyond = odds == 0
        unmatched = weights[treated & beyond].sum() / weights[treated].sum()
        return cls(effective(weights * odds), effective(weights), int((~treated & beyond).sum()), unmatched)

    @property
    def is_thin(self) -> bool:
        """Controls that are few whatever the covariates are a matter for the count of clusters."""
        enough = min(max(self.without_odds / 10, WARN_BELOW), _ENOUGH_CONTROLS)
        return self.effective < min(enough, 0.75 * self.without_odds)


def cell_labels(panel: Panel, cells: Ints | Bools) -> pd.MultiIndex:
    labels = panel.cohort.labels[panel.grid.cohort[cells]], panel.period.labels[panel.grid.period[cells]]
    return pd.MultiIndex.from_arrays(labels, names=["cohort", "period"])


def named_cells(panel: Panel, cells: Ints | Bools, most: int = 5) -> str:
    return f"the (cohort, period) cells {listing(cell_labels(panel, cells), most)}"


def overlap_notes(panel: Panel, overlaps: dict[int, Overlap], trim: float | None) -> tuple[str, ...]:
    """Say what was trimmed, and warn of the cells whose controls hardly stand for their treated rows."""
    notes, doubts = [], []
    if trimmed := {cell: own.n_trimmed for cell, own in overlaps.items() if own.n_trimmed}:
        notes.append(
            f"Controls with a propensity of {trim:g} or more get no weight: up to {max(trimmed.values()):,} in "
            f"{named_cells(panel, np.array(list(trimmed)))}."
        )
    if thin := {cell: own for cell, own in overlaps.items() if own.is_thin}:
        worst = min(thin.values())
        doubts.append(
            f"Few controls carry {named_cells(panel, np.array(list(thin)))}: at worst, the propensities make "
            f"{counted(round(worst.without_odds), 'effective control cluster')} count as {worst.effective:,.1f}."
        )
    if unmatched := {cell: own.unmatched for cell, own in overlaps.items() if own.unmatched > _MAX_UNMATCHED}:
        doubts.append(
            f"Up to {max(unmatched.values()):.0%} of the treated in {named_cells(panel, np.array(list(unmatched)))} "
            f"have a propensity of {trim:g} or more, where no control stands for them."
        )
    if doubts:
        notes.append(f"Poor overlap. {' '.join(doubts)} The intervals may not cover.")
        warn(
            f"{notes[-1]} See propensity_. Drop covariates that only predict adoption, keep the units that have "
            "counterparts, or extrapolate with method='reg'.",
            OverlapWarning,
        )
    return tuple(notes)
