import numpy as np
import polars as pl
import pytest
from dense import ROLES, assert_same, random_panel

from skdid import ClusterBootstrap, DiDRegressor, RegressionAggregator
from skdid.exceptions import InputError, NotIdentifiedError
from skdid.formula import did2s

pytestmark = pytest.mark.filterwarnings("ignore::skdid.exceptions.DroppedRowsWarning")
DF = random_panel(0, n_units=40).assign(
    rel=lambda d: np.where(d["cohort"] > 0, d["time"] - d["cohort"], np.inf),
    square=lambda d: d["x1"] ** 2,
    log_w=lambda d: np.log(d["w"]),
)


def run(first="~ 0 | unit + time", second="~ i(d, ref=FALSE)", data=DF, **options):
    return did2s(data, "y", first, second, "d", "state", "w", verbose=False, **options)


def fit(**model):
    return DiDRegressor(**ROLES, weights="w", cluster="state", **model).fit(DF, DF["y"])


@pytest.mark.parametrize(
    ("first", "model"),
    [
        ("~ 0 | unit + time", {}),
        ("1 | unit + time", {}),
        ("~ i(unit) + as.factor(time) + kind", {"covariates": ["kind"]}),
        ("~ x1 | unit + region^time", {"covariates": ["x1"], "fixed_effects": ["unit", ("region", "time")]}),
        ("~ `x1` | unit + region:time", {"covariates": ["x1"], "fixed_effects": ["unit", ("region", "time")]}),
        ("~ 0 | unit[time] + time", {"slopes": {"unit": ["time"]}}),
        ("~ 0 | time + region[[x1, x2]]", {"fixed_effects": ["time"], "slopes": {"region": ["x1", "x2"]}}),
        ("~ i(time, x1) | unit + time", {"slopes": {"time": ["x1"]}}),
        ("~ I(x1^2) + np.log(w) | unit + time", {"covariates": ["square", "log_w"]}),
        ("~ x1", {"fixed_effects": [], "covariates": ["x1"]}),
    ],
)
def test_first_stage(first, model):
    assert_same(run(first), fit(**model).effects_)


@pytest.mark.parametrize("ref", ["c(-1, Inf)", "[-1, np.inf]", "(-1.0, float('inf'))"])
@pytest.mark.parametrize("convert", [lambda x: x, pl.from_pandas])
def test_event_study(ref, convert):
    found, expected = (
        run(second=f"~ i(rel, ref={ref})", data=convert(DF)).to_frame(),
        fit().aggregate("dynamic").to_frame().drop(-1),
    )
    assert found.index.tolist() == [f"rel::{time}" for time in expected.index]
    np.testing.assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "std_error"]])


def test_second_stage_with_a_moderator():
    expected = fit().aggregate(RegressionAggregator(["did_treated", "x1"], rows="treated"))
    assert_same(run(second="~ d + d:x1"), expected)
    assert_same(run(second="~ i(d, ref=False) + i(d, x1, ref=F)"), expected)


def test_bootstrap():
    expected = ClusterBootstrap(fit(), n_resamples=30, random_state=0).fit(DF, DF["y"]).effects_
    assert_same(run(bootstrap=True, n_bootstraps=30, random_state=0), expected)


@pytest.mark.parametrize(
    ("first", "named"),
    [
        ("~ x1^2 | unit", "outside I"),
        ("~ (x1^2) | unit", "outside I"),
        ("~ poly(x1, 2) | unit", "poly"),
        ("~ l(x1, 1) | unit", "l.x1"),
        ("~ x1 | unit | x2", "second"),
        ("y ~ x1", "one-sided"),
        ("~ x1/x2", "/"),
        ("~ i(time, keep=2)", "keep"),
        ("~ 0 + x1", "constant"),
        ("~ __import__('os').getpid() | unit", "__import__"),
        ("~ {x1 + 1}", "{"),
        ("~ .", "not supported"),
        ("~ 2:x1", "'2'"),
        ("~ i(time, ref=x1)", "ref=x1"),
        ("~ i(time, ref=99)", "99"),
        ("~ 0 | sw(unit, time)", "sw"),
        ("~ i(time, i.kind)", "i.kind"),
    ],
)
def test_other_syntax_is_refused_by_name(first, named):
    with pytest.raises(InputError, match=named):
        run(first)


def test_names_and_values_are_never_code():
    name = "1/0 | exit() ~ ^"
    data = DF.assign(**{name: DF["x1"]}, kind=DF["kind"].map({"a": "1/0", "b": "exit()", "c": "`"}))
    assert_same(run(f"~ `{name}` + kind | unit + time", data=data), fit(covariates=["x1", "kind"]).effects_)


def test_collinear_second_stage_is_an_error():
    with pytest.raises(NotIdentifiedError, match="collinear"):
        run(second="~ d + i(rel, ref=c(-1, Inf))")


def test_a_backticked_name_is_the_same_variable_each_time():
    expected = fit(covariates=["x1", "x2"]).effects_
    assert_same(run("~ `x1`*x2 - x1:`x2` | unit + time"), expected)
    data = DF.rename(columns={"x1": "it's (a", "x2": "class", "time": "a.b"})
    assert_same(run("~ I(`it's (a`)*I(class) - I(`it's (a`):I(`class`) | `unit` + a.b", data=data), expected)


@pytest.mark.parametrize("none", ["none", "a ~ b | c", "1) low", "x - 1", "`", "[0, 5)", "2^3 % {"])
def test_levels_and_strings_stay_as_typed(none):
    levels = np.array(["informal", "rainfed", "Informal sector"])[DF["unit"] % 3]
    found = run(second=f"~ i(s, ref='{none}')", data=DF.assign(s=np.where(DF["d"], levels, none)))
    assert set(found.to_frame().index) == {f"s::{level}" for level in levels}


@pytest.mark.parametrize("term", ["log(w + 0.5)", "I(w - 1)", "I(0 + 2*w^2 - -w^-1)", "I(-w^2)"])
def test_arithmetic_in_calls(term):
    x = eval(term.replace("^", "**"), {"w": DF["w"], "log": np.log, "I": lambda x: x})
    assert_same(run(f"~ {term}"), run("~ x", data=DF.assign(x=x)))


@pytest.mark.parametrize("second", ["~ d + log(d)", "~ d:I(1/d)", "~ i(kind, log(d))", "~ d + rel"])
def test_infinite_regressors_are_refused(second):
    with pytest.raises(InputError, match="infinite"):
        run(second=second)
