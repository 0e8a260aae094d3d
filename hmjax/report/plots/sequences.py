"""Plots for a fit of `Regimes`: its data by regime, its densities, and what moves its chain."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from hmjax.core.arrays import Floats, Named, Numbers
from hmjax.markov.chain import Chain
from hmjax.markov.combined.decoding import SequenceDecoding
from hmjax.markov.combined.fit import DensityFit
from hmjax.markov.rows import centre, covariate, spread, take
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import GREY, INK, colour, line, literal, marker

_MOST_COLUMNS, _MOST_SEQUENCES = 6, 4
_MOST_STEPS = 5000
"""The most steps of a sequence that are drawn. More would only blacken the page."""
_MOST_BARS = 60
_STEPS_AVERAGED = 200


def _shown(decoding: SequenceDecoding) -> tuple[dict[object, slice], str]:
    """The steps of each sequence that is drawn, and a sentence on any that are not."""
    calendar = decoding.calendar
    names = [None] if calendar.sequences is None else calendar.sequences[:_MOST_SEQUENCES]
    whole = {name: calendar.span(name) for name in names}
    spans = {
        k: slice(one.start, min(one.stop, one.start + _MOST_STEPS)) for k, one in whole.items()
    }
    note = f" The first {len(names)} sequences are shown." * (len(calendar.firsts) > len(names))
    return spans, note + f" Only the first {_MOST_STEPS:,} steps are drawn." * (spans != whole)


def _grid(
    figure: Any, decoding: SequenceDecoding, labels: list[str], sharey: str = "row"
) -> Iterator[tuple[Axes, int, slice, Any]]:
    """Make a row of panels for each label, and a column for each sequence.

    Yields each panel's axes, its row, its sequence's steps, and their places along the x axis.
    """
    spans, note = _shown(decoding)
    if note:
        figure.supxlabel(note.strip(), fontsize=8, color=GREY)
    panels = figure.subplots(len(labels), len(spans), squeeze=False, sharex="col", sharey=sharey)
    for place, (name, steps) in enumerate(spans.items()):
        for row, label in enumerate(labels):
            axes = panels[row, place]
            times = figures.times_along(axes, decoding.calendar.times[steps], 8 // len(spans))
            axes.set(ylabel=literal(label) * (place == 0))
            if row < len(labels) - 1:
                axes.set_xlabel("")
            if name is not None and row == 0:
                axes.set_title(literal(name))
            yield axes, row, steps, times
    regimes = range(decoding.likelihood.chain.regimes)
    keys = [panels[0, 0].plot([], [], marker(k), color=colour(k))[0] for k in regimes]
    figure.legend(keys, [f"Regime {k + 1}" for k in regimes], loc="outside upper left", ncols=5)


def _points(axes: Axes, times: Any, values: Floats, path: Floats) -> None:
    size = float(np.clip(40 / np.sqrt(len(path) * axes.get_gridspec().ncols), 1.2, 4))  # type: ignore[union-attr]
    for k in np.unique(path[path > 0]).astype(int):
        own = path == k
        axes.plot(times[own], values[own], marker(k - 1), color=colour(k - 1), markersize=size)


def series_plot(decoding: SequenceDecoding) -> Plot:
    emission = decoding.emission
    names = list(emission.observed[:_MOST_COLUMNS])

    def draw(figure: Any) -> None:
        data, path = decoding.data, decoding.path.to_numpy()
        for axes, row, steps, times in _grid(figure, decoding, names):
            values = data[names[row]].to_numpy()[steps]
            axes.plot(times, values, color=GREY, linewidth=0.4, alpha=0.6)
            _points(axes, times, values, path[steps])
            if labels := emission.part_of(names[row]).model.labels:
                axes.set_yticks(range(len(labels)), [*map(literal, labels)])

    caption = "The data, marked by the most probable path of regimes." + _shown(decoding)[1]
    return Plot(caption, draw, 1.0 + 1.5 * len(names))


def probabilities_plot(decoding: SequenceDecoding) -> Plot:
    def draw(figure: Any) -> None:
        probabilities = decoding.probabilities.to_numpy()
        for axes, _, steps, times in _grid(figure, decoding, ["Probability"]):
            colours = [colour(k) for k in range(probabilities.shape[1])]
            axes.stackplot(
                times, probabilities[steps].T, colors=colours, step="mid", alpha=0.7, lw=0
            )
            axes.set_ylim(0, 1)

    caption = "The probability of each regime at each step, given all the data, stacked."
    return Plot(caption + _shown(decoding)[1], draw, 2.2)


def residuals_plot(decoding: SequenceDecoding, scores: pd.Series) -> Plot:
    names = list(decoding.emission.observed)
    by_column = [scores] if len(names) == 1 else [scores[name] for name in scores.index.unique(0)]
    names = (names if len(names) == 1 else list(scores.index.unique(0)))[:_MOST_COLUMNS]

    def draw(figure: Any) -> None:
        in_time, in_order = figure.subfigures(1, 2, width_ratios=[3, 1])
        path, labels = decoding.path.to_numpy(), [f"Residual of {name}" for name in names]
        for axes, row, steps, times in _grid(in_time, decoding, labels):
            for limit in (-1.96, 1.96):
                axes.axhline(limit, color=GREY, linewidth=0.8, linestyle=":")
            own = by_column[row].reindex(decoding.index).to_numpy()
            _points(axes, times, own[steps], path[steps])
        for axes, own in zip(figures.panels(in_order, len(names), 1), by_column, strict=False):
            ranks = np.unique(np.linspace(0, len(own) - 1, _MOST_STEPS, dtype=int))
            axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
            expected = ndtri((ranks + 0.5) / len(own))
            axes.plot(expected, np.sort(own)[ranks], "o", color=INK, markersize=2)
        axes.set_xlabel("Normal quantile")

    caption = (
        "Each step against its forecast from the steps before. If the model is right these are "
        "standard normal: 95% lie between the dotted lines, and all near the slope."
    )
    return Plot(caption + _shown(decoding)[1], draw, 1.0 + 1.5 * len(names))


def densities_plot(decoding: SequenceDecoding) -> Plot:
    names = decoding.emission.observed[:_MOST_COLUMNS]

    def draw(figure: Any) -> None:
        panels = figures.panels(figure, len(names), 2)
        for axes, name in zip(panels, names, strict=True):
            _draw_densities(axes, decoding, name)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper left", ncols=5)

    caption = (
        "Each regime's density, weighted by its share of the steps, over the data's histogram. One "
        "that has covariates or lags is averaged over those of the regime's own steps."
    )
    return Plot(caption, draw, 0.5 + 2.3 * math.ceil(len(names) / 2))


def _draw_densities(axes: Axes, decoding: SequenceDecoding, name: str) -> None:
    column = decoding.emission.of_each_column(decoding.p, decoding.rows)[name]
    seen = np.flatnonzero(~np.isnan(column.observed[:, 0, 0]))
    values = column.observed[seen, 0, 0]
    varies = column.model.reads or column.model.varying
    some = seen[:: 1 + len(seen) // _STEPS_AVERAGED] if varies else seen
    probabilities = decoding.inside.smoothed[0, some] / len(some)
    if not varies:
        some, probabilities = some[:1], probabilities.sum(0, keepdims=True)
    typical = column.part(some)

    is_whole, unit = typical.distribution.is_whole, column.data.scale(name).unit
    low, high = np.quantile(values, [0.002, 0.998], method="nearest")
    quartiles = np.quantile(values, [0.25, 0.75])
    if not is_whole and (fence := quartiles[1] + 6 * np.ptp(quartiles)) > quartiles[1]:
        high = min(high, fence)  # a long tail would squeeze all else into one bar
    step = 1.0 if is_whole else unit or (high - low or 1.0) / 1000
    bars = _MOST_BARS if is_whole else np.clip(2 * len(values) ** 0.4, 8, _MOST_BARS)
    width = step * math.ceil((high - low + step) / step / bars)
    edges = np.arange(low - step / 2, high + width, width)
    shares = np.histogram(values, edges)[0] / len(values) / width
    axes.stairs(shares, edges, fill=True, color=GREY, alpha=0.35)

    grid = np.linspace(low, high, 200)
    grid = np.unique(np.round(grid)) if is_whole else grid[(grid != 0) | (low != 0)]
    by_case = np.array(
        [
            (np.exp(typical.log_density(np.array(x))) * probabilities[:, None]).sum((0, 1))
            for x in grid
        ]
    )
    by_regime = by_case.reshape(len(grid), decoding.likelihood.chain.regimes, -1).sum(2)
    has_dots = is_whole and len(grid) <= _MOST_BARS
    for k, density in enumerate(by_regime.T):
        style = marker(k) * has_dots + line(k)
        axes.plot(grid, density, style, color=colour(k), label=f"Regime {k + 1}")
    axes.plot(grid, by_regime.sum(1), color=INK, linewidth=0.7, label="All")
    axes.set(xlabel=literal(name), ylabel="Probability" if is_whole else "Density")
    axes.set_ylim(0, 1.25 * shares.max())
    if labels := column.model.labels:
        axes.set_xticks(range(len(labels)), [*map(literal, labels)])


@dataclass(frozen=True)
class _Shifts:
    """The transitions along one covariate, with the others at their means."""

    chain: Chain
    name: str

    def __call__(self, p: Named, scores: Numbers) -> Numbers:
        data = {
            covariate(one): scores[:, None] * (one == self.name) for one in self.chain.covariates
        }
        return self.chain.into_each_year(take(p, (..., None)), data)[..., 0]


def shifts_plot(fit: DensityFit) -> Plot:
    chain, rows = fit.model.chain, fit.rows
    names = chain.covariates[:_MOST_COLUMNS]

    def draw(figure: Any) -> None:
        panels = figures.panels(figure, len(names), 2, sharey=True)
        for axes, name in zip(panels, names, strict=True):
            scores = np.linspace(rows[covariate(name)].min(), rows[covariate(name)].max(), 50)
            along, bounds = rows[centre(name)] + rows[spread(name)] * scores, {"value": (0.0, 1.0)}
            curves = fit.working.as_batch().derive(
                _Shifts(chain, name), scores[None], bounds=bounds
            )[0]
            lower, upper = curves.intervals()["value"]
            shifts = np.argwhere(chain.allowed & ~np.eye(chain.regimes, dtype=bool))
            for start, end in shifts.tolist():
                own, tint = np.s_[:, start, end], colour(start)
                axes.fill_between(
                    along, lower[own], upper[own], alpha=0.15, linewidth=0, color=tint
                )
                label = f"{start + 1} to {end + 1}"
                axes.plot(along, curves.estimates["value"][own], line(end), label=label, color=tint)
            axes.set(xlabel=literal(name), ylabel="Probability of a shift", ylim=(0, 1))
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper left", ncols=6)

    caption = (
        "The probability of each shift in one step against a covariate, with 95% limits. Any other "
        "covariates are at their means."
    )
    return Plot(caption, draw, 0.5 + 2.3 * math.ceil(len(names) / 2))
