"""Plots of a stock's recruitment: through time, and against SSB."""

from typing import Any

import numpy as np

from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import GREY, INK, colour, line
from hmjax.report.plots.regimes import points_by_regime, shade_regimes

_POINTS = 100


def series_plot(fit: RecruitmentFit) -> Plot:
    def draw(figure: Any) -> None:
        every = figures.panels(figure, len(fit.stocks), 1, sharex=True)
        for axes, stock in zip(every, fit.stocks, strict=True):
            data = fit.fitted(stock)
            shade_regimes(axes, fit.path)
            axes.plot(data["recruits"], color=GREY, linewidth=0.6)
            points_by_regime(axes, data.index, data["recruits"], data["regime"], fit.regimes > 1)
            axes.plot(data["fitted"], color=INK, linewidth=1.1, label="Fitted")
            axes.set(yscale="log", ylabel="Recruits (log scale)")
            axes.set_title("" if stock is None else figures.literal(stock))
            figures.plain_numbers(axes.yaxis)
        figures.years_along(every[-1])
        figures.legend_above(every[0])

    caption = (
        "Recruitment through time, shaded by the most probable sequence of regimes. The black "
        "line is that regime's curve at each year's SSB."
    )
    return Plot(caption, draw, 1.0 + 2.1 * len(fit.stocks))


def curves_plot(fit: RecruitmentFit) -> Plot:
    def draw(figure: Any) -> None:
        every = figures.panels(figure, len(fit.stocks), 2)
        for axes, stock in zip(every, fit.stocks, strict=True):
            data = fit.fitted(stock).dropna()
            ssb = 1.03 * data["ssb"].max() * np.linspace(0.01, 1, _POINTS) ** 2
            curves, (lower, upper) = fit.curve(ssb, stock=stock), fit.curve_limits(ssb, stock=stock)
            for k, regime in enumerate(curves):
                seen = data["ssb"][data["regime"] == regime]
                within = (ssb >= 0.95 * seen.min()) & (ssb <= 1.05 * seen.max())
                band: dict[str, Any] = {"color": colour(k), "alpha": 0.18, "linewidth": 0}
                axes.fill_between(ssb, lower[regime], upper[regime], **band)
                axes.plot(curves[regime], line(k), color=colour(k), linewidth=0.7)
                axes.plot(curves[regime].where(within), line(k), color=colour(k), linewidth=1.8)
            points_by_regime(axes, data["ssb"], data["recruits"], data["regime"], fit.regimes > 1)
            axes.set(xlim=(0, ssb[-1]), ylim=(0, 1.15 * data["recruits"].max()))
            axes.set(xlabel="Spawning biomass (SSB)", ylabel="Recruits")
            axes.set_title("" if stock is None else figures.literal(stock))
            figures.plain_numbers(axes.xaxis)
            figures.plain_numbers(axes.yaxis)
        figures.legend_above(every[0])

    caption = (
        "Each regime's curve with its 95% Wald band, bold over the SSB at which the regime was "
        "seen. The band takes parameters on a bound as known, and covariates are at their means."
    )
    caption += " So is the drift." * bool(fit.model.terms)
    rows = (len(fit.stocks) + 1) // 2
    return Plot(caption, draw, 3.6 if len(fit.stocks) == 1 else 0.4 + 2.6 * rows)
