"""Plots of otolith fits, and of their study."""

from typing import Any

import numpy as np

from hmjax.fisheries.otoliths.fit import OtolithComparison, OtolithFit
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import ACCENT, GREY, INK, colour
from hmjax.studies.published.otoliths import GOOD_ENOUGH, OtolithResult


def index_plot(fit: OtolithFit) -> Plot:
    def draw(figure: Any) -> None:
        index = fit.index.reindex(range(fit.index.index[0], fit.index.index[-1] + 1))
        top, middle, bottom = figure.subplots(3, height_ratios=[3, 2, 1], sharex=True)
        limits = (index["value"] + sign * 1.96 * index["se"] for sign in (-1, 1))
        top.fill_between(index.index, *limits, color=ACCENT, alpha=0.25, linewidth=0)
        for axes, name, label in (
            (top, "value", "Growth index"),
            (middle, "prewhitened", "Prewhitened"),
        ):
            axes.axhline(0, color=GREY, linewidth=0.8)
            axes.plot(index[name], ".-", color=ACCENT, linewidth=1, markersize=3)
            axes.set_ylabel(label)
        bottom.bar(index.index, index["fish"], 1, color=GREY)
        bottom.set_ylabel("Fish")
        figures.years_along(bottom)

    caption = (
        "The yearly index of growth with its 95% band; the same less its AR(1) memory; and the "
        "number of fish behind each year."
    )
    return Plot(caption, draw, 4.4)


def increments_plot(fit: OtolithFit) -> Plot:
    def draw(figure: Any) -> None:
        data, (sizes, misses) = fit.fitted(), figure.subplots(1, 2)
        for axes, name in ((sizes, "increment"), (misses, "standardised")):
            axes.plot(data["age"], data[name], ".", color=GREY, markersize=2, alpha=0.5)
            axes.set_xlabel("Age")
        sizes.plot(data.groupby("age")["fitted"].mean(), color=colour(0))
        misses.axhline(0, color=INK, linewidth=0.8)
        sizes.set_ylabel("Increment")
        misses.set_ylabel("Standardised residual")

    caption = (
        "Increments by age with the mean fitted value, and their residuals. The model takes the "
        "variance to be the same at every age."
    )
    return Plot(caption, draw, 2.8)


def ages_plot(comparison: OtolithComparison) -> Plot:
    def draw(figure: Any) -> None:
        axes = figure.subplots()
        for k, label in enumerate(["von Bertalanffy", "flexible"]):
            own = [
                fit for fit in comparison.fits.values() if fit.is_maximum and fit.is_flexible == k
            ]
            by_age = min(own, key=lambda fit: fit.aicc).fitted().groupby("age")["standardised"]
            mean, error = by_age.mean(), 1.96 / np.sqrt(by_age.size())
            axes.fill_between(
                mean.index, mean - error, mean + error, color=colour(k), alpha=0.15, linewidth=0
            )
            axes.plot(mean, figures.line(k), color=colour(k), label=label)
        axes.axhline(0, color=GREY, linestyle=":")
        axes.set(xlabel="Age", ylabel="Mean standardised residual")
        figures.legend_above(axes)

    caption = (
        "Residuals by age under each kind of curve, with 95% bands. Where they stray from 0, the "
        "misfit can pass into the index."
    )
    return Plot(caption, draw, 2.8)


def study_plot(study: OtolithResult) -> Plot:
    fits = study.scores.dropna(subset="r_squared")
    main = fits[fits["part"] == "main"]
    lives = list((main if len(main) else fits).groupby("life", sort=False))

    def draw(figure: Any) -> None:
        every = figures.panels(figure, max(1, len(lives)), sharey=True)
        for axes, (life, own) in zip(every, lives, strict=False):
            groups = {str(fish): np.array(one) for fish, one in own.groupby("fish")["r_squared"]}
            style = {"medianprops": {"color": colour(0)}, "flierprops": {"markersize": 2}}
            axes.boxplot(list(groups.values()), tick_labels=list(groups), **style)  # type: ignore[arg-type]
            axes.axhline(GOOD_ENOUGH, color=GREY, linestyle=":")
            axes.set(title=f"{life.capitalize()}-lived", xlabel="Fish", ylim=(0, 1.02))
        every[0].set_ylabel("R² of the index")

    return Plot(f"The estimated index against the truth. The line is at {GOOD_ENOUGH}.", draw, 2.8)
