"""Design matrices against those written by hand, and what a formula refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hmjax
from hmjax import InputError, Terms

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RANDOM.uniform(1, 3, 60),
        "z": RANDOM.normal(size=60),
        "a": np.tile(["q", "p", "r"], 20),
        "b": np.repeat(["u", "v"], 30),
        "t": np.arange(60) // 3,
    }
)
X, Z, A, B = (FRAME[name].to_numpy() for name in "xzab")


def columns(formula, frame=FRAME):
    terms = Terms(formula, frame)
    return dict(zip(terms.columns, terms.design()["fixed"].T, strict=True))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("~ x + a", {"Intercept": 1, "x": X, "a=q": A == "q", "a=r": A == "r"}),
        ("~ 0 + b", {"b=u": B == "u", "b=v": B == "v"}),
        ("~ -1 + x", {"x": X}),
        ("~ x*b - 1 - b", {"x": X, "x:b=v": X * (B == "v")}),
        ("~ b:x", {"Intercept": 1, "b=u:x": X * (B == "u"), "b=v:x": X * (B == "v")}),
        ("~ (x + z)^2", {"Intercept": 1, "x": X, "z": Z, "x:z": X * Z}),
        ("~ 0 + I(-x^2 + 1e-1)", {"I(-x^2 + 0.1)": 0.1 - X**2}),
        ("~ 0 + sin(pi*log(x))", {"sin(pi * log(x))": np.sin(np.pi * np.log(X))}),
        ("~ 0 + I(a == 'q') + I(x >= 2)", {"I(a == 'q')": A == "q", "I(x >= 2)": X >= 2}),
        ("~ 0 + scale(x)", {"scale(x)": stats.zscore(X, ddof=1)}),
    ],
)
def test_columns_are_those_written_by_hand(formula, expected):
    found = columns(formula)
    assert list(found) == list(expected)
    for name, column in expected.items():
        np.testing.assert_allclose(found[name], column * 1.0, atol=1e-14)


def test_categories_keep_their_order_and_lose_the_unused():
    frame = FRAME.assign(a=pd.Categorical(A, ["none", "r", "q", "p"]))
    assert list(columns("~ a", frame)) == ["Intercept", "a=q", "a=p"]


def test_poly_is_orthonormal_as_in_r():
    found = Terms("~ 0 + poly(x, 2)", {"x": [1.0, 2, 3, 4]}).design()["fixed"]
    np.testing.assert_allclose(
        found.T, [np.array([-3, -1, 1, 3]) / 20**0.5, [0.5, -0.5, -0.5, 0.5]]
    )


def test_new_rows_get_the_levels_scaling_and_knots_of_the_first():
    terms = Terms("~ a + scale(z) + poly(t, 3) + s(x, by=b) + offset(z) + (x | a:b)", FRAME)
    whole, rows = terms.design(), [59, 4]
    part = terms.design(FRAME.iloc[rows])
    matrix = terms.function.matrix
    np.testing.assert_allclose(matrix(part).toarray(), matrix(whole).toarray()[rows], atol=1e-12)
    np.testing.assert_array_equal(part["offset"], Z[rows])


def test_predictor_and_penalty_are_those_written_by_hand():
    terms = Terms("~ x + offset(z) + (1 + x | a) + (1 | a/b) + ar1(t | b)", FRAME, "m")
    random = np.random.default_rng(1)
    p = {k: random.uniform(0.2, 0.8, np.shape(v.start)) for k, v in terms.parameters.items()}
    a, b = np.unique(A, return_inverse=True)[1], 1 * (B == "v")
    rho = terms.quantities(p)["m.a.cor"][0]
    covariance = np.outer(p["m.a.sd"], p["m.a.sd"]) * np.array([[1, rho], [rho, 1]])
    level, slope = np.linalg.cholesky(covariance) @ p["m.a.u"][a].T
    expected = Z + p["m"][0] + level + (p["m"][1] + slope) * X
    expected += p["m.a.2.sd"] * p["m.a.2.u"][a, 0] + p["m.a:b.sd"] * p["m.a:b.u"][2 * a + b, 0]
    series = p["m.ar1(t | b).u"].reshape(2, 20)
    expected += p["m.ar1(t | b).sd"] * series[b, FRAME["t"]]
    np.testing.assert_allclose(terms.predictor(p, terms.design()), expected)
    correlation = p["m.ar1(t | b).phi"] ** np.abs(np.arange(20) - np.arange(20)[:, None])
    density = stats.multivariate_normal.logpdf(series, cov=correlation).sum()
    density += sum(stats.norm.logpdf(p[f"m.{name}.u"]).sum() for name in ("a", "a.2", "a:b"))
    assert terms.penalty(p) == pytest.approx(-density)


def test_three_correlations_are_named_for_their_pairs():
    terms = Terms("~ (x + z | t)", FRAME)
    p = {k: v.start for k, v in terms.parameters.items()} | {"b.t.angle": np.array([0.4, 1.1, 2.0])}
    factor = terms.function.blocks[0].factor(p, np) / p["b.t.sd"][0]
    correlation = factor @ factor.T
    np.testing.assert_allclose(np.diag(correlation), 1)
    assert terms.parameters["b.t.angle"].labels == (("Intercept, x", "Intercept, z", "x, z"),)
    np.testing.assert_allclose(terms.quantities(p)["b.t.cor"], correlation[[0, 0, 1], [1, 2, 2]])


@pytest.mark.parametrize("options", ["bs='tp'", "bs='cr'", "bs='cc'"])
def test_a_smooth_is_centred_and_its_penalty_is_the_squared_curvature(options):
    terms = Terms(f"~ s(x, k=7, {options})", FRAME)
    np.testing.assert_allclose(terms.design()["blocks"]["b.s(x)"]["values"].sum(0), 0, atol=1e-10)
    grid = np.linspace(X.min(), X.max(), 3001)
    values = terms.design({"x": grid})["blocks"]["b.s(x)"]["values"]
    curvature = np.diff(values, 2, axis=0)
    gram = curvature.T @ curvature
    np.testing.assert_allclose(gram / gram[0, 0], np.eye(len(gram)), atol=0.01)


def test_a_cyclic_smooth_repeats_over_its_limits():
    terms = Terms("~ s(x, bs='cc', limits=(0, 4))", FRAME)
    values = terms.design({"x": [0.0, 4.0, 1.3, 9.3]})["blocks"]["b.s(x)"]["values"]
    np.testing.assert_allclose(values[::2], values[1::2], atol=1e-12)


def test_names_and_levels_are_only_data(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    frame = pd.DataFrame({code: X, "log": Z, "my.x": X**2, "a": np.where(B == "u", code, "{1/0}")})
    found = columns(f"~ `{code}` + log(my.x) + log + a", frame)
    assert list(found) == ["Intercept", code, "log(my.x)", "log", "a={1/0}"]
    for formula in (f"~ {code}", f"~ I({code})", f"~ {{{code}}}", f"~ s(my.x, k={code})"):
        with pytest.raises(InputError):
            Terms(formula, frame)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ xx", "no column 'xx'. Did you mean 'x'"),
        ("~ x + I(2 * x - 1)", "'I\\(2 \\* x - 1\\)' is collinear with 'Intercept' and 'x'"),
        ("~ x + s(x)", "collinear with 'Intercept' and 'x'"),
        ("~ C(t):b", "is 0 in every row"),
        ("~ np.log(x)", "cannot call 'np.log'"),
        ("~ I(x.mean())", "cannot call"),
        ("~ I(x[0])", "Compute it as a column"),
        ("~ s(x):a", "cannot call 's' here"),
        ("~ log(x, 2)", "log takes one argument"),
        ("~ log(t)", "Row 0: log\\(t\\) is -inf"),
        ("~ log(a)", "'a' must hold numbers"),
        ("~ x^2", "Write I\\(x\\^2\\)"),
        ("~ 2:x", "only numbers are 0 and 1"),
        ("~ x z", "cannot be read"),
        ("~ x +", "cannot be read"),
        ("~ x + 1 | a", "brackets of their own"),
        ("~ (1 | a", "brackets"),
        ("~ (1 | a + b)", "a term for each crossed factor"),
        ("~ x - (1 | a)", "cannot be subtracted"),
        ("~ s(x, knots=4)", "Unknown option of s 'knots'"),
        ("~ s(t, k=30)", "for 20 distinct values"),
        ("~ s(x, bs='cc', limits=(0, 2))", "outside its limits"),
        ("~ s(x) + s(x, k=5)", "twice"),
        ("~ ar1(x)", "whole numbers"),
        ("~ ar1(2 * t)", "steps of 1"),
        ("z ~ x", "no response"),
        ("x", "A formula is text such as"),
    ],
)
def test_what_cannot_be_used_is_named(formula, message):
    with pytest.raises(InputError, match=message):
        Terms(formula, FRAME)


def test_gaps_and_unseen_levels_are_refused():
    with pytest.raises(InputError, match="Row 0: x is missing"):
        Terms("~ x", FRAME.assign(x=FRAME["x"].shift()))
    terms = Terms("~ a + (1 | t)", FRAME)
    with pytest.raises(InputError, match="a is 'w', a level that the fitted data never had"):
        terms.design({"a": ["w"], "t": [1]})
    with pytest.raises(InputError, match=r"t is 99.*groups=False"):
        terms.design({"a": ["p"], "t": [99]})
    assert terms.design({"a": ["p"]}, groups=False)["blocks"] == {}


def test_numbers_that_were_read_as_text_get_a_warning():
    with pytest.warns(hmjax.InputWarning, match="looks like numbers, but for 'n/a'"):
        Terms("~ t", {"t": [*map(str, FRAME["t"]), "n/a"]})
