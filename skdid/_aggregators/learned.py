"""Effects by groups that a learner finds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skdid._aggregators.learned_groups import EffectLearner, FeatureReader, LearnedGroups
from skdid._effects.records import Estimates, Uncertainty
from skdid._learning.folds import FoldsByCluster
from skdid._learning.learners import check_learner, predict
from skdid._linear.columns import CodedColumns, dense
from skdid._linear.second_stage import SecondStage
from skdid._messages import check_count, listing
from skdid._panel.factor import Factor, main_way, ways_of
from skdid._panel.reading import read_cluster_column
from skdid._panel.roles import cluster_columns
from skdid._panel.table import Data, Table, Vector
from skdid._types import Cluster, Column, Columns, Floats, Ints, Seed
from skdid.base._aggregation import aggregate
from skdid.base._aggregator import BaseAggregator
from skdid.base._control_check import ControlCheck
from skdid.base._imputation import ImputerOutput
from skdid.base._model import record_columns, seeds
from skdid.base._rows import RowEffects, TimingCells
from skdid.base._rule import Means, Moderator, Rule, with_note
from skdid.base._status import TREATED, UNUSED
from skdid.exceptions import InputError


class LearnedGroupAggregator(FoldsByCluster, BaseAggregator):
    """The mean effect in groups of treated rows, from those predicted to respond least to those predicted to most.

    A learner predicts ``y - did_y0`` from ``features``. Clusters are dealt to folds, and each fold is ranked by a
    learner that saw only the folds that follow it halfway round a circle. No two folds learn from each other, so their
    errors are uncorrelated, and :meth:`Effects.equality_test` has the right size; plain cross-fitting rejects too
    often. Terms 1 to ``n_groups`` are the weighted quantile groups of the prediction within each fold, with ties
    broken at random by unit.

    The terms are the actual mean effects in those groups, however good or bad the learner is. Standard errors take the
    groups as given, and are widened where the learner could have found an error in Y(0) that all the folds share.

    Parameters
    ----------
    estimator : regressor, pipeline, ensemble or search
        Categorical features become indicators, unless it holds an encoder or a ``ColumnTransformer``. Missing values
        reach it as NaN. Unset seeds in it are drawn from ``random_state``.
    features : list of columns or callable
        They must not be affected by treatment, nor be made from the outcome.
    n_groups : int, default=4
        The number of terms.
    cv : int, default=5
        The number of folds. With 2, one fold is used only for training and is in no term.
    random_state : int, RandomState or None
        Seeds the folds.
    cluster : column, optional
        Folds hold whole clusters. The default is those of the regressor or wrapper that aggregates, or else the units.
    scale : {"difference", "ratio", "percent", "total"}, default="difference"
        As in :class:`ATTAggregator`. The learner predicts differences on any scale.

    Attributes
    ----------
    effects_ : Effects
        The terms, without standard errors: an aggregator cannot see the first stage's uncertainty.
    groups_ : pandas.Series
        The group of each fitted row that is in a term, and missing for the others.
    estimator_ : regressor
        The learner, fitted on all the treated rows.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from skdid import DiDRegressor, LearnedGroupAggregator
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(400, effect=1.0, random_state=0)
    >>> df["size"] = df["unit"] % 7
    >>> y = df["y"] + 0.3 * df["size"] * df["treated"]
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort").fit(df, y)
    >>> groups = model.aggregate(LearnedGroupAggregator(LinearRegression(), ["size"], random_state=0))
    >>> groups.to_frame().index.tolist()
    [1, 2, 3, 4]
    >>> bool(groups.equality_test().p_value < 0.01)
    True
    """

    _seed: int | None = None

    def __init__(
        self,
        estimator: BaseEstimator,
        features: Columns,
        n_groups: int = 4,
        cv: int = 5,
        random_state: Seed = None,
        *,
        cluster: Cluster = None,
        scale: str = "difference",
    ) -> None:
        self.estimator = estimator
        self.features = features
        self.n_groups = n_groups
        self.cv = cv
        self.random_state = random_state
        self.cluster = cluster
        self.scale = scale

    def __skdid_rule__(self) -> "Learned":
        # A wrapper that asks a fitted aggregator for its rule must get the groups that the aggregator shows.
        is_kept = self._seed is not None and not isinstance(self.random_state, int | np.integer)
        return self._rule(self._seed if is_kept else None)

    def _rule(self, seed: int | None) -> "Learned":
        check_learner(self.estimator, "estimator", "regressor")
        n_groups, n_folds = check_count("n_groups", self.n_groups, 2), check_count("cv", self.cv, 2)
        seed = int(seeds(self.random_state, 1)[0]) if seed is None else seed
        learner = EffectLearner(self.estimator, self.features, n_groups, n_folds, seed)
        return Learned(aggregator=self, scale=self.scale, learner=learner, cluster=self.cluster)

    def fit(self, X: Data, y: Vector) -> Self:
        """Learn and average the groups on an imputer's output, and fit the learner for :meth:`predict_effect`."""
        output = ImputerOutput.read(X, y)
        rows = output.rows()
        rule = self._rule(None).settle(rows)
        effects = ControlCheck(rule.clusters).apply(aggregate(rule, rows)).effects()
        reader, features = FeatureReader.learn(rows, self.features, self.estimator)
        estimator = rule.learner.fit(rows, features, rows.kind == TREATED)
        groups = pd.Series(rule.assign(rows).values(), index=output.table.index, name="group").astype("Int64")
        self.effects_, self.groups_, self.estimator_ = effects, groups, estimator
        self._reader, self._seed = reader, rule.learner.seed
        record_columns(self, output.table)
        return self

    def predict_effect(self, X: Data) -> Floats:
        """The predicted effect for any rows that have the ``features``.

        The learner has seen the fitted rows, so its predictions for those overstate the spread of the effects.
        """
        check_is_fitted(
            self,
            msg="This %(name)s is not fitted: aggregate() leaves its argument as it is. Fit it as the last step of a "
            "pipeline, or on an imputer's output: aggregator.fit(model.imputer_.transform(X), y).",
        )
        return predict(self.estimator_, self._reader.read(Table(X)))


