"""Plots of Lee's risk analysis."""

import math
from typing import Any

import numpy as np
import pandas as pd

from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import ACCENT, GREY, literal
from hmjax.report.plots.studies import boxes
from hmjax.report.topics.growth_index import scenario_names
from hmjax.studies.published.growth_index import IndexResult

_MOST_PANELS = 24


def boxes_plot(result: IndexResult, titles: dict[str, str], caption: str) -> Plot:
    """Box plots by scenario, with a panel for each quantity in `titles`.

    They are of its relative error, or of the quantity itself if it has no true value.
    """
    names = scenario_names(result)

    def draw(figure: Any) -> None:
        every = figure.subplots(1, len(titles), sharey=True)
        for axes, (name, title) in zip(every, titles.items(), strict=True):
            own = {
                literal(label): result.values[k, "assessment", name] for k, label in names.items()
            }
            boxes(
                axes,
                {
                    k: np.where(np.isnan(v.true), v.estimate, v.estimate / v.true - 1)
                    for k, v in own.items()
                },
            )
            axes.axvline(name == "final_status", color=GREY, linestyle=":")
            axes.set_xlabel(title)

    return Plot(
        f"{caption}: the median, the quartiles and 90% of replicates.", draw, 0.9 + 0.2 * len(names)
    )


def series_plot(result: IndexResult, name: str) -> Plot:
    """The relative error by year of `name`, "ssb" or "recruits", with a panel for each scenario."""
    names = [*scenario_names(result).items()][:_MOST_PANELS]

    def draw(figure: Any) -> None:
        every = figures.panels(figure, len(names), 4, sharey=True)
        for axes, (k, label) in zip(every, names, strict=True):
            settings = result.scenarios.loc[k]
            years = range(settings["catch_years"][0], settings["last_year"] + 1)
            own = (result.values[k, "assessment", f"{name}[{t}]"] for t in range(len(years)))
            errors = pd.DataFrame([one.estimate / one.true - 1 for one in own], dtype=float)
            low, middle, high = errors.quantile([0.25, 0.5, 0.75], axis=1).to_numpy()
            axes.fill_between(years, low, high, color=ACCENT, alpha=0.25, linewidth=0)
            axes.plot(years, middle, color=ACCENT, linewidth=1)
            axes.axhline(0, color=GREY, linestyle=":")
            axes.set(title=literal(label), ylim=(-1, 1.5))
            figures.years_along(axes)
        for axes in every[::4]:
            axes.set_ylabel(f"Relative error, {name.replace('ssb', 'SSB')}")

    caption = f"The relative error of {name.replace('ssb', 'SSB')}: the median and quartiles."
    return Plot(caption, draw, 0.2 + 1.6 * math.ceil(len(names) / 4))
