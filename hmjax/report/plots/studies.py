"""Plots of a simulation study. Those with a panel for each quantity show the first few."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hmjax.advice.methods.regime import MAIN
from hmjax.core.arrays import Floats
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import ACCENT, GREY, colour, literal
from hmjax.report.plots.fits import MOST_PANELS
from hmjax.studies.power import Power
from hmjax.studies.results import StudyResult, Values

_MOST_ROWS = 40


def labeller(result: StudyResult) -> Callable[[int], str]:
    """A function that names a scenario by the settings that set it apart. A lone one gets ""."""
    settings = result.scenarios[result.varied]
    texts = {
        k: ", ".join(f"{n} {v}" for n, v in row.items())
        for k, row in settings.astype(object).iterrows()
    }
    brief = all(len(text) <= 30 for text in texts.values())
    return lambda k: literal(texts[k] if brief else f"scenario {k}")


def selection_plot(result: StudyResult) -> Plot:
    table = result.selection().replace({"model": {"": "none"}})
    shares = table.pivot(index="scenario", columns="model", values="share")[table["model"].unique()]
    shares, label = 100 * shares.fillna(0)[:_MOST_ROWS][::-1], labeller(result)

    def draw(figure: Any) -> None:
        axes, left = figure.subplots(), 0.0
        for k, (model, own) in enumerate(shares.items()):
            style = {"color": colour(k), "label": f" {literal(model)}"}
            axes.barh(range(len(own)), own, left=left, tick_label=[*map(label, own.index)], **style)
            left = left + own
        axes.set(xlabel="Selected (%)", ylabel="Scenario", xlim=(0, 100))
        figures.legend_above(axes)

    return Plot("How often each model was selected.", draw, 1.3 + 0.22 * len(shares))


def boxes(axes: Any, groups: Mapping[str, Floats]) -> None:
    """Draw a horizontal box plot of each group, with whiskers that hold 90% of its values."""
    own = [values[np.isfinite(values)] for values in groups.values()][::-1]
    style = {"medianprops": {"color": colour(0)}, "whis": (5, 95), "showfliers": False}
    axes.boxplot(own, orientation="horizontal", **style)
    axes.set_yticks(range(1, len(own) + 1), [*groups][::-1])
    axes.locator_params("x", nbins=4)
    figures.plain_numbers(axes.xaxis)


def errors_plot(result: StudyResult, names: Sequence[str] | None = None) -> Plot:
    label, several = labeller(result), len({model for _, model, _ in result.values}) > 1
    panels: dict[str, dict[str, Values]] = {name: {} for name in names or ()}
    for (scenario, model, name), own in result.values.items():
        if (names is None or name in names) and len(panels.setdefault(name, {})) < _MOST_ROWS:
            panels[name][" · ".join(filter(None, [label(scenario), literal(model) * several]))] = (
                own
            )
    shown = list(panels.items())[:MOST_PANELS]
    rows = {key: None for _, groups in shown for key in groups}

    def draw(figure: Any) -> None:
        for axes, (name, groups) in zip(
            figures.panels(figure, len(shown), sharey=True), shown, strict=True
        ):
            known = any(np.isfinite(own.true).any() for own in groups.values())
            values = {
                k: own.estimate - own.true if known else own.estimate for k, own in groups.items()
            }
            boxes(axes, {key: values.get(key, np.zeros(0)) for key in rows})
            axes.set_xlabel(literal(name) + "\nless the truth" * known)
            if known:
                axes.axvline(0, color=GREY, linestyle=":")
        for axes in figure.axes[::3]:
            axes.set_ylabel("Case")

    caption = "Each estimate's error: the median, the quartiles and 90% of the replicates used."
    return Plot(caption, draw, math.ceil(len(shown) / 3) * (0.9 + 0.2 * len(rows)))


def coverage_plot(result: StudyResult) -> Plot:
    summary, label = result.summary().query("intervals > 0")[:_MOST_ROWS][::-1], labeller(result)
    several = summary["model"].nunique() > 1
    names = [
        " · ".join(filter(None, [label(r.scenario), literal(r.model) * several, literal(r.name)]))
        for r in summary.itertuples()
    ]

    def draw(figure: Any) -> None:
        axes, error = figure.subplots(), 196 * summary["coverage_mc"]
        axes.errorbar(100 * summary["coverage"], names, xerr=error, fmt="o", color=ACCENT)
        axes.axvline(95, color=GREY, linestyle=":")
        axes.set(xlabel="Coverage (%)", ylabel="Parameter")

    caption = (
        "The share of the fits whose 95% interval holds the truth, with its own 95% Monte Carlo "
        "interval. A fit with no interval is a miss."
    )
    return Plot(caption, draw, 1.0 + 0.22 * len(summary))


def methods_plot(result: StudyResult) -> Plot:
    histories, models = result.scenarios["history"][:8], result.about["models"]

    def draw(figure: Any) -> None:
        grid = figure.subplots(len(histories), 3, sharey=True, squeeze=False)
        for row, (scenario, history) in zip(grid, histories.items(), strict=True):
            for axes, name in zip(row, MAIN, strict=True):
                boxes(axes, {m: result.values[scenario, m, name].estimate for m in models})
                axes.set_xlabel(name.upper())
            row[1].set_title(literal(history))

    caption = "Each method's points: the median, the quartiles and 90% of the data sets."
    return Plot(caption, draw, 2.0 * len(histories))


def power_plot(result: Power) -> Plot:
    def draw(figure: Any) -> None:
        axes = figure.subplots()
        for k, (size, own) in enumerate(result.table().groupby("size")):
            style = {"color": colour(k), "marker": figures.marker(k), "label": f"× {size:g}"}
            axes.errorbar(own["years"], 100 * own["power"], 196 * own["power_mc"], **style)
        axes.axhline(80, color=GREY, linestyle=":")
        axes.set(xlabel="Years since the shift", ylabel="Power (%)", ylim=(0, 102))
        axes.locator_params("x", integer=True)
        figures.legend_above(axes)

    caption = "The test's power if recruitment is multiplied so, with 95% Monte Carlo intervals."
    return Plot(caption, draw)
