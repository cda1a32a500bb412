"""Regression coefficients as contrasts of predictions.

The solver keeps no raw coefficients, only a way to predict. A slope is the prediction after a step in its variable
less that before, and a level's effect is the prediction at that level less that at the baseline.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from skdid._imputers.linear.specification import Specification
from skdid._limits import check_scores
from skdid._linear.basis import BasisRows, Coefficients, Design
from skdid._linear.columns import CodedColumns, sum_by
from skdid._linear.compress import variables_of
from skdid._linear.least_squares import LeastSquares
from skdid._two_stage import LeastSquaresInfluence
from skdid._types import Bools, Floats, Ints

_RECOVERED = 1e-6


@dataclass(frozen=True)
class Contrasts:
    """Linear contrasts: term ``k`` sums ``weights`` times the linear index over artificial rows with ``terms == k``."""

    source: Design
    codes: Ints
    """The artificial rows' levels, with shape (factors of ``source``, rows)."""
    values: Floats
    """The artificial rows' numeric values, with shape (variables of ``source``, rows)."""
    terms: Ints
    weights: Floats
    n_terms: int

    @classmethod
    def at(cls, source: Design, rows: Ints) -> Self:
        """One term for each of the ``rows`` of ``source``: the linear index of that row."""
        codes = np.array([factor.codes[rows] for factor in source.factors], dtype=np.intp)
        variables = variables_of(source).values()
        values = np.array([x[rows] for x in variables]).reshape(len(variables), len(rows))
        return cls(source, codes, values, np.arange(len(rows)), np.ones(len(rows)), len(rows))

    @classmethod
    def joined(cls, parts: Sequence["Contrasts"]) -> Self:
        """The terms of all the parts, end to end."""
        starts = np.cumsum([0, *(part.n_terms for part in parts)])
        codes, values = np.hstack([part.codes for part in parts]), np.hstack([part.values for part in parts])
        terms = np.concatenate([part.terms + start for part, start in zip(parts, starts, strict=False)])
        return cls(parts[0].source, codes, values, terms, np.concatenate([part.weights for part in parts]), starts[-1])

    def moved(self, levels: Mapping[int, Ints | int], values: Sequence[tuple[Floats, Floats | float]] = ()) -> Self:
        """These contrasts at new ``levels`` (keyed by factor position) and ``values``, given per term or for all."""
        codes, numbers = self.codes.copy(), self.values.copy()
        for position, level in levels.items():
            codes[position] = np.broadcast_to(level, self.n_terms)[self.terms]
        for variable, value in values:
            numbers[self._line(variable)] = np.broadcast_to(value, self.n_terms)[self.terms]
        return replace(self, codes=codes, values=numbers)

    def __sub__(self, other: "Contrasts") -> Self:
        both = self.joined([self, replace(other, weights=-other.weights)])
        return replace(both, terms=np.append(self.terms, other.terms), n_terms=self.n_terms)

    def slope(self, variable: Floats) -> Self:
        """Each term's derivative in one of the source's variables."""
        step, values = np.ptp(variable) or 1.0, self.values.copy()
        values[self._line(variable)] += step
        change = replace(self, values=values) - self
        return replace(change, weights=change.weights / step)

    def combined(self, groups: Ints, shares: Floats, n_groups: int) -> Self:
        """For each group, the sum of its terms times their ``shares``. A term whose share is zero is in none."""
        rows = shares[self.terms] != 0
        old = self.terms[rows]
        codes, values, weights = self.codes[:, rows], self.values[:, rows], self.weights[rows] * shares[old]
        return replace(self, codes=codes, values=values, terms=groups[old], weights=weights, n_terms=n_groups)

    def only(self, kept: Bools) -> Self:
        return self.combined(np.cumsum(kept) - 1, kept.astype(float), int(kept.sum()))

    def estimates(self, fit: LeastSquares, coefficients: Coefficients) -> Floats:
        return self._totals(self._expanded(fit).predict(coefficients))

    def scores(self, influence: LeastSquaresInfluence) -> Floats:
        """Each cluster's first-order contribution to each term."""
        fit = influence.first.fit
        check_scores(max(influence.clusters.size, fit.gram.size), self.n_terms)
        target = fit.cross_products([CodedColumns(self.terms, self.n_terms)], self.weights, self._expanded(fit))
        scores = np.zeros((influence.clusters.size, self.n_terms))
        fit.add_sandwich(scores, influence.moments, target, np.ones(self.n_terms))
        return scores

    def identified(self, fit: LeastSquares, points: Design) -> Bools:
        """Which terms are identified: ``fit`` must recover them from a noiseless outcome with random coefficients."""
        index = _random_index(points)
        truth = index(self._design)
        error = self.estimates(fit, fit.coefficients(index(points))) - self._totals(truth)
        return np.abs(error) <= _RECOVERED * sum_by(self.terms, np.abs(self.weights) * (1 + np.abs(truth)), len(error))

    def _line(self, variable: Floats) -> int:
        return list(variables_of(self.source)).index(id(variable))

    @cached_property
    def _design(self) -> Design:
        lines = dict(zip(variables_of(self.source), self.values, strict=True))
        factors = [
            replace(factor, codes=codes, slopes=tuple(lines[id(x)] for x in factor.slopes))
            for factor, codes in zip(self.source.factors, self.codes, strict=True)
        ]
        return Design(factors, [lines[id(x)] for x in self.source.covariates])

    def _expanded(self, fit: LeastSquares) -> BasisRows:
        return fit.basis.expand(self._design)

    def _totals(self, index: Floats) -> Floats:
        return sum_by(self.terms, self.weights * index, self.n_terms)


def _random_index(like: Design) -> Callable[[Design], Floats]:
    """An index with seeded coefficients, under which each column of ``like`` varies by about one."""

    def standard(values: Floats, model: Floats, may_centre: bool) -> Floats:
        centre = model.mean() if may_centre else 0.0
        return (values - centre) / (np.abs(model - centre).max() or 1.0)

    def index(design: Design) -> Floats:
        generator, total = np.random.default_rng(0), np.zeros(design.n_rows)
        for factor, model in zip(design.factors, like.factors, strict=True):
            columns = [
                standard(x, variable, factor.intercept) for x, variable in zip(factor.slopes, model.slopes, strict=True)
            ]
            for column in [1.0] * factor.intercept + columns:
                total += generator.normal(size=factor.size)[factor.codes] * column
        for x, variable in zip(design.covariates, like.covariates, strict=True):
            total += generator.normal() * standard(x, variable, True)
        return total

    return index


def covariate_contrasts(design: Design, specification: Specification, row: int) -> Contrasts:
    """The covariates' coefficients, in the order of ``coef_``. ``row`` is any control row."""
    parts = [Contrasts.at(design, np.array([row])).slope(x) for x in design.covariates]
    for name in specification.categorical:
        position, count = specification.keys.index((name,)), len(specification.levels[name,])
        zeros = [(x, 0.0) for x in variables_of(design).values()]
        baseline = Contrasts.at(design, np.full(count - 1, row)).moved({position: 0}, zeros)
        parts.append(baseline.moved({position: np.arange(1, count)}) - baseline)
    return Contrasts.joined(parts)
