"""Cross-fitting folds that keep each cluster together."""

import copy
import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.model_selection import (
    BaseCrossValidator,
    BaseShuffleSplit,
    KFold,
    RepeatedKFold,
    RepeatedStratifiedKFold,
    check_cv,
)

from skdid._messages import check_count, listing
from skdid._panel.factor import Factor
from skdid._types import Cluster, Ints
from skdid.exceptions import InputError


class FoldsByCluster:
    """An estimator whose ``cluster`` parameter says what its folds must keep together."""

    cluster: Cluster


@dataclass(frozen=True, repr=False)
class Folds:
    """The fold of each cluster. Passed as ``cv``, it makes a resample reuse the folds of the original fit."""

    by_cluster: pd.Series
    seed: int
    """The original fit's seed, reused for the learners."""

    def of_rows(self, clusters: Factor) -> Ints:
        """Each row's fold. A cluster with no assigned fold has no training rows, so it can go in fold 0."""
        return np.append(self.by_cluster.reindex(clusters.labels, fill_value=0).to_numpy(), 0)[clusters.codes]


def deal_folds(labels: pd.Index, cv: "int | BaseCrossValidator | Folds", seed: int) -> Folds:
    """Assign the sorted cluster ``labels`` to the folds that ``cv`` asks for."""
    if isinstance(cv, Folds):
        return cv
    count = len(labels)
    if cv is None or isinstance(cv, numbers.Number | str):
        n_folds = check_count("cv", cv, 2)
        if count < n_folds:
            raise InputError(f"cv={cv} needs as many clusters, but there are {count}: {listing(labels)}.")
        return Folds(pd.Series(np.random.default_rng(seed).permutation(count) % n_folds, index=labels), seed)
    folds, times_tested = np.zeros(count, dtype=int), np.zeros(count, dtype=int)
    groups = None if isinstance(cv, KFold) else np.arange(count)  # KFold warns if it is given groups.
    for fold, (_, test) in enumerate(check_cv(seeded(cv, seed)).split(np.zeros((count, 1)), groups=groups)):
        folds[test] = fold
        times_tested[test] += 1
    if (times_tested != 1).any():
        raise InputError("cv must put every cluster in exactly one test fold, as KFold and GroupKFold do.")
    return Folds(pd.Series(folds, index=labels), seed)


def seeded(cv: object, seed: int) -> object:
    """If ``cv`` is a splitter that shuffles without a seed, return a copy with ``seed``; otherwise return ``cv``."""
    if not isinstance(cv, BaseCrossValidator | BaseShuffleSplit | RepeatedKFold | RepeatedStratifiedKFold):
        return cv
    if vars(cv).get("random_state", 0) is not None or not vars(cv).get("shuffle", True):
        return cv
    cv = copy.copy(cv)
    cv.__dict__["random_state"] = seed
    return cv
