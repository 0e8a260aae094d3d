"""Plots for any likelihood: estimates, profiles, and the spread of a batch."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from hmjax.core.results.fit import BatchFit, Fit
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import ACCENT, GREY, colour, literal

MOST_PANELS = 24


def _height(count: int) -> float:
    return 0.3 + 1.9 * math.ceil(min(count, MOST_PANELS) / 3)


def estimates_plot(fit: Fit) -> Plot:
    names = list(fit.elements.shapes)[:MOST_PANELS]

    def draw(figure: Any) -> None:
        table = fit.table()[["estimate", "lower", "upper"]].to_numpy()
        for axes, name in zip(figures.panels(figure, len(names)), names, strict=True):
            value, low, high = table[fit.elements.slices[name]].T
            place = np.arange(len(value))
            if len(value) > 30:
                axes.fill_between(place, low, high, color=ACCENT, alpha=0.25, linewidth=0)
                axes.plot(value, color=ACCENT, linewidth=0.8)
            else:
                axes.vlines(place, low, high, color=ACCENT)
                axes.plot(value, "o", color=ACCENT)
                axes.set_xticks(place[:: 1 + len(place) // 8] if len(place) > 1 else [])
                axes.set_xlim(-0.5, len(place) - 0.5)
            axes.set(xlabel="Element" if len(value) > 1 else "Estimate", ylabel=literal(name))

    return Plot("The estimates, with 95% Wald intervals.", draw, _height(len(names)))


def profiles_plot(fit: Fit, profiles: pd.DataFrame, title: Callable[[str], str] = str) -> Plot:
    """A panel for each profile likelihood. `profiles` is what `fit.profile()` gives."""
    groups = list(profiles.groupby("name", sort=False))[:MOST_PANELS]
    cut = ndtri(0.975) ** 2 / 2

    def draw(figure: Any) -> None:
        every = figures.panels(figure, len(groups), sharey=True)
        for axes, (name, own) in zip(every, groups, strict=True):
            own = own[np.isfinite(own["value"])]
            value, rise = own["value"].to_numpy(), own["nll"].to_numpy() - fit.nll
            axes.plot(value, rise, "o-", color=ACCENT, markersize=2)
            axes.axhline(cut, color=GREY, linestyle=":")
            axes.set(xlabel=literal(title(name)), ylim=(min(-0.15, rise.min(initial=0)), 1.7 * cut))
            _fitting_scale(axes, value)
        for axes in every[::3]:
            axes.set_ylabel("Rise in nll")

    caption = (
        "Profile likelihoods. The 95% interval is where a curve is under the dotted line. A curve "
        "that stays under it means that the data set no limit on that side."
    )
    return Plot(caption, draw, _height(len(groups)))


def _fitting_scale(axes: Axes, values: Any) -> None:
    """A log scale for values that spread over powers of ten, unless they look like shares."""
    if len(values) and 0 < 100 * values.min() < values.max() and not 0.01 < values.max() <= 1:
        axes.set_xscale("log")
        axes.locator_params("x", numticks=4)
    else:
        axes.locator_params("x", nbins=3)
        figures.plain_numbers(axes.xaxis)


def histogram(axes: Axes, values: Any, name: str, truth: float | None = None) -> None:
    """Draw a histogram without the far tails, which would flatten it. The title counts those."""
    values = np.asarray(values, float)
    shown = values[np.isfinite(values)]
    if len(shown):
        low, high = np.quantile(shown, [0.25, 0.75])
        shown = shown[(shown >= low - 4 * (high - low)) & (shown <= high + 4 * (high - low))]
        spread = np.ptp(shown) > 1e-9 * np.abs(shown).max()
        span = None if spread else (shown[0] - 0.5, shown[0] + 0.5)
        axes.hist(shown, 25, range=span, color=GREY)
    if truth is not None:
        axes.axvline(truth, color=colour(0))
    if hidden := len(values) - len(shown):
        axes.set_title(f"{hidden} not shown", loc="right", fontsize=7.5, color=GREY)
    axes.set(xlabel=literal(name), ylabel="Fits")
    axes.locator_params("x", nbins=3)
    figures.plain_numbers(axes.xaxis)


def spread_plot(batch: BatchFit) -> Plot:
    """A histogram of each estimate, over the fits of a batch that reached a maximum."""
    labels = batch.elements.labels[:MOST_PANELS]

    def draw(figure: Any) -> None:
        values = np.where(batch.is_maximum[:, None], batch.values, np.nan)
        for k, axes in enumerate(figures.panels(figure, len(labels))):
            histogram(axes, values[:, k], labels[k])

    return Plot("The estimates of the fits that reached a maximum.", draw, _height(len(labels)))
