"""The passes that find the shared coefficients: one for least squares, and one an iteration for a Poisson model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skdid._blocks.block import Block, Blocks
from skdid._blocks.newton import Iterate, Newton
from skdid._blocks.slopes import with_slope_bases
from skdid._blocks.sums import ControlRows, FirstStageSums
from skdid._linear.columns import sum_by
from skdid._linear.elimination import Eliminated, NormalEquations, Shift
from skdid._linear.glm import POISSON, nothing_to_fit
from skdid._linear.least_squares import in_basis, span_widely, weight_range
from skdid._linear.solution import solve
from skdid._types import Bools, Floats, Sum
from skdid.exceptions import ConvergenceError

_MAX_ITERATIONS = 50
_LAST_STEP = 1e-5
"""Newton's method squares its error, so a step this short leaves about 1e-10."""
_RUNS = 3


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
        return _by_newton(blocks)
    blocks = with_slope_bases(blocks)
    shift = Shift(np.zeros(len(blocks.empty.eliminated.numeric)))
    sums = blocks.total(partial(FirstStageSums.of, shift), "Fitting Y(0)")
    sums.controls.check()
    return blocks.sharing(solution=solve(sums.equations, shift, _LeastSquaresBlocks(blocks))), sums.controls.periods


@dataclass(frozen=True)
class _Totals:
    """The control rows' mass and outcome, as two lines: in all, and by level of each shared factor with intercepts."""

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

    def start(self) -> Newton:
        if not self.overall[1]:
            raise nothing_to_fit(POISSON)
        zero_levels = {
            position: -1.0 * ((weight_sum > 0) & (total == 0))
            for position, (weight_sum, total) in self.by_level.items()
        }
        return Newton([zero_levels], float(self.overall[1] / self.overall[0]))


@dataclass(frozen=True)
class _NeededLevels:
    """The next round of the shared factors' zero levels. A level is needed if any block needs it."""

    sides: Mapping[int, Floats]

    @classmethod
    def of(cls, block: Block) -> "_NeededLevels":
        return cls({position: block.rates.zero_levels[-1][position] for position in block.shared.newton.zero_levels[0]})

    def __add__(self, other: "_NeededLevels") -> "_NeededLevels":
        return _NeededLevels(
            {position: np.minimum(mine, other.sides[position]) for position, mine in self.sides.items()}
        )


def _with_limits(blocks: Blocks, has_zero_units: bool) -> Blocks:
    """Settle in which rows Y(0) is zero. Zero units cost one pass, and zero levels of other factors two more."""
    has_zero_levels = any(sides.any() for sides in blocks.shared.newton.zero_levels[0].values())
    if not (has_zero_units or has_zero_levels):
        return blocks
    for _ in range(2 if has_zero_levels else 0):
        newton, needed = blocks.shared.newton, blocks.total(_NeededLevels.of, "Finding the levels of zeros")
        blocks = blocks.sharing(newton=replace(newton, zero_levels=[*newton.zero_levels, needed.sides]))
    support = with_slope_bases(blocks.sharing(is_poisson=False, is_support=True, wide_weights=False))
    shift = Shift(np.zeros(len(support.empty.eliminated.numeric)))
    equations = support.total(lambda block: block.eliminated.normal_equations(shift), "Finding where Y(0) is zero")
    solution = solve(equations, shift, _LeastSquaresBlocks(support))
    return blocks.sharing(support=support.sharing(solution=solution).shared)


@dataclass(frozen=True)
class _Iteration:
    """The next regression's equations, and how the step to this point went."""

    equations: NormalEquations
    loss: float
    fall: float
    """The most by which the index fell in a row whose outcome is zero."""
    other_move: float
    """The most by which it moved otherwise."""
    lightest: float
    heaviest: float

    @classmethod
    def of(cls, shift: Shift, before: Sequence[Iterate], block: Block) -> "_Iteration":
        rates = block.rates
        step = rates.index - rates.index_at(before)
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


def _by_newton(blocks: Blocks) -> tuple[Blocks, Bools]:
    totals = blocks.total(_Totals.of, "Summing the outcomes")
    totals.controls.check()
    blocks = with_slope_bases(_with_limits(blocks.sharing(newton=totals.start()), totals.has_zero_units))
    shift = Shift(np.zeros(len(blocks.empty.eliminated.numeric)))
    before: Sequence[Iterate] = ()
    loss, runs = np.inf, 0
    for number in range(1, _MAX_ITERATIONS + 1):
        newton = blocks.shared.newton
        sums = blocks.total(partial(_Iteration.of, shift, before), f"Fitting Y(0), iteration {number}")
        step = max(sums.fall, sums.other_move)
        if span_widely(sums.lightest, sums.heaviest) and not blocks.shared.wide_weights:
            blocks = blocks.sharing(wide_weights=True)
            continue
        # As in memory, a step is halved until it raises the likelihood, as it must once no index moves by more than 1.
        if before and step > 1 and not sums.loss <= loss:
            halfway = [part._replace(share=part.share / 2) for part in (*before, *newton.point)]
            blocks = blocks.sharing(newton=replace(newton, point=halfway))
            continue
        solution = solve(sums.equations, shift, _LeastSquaresBlocks(blocks))
        if before and step < _LAST_STEP:
            return blocks.sharing(solution=solution), totals.controls.periods
        runs = runs + 1 if sums.fall > 0.5 and sums.other_move < _LAST_STEP else 0
        if runs == _RUNS:
            break
        fit, (coefficients,) = in_basis(blocks.empty.eliminated, solution)
        before, loss, shift = newton.point, sums.loss, Shift(solution.shift.centre)
        blocks = blocks.sharing(newton=replace(newton, point=[Iterate(1.0, fit.basis, coefficients)]))
    raise ConvergenceError(
        "The Poisson fit does not converge. The usual cause is separation: a covariate, or several effects together, "
        "single out control rows whose outcomes are all zero. A Dask frame serves only whole levels of zeros. If the "
        "covariate is an indicator, convert it with astype('category'); otherwise drop it, or call X.compute()."
    )
