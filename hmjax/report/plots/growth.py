"""Plots of growth: through time, against age, and the residuals."""

from typing import Any

import numpy as np

from hmjax.fisheries.growth.emission import drift_of
from hmjax.fisheries.growth.fit import GrowthFit
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import GREY, INK, colour, line, marker
from hmjax.report.plots.regimes import shade_regimes

_MOST_AGES = 12


def series_plot(fit: GrowthFit) -> Plot:
    size = fit.emission.size

    def draw(figure: Any) -> None:
        axes, cells = figure.subplots(), fit.fitted()
        shade_regimes(axes, fit.path, named=fit.regimes > 1)
        curves, top = fit.curve(), -np.inf
        drift = np.exp(drift_of(fit.decoding.rows)[: len(fit.years), 0])
        for age in fit.ages[:: 1 + (len(fit.ages) - 1) // _MOST_AGES]:
            own = cells[cells["age"] == age].set_index("year")[size].reindex(fit.years)
            fitted = curves.loc[age, fit.path].to_numpy() * drift
            axes.plot(own, ".-", color=GREY, linewidth=0.6, markersize=2)
            axes.step(fit.years, fitted, where="mid", color=INK, linewidth=0.9)
            if np.log(fitted[-1] / curves.iloc[0].min()) > top:  # labels must not overlap
                axes.text(fit.years[-1] + 1, fitted[-1], f" {age}", va="center", fontsize=7.5)
                span = np.log(curves.max(axis=None) / curves.min(axis=None))
                top = np.log(fitted[-1] / curves.iloc[0].min()) + span / 25
        axes.set(yscale="log", ylabel=f"{size.capitalize()} (log scale)")
        figures.plain_numbers(axes.yaxis)
        figures.years_along(axes)
        figures.legend_above(axes)

    caption = (
        f"The {size} at each age, which is on the right, shaded by the most probable sequence of "
        "regimes. Black lines are that regime's curve."
    )
    return Plot(caption, draw, 4.0)


def curves_plot(fit: GrowthFit) -> Plot:
    size = fit.emission.size

    def draw(figure: Any) -> None:
        axes, cells = figure.subplots(), fit.fitted()
        ages = np.linspace(min(fit.ages), max(fit.ages), 60)
        curves, (lower, upper) = fit.curve(ages), fit.curve_limits(ages)
        for k, regime in enumerate(curves):
            own, aside = cells[cells["regime"] == regime], 0.15 * (k - (fit.regimes - 1) / 2)
            style: dict[str, Any] = {"color": colour(k), "alpha": 0.3}
            axes.plot(own["age"] + aside, own[size], marker(k), markersize=2.5, **style)
            axes.fill_between(ages, lower[regime], upper[regime], linewidth=0, **style)
            axes.plot(curves[regime], line(k), color=colour(k), label=f"Regime {regime}")
        axes.set(xlabel="Age", ylabel=size.capitalize())
        figures.plain_numbers(axes.yaxis)
        figures.legend_above(axes)

    return Plot("Each regime's growth curve, with its 95% Wald band where it has one.", draw, 3.6)


def residuals_plot(fit: GrowthFit) -> Plot:
    def draw(figure: Any) -> None:
        cells, every = fit.fitted(), figures.panels(figure, 3, sharey=True)
        for axes, by in zip(every, ("year", "age", "cohort"), strict=True):
            axes.axhline(0, color=GREY, linewidth=0.8)
            axes.plot(cells[by], cells["standardised"], ".", color=GREY, markersize=2, alpha=0.5)
            axes.plot(cells.groupby(by)["standardised"].mean(), color=colour(0), linewidth=1.1)
            axes.set_xlabel(by.capitalize())
            axes.locator_params("x", nbins=4, integer=True)
        every[0].set_ylabel("Standardised residual")

    caption = "Residuals by year, age and cohort, with their means. A pattern is a lack of fit."
    return Plot(caption, draw, 2.5)
