import numpy as np
import pytest
from jax.scipy.stats import norm

import hmjax
from hmjax.io.example import recruitment_example

STOCK = recruitment_example()


@pytest.fixture(scope="module")
def fit():
    return hmjax.Recruitment().fit(STOCK)


def points(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_xydata()


def test_the_series_shows_each_year_in_its_true_regime(fit):
    (axes,) = hmjax.plot(fit, "series").axes
    np.testing.assert_allclose(points(axes, "Regime 2"), STOCK[["year", "recruits"]][:27])
    np.testing.assert_allclose(points(axes, "Regime 1"), STOCK[["year", "recruits"]][27:])
    assert [(p.get_x(), p.get_width()) for p in axes.patches] == [(1970.5, 27), (1997.5, 23)]


def test_one_regimes_band_is_the_textbook_one():
    line = hmjax.Recruitment("ricker", 1).fit(STOCK)
    design, y = np.vander(STOCK["ssb"] / 1e5, 2), np.log(STOCK["recruits"] / STOCK["ssb"])
    slopes, (squares,), *_ = np.linalg.lstsq(design, y)
    at = np.array([0.3, 1.0])
    se = np.sqrt(squares / len(y) * at @ np.linalg.solve(design.T @ design, at))
    limits = [limit.iloc[0, 0] for limit in line.curve_limits([3e4])]
    assert limits == pytest.approx(3e4 * np.exp(at @ slopes + np.array([-1, 1]) * 1.959964 * se))


def test_every_axis_is_labelled(fit):
    y = np.random.default_rng(0).normal(size=(30, 20))
    batch = hmjax.fit_batch(lambda p, y: -norm.logpdf(y, p["$mu^$"]).sum(), {"$mu^$": 0.0}, y)
    for result in (fit, fit.forecast(5, ssb=5e4), batch, batch[0]):
        figure = hmjax.plot(result)
        assert figure._repr_png_().startswith(b"\x89PNG")
        for axes in figure.axes:
            assert any(one.get_xlabel() for one in axes.get_shared_x_axes().get_siblings(axes))
            assert any(one.get_ylabel() for one in axes.get_shared_y_axes().get_siblings(axes))


def test_a_notebook_shows_names_as_text():
    shown = hmjax.fit(lambda p, _: (p["<i>a"] - 2) ** 2, {"<i>a": 0.0})._repr_html_()
    assert "<table" in shown
    assert "&lt;i&gt;a" in shown
    assert "<i>" not in shown


def test_what_cannot_be_plotted_is_named(fit):
    with pytest.raises(hmjax.InputError, match="Choose from series, curves"):
        hmjax.plot(fit, "pie")
    with pytest.raises(hmjax.InputError, match="got DataFrame"):
        hmjax.plot(STOCK)
