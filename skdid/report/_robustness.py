"""The sensitivity analysis of a report, and what it means in plain words."""

from dataclasses import dataclass

import numpy as np

from skdid._effects.effects import estimates_of
from skdid.diagnostics import Sensitivity, sensitivity
from skdid.diagnostics._sensitivity.analysis import analyse
from skdid.diagnostics._sensitivity.one_reference import event_study
from skdid.report._findings import CANNOT, Figure, Findings

_MOST_PERIODS, _AVERAGED = 12, 4


@dataclass(frozen=True)
class Robustness:
    """Relative-magnitudes sensitivity of the first treated period's effect, and of the mean of the first few."""

    first: Sensitivity
    average: Sensitivity | None
    n_averaged: int

    @classmethod
    def of(cls, findings: Findings) -> "Robustness":
        study = event_study(findings.model)
        times = estimates_of(study.effects).values.index
        reach = _MOST_PERIODS * (int(np.gcd.reduce(np.diff(times))) or 1)
        first = analyse(study, (-reach, reach))
        if len(lags := times[times >= 0][:_AVERAGED].tolist()) == 1:
            return cls(first, None, 1)
        try:
            average = sensitivity(first.effects, term=dict.fromkeys(lags, 1 / len(lags)), window=(-reach, reach))
        except CANNOT:  # A later lag may lie beyond a gap, or lack a standard error.
            return cls(first, None, 1)
        return cls(first, average, len(lags))

    def sentences(self) -> list[str]:
        lines = [
            "The result assumes that, without treatment, the adopters would have moved in step with the controls. "
            "Suppose instead that in each period they could drift apart by some multiple of their largest drift in "
            "one period before adoption.",
            _verdict("The effect in the first treated period", self.first),
        ]
        if self.average is not None:
            lines.append(_verdict(f"The average effect over the first {self.n_averaged} periods", self.average))
        return lines

    def rows(self) -> list[list[str]]:
        """Each bound, and the first period's interval under it."""
        figure = Figure.of(self.first.effects.contrast({_first_lag(self.first): 1}))
        return [
            [f"{bound:g}", str(figure._replace(low=low, high=high).interval)]
            for bound, (low, high) in self.first.to_frame().iterrows()
        ]


def _first_lag(analysis: Sensitivity) -> int:
    times = estimates_of(analysis.effects).values.index
    return int(times[times >= 0][0])


def _verdict(subject: str, analysis: Sensitivity) -> str:
    if analysis.breakdown == 0:
        return f"{subject} cannot be told from none, even with no drift."
    return f"{subject} can be told from none up to a multiple of {analysis.breakdown:.2g}, its breakdown value."
