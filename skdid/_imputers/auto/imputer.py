"""``AutoImputer``: its candidates, their weights, and the account of the choice."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor

from skdid._effects.plot import Axes
from skdid._imputers import plots
from skdid._imputers.auto.average import AverageModel, blinded, fit_blind
from skdid._imputers.auto.holdouts import ControlCells
from skdid._imputers.auto.trials import Trials, run_trials
from skdid._imputers.cross_fit.imputer import CrossFitImputer
from skdid._imputers.history.imputer import HistoryImputer
from skdid._imputers.linear.fixed_effects import FixedEffectImputer
from skdid._imputers.linear.poisson import PoissonImputer
from skdid._imputers.settings import is_same, with_settings
from skdid._learning.folds import FoldsByCluster
from skdid._messages import listing, warn
from skdid._panel.panel import Panel
from skdid._panel.roles import Roles
from skdid._types import Cluster, Column, Columns, Seed
from skdid.base._imputer import BaseImputer, no_control_rows
from skdid.base._model import ImputedPanel, seeds
from skdid.base._status import TREATED
from skdid.exceptions import InputError, NotIdentifiedError, SpecificationWarning

SHARPNESS = 4
"""Weights are in proportion to the losses to the power of minus this."""
HISTORY_ODDS = 8
"""The factor on the default history model's weight. On real panels a rival that ties with it mostly does so by luck."""
LEAST_WEIGHT, LEAST_COVERAGE = 0.05, 0.9
_SHARED = [role for role in vars(Roles()) if role != "cluster"]


