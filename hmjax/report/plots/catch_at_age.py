"""Plots of an assessment of catch at age, of its checks, and of the catch options."""

import math
from typing import Any

import numpy as np
import pandas as pd

from hmjax.advice.catch_options.table import TITLES as POINTS
from hmjax.advice.catch_options.table import CatchOptions
from hmjax.fisheries.catch_at_age.fit import CatchAtAgeFit
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import ACCENT, GREY, INK, colour, literal
from hmjax.report.topics.catch_at_age import TITLES
from hmjax.studies.self_test import SelfTestResult

_YEARS_OF_A_CHECK = 20


def _with_band(axes: Any, table: pd.DataFrame, name: str, title: str, own: str = ACCENT) -> None:
    limits = table[f"{name}_lower"], table[f"{name}_upper"]
    axes.fill_between(table.index, *limits, color=own, alpha=0.2, linewidth=0)
    axes.plot(table[name], color=own)
    axes.set_ylabel(title)
    figures.years_along(axes)


def _from_zero(axes: Any) -> None:
    axes.set_ylim(0, None)
    figures.plain_numbers(axes.yaxis)


def stock_plot(fit: CatchAtAgeFit) -> Plot:
    table, titles = fit.by_year(), TITLES | {"catch": "Catch"}
    titles |= {"productivity": "Productivity"} if "productivity" in table else {}

    def draw(figure: Any) -> None:
        for axes, name in zip(figures.panels(figure, len(titles), 2), titles, strict=True):
            _with_band(axes, table, name, titles[name])
            if name == "catch":
                weights = fit.data.catch * fit.data.biology["catch_weight"]
                axes.plot(weights.sum(axis=1, min_count=1), "x", color=INK)
            _from_zero(axes)

    caption = "The stock by year, with 95% limits. Crosses are the reported catch."
    return Plot(caption, draw, 2.1 * math.ceil(len(titles) / 2))


def _by_fleet(fit: CatchAtAgeFit) -> dict[str, pd.DataFrame]:
    table = fit.residuals().fillna({"age": fit.data.ages[0]})
    return {literal(name): own for name, own in table.groupby("fleet", sort=False)}


def fits_plot(fit: CatchAtAgeFit) -> Plot:
    fleets = _by_fleet(fit)

    def draw(figure: Any) -> None:
        parts = figure.subfigures(len(fleets), height_ratios=heights)
        for part, (name, own) in zip(parts, fleets.items(), strict=True):
            by_age = own.groupby("age")
            every = figures.panels(part, len(by_age), 5, sharex=True)
            for axes, (age, rows) in zip(every, by_age, strict=True):
                axes.plot(rows["year"], rows["observed"], "o", color=INK, markersize=1.6)
                axes.plot(rows["year"], rows["fitted"], color=ACCENT, linewidth=1)
                axes.set(yscale="log", yticks=[], title=f"age {age}" * (len(by_age) > 1))
                axes.minorticks_off()
                axes.set_xticks(np.percentile(own["year"].unique(), [15, 85]).round())
            part.suptitle(name, fontsize=10, fontweight="bold")

    heights = [0.55 + 0.9 * math.ceil(own["age"].nunique() / 5) for own in fleets.values()]
    caption = "Observations (points) and the fit (lines), each on a log scale of its own."
    return Plot(caption, draw, sum(heights))


def residuals_plot(fit: CatchAtAgeFit) -> Plot:
    fleets = _by_fleet(fit)

    def draw(figure: Any) -> None:
        every = figures.panels(figure, len(fleets), 1, sharex=True)
        for axes, (name, own) in zip(every, fleets.items(), strict=True):
            for side, shade in ((1, ACCENT), (-1, "none")):
                rows = own[own["residual"] * side > 0]
                places = rows["year"], rows["age"].astype(float)
                edge = colour(side > 0)
                axes.scatter(
                    *places, 22 * rows["residual"].abs(), shade, edgecolors=edge, alpha=0.7
                )
            axes.set(
                title=name, ylabel="Age", ylim=(own["age"].min() - 0.8, own["age"].max() + 0.8)
            )
            axes.locator_params("y", integer=True, min_n_ticks=1)
        figures.years_along(every[-1])

    caption = "One-step residuals, by area. Filled ones are over the forecast, and open ones under."
    caption += f" The largest is {fit.residuals()['residual'].abs().max():.1f}."
    return Plot(caption, draw, 0.3 + 1.6 * len(fleets))


