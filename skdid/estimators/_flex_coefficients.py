"""FLEX's coefficient table, cell slopes, covariate effects, trends and parameter counts."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from skdid._codes import pair_codes
from skdid._effects.effects import Effects
from skdid._effects.records import Estimates
from skdid._imputers.linear.contrasts import Contrasts
from skdid._limits import check_cost
from skdid._linear.columns import inverse, sum_by
from skdid._linear.compress import variables_of
from skdid._linear.second_stage import SecondStage
from skdid._messages import Unavailable, counted, plain_text
from skdid._panel.factor import factorize, ways_of
from skdid._types import Bools, Floats, Ints
from skdid.base._status import CONTROL, HELD_OUT, TREATED
from skdid.estimators._flex_design import Dimension
from skdid.estimators._flex_fit import FlexFit


class _CoefficientBlock(NamedTuple):
    """A set of coefficients, with the numbers of rows and clusters for each."""

    names: Sequence[Hashable]
    contrasts: Contrasts
    n_obs: Ints
    n_clusters: Ints

    def times(self, name: Hashable, variable: Floats) -> "_CoefficientBlock":
        names = [f"{existing}:{name}" if existing else str(name) for existing in self.names]
        return self._replace(names=names, contrasts=self.contrasts.slope(variable))


class _CoefficientSums(NamedTuple):
    values: Floats
    scores: Floats
    n_obs: Ints
    n_clusters: Ints


class FlexCoefficients:
    def __init__(self, fit: FlexFit) -> None:
        self.fit, self.columns, self.regression, self.panel = fit, fit.columns, fit.regression, fit.panel
        self.cells = fit.regression.design.factors[-1]

    def table(self) -> Effects:
        self._check_size()
        cells, interacted = self._cell_block(), self.columns.interacted
        blocks = [cells, *(cells.times(name, x) for name, x in interacted.items()), *self._other_blocks()]
        return self._coefficients(blocks, pd.Index([name for block in blocks for name in block.names], name="term"))

    def cell_slopes(self) -> Effects:
        self._check_size()
        cells, rows, interacted = self._cell_block(), self._cell_rows, self._interacted()
        level, period = self.columns.level, self.columns.period
        parts = [pd.Index(list(interacted), dtype=object, tupleize_cols=False).repeat(len(rows))]
        parts += [self._labels(by, np.tile(by.factor.codes[rows], len(interacted))) for by in (level, period)]
        index = pd.MultiIndex.from_arrays(parts, names=["covariate", self._name(level), period.name])
        return self._coefficients([cells.times(name, x) for name, x in interacted.items()], index)

    def covariate_effects(self) -> Effects:
        cells, rows, found = self._cell_block().contrasts, self.fit.rows, {}
        weights, one_group = rows.weights_on(rows.kind == TREATED), np.zeros(cells.n_terms, dtype=int)
        for name, x in self._interacted().items():
            if (mean := self._means(cells.slope(x), self.cells.codes, weights, one_group, 1)).n_obs[0]:
                found[name] = mean
        if not found:
            raise Unavailable("No interacted covariate has an identified slope in any treated cell.")
        means = _CoefficientSums(*(np.concatenate(parts, axis=-1) for parts in zip(*found.values(), strict=True)))
        return self._effects(means, pd.Index(list(found), name="covariate"), self.fit.describe_averaging())

    def trends(self) -> Effects:
        if (trend := self.columns.trend) is None:
            raise Unavailable(f"This {self.fit.name} has no trends. Fit it with trends=True and leads=False.")
        level, cohort = self.columns.level, self.panel.cohort
        of_level = np.zeros(level.factor.size, dtype=int)
        of_level[level.factor.codes] = cohort.codes
        slopes = self._against_origin(level, np.arange(level.factor.size)).slope(trend)
        weights = self.panel.weights_on(self.fit.status.kind == CONTROL)
        means = self._means(slopes, level.factor.codes, weights, of_level, cohort.size)
        if len(seen := np.flatnonzero(means.n_obs)) < 2:
            raise Unavailable("Trends can be compared only between cohorts that have two periods before adoption.")
        terms, last = seen[:-1], seen[-1]  # The never treated have the last code.
        values, scores = means.values[terms] - means.values[last], means.scores[:, terms] - means.scores[:, [last]]
        base = "the never treated" if last == cohort.size - 1 else f"cohort {plain_text(cohort.labels[last])}"
        note = f"Terms are changes for each step of event time, less that of {base}."
        gaps = _CoefficientSums(values, scores, means.n_obs[terms], means.n_clusters[terms])
        return self._effects(gaps, cohort.labels[terms].rename("cohort"), [note])

    def counts(self) -> pd.Series:
        columns, kind, levels = self.columns, self.fit.status.kind, self.regression.fit.basis.levels
        lags, leads = (len(np.unique(self.cells.codes[kind == wanted])) for wanted in (TREATED, HELD_OUT))
        usable = self.panel.present & ~columns.missing
        n_levels, n_periods = (int(by.factor.seen(usable).sum()) for by in (columns.level, columns.period))
        n_indicators = sum(int(factor.seen(usable).sum()) - 1 for factor in columns.categories.values())
        counts = {
            "covariates": len(columns.sloped) + len(columns.additive) + n_indicators,
            "lags": lags,
            "leads": leads,
            "fixed_effects": sum(
                np.count_nonzero(level.weight_sum) - 1 for level in levels[: max(1, len(columns.effects))]
            ),
            "covariates_x_lags": len(columns.interacted) * lags,
            "covariates_x_leads": len(columns.interacted) * leads,
            "covariates_x_fixed_effects": len(columns.sloped) * (n_levels + n_periods - 2),
            "trends": (n_levels - 1) * (columns.trend is not None),
        }
        total = sum(counts.values()) + 1
        return pd.Series({**counts, "total": total, "rank": self.regression.fit.rank}, name="parameters")

    def _check_size(self) -> None:
        """Check the table's cost: each coefficient is a contrast of up to four synthetic rows of all variables."""
        design = self.regression.design
        n_variables = len(variables_of(design))
        count = self.cells.width + sum(factor.width for factor in design.factors[:-1] if factor.slopes) + n_variables
        check_cost(
            f"A table of about {count:,} coefficients",
            "Use cohort cells or fewer interacted covariates, or read covariate_effects_.",
            n_bytes=400 * count * (n_variables + 1),
            seconds=1e-7 * count * n_variables**2,
        )

    def _interacted(self) -> dict[Hashable, Floats]:
        if not self.columns.interacted:
            raise Unavailable(
                f"This {self.fit.name} has no interacted covariate. Name some in covariates=, with interact=True."
            )
        return dict(self.columns.interacted)

    @cached_property
    def _cell_rows(self) -> Ints:
        """A row from each cell."""
        cell_rows, rows = self.regression.cell_rows, np.zeros(self.cells.size - 1, dtype=int)
        rows[self.cells.codes[cell_rows]] = cell_rows
        return rows

    def _cell_block(self) -> _CoefficientBlock:
        """Each cell's effect at its mean covariates."""
        rows, weights, design = self._cell_rows, self.regression.weights, self.regression.design
        inverse_weight = inverse(sum_by(self.cells.codes, weights, self.cells.size))
        means = [
            (x, (sum_by(self.cells.codes, weights * x, self.cells.size) * inverse_weight)[:-1])
            for x in self.cells.slopes
        ]
        inside = Contrasts.at(design, rows).moved({}, means)
        outside = inside.moved({len(design.factors) - 1: self.cells.size - 1})
        level, period = (self._names(by, by.factor.codes[rows]) for by in (self.columns.level, self.columns.period))
        names = [f"{first}:{second}" for first, second in zip(level, period, strict=True)]
        return _CoefficientBlock(
            names, inside - outside, *self._clusters_per_term(self.cells.codes, np.arange(len(rows)))
        )

    def _other_blocks(self) -> Iterator[_CoefficientBlock]:
        """The fixed effects with their slopes, the common slopes, and the constant."""
        columns, used = self.columns, self.fit.status.used
        origin = _CoefficientBlock(
            [""], self._origin(1), *self._clusters_per_term(np.zeros(len(used), dtype=int), np.zeros(1, dtype=int))
        )
        for by in (columns.level, columns.period):
            codes = np.setdiff1d(np.flatnonzero(by.factor.seen(used)), self._baseline(by))
            block = _CoefficientBlock(
                self._names(by, codes),
                self._against_origin(by, codes),
                *self._clusters_per_term(by.factor.codes, codes),
            )
            if columns.has_default_effects:
                yield block
            if by is columns.level and columns.trend is not None:
                yield block.times("trend", columns.trend)
            yield from (block.times(name, x) for name, x in columns.sloped.items())
        yield from (origin.times(name, x) for name, x in {**columns.sloped, **columns.additive}.items())
        for position, (name, factor) in enumerate(columns.categories.items(), columns.n_absorbed):
            codes = np.flatnonzero(factor.seen(used))[1:]
            names, start = [f"{name}[{label}]" for label in factor.labels[codes]], self._origin(len(codes))
            yield _CoefficientBlock(
                names, start.moved({position: codes}) - start, *self._clusters_per_term(factor.codes, codes)
            )
        if columns.has_default_effects:
            yield origin._replace(names=["constant"])

    @cached_property
    def _origin_row(self) -> int:
        """A control row of the baseline level: of those treated last or never, the one with most control periods."""
        level, period, rows = self.columns.level.factor, self.panel.period, self.fit.status.kind == CONTROL
        rows &= self.panel.cohort.codes == self.panel.cohort.codes[rows].max()
        seen = factorize(level.paired_with(period)[rows]).labels.to_numpy()
        return int(np.argmax(rows & (level.codes == np.bincount(seen // period.size).argmax())))

    def _baseline(self, by: Dimension) -> int:
        if by is self.columns.level:
            return int(by.factor.codes[self._origin_row])
        return int(by.factor.seen(self.fit.status.used).argmax())

    def _origin(self, count: int) -> Contrasts:
        """Copies of the row at which all of the design's columns but the constant are zero."""
        columns, used = self.columns, self.fit.status.used
        rows = Contrasts.at(self.regression.design, np.full(count, self._origin_row))
        first = {
            k: int(factor.seen(used).argmax())
            for k, factor in enumerate(columns.categories.values(), columns.n_absorbed)
        }
        zeros = [(x, 0.0) for x in (*columns.sloped.values(), *columns.additive.values())]
        return self._at(rows.moved(first, zeros), columns.period, np.full(count, self._baseline(columns.period)))

    def _at(self, rows: Contrasts, by: Dimension, codes: Ints) -> Contrasts:
        rows = rows.moved(dict.fromkeys(by.places, codes))
        if by is self.columns.period and self.columns.trend is not None:
            return rows.moved({}, [(self.columns.trend, self.panel.period.at(codes))])
        return rows

    def _against_origin(self, by: Dimension, codes: Ints) -> Contrasts:
        origin = self._origin(len(codes))
        return self._at(origin, by, codes) - origin

    def _name(self, by: Dimension) -> Hashable:
        return self.panel.roles.cohort or "cohort" if by.name == "did_cohort" else by.name

    def _labels(self, by: Dimension, codes: Ints) -> pd.Index:
        return self.panel.relabel(by.factor.labels[codes], (by.name,)).infer_objects()

    def _names(self, by: Dimension, codes: Ints) -> list[str]:
        return [f"{self._name(by)}[{plain_text(label)}]" for label in self._labels(by, codes)]

    def _clusters_per_term(self, codes: Ints, shown: Ints) -> tuple[Ints, Ints]:
        """Count fitted rows and clusters for each ``shown`` code. With two-way clusters, take the smaller count."""
        used, size, counts = self.fit.status.used, shown.max(initial=0) + 1, []
        for clusters in ways_of(self.fit.all_clusters):
            pairs = factorize(pair_codes(codes, clusters.codes, clusters.size)[used]).labels.to_numpy()
            counts.append(np.bincount(pairs // clusters.size, minlength=size)[shown])
        return np.bincount(codes[used], minlength=size)[shown], np.min(counts, axis=0)

    def _identified(self, contrasts: Contrasts) -> Bools:
        return contrasts.identified(self.regression.fit, self.regression.points)

    def _coefficients(self, blocks: Sequence[_CoefficientBlock], index: pd.Index) -> Effects:
        regression, contrasts = self.regression, Contrasts.joined([block.contrasts for block in blocks])
        self.fit.check_terms(contrasts.n_terms)
        if not (known := self._identified(contrasts)).any():
            raise Unavailable("The rows identify none of these coefficients.")
        contrasts = contrasts.only(known)
        n_obs = np.concatenate([block.n_obs for block in blocks])[known]
        n_clusters = np.concatenate([block.n_clusters for block in blocks])[known]
        notes = []
        if not known.all():
            notes.append(f"Left out as not identified: {counted((~known).sum(), 'coefficient')}.")
        if alone := np.count_nonzero(n_clusters == 1):
            notes.append(
                f"The standard error is too small where one cluster is behind a term: {counted(alone, 'term')}."
            )
        values, scores = (
            contrasts.estimates(regression.fit, regression.coefficients),
            contrasts.scores(regression.influence),
        )
        return self._effects(_CoefficientSums(values, scores, n_obs, n_clusters), index[known], notes, "regression")

    def _means(
        self, contrasts: Contrasts, of_row: Ints, weights: Floats, groups: Ints, n_groups: int
    ) -> _CoefficientSums:
        """Average the identified coefficients within groups, weighting each by the total weight of its rows.

        ``of_row`` gives each row's coefficient among the ``contrasts``, and ``groups`` each coefficient's group.
        """
        regression, clusters = self.regression, self.fit.clusters.columns
        known = np.append(self._identified(contrasts), False)
        group = np.where(known[of_row] & (weights > 0), np.append(groups, n_groups)[of_row], n_groups)
        stage = SecondStage.means(group, n_groups, weights)
        by_row = np.append(contrasts.estimates(regression.fit, regression.coefficients), 0.0)[of_row]
        values, weight_sum = stage.estimate(by_row), (sum_by(of_row, weights, len(known)) * known)[:-1]
        shares = weight_sum * inverse(stage.gram.matrix)[groups]
        scores = contrasts.combined(groups, shares, n_groups).scores(regression.influence)
        if not self.fit.averaging.is_conditional:
            scores += stage.gram.apply_bread(stage.deviations(clusters, by_row, values))
        return _CoefficientSums(values, scores, *self._clusters_per_term(group, np.arange(n_groups)))

    def _effects(
        self, found: _CoefficientSums, index: pd.Index, notes: Sequence[str], method: str | None = None
    ) -> Effects:
        if self.fit.family is not None:
            notes = [*notes, self.fit.link_note]
        estimates = Estimates(pd.Series(found.values, index=index), found.n_obs, "regression", notes=tuple(notes))
        return Effects(estimates, self.fit.from_scores(found.scores, found.n_clusters, method or self.fit.method))
