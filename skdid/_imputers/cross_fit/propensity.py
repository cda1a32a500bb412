"""Cross-fitted propensity scores for each group of cohorts, the odds that weight the controls, and overlap checks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.utils.parallel import Parallel, delayed

from skdid._codes import nests, pair_codes
from skdid._imputers.cross_fit.cell_sample import CellSample
from skdid._imputers.cross_fit.changes import Changes, Examples
from skdid._learning.features import AsNumbers
from skdid._learning.learners import encodes_categories, fit_learner, weights_for
from skdid._linear.columns import inverse, sum_by
from skdid._messages import listing, plain_text, warn
from skdid._types import Bools, Floats, Ints
from skdid.exceptions import InputError, OverlapWarning

_MIN_UNTREATED = 0.01
"""The floor under the denominator of the odds."""
_MIN_PROBABILITY = 1e-6
_MAX_EXAMPLES = 100_000
"""The cap on training examples for the default classifier, whose shallow trees gain nothing from more."""
_MAX_GROUPS, _MIN_GROUP_CLUSTERS = 8, 10
_SCARCE = 0.1
"""Controls are scarce if P(untreated | x) or their effective number is below this share of its no-covariate value."""
_MAX_UNSUPPORTED = 0.1


def pool_cohorts(cohort: Ints, cluster: Ints, is_exposed: Bools, size: int) -> Ints:
    """Assign each of the ``size`` cohorts to a group. The arrays are by cell, and group 0 is never exposed.

    A classifier cannot learn a class from a few clusters, so adjacent cohorts are pooled until they have enough.
    """
    n_clusters = int(cluster.max()) + 1
    pairs = np.unique(pair_codes(cohort[is_exposed], cluster[is_exposed], n_clusters))
    counts = np.bincount(pairs // n_clusters, minlength=size)
    least = max(_MIN_GROUP_CLUSTERS, counts.sum() / _MAX_GROUPS if np.count_nonzero(counts) > _MAX_GROUPS else 0)
    groups, group, held, left = np.zeros(size, dtype=int), 1, 0, counts.sum()
    for code in np.flatnonzero(counts):
        groups[code], held, left = group, held + counts[code], left - counts[code]
        if held >= least and left >= least:
            group, held = group + 1, 0
    return groups


def _shallow_boosting(n_examples: int, n_units: int, n_draws: int, weights: Floats) -> BaseEstimator:
    """The default classifier. ``n_draws`` counts the independent adoption decisions: units, or clusters.

    Leaf sizes scale with the draws, since the examples within a draw are near copies. With few draws, flexible odds
    would put all the weight on a handful of controls by chance, so fewer trees are grown.
    """
    leaf = max(min(40 / n_units, 0.1), 5 / n_draws) * n_examples
    n_trees = int(np.clip(n_draws // 5, 1, 40))
    # With uneven weights, finding scikit-learn's default 255 bin edges takes far longer than growing the trees.
    n_bins = 32 if np.ptp(weights) > 1e-12 * weights.max() else 255
    return HistGradientBoostingClassifier(
        max_iter=n_trees, max_depth=3, max_bins=n_bins, min_samples_leaf=max(round(leaf), 1), early_stopping=False
    )


def _probabilities(
    classifier: BaseEstimator,
    features: pd.DataFrame,
    group: Ints,
    weights: Floats | None,
    train: Bools,
    test: Bools,
    seed: int,
) -> Floats:
    probabilities = np.zeros((np.count_nonzero(test), group.max() + 1))
    if len(seen := np.unique(group[train])) == 1:
        probabilities[:, seen] = 1.0
        return probabilities
    labels = np.searchsorted(seen, group[train])
    fitted = fit_learner(classifier, features[train], labels, None if weights is None else weights[train], seed)
    if not hasattr(fitted, "predict_proba"):
        raise InputError(f"propensity needs predict_proba, which {classifier!r} lacks. Try CalibratedClassifierCV.")
    probabilities[:, seen] = fitted.predict_proba(features[test])
    if not np.isfinite(probabilities).all():
        raise InputError(f"{classifier!r} gave probabilities that are NaN or infinite. Check the covariates.")
    return probabilities


def _cross_fit(
    classifier: BaseEstimator,
    features: pd.DataFrame,
    group: Ints,
    weights: Floats | None,
    fold: Ints,
    teaches: Bools,
    seed: int,
    n_jobs: int | None,
) -> Floats:
    """P(group | features) for each example, from a classifier that did not see its fold."""
    tests = [fold == number for number in np.unique(fold)]
    parts = Parallel(n_jobs)(
        delayed(_probabilities)(classifier, features, group, weights, teaches & ~test, test, seed) for test in tests
    )
    probabilities = np.empty((len(group), group.max() + 1))
    for test, part in zip(tests, parts, strict=True):
        probabilities[test] = part
    return probabilities


@dataclass(frozen=True, repr=False)
class Propensities:
    """Each cell's probability of each group. Passed as ``propensity``, it makes a resample reuse the original fit's.

    Propensities have no first-order effect on the estimate. Regrowing the trees would add noise to every refit, and
    the jackknife would sum that noise into the variance.
    """

    classifier: BaseEstimator | None
    """The user's classifier, or None for the default one."""
    group_of_cohort: Ints
    keys: Ints
    """The sorted ``CellSample.keys``. ``cohorts`` and ``probabilities`` are in the same order."""
    cohorts: Ints
    probabilities: Floats

    def _positions(self, sample: CellSample) -> Ints:
        return np.searchsorted(self.keys, sample.keys).clip(max=len(self.keys) - 1)

    def serve(self, sample: CellSample) -> bool:
        """Whether these propensities apply: False if the sample has new cells, or other cohorts as in a placebo."""
        positions = self._positions(sample)
        return np.array_equal(self.keys[positions], sample.keys) and np.array_equal(
            self.cohorts[positions], sample.cohort.codes
        )

    def odds(self, sample: CellSample) -> "Odds":
        probabilities, group = self.probabilities[self._positions(sample)], self.group_of_cohort[sample.cohort.codes]
        shape = sample.period.max() + 1, probabilities.shape[1]
        pair = sample.period * shape[1] + group
        controls, everyone = (
            sum_by(pair, weight_sum, shape[0] * shape[1]) for weight_sum in (sample.control_weight, sample.weight_sum)
        )
        # A group's untreated share in a period is 0 or 1, unless it pools cohorts or treatment switches off.
        untreated_share = (controls * inverse(everyone)).reshape(shape)
        return Odds(group, probabilities, np.einsum("cg,cg->c", probabilities, untreated_share[sample.period]))


