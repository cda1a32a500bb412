"""Noticing a search whose candidates a score on single rows cannot compare."""

from collections.abc import Iterator, Mapping

from pandas.api.types import is_list_like
from sklearn.base import BaseEstimator

from skdid._messages import calling_objects, warn
from skdid.exceptions import InferenceWarning

_CHOOSE_CONTROLS = {"anticipation": 0, "carryover": 0, "controls": "not_yet_treated"}
"""With their defaults."""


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

    unvaried = among(estimator.get_params())[:1]
    for grid in grids:
        direct: list[object] = []
        for choices in among(grid):
            # A distribution stands for several values.
            direct += choices if is_list_like(choices) else [None, choices]  # type: ignore[arg-type]
        found = list(direct)
        for key, choices in grid.items():
            for step in choices if isinstance(choices, list | tuple) else ():
                own = among(step.get_params())[:1] if isinstance(step, BaseEstimator) else []
                # A regressor hands its own setting to an imputer that has none.
                inherits = key.rpartition("__")[2] == "imputer" and own in ([], [_CHOOSE_CONTROLS[name]])
                found += (direct or unvaried) if inherits else own
        yield from map(str, found or unvaried)
