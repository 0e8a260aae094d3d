"""Plots for any regime model: probabilities, residuals, the test and forecasts."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from hmjax.fisheries.recruitment.posterior import RecruitmentPosterior
from hmjax.markov.model_selection.bootstrap import RegimeTest
from hmjax.markov.model_selection.comparison import model_label
from hmjax.markov.results.decoding import Decoding
from hmjax.markov.results.forecast import Forecast
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import ACCENT, GREY, INK, colour, line, marker


def shade_regimes(axes: Axes, path: pd.Series, named: bool = False) -> None:
    """Shade each spell of years in its regime's colour, with entries for a legend if `named`."""
    for regime in np.unique(path) if named else ():
        axes.fill([], [], color=colour(regime - 1), alpha=0.25, label=f"Regime {regime}")
    for _, spell in path.groupby((path != path.shift()).cumsum()):
        span = spell.index[0] - 0.5, spell.index[-1] + 0.5
        axes.axvspan(*span, color=colour(spell.iloc[0] - 1), alpha=0.13, linewidth=0)
    axes.set_xlim(path.index[0] - 0.5, path.index[-1] + 0.5)


def points_by_regime(axes: Axes, x: Any, y: Any, regime: Any, named: bool = True) -> None:
    for k in np.unique(regime):
        own = np.asarray(regime) == k
        style: dict[str, Any] = {"color": colour(k - 1), "label": f"Regime {k}" if named else None}
        axes.plot(np.asarray(x)[own], np.asarray(y)[own], marker(k - 1), **style)


def _probabilities(axes: Axes, probabilities: pd.DataFrame, **style: Any) -> None:
    for k, (regime, probability) in enumerate(probabilities.items()):
        axes.plot(
            probability, linestyle=line(k), color=colour(k), label=f"Regime {regime}", **style
        )
    axes.set(ylim=(-0.03, 1.03), ylabel="Probability")
    figures.years_along(axes)


def probabilities_plot(decoding: Decoding | RecruitmentPosterior) -> Plot:
    def draw(figure: Any) -> None:
        axes = figure.subplots()
        _probabilities(axes, decoding.probabilities, drawstyle="steps-mid")
        figures.legend_above(axes)

    return Plot("The probability of each regime in each year, given all the data.", draw, 2.4)


def residuals_plot(decoding: Decoding) -> Plot:
    def draw(figure: Any) -> None:
        scores = decoding.residuals()["quantile"].dropna()
        years = scores.index.get_level_values("year")
        in_time, in_order = figure.subplots(1, 2, width_ratios=[2, 1], sharey=True)
        shade_regimes(in_time, decoding.path)
        in_time.axhline(0, color=INK, linewidth=0.8)
        for limit in (-1.96, 1.96):
            in_time.axhline(limit, color=GREY, linewidth=0.8, linestyle=":")
        points_by_regime(in_time, years, scores, decoding.path[years], named=False)
        in_time.set_ylabel("One-step-ahead residual")
        figures.years_along(in_time)
        in_order.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        expected = ndtri((np.arange(len(scores)) + 0.5) / len(scores))
        in_order.plot(expected, np.sort(scores), "o", color=INK, markersize=3)
        in_order.set_xlabel("Normal quantile")

    caption = (
        "Each year against its forecast from the years before. If the model is right these are "
        "independent and standard normal: 95% lie between the dotted lines, and all near the slope."
    )
    return Plot(caption, draw, 2.6)


def bootstrap_plot(tests: Sequence[RegimeTest]) -> Plot:
    def draw(figure: Any) -> None:
        for axes, test in zip(figures.panels(figure, len(tests), 2), tests, strict=True):
            # A series with no proper maximum for the richer model gained nothing.
            gains = np.maximum(test.simulated[~np.isnan(test.simulated)], 0)
            observed = max(test.statistic, 0)
            edges = np.linspace(0, 1.05 * max(observed, gains.max(initial=1)), 31)
            axes.hist(gains, edges.tolist(), color=GREY, label="Simulated")
            axes.axvline(observed, color=colour(0), label="Observed")
            null = model_label(test.null, test.null_autocorrelated)
            axes.set_title(f"{test.alternative} against {null}: p = {test.p_value:.2g}")
            axes.set(xlabel="Twice the gain in log-likelihood", ylabel="Simulated series")
            axes.locator_params("y", integer=True)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper left", ncols=2)

    caption = (
        "The bootstrap test. Bars show what the richer model gains on series simulated from the "
        "simpler one, and the line what it gains on the data."
    )
    return Plot(caption, draw, 2.7 * ((len(tests) + 1) // 2))


def forecast_plot(forecast: Forecast, quantity: str) -> Plot:
    caption = "The probability of each regime in the years ahead, and of any shift by then."
    if forecast.observable:
        caption += f" Beside it, the median and the 50% and 90% ranges of {quantity.lower()}."
    draw = partial(_draw_forecast, forecast, quantity)
    return Plot(f"{caption} The estimates are taken as known.", draw, 2.8)


def _draw_forecast(forecast: Forecast, quantity: str, figure: Any) -> None:
    every = figures.panels(figure, 1 + forecast.observable)
    dots: dict[str, Any] = {"marker": "o", "markersize": 2.5} if len(forecast.years) <= 30 else {}
    times = figures.times_along(every[0], forecast.years)
    _probabilities(every[0], forecast.probabilities.set_axis(times), **dots)
    every[0].plot(times, forecast.shift_within, ":", color=INK, label="A shift by then")
    figure.legend(loc="outside upper left", ncols=4)
    width = 0.8 * (np.diff(times).min() if len(times) > 1 else 1)
    for axes in every[1:]:
        for tail, alpha in ((0.05, 0.2), (0.25, 0.4)):
            low, high = forecast.quantile(tail), forecast.quantile(1 - tail)
            axes.bar(times, high - low, width, low, color=ACCENT, alpha=alpha)
        axes.plot(times, forecast.quantile(0.5), color=INK, **dots)
        axes.set_ylabel(figures.literal(quantity))
        axes.use_sticky_edges = False
        figures.plain_numbers(axes.yaxis)
    for axes in every:
        figures.times_along(axes, forecast.years, 4 if every[1:] else 8)
