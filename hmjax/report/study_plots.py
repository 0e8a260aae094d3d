"""Plots of a simulation study."""

import math
from typing import Any

import numpy as np

from hmjax.report import figures
from hmjax.report.document import Plot
from hmjax.report.figures import ACCENT, GREY
from hmjax.report.fit_plots import histogram
from hmjax.studies.regimes import Study


def selection_plot(study: Study) -> Plot:
    def draw(figure: Any) -> None:
        chosen, right = figure.subplots(1, 2)
        bars = chosen.bar(list(map(str, study.selected)), study.selected.values(), color=ACCENT)
        chosen.bar_label(bars)
        chosen.set(xlabel="Regimes selected", ylabel="Series")
        chosen.margins(y=0.1)
        shares = 100 * study.replicates["share_right"]
        right.hist(shares, np.arange(101, min(shares.min(), 90) - 2, -2)[::-1], color=GREY)
        right.set(xlabel="Years in their true regime (%)", ylabel="Series")

    caption = "How often each number of regimes was selected, and how well the years were placed."
    return Plot(caption, draw, 2.6)


def recovery_plot(study: Study) -> Plot:
    groups = list(study.estimates.groupby("name", sort=False))

    def draw(figure: Any) -> None:
        for axes, (name, own) in zip(figures.panels(figure, len(groups)), groups, strict=True):
            histogram(axes, own["estimate"] - own["true"], name, 0.0)
            axes.set_xlabel(f"{figures.literal(name)}\nless the truth")

    caption = "The error of each estimate, with the true number of regimes. The line is no error."
    return Plot(caption, draw, 0.2 + 2.0 * math.ceil(len(groups) / 3))


def coverage_plot(study: Study) -> Plot:
    summary = study.summary()[::-1]

    def draw(figure: Any) -> None:
        axes, share = figure.subplots(), summary["coverage"]
        error = 1.96 * np.sqrt(share * (1 - share) / summary["intervals"].clip(lower=1))
        names = summary["name"].map(figures.literal)
        axes.errorbar(100 * share, names, xerr=100 * error, fmt="o", color=ACCENT)
        axes.axvline(95, color=GREY, linestyle=":")
        axes.set(xlabel="Intervals that hold the truth (%)", ylabel="Parameter")

    caption = "The coverage of 95% Wald intervals, with its own 95% Monte Carlo interval."
    return Plot(caption, draw, 1.0 + 0.22 * len(summary))