class AutoImputer(FoldsByCluster, BaseImputer):
    """Try several models of Y(0) on untreated rows, and average those that predict best.

    Each candidate gets pretend rollouts on the never-treated clusters, as in
    :class:`~skdid.model_selection.RolloutSplit`, which show its noise. Backtests on the adopters' own past show any
    bias. No candidate sees a treated outcome. Standard errors are analytic if those of all the chosen models are.

    Parameters
    ----------
    candidates : dict, optional
        Names and imputers, which get this imputer's roles. The default is ``"history"``, ``"two_way"`` and
        ``"unit_trends"``, with ``"poisson"`` if no control outcome is negative and ``"learner"``, which is gradient
        boosting, if there are covariates.
    covariates : list of columns or callable, optional
        They go to every candidate that takes covariates and has none of its own.
    random_state : int, RandomState or None, default=0
        Seeds the folds and the learner.
    unit, time, cohort, treatment, never_treated, weights, anticipation, carryover
        As in :class:`FixedEffectImputer`.
    cluster : column, default=unit
        Folds hold whole clusters. A regressor hands on its own.

    Attributes
    ----------
    scores_ : pandas.Series
        Minus each candidate's expected squared error in the overall effect: its noise, plus the square of any bias that
        a backtest shows. Higher is better. It is NaN for a candidate that could not be used.
    weights_ : pandas.Series
        Each candidate's share in Y(0). They sum to 1.

    Examples
    --------
    >>> from skdid import DiDRegressor
    >>> from skdid.datasets import make_panel
    >>> df = make_panel(1000, 16, cohorts=(0, 9, 12), random_state=0)
    >>> drifting = df["y"] + 0.1 * df["time"] * (df["cohort"] > 0)
    >>> model = DiDRegressor(unit="unit", time="time", cohort="cohort", imputer="auto").fit(df, drifting)
    >>> model.imputer_.weights_.idxmax()
    'unit_trends'
    """

    scores_: pd.Series
    weights_: pd.Series

    def __init__(
        self,
        candidates: Mapping[str, BaseImputer] | None = None,
        covariates: Columns = None,
        random_state: Seed = 0,
        *,
        unit: Column = None,
        time: Column = None,
        cohort: Column = None,
        treatment: Column = None,
        never_treated: object = None,
        weights: Column = None,
        cluster: Cluster = None,
        anticipation: int = 0,
        carryover: int = 0,
    ) -> None:
        self._set_roles(unit, time, cohort, treatment, never_treated, weights)
        self.anticipation = anticipation
        self.carryover = carryover
        self.candidates = candidates
        self.covariates = covariates
        self.random_state = random_state
        self.cluster = cluster

    def __skdid_learn__(self, panel: Panel) -> ImputedPanel:
        seed, covariates = int(seeds(self.random_state, 1)[0]), panel.select(self.covariates)
        cells = ControlCells.of(blinded(panel), covariates, None, None)
        if not cells.rows.any():
            raise no_control_rows()
        candidates = self._candidates(cells, covariates, seed)
        # The candidates cannot see treated outcomes, so they cannot tell that a column is the outcome.
        for candidate in candidates.values():
            own: dict[str, Any] = candidate.get_params(deep=False)
            for columns in (own.get("covariates"), *(own.get("slopes") or {}).values()):
                panel.check_covariates(panel.select(columns))
        odds = pd.Series(1.0, list(candidates), name="weight").rename_axis("candidate")
        odds.iloc[0] *= HISTORY_ODDS if self.candidates is None else 1
        trials, weights, fits = _choose(candidates, odds, run_trials(candidates, cells, seed), cells)
        if trials.failures and self.candidates is not None:
            reasons = " ".join(f"{name!r}: {error}" for name, error in trials.failures.items())
            warn(f"AutoImputer left out {listing(trials.failures)}. {reasons}", SpecificationWarning, topic="left out")
        model = _Choice(
            [candidates[name] for name in fits],
            [fit.predictor.model for fit in fits.values()],
            weights[list(fits)].tolist(),
            trials,
            weights,
            self.candidates is None,
        )
        imputation = model.average([fit.imputation for fit in fits.values()], panel)
        if (doubt := model.doubt()) is not None:
            warn(doubt, SpecificationWarning, topic="choice")
            timeline = replace(panel.timeline, guesses=(*panel.timeline.guesses, doubt))
            imputation = replace(imputation, panel=replace(imputation.panel, timeline=timeline))
        return ImputedPanel(model, imputation)

    def _candidates(self, cells: ControlCells, covariates: list[Column], seed: int) -> dict[str, BaseImputer]:
        given = _suited(cells, covariates, seed) if self.candidates is None else self.candidates
        if not (isinstance(given, Mapping) and given and all(isinstance(own, BaseImputer) for own in given.values())):
            raise InputError(
                f"candidates must map names to imputers, as in {{'history': HistoryImputer()}}; got {given!r}. A "
                "scikit-learn regressor goes inside CrossFitImputer."
            )
        roles, candidates = self.get_params(deep=False) | {"covariates": None}, {}
        for name, imputer in given.items():
            candidate = candidates[name] = with_settings(clone(imputer), roles, "AutoImputer")
            own = candidate.get_params(deep=False)
            if differing := [key for key in _SHARED if key in own and not is_same(own[key], roles[key])]:
                raise InputError(
                    f"The candidate {name!r} sets {listing(differing)}, but all candidates must share the same rows. "
                    "Set it in AutoImputer or DiDRegressor."
                )
            if covariates and own.get("covariates", ()) is None:
                candidate.set_params(covariates=covariates)
        return candidates

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each candidate's error and weight, and return the matplotlib axes."""
        model = self.__skdid_fitted__().predictor.model
        assert isinstance(model, _Choice)
        return plots.candidates(model.trials.noise**0.5, model.trials.losses**0.5, model.weights, ax)


def _suited(cells: ControlCells, covariates: list[Column], seed: int) -> dict[str, BaseImputer]:
    panel = cells.panel
    candidates: dict[str, BaseImputer] = {
        "history": HistoryImputer(),
        "two_way": FixedEffectImputer(),
        "unit_trends": FixedEffectImputer(slopes={panel.roles.unit: panel.roles.time}),
    }
    if panel.y.min() >= 0:
        candidates["poisson"] = PoissonImputer()
    if covariates:
        candidates["learner"] = CrossFitImputer(
            HistGradientBoostingRegressor(max_iter=50, max_depth=3, learning_rate=0.2), random_state=seed
        )
    return candidates