def _refits_plot(fit: CatchAtAgeFit, refits: pd.DataFrame, by: str, caption: str) -> Plot:
    table = fit.by_year().tail(_YEARS_OF_A_CHECK)
    usable = refits[
        refits["status"].map(lambda one: one.is_maximum) & (refits["year"] >= table.index[0])
    ]

    def draw(figure: Any) -> None:
        for axes, (name, title) in zip(figures.panels(figure, 3), TITLES.items(), strict=True):
            _with_band(axes, table, name, title, INK)
            for k, (label, own) in enumerate(usable.groupby(by, sort=False)):
                style: Any = {
                    "color": colour(k),
                    "linestyle": figures.line(k),
                    "label": literal(label),
                }
                if by == "peel":
                    style = {"color": ACCENT, "marker": "o"}
                axes.plot(own["year"], own[name], markevery=[-1], linewidth=1, **style)
            axes.locator_params("x", nbins=3)
            _from_zero(axes)
        if by != "peel":
            figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)

    return Plot(caption, draw, 2.7)


def retrospective_plot(fit: CatchAtAgeFit, peels: pd.DataFrame) -> Plot:
    caption = "The whole fit with its 95% limits (black), and fits without the last years' data."
    return _refits_plot(fit, peels[peels["peel"] > 0], "peel", caption)


def left_out_plot(fit: CatchAtAgeFit, refits: pd.DataFrame) -> Plot:
    caption = "The whole fit with its 95% limits (black), and fits without each survey."
    return _refits_plot(fit, refits, "left_out", caption)


def self_test_plot(result: SelfTestResult) -> Plot:
    def draw(figure: Any) -> None:
        table, columns = result.by_year(), {"bias": ("Bias", 0), "coverage": ("Coverage", 0.95)}
        for axes, (column, (title, ideal)) in zip(
            figure.subplots(1, 2), columns.items(), strict=True
        ):
            axes.axhline(ideal, color=GREY, linewidth=0.8)
            for k, name in enumerate(TITLES):
                own = table[table["quantity"] == name]
                axes.plot(
                    own["year"], own[column], figures.line(k), color=colour(k), label=TITLES[name]
                )
            axes.set_ylabel(title)
            figures.years_along(axes)
        figures.legend_above(figure.axes[0])

    caption = "The median relative error, and the coverage of 95% limits, in data from the fit."
    return Plot(caption, draw, 2.7)


def options_plot(found: CatchOptions) -> Plot:
    table = found.options.sort_values("catch")
    advised, year = found.options.iloc[0], found.year

    def draw(figure: Any) -> None:
        past, risk = figure.subplots(1, 2, width_ratios=[3, 2])
        ssb = found.assessed.ssb.loc[: year - 2]
        ahead = [ssb.iloc[-1], found.intermediate["ssb"], advised["ssb"], advised["ssb_next"]]
        past.plot(ssb, color=INK)
        past.plot(
            np.arange(year - 2, year + 2), ahead, "o-", color=ACCENT, markevery=slice(1, None)
        )
        for k, name in enumerate(("blim", "btrigger")):
            style = {"color": colour(2 * k), "linestyle": figures.line(k + 1), "linewidth": 1}
            past.axhline(found.points[name], label=POINTS[name], **style)
        past.set_ylabel("SSB")
        figures.years_along(past)
        figures.legend_above(past)
        _from_zero(past)
        risk.plot(table["catch"], table["risk"], "o-", color=GREY)
        risk.plot(advised["catch"], advised["risk"], "o", color=ACCENT, markersize=8)
        risk.set(xlabel="Catch", ylabel=f"Risk of SSB under Blim in {year + 1}", ylim=(-0.03, 1.03))
        figures.plain_numbers(risk.xaxis)

    caption = f"SSB, and the risk of each catch in {year}. The advice and its forecast are in blue."
    return Plot(caption, draw, 2.9)