@dataclass(frozen=True, kw_only=True, eq=False)
class Learned(Means):
    """The groups are learned once, and each row keeps its group in every resample."""

    learner: EffectLearner
    cluster: Cluster
    clusters: Factor | None = None
    found: LearnedGroups | None = None

    def __eq__(self, other: object) -> bool:
        return self is other

    @property
    def columns(self) -> Sequence[Column] | None:
        return None

    def within(self, clusters: Factor) -> Rule:
        return self if self.clusters is not None or self.cluster is not None else replace(self, clusters=clusters)

    def settle(self, rows: RowEffects) -> "Learned":
        if self.found is not None:
            return self
        if rows.has_references:
            raise InputError(
                "LearnedGroupAggregator needs each row's own y - Y(0), and this estimator has only fitted effects, "
                "which all the folds share. Use DiDRegressor, or a pipeline with an imputer."
            )
        ways = _read_clusters(rows, self.cluster) if self.clusters is None else ways_of(self.clusters)
        clusters = main_way(ways, rows.unit, rows.kind != UNUSED)
        return replace(self, clusters=clusters, found=self.learner.learn(rows, clusters))

    def take(self, rows: Ints) -> Rule:
        return (
            self
            if self.found is None
            else replace(self, found=replace(self.found, groups=self.found.groups.take(rows)))
        )

    def assign(self, rows: RowEffects) -> Factor:
        assert self.found is not None
        return self.found.groups.only(rows.kind == TREATED)

    def label(self, keys: pd.Index, cells: TimingCells) -> pd.Index:
        return keys.rename("group")

    def moderators(self, rows: RowEffects) -> list[Moderator]:
        assert self.found is not None
        return [Moderator(tuple(self.found.names), self.found.groups, proxy="learned")]

    def describe(self, estimates: Estimates, cells: TimingCells) -> Estimates:
        assert self.found is not None
        name, n_groups = type(self.learner.estimator).__name__, self.learner.n_groups
        note = f"Groups rank the effect that {name} predicts out of fold from {listing(self.found.names)}; 1 is lowest."
        if self.learner.n_folds == 2:
            note += " With two folds, one is only learned from, and is in no group."
        if len(estimates.values) < n_groups:
            note += f" The folds have too few treated units to fill {n_groups} groups: use fewer folds or groups."
        return with_note(estimates, note)

    def review(self, spread: Uncertainty, stage: SecondStage, effect: Floats) -> Uncertainty:
        """Allow for small groups, and for the error in Y(0), which all folds share and a learner can therefore find.

        Along each of ``d`` features, the learner can turn the groups towards that error. That adds at most ``d`` times
        the first stage's share of the variance to the mean of the equality statistic, so differences between the
        groups get as much more variance. The share is nil unless Y(0) or the timing of adoption involves the features.
        """
        assert self.clusters is not None and self.found is not None
        df = np.maximum(spread.n_treated_clusters - 1.0, 1.0)
        small = np.sqrt((df + 1) / df)
        if spread.draws is None and np.isinf(spread.df).all():
            spread = replace(spread, root=spread.root * small, df=df, method=spread.method.replace("normal", "t"))
        clusters, residuals = (
            CodedColumns(self.clusters.codes, self.clusters.size),
            stage.residuals(effect, stage.estimate(effect)),
        )
        second_stage = stage.gram.apply_bread(dense(stage.by_cluster(clusters, residuals))) * small
        whole, of_second_stage = (np.sum(_between_groups(root) ** 2) for root in (spread.root, second_stage))
        if not whole > of_second_stage * (1 + 1e-9):
            return spread
        stretch = np.sqrt(1 + self.found.n_columns * (1 - of_second_stage / whole) / (stage.n_terms - 1))
        root = spread.root + (stretch - 1) * _between_groups(spread.root)
        draws = spread.draws
        if draws is not None:
            draws = draws + (stretch - 1) * _between_groups(np.nan_to_num(draws - np.nanmean(draws, axis=0)))
        note = (
            f"Errors of differences between groups are widened by {stretch - 1:.0%}, for the error in Y(0) that the "
            "learner may have found."
        )
        return replace(
            spread, root=root, draws=draws, notes=(*spread.notes, note) if stretch >= 1.005 else spread.notes
        )


def _between_groups(deviations: Floats) -> Floats:
    return deviations - deviations.mean(axis=1, keepdims=True)


def _read_clusters(rows: RowEffects, cluster: Cluster) -> list[Factor]:
    names = cluster_columns(rows.columns.header, cluster)
    return [read_cluster_column(rows.columns, name, rows.kind != UNUSED) for name in names] or [rows.unit]
