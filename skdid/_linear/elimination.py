"""A block of rows with the largest factor eliminated, and its sums towards the normal equations.

No other block may share a level of the eliminated factor. The sums of several blocks then add up to those of all
their rows. The notation is that of ``least_squares``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skdid._linear.basis import Basis, BasisRows, Coefficients, Design
from skdid._linear.columns import CodedColumns, cross, evaluate, inverse, join, scale_rows, sums, triangle, width
from skdid._linear.gram import Unformed, off_diagonal
from skdid._linear.levels import LevelBasis
from skdid._linear.stream import Values, times
from skdid._threads import chunks
from skdid._types import Bools, Floats, Matrix


@dataclass(frozen=True, eq=False)
class Shift:
    """What is taken from the numeric columns before the eliminated factor: a centre each, and ``R effects``."""

    centre: Floats
    effects: Floats | None = None


@dataclass(frozen=True)
class ColumnSums:
    """Sums of the numeric columns after a shift. ``U`` is what the eliminated factor then leaves of them."""

    mass: float
    totals: Floats
    squares: Floats
    """Like ``totals``, of the columns less their centre alone."""
    right: Floats
    """``R'wU``."""
    products: Floats
    """``U'wU``."""
    root: Floats | None
    """On request, the triangle of a QR factorisation of the covariates' part of ``U``."""

    def __add__(self, other: "ColumnSums") -> "ColumnSums":
        return ColumnSums(
            self.mass + other.mass,
            self.totals + other.totals,
            self.squares + other.squares,
            self.right + other.right,
            self.products + other.products,
            None if self.root is None or other.root is None else triangle(self.root, other.root),
        )


@dataclass(frozen=True)
class NormalEquations:
    """The second of a fit's sums."""

    levels: list[LevelBasis]
    """Of the factors that are not eliminated."""
    rest: Matrix | Unformed
    """``S``, less the diagonal that the levels' norms give."""
    columns: ColumnSums
    unweighted: "NormalEquations | None"

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        assert not isinstance(self.rest, Unformed) and not isinstance(other.rest, Unformed)
        return NormalEquations(
            [mine + theirs for mine, theirs in zip(self.levels, other.levels, strict=True)],
            self.rest + other.rest,
            self.columns + other.columns,
            None if self.unweighted is None or other.unweighted is None else self.unweighted + other.unweighted,
        )


@dataclass(frozen=True)
class Leftover:
    """What a supposed null vector leaves on the fitted rows."""

    largest: float
    slope_terms: Floats
    """The largest size of each raw slope term that goes into it."""
    right: Floats

    def __add__(self, other: "Leftover") -> "Leftover":
        terms = np.maximum(self.slope_terms, other.slope_terms)
        return Leftover(max(self.largest, other.largest), terms, self.right + other.right)


