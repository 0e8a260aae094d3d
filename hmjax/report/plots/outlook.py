"""The plot of an outlook."""

from typing import Any

from hmjax.outlook.result import Outlook
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import ACCENT, GREY, INK, colour


def outlook_plot(outlook: Outlook) -> Plot:
    levels, series = outlook.levels(), outlook.model.series
    last = int(series.years[-1])
    past = levels.loc[:last]

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        axes.axhline(1, color=GREY, linestyle=":", linewidth=1)
        axes.plot(past["ratio"], "o", color=INK, markersize=3, label="Each year")
        axes.fill_between(past.index, past["lower"], past["upper"], color=ACCENT, alpha=0.2, lw=0)
        axes.plot(past["level"], color=ACCENT, label="Level")
        for period, label in zip(outlook.periods, ("Expected", None), strict=False):
            edges = [last + period.first - 0.4, last + period.last + 0.4]
            axes.fill_between(edges, period.lower, period.upper, color=colour(0), alpha=0.2, lw=0)
            axes.plot(edges, [period.ratio] * 2, color=colour(0), linewidth=2.2, label=label)
        axes.set(yscale="log", ylabel="Ratio to the average (log scale)")
        figures.plain_numbers(axes.yaxis)
        figures.years_along(axes)
        figures.legend_above(axes)

    caption = (
        f"Points are {series.subject.measure}, over the long-term average. The line is the level "
        "that lasts. Boxes are the mean levels to expect over five years. Shading holds 80%."
    )
    return Plot(caption, draw, 3.2)
