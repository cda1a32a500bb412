"""How well the reweighted controls stand in for each cohort."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skdid._imputers.cross_fit.cell_sample import CellSample
from skdid._imputers.cross_fit.changes import Changes
from skdid._imputers.cross_fit.propensity import Odds
from skdid._linear.columns import inverse, sum_by
from skdid._messages import listing, plain_text, warn
from skdid._types import Floats
from skdid.exceptions import OverlapWarning

_SCARCE = 0.1
"""Controls are scarce where they are this much rarer than in the sample, or where the odds leave this part of them."""
_MAX_UNSUPPORTED = 0.1


@dataclass(frozen=True)
class Overlap:
    table: pd.DataFrame
    """One row for each group of cohorts."""
    weights: pd.DataFrame
    """Each control unit's share of each group's comparison."""
    poor: pd.Index

    @classmethod
    def of(cls, sample: CellSample, changes: Changes, odds: Odds) -> "Overlap":
        links = changes.between_controls(sample.control_mass)
        unit, period, group, ends = sample.unit, sample.period, odds.group, links.ends
        plain = changes.weights(links, sample.control_mass)
        in_sample = sum_by(period, sample.control_mass) * inverse(sum_by(period, sample.mass))
        is_unsupported = odds.untreated < _SCARCE * in_sample[period]

        def unit_shares(by_cell: Floats) -> Floats:
            return sum_by(unit, by_cell, len(sample.cells.index.units)) / (by_cell.sum() or 1.0)

        rows, shares, poor = {}, {}, []
        for number in np.unique(group[sample.treated_mass > 0]):
            treated = sample.treated_mass * (group == number)
            cohorts = sample.cohort.labels_in(treated > 0)
            label = cohorts[0] if len(cohorts) == 1 else f"{plain_text(cohorts[0])} to {plain_text(cohorts[-1])}"
            shares[label], before = (
                unit_shares(sample.comparison(ends, weights, group == number))
                for weights in (plain * odds.for_group(number)[ends], plain)
            )
            effective, at_best = inverse(np.array([shares[label] @ shares[label], before @ before]))
            unsupported = treated @ is_unsupported / treated.sum()
            rows[label] = {
                "n_treated": len(np.unique(unit[treated > 0])),
                "n_controls": np.count_nonzero(before),
                "effective_controls": effective,
                "largest_weight": shares[label].max(),
                "unsupported": unsupported,
            }
            if effective < _SCARCE * at_best or unsupported > _MAX_UNSUPPORTED:
                poor.append(label)
        names = ["n_treated", "n_controls", "effective_controls", "largest_weight", "unsupported"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=names).rename_axis("cohort")
        weights = pd.DataFrame(shares, index=sample.cells.index.units).rename_axis(index="unit", columns="cohort")
        return cls(table, weights[weights.to_numpy().any(axis=1)], pd.Index(poor))

    def describe(self) -> str:
        return (
            f"at least {self.table['effective_controls'].min():,.0f} effective controls for each cohort, largest "
            f"weight {self.table['largest_weight'].max():.1%}" + (", poor overlap" if len(self.poor) else "")
        )

    def report(self) -> None:
        if not len(self.poor):
            return
        worst = self.table.loc[self.poor].sort_values("effective_controls").iloc[0]
        warn(
            f"Poor overlap for cohort {listing(self.poor)}: {worst['n_controls']:,.0f} controls count as "
            f"{worst['effective_controls']:,.1f}, the largest weight is {worst['largest_weight']:.0%}, and "
            f"{worst['unsupported']:.0%} of the treated rows have hardly any control with similar covariates. The "
            "estimate leans on the learner's extrapolation, and its interval may not cover. See overlap_ and "
            "control_weights_; drop covariates that only predict adoption, or keep the units that have counterparts.",
            OverlapWarning,
        )
