"""Other estimators of staggered difference-in-differences, with the same input, solver and result type."""

from skdid._effects.comparison import Comparison
from skdid.estimators._callaway_santanna import CallawaySantAnna
from skdid.estimators._compare import compare
from skdid.estimators._flex import FLEX
from skdid.estimators._full_sample import FullSampleTwoStage
from skdid.estimators._one_stage import OneStageFeatures
from skdid.estimators._roth_santanna import RothSantAnna
from skdid.estimators._stacked import StackedDiD
from skdid.estimators._sun_abraham import SunAbraham
from skdid.estimators._twfe import TWFE

__all__ = [
    "FLEX",
    "TWFE",
    "CallawaySantAnna",
    "Comparison",
    "FullSampleTwoStage",
    "OneStageFeatures",
    "RothSantAnna",
    "StackedDiD",
    "SunAbraham",
    "compare",
]
