"""Separation in Poisson and logit models: which rows' means are at a bound, where no finite coefficients fit.

A level whose outcomes are all zero has an effect of minus infinity, and so a mean of zero in its other rows too. To
leave those rows out would select on the outcome. A *side* is -1 for the lower bound, 1 for the upper, or 0. A level is
*pure* if all its outcomes are at one bound. The *kept* rows are the fitted rows that are not separated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from skdid._linear.basis import Basis, Coefficients, Design
from skdid._linear.columns import inverse, sum_by
from skdid._linear.least_squares import LeastSquares, least_squares
from skdid._types import Bools, Floats, Ints

_PROBES = 4
_SAME_DIRECTION = 1e-6


def pure_levels(design: Design, side: Floats, rows: Bools) -> list[Floats]:
    """For each factor, the side of the levels whose outcomes in ``rows`` are all at one bound."""
    levels = []
    for factor in design.factors:
        count, balance = (sum_by(factor.codes, values, factor.size) for values in (rows, side * rows))
        levels.append(np.sign(balance) * (np.abs(balance) == count) * factor.intercept)
    return levels


def in_levels(design: Design, levels: Sequence[Floats]) -> Bools:
    """Mark the rows that are in any level whose side is not 0."""
    rows = np.zeros(design.n_rows, dtype=bool)
    for factor, sides in zip(design.factors, levels, strict=True):
        if sides.any():
            rows |= (sides != 0)[factor.codes]
    return rows


def needed_levels(design: Design, rows: Bools, pure: Sequence[Floats], others: Sequence[Floats]) -> list[Floats]:
    """Keep the ``pure`` levels that contain one of ``rows`` which no other factor's level in ``others`` contains."""
    inside = [(sides != 0)[factor.codes] for factor, sides in zip(design.factors, others, strict=True)]
    count = np.sum(inside, axis=0)
    return [
        sides * (sum_by(factor.codes, rows & (count == in_own), factor.size) > 0)
        for factor, sides, in_own in zip(design.factors, pure, inside, strict=True)
    ]


@dataclass(frozen=True)
class Directions:
    """Separation by covariates, slopes or several effects together.

    Each row's design has a component that the kept rows do not identify. If it is a positive multiple of a separated
    row's, the two go to the same bound. Components are compared by their products with a few random vectors.
    """

    kept: Basis
    probes: Sequence[tuple[Coefficients, Coefficients]]
    """Pairs: random coefficients in the basis of all rows, and their fit to the kept rows in the basis ``kept``."""
    upward: Floats = field(default_factory=lambda: np.empty(0))
    """The directions in which the index goes to plus infinity."""

    @classmethod
    def learn(cls, design: Design, kept: Bools, whole: LeastSquares) -> "Directions":
        fit, solutions = unweighted(design, kept), map(whole.solve, random_outcomes(kept))
        return cls(fit.basis, [(coefficients, fit.coefficients(index)) for coefficients, index in solutions])

    def upward_among(self, design: Design, side: Floats, whole: Basis) -> Floats:
        """The distinct ``upward`` directions among the separated rows in ``design``."""
        return np.unique((self._of(design, whole) * side[:, None]).round(9), axis=0)

    def _of(self, design: Design, whole: Basis) -> Floats:
        in_whole, in_kept = whole.expand(design), self.kept.expand(design)
        vectors = np.column_stack([in_whole.predict(first) - in_kept.predict(second) for first, second in self.probes])
        return vectors * inverse(np.linalg.norm(vectors, axis=1))[:, None]

    def sides(self, design: Design, whole: Basis) -> Floats:
        tree, vectors = KDTree(self.upward), self._of(design, whole)
        rises, falls = (tree.query(sign * vectors)[0] < _SAME_DIRECTION for sign in (1, -1))
        return rises.astype(float) - falls


