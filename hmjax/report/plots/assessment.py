"""Plots of an assessment: the stock, the fit to each kind of data, and its checks."""

import math
from typing import Any

import numpy as np
import pandas as pd

from hmjax.fisheries.assessment import fleets
from hmjax.fisheries.assessment.fit import AssessmentFit
from hmjax.fisheries.assessment.steps import natural
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import ACCENT, GREY, INK, colour, literal


def stock_plot(fit: AssessmentFit) -> Plot:
    def draw(figure: Any) -> None:
        own, titles = (
            fit.by_year(),
            {"ssb": "SSB", "depletion": "SSB / B0", "recruits": "Recruits", "f": "F"},
        )
        for axes, (name, title) in zip(figures.panels(figure, 4, 2), titles.items(), strict=True):
            limits = own[f"{name}_lower"], own[f"{name}_upper"]
            axes.fill_between(own.index, *limits, color=ACCENT, alpha=0.25, linewidth=0)
            axes.plot(own[name], color=ACCENT)
            axes.set(ylabel=title, ylim=(0, None))
            figures.years_along(axes)
            figures.plain_numbers(axes.yaxis)

    return Plot("The stock by year, with 95% Wald limits.", draw, 4.2)


def _by_kind_and_fleet(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    groups = rows.groupby(["kind", "fleet"], sort=False)
    return {
        literal(kind.capitalize() + f", {fleet}" * (kind != "ages")): own
        for (kind, fleet), own in groups
    }


def _height(panels: int, each: float = 2.3) -> float:
    return 0.3 + each * math.ceil(panels / 2)


def _points_and_lines(axes: Any, table: pd.DataFrame) -> None:
    """Draw a table's `observed` as points and its `fitted` as lines, against length, by sex."""
    for k, (sex, own) in enumerate(table.reset_index("sex").groupby("sex")):
        axes.plot(own["observed"], figures.marker(k), color=colour(k), markersize=3)
        axes.plot(own["fitted"], figures.line(k), color=colour(k), label=sex)
    axes.set_xlabel("Length")


def data_plot(fit: AssessmentFit) -> Plot:
    """The observed and fitted length compositions, summed over the years."""
    samples = _by_kind_and_fleet(fit.residuals().query("length == length and kind != 'ages'"))
    species = fit.model.species
    widths = pd.Series(2 * (species.middles - species.bins), species.bins)

    def draw(figure: Any) -> None:
        every = figures.panels(figure, len(samples), 2)
        for axes, (title, own) in zip(every, samples.items(), strict=True):
            fish = own.groupby(["sex", "length"])[["observed", "fitted"]].sum()
            _points_and_lines(axes, fish.div(widths, axis=0, level="length"))
            axes.set(title=title, ylabel="Fish a unit of length")
        figures.legend_above(every[0])

    caption = (
        "Lengths (points) and the fit (lines), summed over the years, by each bin's lower edge."
    )
    return Plot(caption, draw, 0.3 + _height(len(samples)))


def amounts_plot(fit: AssessmentFit) -> Plot:
    """The observed and fitted survey biomass, discards and mean weights, by year."""
    series = _by_kind_and_fleet(fit.residuals().query("length != length"))

    def draw(figure: Any) -> None:
        for axes, (title, own) in zip(
            figures.panels(figure, len(series), 2), series.items(), strict=True
        ):
            low, high = (own["observed"] * np.exp(z * own["se"]) for z in (-1.96, 1.96))
            axes.vlines(own["year"], low, high, GREY)
            axes.plot(own["year"], own["observed"], "o", color=INK)
            axes.plot(own["year"], own["fitted"], ".-", color=ACCENT)
            axes.set(title=title, ylim=(0, None))
            figures.years_along(axes)
            figures.plain_numbers(axes.yaxis)

    return Plot(
        "Each series with its 95% limits (black), and the fit (blue).", draw, _height(len(series))
    )


def ages_plot(fit: AssessmentFit) -> Plot:
    def draw(figure: Any) -> None:
        axes, own = figure.subplots(), fit.residuals().query("kind == 'ages'")
        counts, keys = own[["observed", "fitted"]], [own["sex"], own["length"]]
        means = counts.mul(own["age"], axis=0).groupby(keys).sum() / counts.groupby(keys).sum()
        _points_and_lines(axes, means)
        axes.set_ylabel("Mean age")
        figures.legend_above(axes)

    return Plot("The mean age at each length (points), and the fit (lines).", draw, 2.6)


def residuals_plot(fit: AssessmentFit) -> Plot:
    samples = _by_kind_and_fleet(fit.residuals().query("length == length"))

    def draw(figure: Any) -> None:
        for axes, (title, own) in zip(
            figures.panels(figure, len(samples), 2), samples.items(), strict=True
        ):
            upward = "age" if own["age"].notna().any() else "length"
            sums = own.groupby(["year", upward])[["observed", "fitted"]].sum()
            pearson = ((sums["observed"] - sums["fitted"]) / np.sqrt(sums["fitted"])).reset_index()
            sizes, signs = (
                7 * pearson[0].abs().clip(upper=8),
                [colour(int(x > 0)) for x in pearson[0]],
            )
            axes.scatter(pearson["year"], pearson[upward], sizes, signs, linewidths=0)
            axes.set(title=title, ylabel=upward.capitalize())
            figures.years_along(axes)

    caption = (
        "Pearson residuals of the sexes together: blue where more fish were seen than fitted, and "
        "orange where fewer. Areas are in proportion, up to 8. Bands of one colour are a misfit."
    )
    return Plot(caption, draw, _height(len(samples), 2.7))


def selectivity_plot(fit: AssessmentFit) -> Plot:
    def draw(figure: Any) -> None:
        axes, p = figure.subplots(), natural(fit.working.estimates, fit.data["species"])
        curves = {
            name: curve
            for kind, names in fit.fleets._asdict().items()
            for name, curve in zip(names, fleets.selectivity(p, kind), strict=True)
        }
        if "does_discard" in p:
            curves |= {
                f"kept by {name}": own
                for name, own in zip(fit.fleets.fishery, fleets.retention(p), strict=True)
            }
        for k, (name, curve) in enumerate(curves.items()):
            axes.plot(p["middles"], curve, figures.line(k), color=colour(k), label=literal(name))
        axes.set(xlabel="Length", ylabel="Share")
        figures.legend_above(axes)

    return Plot("Each fleet's selectivity, and the share of its catch that it keeps.", draw, 2.6)


def retrospective_plot(peels: pd.DataFrame) -> Plot:
    def draw(figure: Any) -> None:
        recent = peels[peels["year"] >= peels["year"].max() - 4 * peels["peel"].max()]
        for axes, (name, title) in zip(
            figure.subplots(1, 2), {"ssb": "SSB", "f": "F"}.items(), strict=True
        ):
            for peel, own in recent.groupby("peel"):
                axes.plot(
                    own["year"],
                    own[name],
                    "o-",
                    color=ACCENT if peel else INK,
                    markevery=[-1],
                    linewidth=0.9,
                )
            axes.set(ylabel=title, ylim=(0, None))
            figures.years_along(axes)
            figures.plain_numbers(axes.yaxis)

    return Plot("The whole fit (black), and fits without the last years' data.", draw, 2.6)


def profile_plot(profile: pd.DataFrame) -> Plot:
    def draw(figure: Any) -> None:
        axes = figure.subplots()
        axes.plot(profile["total"], "o-", color=INK, label="total")
        parts = profile.drop(columns="total")
        for k, name in enumerate(parts.columns[parts.abs().max() > 0.05]):
            axes.plot(parts[name], figures.line(k), color=colour(k), label=name.replace("_", " "))
        axes.axhline(1.92, color=GREY, linestyle=":")
        axes.set(xlabel="log R0", ylabel="Rise in nll")
        figures.legend_above(axes)

    caption = (
        "The profile of R0, and each kind of data's part in it. Points under the dotted line are "
        "in the 95% interval. Parts with their lows far apart disagree on the stock's size."
    )
    return Plot(caption, draw, 3.4)
