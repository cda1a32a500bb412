"""A cross-fitted Y(0), and its predictions for any rows."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import clone

from skdid._imputers.cross_fit.cell_sample import CellReader
from skdid._imputers.cross_fit.overlap import Overlap
from skdid._imputers.cross_fit.paths import Paths
from skdid._imputers.cross_fit.propensity import Propensities
from skdid._imputers.linear.specification import ModelColumns
from skdid._learning.folds import Folds
from skdid._learning.learners import RefusesMissing
from skdid._panel.panel import Panel
from skdid.base._imputation import Imputation
from skdid.base._imputer_fit import OutcomeModel
from skdid.base._model import Model


@dataclass(frozen=True)
class CrossFitModel(OutcomeModel):
    reader: CellReader
    paths: Paths
    keeps_missing: bool
    """False once the learner is known to refuse missing values."""
    folds: Folds
    propensities: Propensities | None = None
    overlap: Overlap | None = None

    @property
    def attributes(self) -> Mapping[str, object]:
        shown: dict[str, object] = {"estimators_": self.paths.estimators}
        if self.overlap is not None:
            shown |= {"overlap_": self.overlap.table, "control_weights_": self.overlap.weights}
        return shown

    def template(self, imputer: Model) -> Model:
        return clone(imputer).set_params(cv=self.folds, propensity=self.propensities, changes=self.paths.changes.name)

    def describe(self) -> str:
        names = ", ".join(map(str, [*self.reader.covariates.covariates, *self.reader.covariates.categorical]))
        learner = f"cross-fitted {type(self.paths.estimators[0]).__name__}" + (f" on {names}" if names else "")
        if self.overlap is not None:
            learner += "; orthogonal correction" + (f" ({self.overlap.describe()})" if len(self.overlap.table) else "")
        return f"{self.reader.two_way.describe()}; {learner}"

    def impute(self, panel: Panel) -> Imputation:
        columns = self.reader.covariates.read(panel)
        if self.keeps_missing:
            with suppress(RefusesMissing):
                return self._impute(panel, columns, keeps_missing=True)
        return self._impute(panel, columns, keeps_missing=False)

    def _impute(self, panel: Panel, columns: ModelColumns, keeps_missing: bool) -> Imputation:
        two_way, index = self.reader.impute(panel, columns, keeps_missing), self.paths.changes.cells.index
        y0, (near, is_fitted) = two_way.y0.copy(), index.latest(panel)
        # A unit-period that was not fitted lies next to the fitted one before it, or else to the unit's first.
        near = np.where(near < 0, np.searchsorted(index.unit, panel.unit.recode(index.units).codes), near)
        old, new = two_way.known & is_fitted, two_way.known & ~is_fitted
        y0[old] += self.paths.at_fitted(near[old], two_way.control[old])
        if new.any():
            y0[new] += self.paths.at_new(self.reader.cells(panel, columns, new), near[new], two_way.control[new])
        return replace(two_way, untreated=y0)