@dataclass(frozen=True)
class Limits:
    """The limiting means of the rows that a fit's finite coefficients do not identify."""

    levels: Sequence[Floats]
    """The sides of the levels whose effects are infinite."""
    undetermined: Sequence[Floats]
    """The other pure levels, such as a period whose only controls are units that are zero anyway."""
    basis: Basis
    """The basis of all fitted rows, separated or not, except those in the ``undetermined`` levels."""
    directions: Directions | None = None

    @classmethod
    def learn(cls, design: Design, side: Floats, kept: Bools, controls: Bools) -> "Limits":
        """Learn from the separated rows among ``controls``, and from the rows that were ``kept`` in the fit."""
        side = side * (controls & ~kept)
        pure = pure_levels(design, side, controls)
        # The second round restores pure levels that cover each other's rows, as a region and its units do.
        levels = needed_levels(design, controls, pure, needed_levels(design, controls, pure, pure))
        undetermined = [sides - infinite for sides, infinite in zip(pure, levels, strict=True)]
        rows = kept | (controls & ~in_levels(design, undetermined))
        extremes = covariate_extremes(design, kept, (side != 0) & ~in_levels(design, pure))
        whole = unweighted(design, rows)
        limits = cls(unexplained_levels(design, controls, levels, extremes), undetermined, whole.basis)
        if not len(running := limits.outside_levels(design, rows & ~kept)):
            return limits
        directions = Directions.learn(design, kept, whole)
        upward = directions.upward_among(design.take(running), side[running], whole.basis)
        return replace(limits, directions=replace(directions, upward=upward))

    def outside_levels(self, design: Design, separated: Bools) -> Ints:
        """The separated rows that no infinite level accounts for."""
        return np.flatnonzero(separated & (self._by_level(design) == 0))

    def _by_level(self, design: Design) -> Floats:
        """Each row's side according to its levels; 0 if they point to opposite bounds."""
        up, down = (in_levels(design, [np.maximum(sides * sign, 0.0) for sides in self.levels]) for sign in (1, -1))
        return up.astype(float) - down

    def sides(self, design: Design) -> tuple[Floats, Bools]:
        """For rows that the kept rows do not identify: each one's side, and whether separation is the cause."""
        is_supported = self.basis.expand(design).reason_codes == 0
        sides = self._by_level(design) * is_supported
        if self.directions is not None and len(rest := np.flatnonzero(is_supported & (sides == 0))):
            sides[rest] = self.directions.sides(design.take(rest), self.basis)
        return sides, is_supported | in_levels(design, self.undetermined)


def random_outcomes(kept: Bools) -> list[Floats]:
    generator = np.random.default_rng(0)
    return [generator.normal(size=len(kept)) * ~kept for _ in range(_PROBES)]


def covariate_extremes(design: Design, kept: Bools, running: Bools) -> Floats:
    """The maximum of each covariate and of its negative: in the kept rows, then in the separated ``running`` rows."""
    subsets = [(sign, rows) for rows in (kept, running) for sign in (1, -1)]
    highest = [(sign * x[rows]).max(initial=-np.inf) for x in design.covariates for sign, rows in subsets]
    return np.reshape(highest, (-1, 4))


def unexplained_levels(design: Design, controls: Bools, levels: list[Floats], extremes: Floats) -> list[Floats]:
    """Keep only the ``levels`` that have control rows whose separation no covariate explains.

    If a covariate is constant on the kept rows but differs on some separated ones, it explains all rows that differ.
    """
    rows = controls
    for values, (high, negative_low, *running) in zip(design.covariates, extremes, strict=True):
        if high == -negative_low and (running[0] > high or running[1] > negative_low):
            rows = rows & (values == high)
    return levels if rows is controls else needed_levels(design, rows, levels, [0 * sides for sides in levels])


def unweighted(design: Design, rows: Bools) -> LeastSquares:
    return least_squares(design, rows.astype(float), design.widest, unit_weights=True)
