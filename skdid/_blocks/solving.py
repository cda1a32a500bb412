"""The passes that fit the first stage: one for least squares; for Poisson, one per iteration and any for separation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skdid._blocks.block import Block, Blocks
from skdid._blocks.newton import Iterate, Point, PoissonState, Rates
from skdid._blocks.slopes import with_slope_bases
from skdid._blocks.sums import ControlRows, FirstStageSums
from skdid._linear.columns import sum_by
from skdid._linear.elimination import Eliminated, NormalEquations, Shift
from skdid._linear.glm import POISSON, irls, nothing_to_fit, runs_away
from skdid._linear.least_squares import span_widely, weight_range
from skdid._linear.separation import covariate_extremes
from skdid._linear.solution import solve
from skdid._types import Bools, Floats, Sum

_LIMITS = "Finding where Y(0) is zero"


@dataclass(frozen=True)
class _LeastSquaresBlocks:
    blocks: Blocks

    @property
    def example(self) -> Eliminated:
        return self.blocks.empty.eliminated

    def total(self, function: Callable[[Eliminated], Sum]) -> Sum:
        return self.blocks.total(lambda block: function(block.eliminated), "Refining the fit")


def solved(blocks: Blocks) -> tuple[Blocks, Bools]:
    """The blocks with the solution of their normal equations, and the periods that have control rows."""
    if blocks.shared.is_poisson:
        totals = blocks.total(_Totals.of, "Summing the outcomes")
        totals.controls.check()
        newton = _InBlocks(blocks.sharing(poisson=totals.start()))
        irls(POISSON, newton)
        return _with_limits(newton.solved(), totals.has_zero_units), totals.controls.periods
    blocks = with_slope_bases(blocks)
    shift = _no_shift(blocks)
    sums = blocks.total(partial(FirstStageSums.of, shift), "Fitting Y(0)")
    sums.controls.check()
    return blocks.sharing(solution=solve(sums.equations, shift, _LeastSquaresBlocks(blocks))), sums.controls.periods


@dataclass(frozen=True)
class _Totals:
    """The control rows' sums of weight and of outcome: overall, and by level of each shared factor with intercepts."""

    controls: ControlRows
    overall: Floats
    by_level: Mapping[int, Floats]
    has_zero_units: bool

    @classmethod
    def of(cls, block: Block) -> "_Totals":
        rates = block.rates
        lines = rates.weight_sum, rates.weight_sum * rates.rate
        by_level = {
            position: np.array([sum_by(factor.codes, line, factor.size) for line in lines])
            for position, factor in enumerate(rates.design.factors)
            if factor.intercept and position != rates.absorb
        }
        return cls(
            ControlRows.of(block), np.sum(lines, axis=1), by_level, bool((rates.weights < rates.weight_sum).any())
        )

    def __add__(self, other: "_Totals") -> "_Totals":
        by_level = {position: mine + other.by_level[position] for position, mine in self.by_level.items()}
        has_zero_units = self.has_zero_units or other.has_zero_units
        return _Totals(self.controls + other.controls, self.overall + other.overall, by_level, has_zero_units)

    def start(self) -> PoissonState:
        if not self.overall[1]:
            raise nothing_to_fit(POISSON)
        zero_levels = {
            position: -1.0 * ((weight_sum > 0) & (total == 0))
            for position, (weight_sum, total) in self.by_level.items()
        }
        return PoissonState([zero_levels], float(self.overall[1] / self.overall[0]))


@dataclass(frozen=True)
class _Iteration:
    """The next regression's normal equations, the current loss, and the size of the step that led here."""

    equations: NormalEquations
    loss: float
    fall: float
    """The largest fall of the index in a row whose outcome is zero."""
    other_move: float
    """The largest of all other moves of the index."""
    lightest: float
    heaviest: float

    @classmethod
    def of(cls, shift: Shift, before: Point, block: Block) -> "_Iteration":
        rates = block.rates
        step = rates.index - rates.index_at(before, rates.weights)
        falls = (rates.rate == 0) & (step < 0)
        fall, other_move = (float(np.abs(step).max(initial=0.0, where=rows)) for rows in (falls, ~falls))
        equations, loss = (
            block.eliminated.normal_equations(shift),
            rates.weights @ POISSON.loss(rates.rate, rates.index),
        )
        return cls(equations, float(loss), fall, other_move, *weight_range(block.eliminated.weights))

    def __add__(self, other: "_Iteration") -> "_Iteration":
        return _Iteration(
            self.equations + other.equations,
            self.loss + other.loss,
            max(self.fall, other.fall),
            max(self.other_move, other.other_move),
            min(self.lightest, other.lightest),
            max(self.heaviest, other.heaviest),
        )


def _no_shift(blocks: Blocks) -> Shift:
    return Shift(np.zeros(len(blocks.empty.eliminated.numeric)))


def _with_state(blocks: Blocks, **changes: Any) -> Blocks:
    return blocks.sharing(poisson=replace(blocks.shared.poisson, **changes))


