"""Plots of the change-point test, of its study, and of the averaged forecast."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hmjax.changepoint.averaged import AveragedForecast
from hmjax.changepoint.result import Finding
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import ACCENT, GREY, INK, colour
from hmjax.studies.published.finding import FindingResult


def changepoint_plot(finding: Finding) -> Plot:
    measure = finding.series.subject.measure
    level = "first" if finding.changes else "mean"
    caption = f"Points are {measure}, as a ratio to the {level} level. "
    caption += "The black line is the lasting level"
    caption += ", and a band the 95% interval of a shift's year." if finding.changes else "."
    return Plot(caption, lambda figure: draw_changepoint(figure.subplots(), finding), 2.9)


def draw_changepoint(axes: Axes, finding: Finding) -> None:
    """Draw the yearly ratios, the lasting level, and a band for the year of each shift."""
    levels = finding.levels()
    with_gaps = levels["ratio"].reindex(range(levels.index[0], levels.index[-1] + 1))
    axes.plot(with_gaps, color=GREY, linewidth=0.6)
    axes.plot(levels["ratio"], "o", color=ACCENT, markersize=3.5)
    edges = np.array([levels.index[0], *finding.shifts, levels.index[-1] + 1]) - 0.5
    each_level = np.cumprod([1, *(change.ratio for change in finding.changes)])
    axes.stairs(each_level, edges, baseline=None, color=INK, linewidth=1.4)
    for change in finding.changes:
        span = change.year_lower - 1, change.year_upper
        axes.axvspan(*span, color=colour(1), alpha=0.18, linewidth=0)
    axes.set(yscale="log", ylabel="Ratio (log scale)")
    figures.plain_numbers(axes.yaxis)
    figures.years_along(axes)


def averaged_plot(forecast: AveragedForecast) -> Plot:
    def draw(figure: Any) -> None:
        axes = figure.subplots()
        for tail, alpha in ((0.05, 0.2), (0.25, 0.4)):
            low, high = forecast.quantile(tail), forecast.quantile(1 - tail)
            axes.bar(forecast.years, high - low, 0.8, low, color=ACCENT, alpha=alpha)
        axes.plot(forecast.quantile(0.5), "o-", color=INK, markersize=2.5)
        axes.set(yscale="log", ylabel=f"{figures.literal(forecast.quantity)} (log scale)")
        axes.use_sticky_edges = False
        figures.plain_numbers(axes.yaxis)
        figures.years_along(axes)

    caption = (
        f"The averaged forecast of {forecast.quantity.lower()}: its median, and its 50% and 90% "
        "ranges. They carry the error in the fit and a possible new shift."
    )
    return Plot(caption, draw, 2.8)


def study_plot(result: FindingResult) -> Plot:
    table = result.table()
    settings = result.scenarios[result.varied or ["ratio"]]
    labels = [", ".join(f"{k} {v}" for k, v in row.items()) for row in settings.to_dict("records")]

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        places = -np.arange(len(table))
        axes.errorbar(100 * table["shift"], places, xerr=196 * table["shift_mc"], fmt="o")
        axes.axvline(5, color=GREY, linestyle=":")
        axes.set_yticks(places, labels)
        axes.set(xlabel="Series in which a shift is reported (%)", xlim=(0, 102))

    caption = "How often the test finds a shift, with 95% Monte Carlo intervals. The line is at 5%."
    return Plot(caption, draw, min(1.2 + 0.25 * len(table), 12))
