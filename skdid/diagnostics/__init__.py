"""Pre-trend and permutation tests, power and sensitivity analysis, and decompositions of two-way fixed effects."""

from skdid.diagnostics._bacon import BaconDecomposition, bacon_decomposition
from skdid.diagnostics._permutation import PermutationTest, permutation_test
from skdid.diagnostics._power import PowerAnalysis, power_analysis
from skdid.diagnostics._pretrend import PretrendTest, pretrend_test
from skdid.diagnostics._sensitivity.analysis import Sensitivity, sensitivity
from skdid.diagnostics._twfe_weights import TWFEWeights, twfe_weights

__all__ = [
    "BaconDecomposition",
    "PermutationTest",
    "PowerAnalysis",
    "PretrendTest",
    "Sensitivity",
    "TWFEWeights",
    "bacon_decomposition",
    "permutation_test",
    "power_analysis",
    "pretrend_test",
    "sensitivity",
    "twfe_weights",
]
