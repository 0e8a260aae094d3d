"""Plots of posteriors, the cusp, empirical dynamics and forecast skill."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats
from hmjax.core.sampling.posterior import Posterior
from hmjax.fisheries.cusp.model import CuspFit
from hmjax.fisheries.edm.methods import Nonlinearity, Projection
from hmjax.fisheries.recruitment.posterior import RecruitmentPosterior
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import ACCENT, GREY, INK, colour, literal
from hmjax.studies.skill.scoring import Skill

_MOST_TRACES = 12


def traces_plot(posterior: Posterior, title: Callable[[str], str] = str) -> Plot:
    shown = np.flatnonzero(posterior.values.min((0, 1)) < posterior.values.max((0, 1)))[
        :_MOST_TRACES
    ]
    stride = -(-posterior.values.shape[1] // 250)

    def draw(figure: Any) -> None:
        for axes, k in zip(figures.panels(figure, max(1, len(shown))), shown, strict=False):
            own = posterior.values[:, ::stride, k]
            for number, chain in enumerate(own):
                axes.plot(
                    stride * np.arange(len(chain)), chain, color=colour(number), linewidth=0.4
                )
            axes.set(xlabel="Draw", title=literal(title(posterior.elements.labels[k])))
            if 0 < 100 * own.min() < own.max():
                axes.set_yscale("log")

    caption = "Each chain's draws. Chains that have mixed cannot be told apart."
    return Plot(caption, draw, 0.2 + 1.6 * math.ceil(max(1, len(shown)) / 3))


def _stock(posterior: RecruitmentPosterior) -> tuple[Floats, Floats, Floats, Floats]:
    """The observed SSB and recruits, and then a grid of each that spans them."""
    rows = posterior.rows
    seen = rows["observed"][0] > 0
    ssb = rows["ssb"][0, seen] * rows["median_ssb"]
    recruits = np.exp(rows["log_recruits"][0, seen] + rows["log_unit"])
    grids = (
        np.linspace(0.6 * ssb.min(), 1.1 * ssb.max(), 50),
        np.geomspace(recruits.min() / 3, 3 * recruits.max(), 70),
    )
    return ssb, recruits, *grids


def _heat(axes: Any, posterior: RecruitmentPosterior, values: Floats, **style: Any) -> Any:
    """Draw (SSB, recruits) `values` on the grids of `_stock` as a heat map, under the data."""
    ssb, recruits, *grids = _stock(posterior)
    mesh = axes.pcolormesh(*grids, values.T, shading="gouraud", rasterized=True, vmin=0, **style)
    axes.plot(ssb, recruits, "o", color="white", markeredgecolor=INK, markersize=3.5)
    axes.set(
        xlabel="SSB",
        ylabel="Recruits",
        yscale="log",
        xlim=grids[0][[0, -1]],
        ylim=grids[1][[0, -1]],
    )
    figures.plain_numbers(axes.xaxis)
    figures.plain_numbers(axes.yaxis)
    return mesh


def density_plot(posterior: RecruitmentPosterior, when: str) -> Plot:
    def draw(figure: Any) -> None:
        axes, values = figure.subplots(), posterior.density(*_stock(posterior)[2:], when).to_numpy()
        figure.colorbar(
            _heat(axes, posterior, values, cmap="viridis"), label="Density of log recruits"
        )

    time = "next year" if when == "next" else "in the long run"
    return Plot(f"The predictive density of recruits {time}, with the data.", draw, 3.4)


def update_plot(posterior: RecruitmentPosterior) -> Plot:
    def draw(figure: Any) -> None:
        axes, grids = figure.subplots(), _stock(posterior)[2:]
        values = posterior.update(*grids)[1].to_numpy().reshape(len(grids[0]), -1)
        figure.colorbar(
            _heat(axes, posterior, values, cmap="cividis", vmax=1), label="Probability of regime 1"
        )
        if values.min() < 0.5 < values.max():
            axes.contour(*grids, values.T, [0.5], colors="white", linewidths=1)

    caption = "The probability of regime 1 next year, once it is seen. The line is a half."
    return Plot(caption, draw, 3.4)


def bifurcation_plot(fit: CuspFit) -> Plot:
    def draw(figure: Any) -> None:
        axes, own = figure.subplots(), fit.fitted()
        beta = np.linspace(0, max(1.0, 1.1 * own["beta"].max()), 100)
        edge = np.sqrt(4 * beta**3 / 27)
        axes.fill_betweenx(beta, -edge, edge, color=GREY, alpha=0.3, linewidth=0)
        points = axes.scatter(own["alpha"], own["beta"], c=own["y"], cmap="viridis", s=18)
        axes.set(xlabel="Asymmetry, α", ylabel="Bifurcation, β")
        figure.colorbar(points, label="State, y")

    caption = (
        "Each observation's controls. In the grey bifurcation set there are two stable states."
    )
    return Plot(caption, draw, 3.6)


def states_plot(fit: CuspFit) -> Plot:
    def draw(figure: Any) -> None:
        own, name = fit.fitted(), fit.model.terms["state"].names[-1]
        along = fit.data["year"] if "year" in fit.data else np.arange(len(own))
        top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
        top.plot(along, own[["lower", "upper"]], "_", color=ACCENT)
        top.plot(along, fit.data[name], ".", color=INK)
        bottom.plot(along, np.cbrt(own["discriminant"]), ".-", color=ACCENT, linewidth=0.8)
        bottom.axhline(0, color=GREY, linestyle=":")
        top.set_ylabel(literal(name))
        bottom.set(xlabel="Year" if "year" in fit.data else "Row", ylabel="Cube root of δ")

    caption = "The data (dots) and the stable states. Where Cardan's δ is under 0 there are two."
    return Plot(caption, draw, 3.8)


def projection_plot(found: Projection) -> Plot:
    def draw(figure: Any) -> None:
        left, right = figure.subplots(1, 2)
        left.plot(found.skill["rho"], "o-", color=ACCENT)
        left.set(xlabel=found.skill.index.name.capitalize(), ylabel="ρ")
        right.plot(found.forecasts["observed"], found.forecasts["predicted"], ".", color=ACCENT)
        right.set(xlabel="Observed", ylabel="Predicted")

    return Plot("The skill of each setting, and the forecasts of the best.", draw, 2.8)


def surrogates_plot(test: Nonlinearity) -> Plot:
    def draw(figure: Any) -> None:
        axes = figure.subplots()
        axes.hist(test.surrogates, 30, color=GREY)
        axes.axvline(test.gain, color=colour(0))
        axes.set(xlabel="Gain in ρ from θ", ylabel="Surrogates")

    return Plot("The series' gain (the line) among those of its surrogates.", draw, 2.4)


def convergence_plot(curves: pd.DataFrame) -> Plot:
    def draw(figure: Any) -> None:
        axes = figure.subplots()
        for k, (name, own) in enumerate(curves.reset_index().groupby("driver", sort=False)):
            band = own["library"], own["lower"], own["upper"]
            axes.fill_between(*band, color=colour(k), alpha=0.15, linewidth=0)
            axes.plot(
                own["library"], own["rho"], figures.line(k), color=colour(k), label=literal(name)
            )
        axes.set(xlabel="Years in the library", ylabel="ρ")
        figures.legend_above(axes)

    caption = (
        "How well each driver is read back from recruitment. A cause's ρ rises with the library."
    )
    return Plot(caption, draw, 2.8)


def skill_plot(skill: Skill) -> Plot:
    table = skill.table()[::-1]

    def draw(figure: Any) -> None:
        labels = {"rmse": "RMSE (lower is better)", "rho": "ρ", "log_score": "Log score"}
        every = figure.subplots(1, 3, sharey=True)
        for axes, (name, label) in zip(every, labels.items(), strict=True):
            axes.plot(table[name], table.index, "o", color=ACCENT)
            axes.set_xlabel(label)
            axes.grid(axis="y", linewidth=0.4)

    return Plot("Each model's skill at forecasting log recruits.", draw, 1.0 + 0.22 * len(table))


def forecasts_plot(skill: Skill) -> Plot:
    means = skill.predictions.groupby(["model", "year"], sort=False)[
        ["observed", "predicted"]
    ].mean()
    models = skill.predictions["model"].unique()

    def draw(figure: Any) -> None:
        every = figures.panels(figure, len(models), sharey=True)
        for axes, model in zip(every, models, strict=True):
            own = means.loc[model].sort_index()
            axes.plot(own["observed"], ".", color=INK, markersize=3)
            axes.plot(own["predicted"], color=ACCENT, linewidth=1)
            axes.set_title(model)
            figures.years_along(axes)
        for axes in every[::3]:
            axes.set_ylabel("Log recruits")

    caption = "Held-out log recruits (dots), and each model's forecasts."
    return Plot(caption, draw, 0.2 + 1.8 * math.ceil(len(models) / 3))
