"""Feature frames for learners: safe column names, and a numeric encoding of categories and missing values."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from skdid._types import Column, Floats

# LightGBM and XGBoost refuse these characters.
_UNSAFE = re.compile(r'[\[\]{}<>",:\\\x00-\x1f]')
_MAX_INDICATORS = 30


def feature_names(wanted: Sequence[str], taken: Collection[str] = ()) -> list[str]:
    """Safe names, distinct from each other and from ``taken`` even after LightGBM turns spaces into underscores."""
    names, used = [], {name.replace(" ", "_") for name in taken}
    for stem in (_UNSAFE.sub("_", name) or "_" for name in wanted):
        name, number = stem, 1
        while name.replace(" ", "_") in used:
            number += 1
            name = f"{stem}_{number}"
        names.append(name)
        used.add(name.replace(" ", "_"))
    return names


def with_features(frame: pd.DataFrame, added: Sequence[tuple[str, Floats]]) -> pd.DataFrame:
    names = feature_names([name for name, _ in added], frame.columns)
    columns = {name: values for name, (_, values) in zip(names, added, strict=True)}
    return pd.concat([frame, pd.DataFrame(columns, index=frame.index)], axis=1)


def named_frame(columns: Mapping[Column, Floats | pd.Categorical], n_rows: int, keeps_names: bool) -> pd.DataFrame:
    """A frame of the user's columns. ``keeps_names`` leaves names unchanged, for a learner that selects by name."""
    names = [str(name) for name in columns]
    if not keeps_names or len(set(names)) < len(names):
        names = feature_names(names)
    return pd.DataFrame(dict(zip(names, columns.values(), strict=True)), index=range(n_rows))


@dataclass(frozen=True)
class AsNumbers:
    """Numeric encoding of features: indicators for the commonest levels, and mean imputation with missing flags."""

    means: pd.Series
    incomplete: Sequence[str]
    levels: Mapping[str, pd.Index]

    @classmethod
    def learn(cls, features: pd.DataFrame) -> "AsNumbers":
        numbers = features.select_dtypes("number")
        levels = {
            name: features[name].value_counts().index[:_MAX_INDICATORS] for name in features if name not in numbers
        }
        return cls(numbers.mean().fillna(0.0), [name for name in numbers if numbers[name].hasnans], levels)

    def apply(self, features: pd.DataFrame) -> pd.DataFrame:
        added = [(f"{name}_missing", features[name].isna().to_numpy(dtype=float)) for name in self.incomplete]
        for name, levels in self.levels.items():
            added += [(f"{name}_{level}", (features[name] == level).to_numpy(dtype=float)) for level in levels]
        return with_features(features[self.means.index].fillna(self.means), added)
