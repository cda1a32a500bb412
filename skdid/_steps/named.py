"""The aggregations that have names."""

from typing import Any

from skdid._messages import check_choice
from skdid._steps.aggregator import BaseAggregator
from skdid._steps.averages import (
    ATTAggregator,
    CalendarAggregator,
    CohortAggregator,
    DynamicAggregator,
    GroupAggregator,
)

NAMED: dict[str, BaseAggregator] = {
    "att": ATTAggregator(),
    "dynamic": DynamicAggregator(),
    "cohort": CohortAggregator(),
    "calendar": CalendarAggregator(),
    "cohort_time": GroupAggregator(["did_cohort", "did_period"]),
}


def as_aggregator(by: Any) -> BaseAggregator:
    if isinstance(by, BaseAggregator):
        return by
    check_choice("by", by, NAMED)
    return NAMED[by]
