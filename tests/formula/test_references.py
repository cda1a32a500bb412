"""Reference levels in formulas."""

import numpy as np
import pytest
from dense import assert_same

from skdid.formula import did2s


@pytest.mark.parametrize("ref", ["-1", "c(-1, -2)", "[-1]"])
def test_a_literal_second_argument_of_i_is_the_reference(df, ref):
    df["rel"] = np.where(df["cohort"] > 0, df["time"] - df["cohort"], -1)
    assert_same(
        *(
            did2s(df, "y", "~ 0 | unit + time", f"~ i(rel, {x}{ref})", "treated", "unit", verbose=False)
            for x in ("", "ref=")
        )
    )