def learn_propensities(
    classifier: BaseEstimator | None,
    sample: CellSample,
    examples: Examples,
    ends: Ints,
    fold: Ints,
    seed: int,
    n_jobs: int | None,
) -> Propensities:
    """Cross-fit P(group | covariate features, period) on the changes that end in the cells ``ends``."""
    cohort, clusters = sample.cohort, sample.clusters
    groups = pool_cohorts(cohort.codes, clusters.codes, sample.control_weight < sample.weight_sum, cohort.size)
    units, first, unit = np.unique(sample.unit[ends], return_index=True, return_inverse=True)
    features, weights = examples.features.iloc[:, : len(examples.traits) + 1], sample.weight_sum[ends]
    cells, example = ends, np.arange(len(ends))
    covariates = features[sample.cells.covariates.columns]
    is_complete = len(sample.unit) == len(units) * len(np.unique(sample.period))
    if is_complete and covariates.equals(covariates.iloc[first[unit]].reset_index(drop=True)):
        # The covariates are constant within units, so one example per unit is enough.
        features, weights, cells, example = covariates.iloc[first], sum_by(unit, weights), ends[first], unit
    group, n_groups = groups[cohort.codes[cells]], groups.max() + 1
    # No change ends in a unit's first cell, so that cell keeps the unconditional group shares.
    probabilities = np.tile(sum_by(group, weights, n_groups) / weights.sum(), (len(sample.unit), 1))
    if examples.traits and np.ptp(group) > 0:
        adopts_by_cluster = nests(clusters.codes, clusters.size, cohort.codes)
        n_draws = len(clusters.labels) if adopts_by_cluster else len(units)
        model, teaches = classifier, np.ones(len(cells), dtype=bool)
        if model is None:
            teaches = np.random.default_rng(seed).permutation(len(cells)) < _MAX_EXAMPLES
            model = _shallow_boosting(int(teaches.sum()), len(units), n_draws, weights)
        if not encodes_categories(model):
            features = AsNumbers.learn(features).apply(features)
        given = weights_for(model, weights, sample.panel.weights is not None)
        found = _cross_fit(model, features, group, given, fold[cells], teaches, seed, n_jobs)
        probabilities[ends, : found.shape[1]] = found[example]
    order = np.argsort(sample.keys)
    return Propensities(classifier, groups, sample.keys[order], cohort.codes[order], probabilities[order])


@dataclass(frozen=True)
class Odds:
    """Each cell's own group, its P(g | x) for every group, and its P(untreated in its period | x)."""

    group: Ints
    probabilities: Floats
    untreated: Floats

    def for_group(self, group: int) -> Floats:
        # The floor keeps every control's weight positive, so that all periods stay connected.
        return np.maximum(self.probabilities[:, group], _MIN_PROBABILITY) / np.maximum(self.untreated, _MIN_UNTREATED)


@dataclass(frozen=True)
class Overlap:
    table: pd.DataFrame
    """One row for each group of cohorts."""
    weights: pd.DataFrame
    """Each control unit's share of each group's comparison."""
    poor: pd.Index

    @classmethod
    def of(cls, sample: CellSample, changes: Changes, odds: Odds) -> "Overlap":
        links = changes.between_controls(sample.control_weight)
        unit, period, group, ends = sample.unit, sample.period, odds.group, links.ends
        plain = changes.weights(links, sample.control_weight)
        in_sample = sum_by(period, sample.control_weight) * inverse(sum_by(period, sample.weight_sum))
        is_unsupported = odds.untreated < _SCARCE * in_sample[period]

        def unit_shares(by_cell: Floats) -> Floats:
            return sum_by(unit, by_cell, len(sample.cells.index.units)) / (by_cell.sum() or 1.0)

        rows, shares, poor = {}, {}, []
        for number in np.unique(group[sample.treated_weight > 0]):
            treated = sample.treated_weight * (group == number)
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