class Eliminated:
    """The numeric columns are the design's covariates, then any ``outcomes`` to be solved for in the same sums.

    With ``wide_weights``, the same rows are also kept without weights, to find the rank. ``shared`` has, by place,
    the basis of any slopes whose levels lie in other blocks too: with the weights, and without them.
    """

    def __init__(
        self,
        design: Design,
        weights: Floats,
        absorb: int | None,
        wide_weights: bool = False,
        outcomes: Sequence[Floats] = (),
        shared: Mapping[int, Sequence[LevelBasis]] | None = None,
    ) -> None:
        self.design, self.weights, self.absorb = design, weights, absorb
        self._shared = shared = shared or {}
        self.numeric = [*design.covariates, *outcomes]
        learned = [
            shared[place][0].on(factor, weights) if place in shared else LevelBasis.learn(factor, weights)
            for place, factor in enumerate(design.factors)
        ]
        self.levels, self.parts = [level for level, _ in learned], [part for _, part in learned]
        self._others = [place for place in range(len(learned)) if place != absorb]
        self.absorbed = [] if absorb is None else self.parts[absorb].columns
        self.effects = [column for place in self._others for column in self.parts[place].columns]
        self._norms = join([] if absorb is None else self.levels[absorb].norms)
        self.inverse_norms = inverse(self._norms)
        self.H = scale_rows(
            cross(self.absorbed, self.effects, weights, len(weights)), self.inverse_norms, overwrite=True
        )
        self.unweighted: Eliminated | None = None
        if wide_weights:
            plain = {place: bases[1:] for place, bases in shared.items()}
            self.unweighted = Eliminated(Design(design.factors), (weights > 0).astype(float), absorb, shared=plain)
        self._last: tuple[Shift, Floats, list[Floats]] | None = None

    def normal_equations(self, shift: Shift) -> NormalEquations:
        levels = [self.levels[place] for place in self._others]
        orthogonal: list[list[CodedColumns]] = []
        for place in self._others:
            columns = self.parts[place].columns
            orthogonal += [[column] for column in columns] if place in self._shared else [columns]
        between = _between_factors(orthogonal, self.weights)
        rest = off_diagonal(between, self.H, self._norms, join([norm for level in levels for norm in level.norms]))
        unweighted = None if self.unweighted is None else self.unweighted.normal_equations(Shift(np.empty(0)))
        return NormalEquations(levels, rest, self.column_sums(shift), unweighted)

    def column_sums(self, shift: Shift, with_root: bool = False) -> ColumnSums:
        weights, count = self.weights, len(self.numeric)
        self._last = None
        columns, means = np.empty((count, len(weights))), []
        totals, squares, right = np.empty(count), np.empty(count), np.empty((width(self.effects), count))
        for place, (raw, values) in enumerate(zip(self.numeric, columns, strict=True)):
            np.subtract(raw, shift.centre[place], out=values)
            totals[place], squares[place] = values @ weights, np.einsum("r,r,r->", values, values, weights)
            means.append(self._remove_effects(values, None if shift.effects is None else shift.effects[:, place]))
            right[:, place] = self._right(values)
        products, roots = np.zeros((count, count)), [np.zeros((len(self.design.covariates),) * 2)]
        for rows in chunks(len(weights) if count else 0, 4):
            weighted = columns[:, rows] * np.sqrt(weights[rows])
            products += weighted @ weighted.T
            if with_root:
                roots.append(triangle(weighted[: len(self.design.covariates)].T))
        self._last = shift, columns, means
        mass = float(weights.sum()) if count else 0.0
        return ColumnSums(mass, totals, squares, right, products, triangle(*roots) if with_root else None)

    def take_columns(self, shift: Shift) -> tuple[Floats, list[Floats]]:
        """``U``, which the caller may overwrite, and each column's coefficients on ``Q``."""
        if self._last is None or self._last[0] is not shift:
            self.column_sums(shift)
        assert self._last is not None
        (_, columns, means), self._last = self._last, None
        return columns, means

    def _remove_effects(self, values: Floats, effects: Floats | None) -> Floats:
        """Subtract ``R effects`` and then the projection on ``Q``, in place. Return the coefficients on ``Q``."""
        if effects is not None:
            evaluate(self.effects, effects, len(values)).subtract_from(values)
        means = sums(self.absorbed, times(self.weights, values)) * self.inverse_norms
        evaluate(self.absorbed, means, len(values)).subtract_from(values)
        return means

    def _right(self, values: Values) -> Floats:
        return sums(self.effects, times(self.weights, values))

    def complete(self, effects: Floats) -> Coefficients:
        """The coefficients of ``(R - QH) effects``."""
        return Coefficients(-(self.H @ effects), effects)

    def leftover(self, vector: Floats, explained: Floats | None) -> Leftover:
        """Try a null vector on the rows; if ``explained`` is given, net of those effects and of ``Q``."""
        fitted, coefficients = self.weights > 0, self.complete(vector)
        values = BasisRows(self.absorbed, self.effects, np.zeros(len(fitted), np.int8)).predict(coefficients) * fitted
        if explained is None:
            return Leftover(_largest(values, fitted), np.empty(0), np.empty(0))
        self._remove_effects(values, explained)
        raw = Basis(self.absorb, self.levels).raw(coefficients)
        terms = [
            _largest(slope[factor.codes] * x, fitted)
            for factor, own in zip(self.design.factors, raw, strict=True)
            for slope, x in zip(own[int(factor.intercept) :], factor.slopes, strict=True)
        ]
        return Leftover(_largest(values, fitted), np.array(terms), self._right(values))


def _largest(values: Floats, rows: Bools) -> float:
    return float(np.abs(values).max(initial=0.0, where=rows))


def _between_factors(factors: list[list[CodedColumns]], weights: Floats) -> Matrix | None:
    """``R'wR`` without its diagonal: within a factor the columns are orthogonal."""
    if len(factors) < 2:
        return None
    edges = np.cumsum([0, *map(width, factors)])
    upper = sparse.csr_array((edges[-1], edges[-1]))
    for place, own in enumerate(factors[:-1]):
        later = [column for other in factors[place + 1 :] for column in other]
        part = sparse.coo_array(cross(own, later, weights, len(weights)))
        upper += sparse.csr_array((part.data, (part.row + edges[place], part.col + edges[place + 1])), upper.shape)
    return upper + upper.T