def _weights(losses: pd.Series, odds: pd.Series) -> pd.Series:
    """Without any loss, as when nothing can be held out, the first candidate takes all the weight."""
    if losses.isna().all():
        return odds * 0.0 + (odds.index == losses.index[0])
    # An exact fit has no loss at all.
    ratios = (losses.min() / losses).where(losses > losses.min(), 1.0)
    weights = (odds * ratios**SHARPNESS).reindex(odds.index).fillna(0.0)
    weights = weights.where(weights >= min(LEAST_WEIGHT * weights.sum(), weights.max()), 0.0)
    return weights / weights.sum()


def _choose(
    candidates: Mapping[str, BaseImputer], odds: pd.Series, trials: Trials, cells: ControlCells
) -> tuple[Trials, pd.Series, dict[str, ImputedPanel]]:
    """Fit the candidates that have weight, heaviest first. One that fails, or would cost rows, is left out."""
    panel, fits = cells.panel, dict[str, ImputedPanel]()
    identified = panel.weights_on(panel.treated & cells.complete & ~cells.unidentified(cells.rows))
    while len(trials.noise):
        weights = _weights(trials.losses, odds)
        names = weights[weights > 0].sort_values(ascending=False, kind="stable").index
        try:
            for name in names:
                fits[name] = fits.get(name) or fit_blind(candidates[name], panel)
                status = fits[name].status
                if (fits[names[0]].status.used & ~status.used).any():
                    raise NotIdentifiedError(f"It cannot impute all the rows that {names[0]!r} can.")
                if len(trials.noise) > 1 and identified @ (status.kind == TREATED) < LEAST_COVERAGE * identified.sum():
                    raise NotIdentifiedError("It cannot impute over a tenth of the rows that the two-way model can.")
            return trials, weights, {name: fits[name] for name in names}
        except ValueError as error:
            trials = trials.without(name, error)
    raise trials.failures[next(iter(candidates))]


@dataclass(frozen=True)
class _Choice(AverageModel):
    trials: Trials
    weights: pd.Series
    is_default: bool

    @property
    def attributes(self) -> Mapping[str, object]:
        return {"scores_": -self.trials.losses.reindex(self.weights.index).rename("score"), "weights_": self.weights}

    def describe(self) -> str:
        chosen = self.weights[self.weights > 0].sort_values(ascending=False, kind="stable")
        return "chosen on untreated rows: " + ", ".join(f"{share:.0%} {name}" for name, share in chosen.items())

    def details(self) -> list[str]:
        errors, lines = self.trials.losses.dropna().sort_values(kind="stable") ** 0.5, []
        for name, error in errors.items():
            is_worse, bias = error > errors.iloc[0] > 0, self.trials.bias[name]
            ratio = f", {error / errors.iloc[0]:.2f} times the lowest" if is_worse else ""
            finding = f"; it finds an effect of size {bias:.3g} before adoption" if bias else ""
            lines.append(f"{name}: expected error {error:.3g}{ratio}{finding}.")
        return [*lines, *(f"{name}: left out. {error}" for name, error in self.trials.failures.items())]

    def cautions(self, roles: Roles) -> list[str]:
        # A default candidate may absorb a covariate that the learner was given to try.
        return [] if self.is_default else self.models[0].cautions(roles)

    def doubt(self) -> str | None:
        if self.trials.noise.isna().all():
            return (
                f"No untreated row could be held out, so the candidates were not compared, and Y(0) is the first one, "
                f"{self.weights.idxmax()!r}. Add earlier periods or never-treated units."
            )
        if not (bias := self.trials.bias[self.weights.idxmax()]):
            return None
        which = "every candidate" if self.trials.bias.all() else "the chosen model, and the others are too noisy"
        return (
            f"The adopters fit badly under {which}: before adoption, {self.weights.idxmax()!r} finds an effect of size "
            f"{bias:.3g} where there is none, so the estimate is likely biased. Look at the event study, and set "
            "anticipation= if the units knew of the treatment."
        )