class _InBlocks:
    """Newton's method in passes. The pass that measures a step also sums the equations of the next."""

    tolerance = 1e-5
    """Newton's method squares its error, and one more step is solved without a pass, so this leaves about 1e-10."""

    def __init__(self, blocks: Blocks) -> None:
        self._unsolved, self._n_passes = blocks, 0

    def start(self) -> Point:
        self._blocks = with_slope_bases(self._unsolved)
        self._shift, self._loss = _no_shift(self._blocks), np.inf
        self.measure((), ())
        return ()

    def measure(self, before: Point, after: Point) -> tuple[float, bool]:
        self._blocks, self._n_passes = _with_state(self._blocks, point=after), self._n_passes + 1
        title = f"Fitting Y(0), iteration {self._n_passes}"
        self._sums = sums = self._blocks.total(partial(_Iteration.of, self._shift, before), title)
        if span_widely(sums.lightest, sums.heaviest) and not self._blocks.shared.wide_weights:
            self._blocks = self._blocks.sharing(wide_weights=True)
            return self.measure(before, after)
        return max(sums.fall, sums.other_move), not sums.loss <= self._loss

    def solved(self) -> Blocks:
        """Solve the equations at the point that was measured last."""
        solution = solve(self._sums.equations, self._shift, _LeastSquaresBlocks(self._blocks))
        return self._blocks.sharing(solution=solution)

    def regress(self, at: Point) -> Point:
        empty = self.solved().empty
        fit, (coefficients,) = empty.regression(empty.shared)
        assert empty.shared.solution is not None
        self._loss, self._shift = self._sums.loss, Shift(empty.shared.solution.shift.centre)
        return [Iterate(1.0, fit.basis, coefficients)]

    def halfway(self, before: Point, after: Point) -> Point:
        return [part._replace(share=part.share / 2) for part in (*before, *after)]

    def drop_separated(self, before: Point, after: Point) -> bool:
        if not runs_away(self._sums.fall, self._sums.other_move):
            return False
        without = _with_state(self._unsolved, runaways=[*self._unsolved.shared.poisson.runaways, (before, after)])
        # A row that merely has an extreme covariate is not separated, and the other rows determine its index.
        if _auxiliary(without, "kept").total(_count_determined, _LIMITS):
            return False
        self._unsolved = without
        return True


def _count_determined(block: Block) -> int:
    return int(np.count_nonzero(block.rates.running & (block.regression(block.shared)[0].rows.reason_codes == 0)))


def _auxiliary(blocks: Blocks, name: str) -> Blocks:
    """Solve the unweighted regression ``name``, which is ``"support"`` or ``"kept"`` (see ``Shared``)."""
    blocks = with_slope_bases(blocks.sharing(auxiliary=name, wide_weights=False))
    shift = _no_shift(blocks)
    equations = blocks.total(lambda block: block.eliminated.normal_equations(shift), _LIMITS)
    return blocks.sharing(solution=solve(equations, shift, _LeastSquaresBlocks(blocks)))


def _agreed(blocks: Blocks, levels_of: Callable[[Rates], list[Floats]]) -> dict[int, Floats]:
    """The shared factors' levels that are at the lower bound in any block."""
    found = blocks.total(
        lambda block: [{k: levels_of(block.rates)[k] for k in block.shared.poisson.zero_levels[0]}], _LIMITS
    )
    return {position: np.min([sides[position] for sides in found], axis=0) for position in found[0]}


def _with_limits(blocks: Blocks, has_zero_units: bool) -> Blocks:
    """Settle in which rows Y(0) is zero, as ``Limits.learn`` does. Only the steps that can matter take a pass."""
    state = blocks.shared.poisson
    has_zero_levels = any(sides.any() for sides in state.zero_levels[0].values())
    if not (has_zero_units or has_zero_levels or state.runaways):
        return blocks
    for _ in range(2 if has_zero_levels else 0):
        needed = _agreed(blocks, lambda rates: rates.zero_levels[-1])
        blocks = _with_state(blocks, zero_levels=[*blocks.shared.poisson.zero_levels, needed])
    blocks = blocks.sharing(support=_auxiliary(blocks, "support").shared)
    if not state.runaways:
        return blocks
    blocks = _with_state(blocks, extremes=np.max(blocks.total(_extremes, _LIMITS), axis=0))
    if has_zero_levels:
        blocks = _with_state(blocks, unexplained=_agreed(blocks, lambda rates: rates.infinite_levels))
    blocks = blocks.sharing(kept=_auxiliary(blocks, "kept").shared)
    return _with_state(blocks, upward=np.unique(np.vstack(blocks.total(_upward, _LIMITS)), axis=0))


def _extremes(block: Block) -> list[Floats]:
    return [covariate_extremes(block.rates.design, block.rates.weights > 0, block.rates.running)]


def _upward(block: Block) -> list[Floats]:
    rates, limits = block.rates, block.limits
    assert limits is not None and limits.directions is not None
    rows = limits.outside_levels(rates.design, (rates.support > 0) & (rates.weights == 0))
    return [limits.directions.upward_among(rates.design.take(rows), -np.ones(len(rows)), limits.basis)]
