"""Text covariates. Whether one holds numbers, and which words mean missing, depends on all partitions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import pandas as pd

from skdid._limits import MAX_CATEGORIES
from skdid._panel.factor import Factor, factorize, union
from skdid._panel.panel import ColumnReader
from skdid._panel.table import Table
from skdid._panel.values import TextContent, read_covariate
from skdid._types import Column, Floats
from skdid.exceptions import TooLargeError

_MOST_LABELS = 2 * MAX_CATEGORIES
Categories: TypeAlias = Mapping[Column, pd.Index | None]
"""The categories of each text covariate; None if it is read as numbers."""


@dataclass(frozen=True)
class Texts:
    """What each text column holds, and its labels while they are few enough to be categories."""

    contents: Mapping[Column, TextContent]
    labels: Mapping[Column, pd.Index]

    @classmethod
    def of(cls, names: Sequence[Column], table: Table) -> "Texts":
        labels = {name: factorize(table.column(name)).labels for name in names}
        contents = {name: TextContent.of(found) for name, found in labels.items()}
        return cls(contents, {name: found[:_MOST_LABELS] for name, found in labels.items()})

    def __add__(self, other: "Texts") -> "Texts":
        return Texts(
            {name: mine + other.contents[name] for name, mine in self.contents.items()},
            {name: union(mine, other.labels[name])[:_MOST_LABELS] for name, mine in self.labels.items()},
        )

    def categories(self) -> Categories:
        return {name: None if content.holds_numbers else self._levels(name) for name, content in self.contents.items()}

    def _levels(self, name: Column) -> pd.Index:
        what, labels = f"The covariate {name!r}", self.labels[name]
        if len(labels) == _MOST_LABELS:
            raise TooLargeError(
                f"{what} is text with {_MOST_LABELS:,} or more values; the limit for indicators is {MAX_CATEGORIES:,}. "
                "If they are amounts, remove any signs and separators. Otherwise call X.compute(), and add it to "
                "fixed_effects= beside the unit and the period."
            )
        factor = read_covariate(pd.Series(labels), what, as_numbers=False)
        assert isinstance(factor, Factor)
        return factor.labels


class BlockReader(ColumnReader):
    """Reads one block's text covariates as the whole frame's are read."""

    def __init__(self, table: Table, unit: Column, categories: Categories) -> None:
        super().__init__(table, (unit, "did_unit"), {name: levels is None for name, levels in categories.items()})
        self._categories = categories

    def labels(self, name: Column) -> Factor:
        if (levels := self._categories.get(name)) is None:
            return super().labels(name)
        factor = factorize(self.table.column(name))
        if factor.labels.isin(levels).all():
            return factor.recode(levels)
        in_block = super().labels(name).labels  # Rows passed after the fit may bring new categories.
        return factor.recode(union(levels, in_block))

    def covariate(self, name: Column, noun: str = "covariate") -> Floats | Factor:
        return super().covariate(name, noun) if self._categories.get(name) is None else self.labels(name)
