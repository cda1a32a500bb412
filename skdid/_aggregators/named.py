"""Turning the ``by`` argument of ``aggregate``, a name or an aggregator, into a rule."""

from typing import TypeAlias

from sklearn.base import clone

from skdid._aggregators.att import ATTAggregator
from skdid._aggregators.calendar import CalendarAggregator
from skdid._aggregators.cohort import CohortAggregator
from skdid._aggregators.dynamic import DynamicAggregator
from skdid._aggregators.exit import ExitAggregator
from skdid._aggregators.group import GroupAggregator
from skdid._messages import listing
from skdid.base._aggregator import BaseAggregator
from skdid.base._rule import Rule
from skdid.exceptions import InputError

By: TypeAlias = str | BaseAggregator

_NAMED: dict[str, BaseAggregator] = {
    "att": ATTAggregator(),
    "dynamic": DynamicAggregator(),
    "cohort": CohortAggregator(),
    "calendar": CalendarAggregator(),
    "cohort_time": GroupAggregator(["did_cohort", "did_period"]),
    "exit": ExitAggregator(),
}


def as_aggregator(by: By, **options: object) -> BaseAggregator:
    """The aggregator that ``by`` is or names; with ``options``, a clone on which those are set."""
    if not isinstance(by, BaseAggregator) and not (isinstance(by, str) and by in _NAMED):
        raise InputError(
            f"by={by!r} is not supported. Choose from {listing(_NAMED, 8)}, or pass an instance of an aggregator."
        )
    aggregator = _NAMED[by] if isinstance(by, str) else by
    if not options:
        return aggregator
    known = aggregator.get_params()
    if unknown := [name for name in options if name not in known]:
        raise InputError(
            f"{type(aggregator).__name__} does not take {listing(unknown)}. It takes {listing(known, 12) or 'none'}."
        )
    return clone(aggregator).set_params(**options)


def rule_for(by: By, **options: object) -> Rule:
    return as_aggregator(by, **options).__skdid_rule__()
