"""Noticing a search whose candidates a score on single rows cannot compare."""

from collections.abc import Iterator, Mapping

from sklearn.base import BaseEstimator

from skdid._messages import calling_objects, warn
from skdid.exceptions import InferenceWarning

_CHOOSE_CONTROLS = ("anticipation", "carryover", "controls")


def warn_if_search_varies_controls() -> None:
    """A score sees one candidate, and a splitter none, so they look at the search that is calling them."""
    for caller in calling_objects():
        if not isinstance(caller, BaseEstimator) or not type(caller).__name__.endswith("SearchCV"):
            continue
        options = caller.get_params(deep=False)
        grids = options.get("param_grid", options.get("param_distributions", []))
        grids = [grids] if isinstance(grids, Mapping) else list(grids)
        varied = [name for name in _CHOOSE_CONTROLS if len(set(_settings(name, options["estimator"], grids))) > 1]
        if varied and not _chooses_by_effect(options.get("scoring"), options.get("refit")):
            warn(
                f"This search varies {' and '.join(varied)}, which decides the rows that are controls, and scores "
                "single rows, as R² does. That favours whichever candidate learns from more rows, or is scored on "
                "easier ones, however biased it is. Set it from what you know of the policy and from the leads.",
                InferenceWarning,
                topic="search",
            )


def _chooses_by_effect(scoring: object, refit: object) -> bool:
    scorer = scoring.get(refit) if isinstance(scoring, Mapping) else scoring
    return callable(scorer) and "neg_effect_error" in repr(scorer)


def _settings(name: str, estimator: BaseEstimator, grids: list[Mapping[str, object]]) -> Iterator[str]:
    """The values that the candidates give a parameter: directly, through a step that holds it, or by leaving it."""

    def among(parameters: Mapping[str, object]) -> list[object]:
        return [value for key, value in parameters.items() if key.rpartition("__")[2] == name]

    for grid in grids:
        found: list[object] = []
        for choices in among(grid):
            # A distribution stands for several values.
            found += [None, choices] if "rvs" in dir(choices) else list(choices)  # type: ignore[call-overload]
        for choices in grid.values():
            for step in choices if isinstance(choices, list | tuple) else ():
                if isinstance(step, BaseEstimator) or (
                    step is None and "imputer" in grid and grid["imputer"] is choices
                ):
                    found += among((estimator if step is None else step).get_params())[:1]
        yield from map(str, found or among(estimator.get_params())[:1])
