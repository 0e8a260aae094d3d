"""Plots of a `Model`'s fit: each term, and the residuals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from hmjax.regression.families import NamedFamily
from hmjax.regression.fit import ModelFit
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import ACCENT, GREY, colour, literal

_MOST_POINTS, _MOST_LINES, _MOST_NAMED = 12, 7, 30


def term_plot(fit: ModelFit, name: str) -> Plot:
    """One term, against the columns that it reads or for each of its levels."""
    table, is_effects = fit.term(name), fit._terms[name][1].labels is not None

    def draw(figure: Any) -> None:
        if not is_effects:
            _against_columns(figure.subplots(), table, literal(name))
            return
        by_column = list(table.groupby(level=1, sort=False))
        for axes, (column, own) in zip(
            figures.panels(figure, len(by_column)), by_column, strict=True
        ):
            # A series keeps its order in time.
            own = own if "ar1(" in name else own.sort_values("estimate")
            _points(axes, np.arange(len(own)), own, ACCENT)
            axes.axhline(0, color=GREY, linestyle=":", linewidth=1)
            axes.set(xlabel=literal(name), ylabel=literal(column))
            named = own.index.get_level_values(0)[: len(own) * (len(own) <= _MOST_NAMED)]
            axes.set_xticks(range(len(named)), map(literal, named), rotation=90, fontsize=7)

    return Plot(f"The term {name}, on the link's scale, with 95% limits.", draw, 2.6)


def _against_columns(axes: Axes, table: pd.DataFrame, name: str) -> None:
    """Along the column with the most values, with a line for each combination of the others."""
    columns = table.index.to_frame(index=False)
    along, *others = columns.nunique().sort_values(ascending=False, kind="stable").index
    x, levels = columns[along], columns[along].unique()
    is_curve = x.dtype.kind in "iuf" and len(levels) > _MOST_POINTS
    axes.set(xlabel=literal(along), ylabel=name)
    lines = list(columns.groupby(others, observed=True).indices.items()) if others else []
    if is_curve and len(lines) > _MOST_LINES and columns[others[0]].dtype.kind in "iuf":
        dots = axes.scatter(x, columns[others[0]], c=table["estimate"], s=12)
        axes.figure.colorbar(dots, label=name)
        axes.set_ylabel(literal(others[0]))
        return
    lines = lines or [("", np.arange(len(table)))]
    for k, (label, rows) in enumerate(lines):
        rows = rows[np.argsort(x.to_numpy()[rows])] if is_curve else rows
        own, at = table.iloc[rows], x.iloc[rows]
        text = literal(label) if 1 < len(lines) <= _MOST_LINES else None
        if is_curve:
            axes.fill_between(at, own["lower"], own["upper"], color=colour(k + 1), alpha=0.2, lw=0)
            axes.plot(at, own["estimate"], color=colour(k + 1), label=text)
        else:
            places = pd.Index(levels).get_indexer(at) + 0.5 * ((k + 0.5) / len(lines) - 0.5)
            _points(axes, places, own, colour(k + 1), text)
    if not is_curve:
        axes.set_xticks(range(len(levels)), map(literal, levels))
        axes.set_xlim(-0.5, len(levels) - 0.5)
    figures.legend_above(axes)


def _points(axes: Axes, at: Any, table: pd.DataFrame, ink: str, label: str | None = None) -> None:
    axes.vlines(at, table["lower"], table["upper"], color=ink, linewidth=0.8)
    axes.plot(at, table["estimate"], "o", color=ink, markersize=3, label=label)


def residuals_plot(fit: ModelFit) -> Plot:
    """Quantile residuals, against the fitted values and against normal quantiles."""
    kind = "response" if isinstance(fit._setup.family, NamedFamily) else "mean"
    residuals, fitted = fit.residuals().to_numpy(), fit.predict(kind=kind)["estimate"].to_numpy()

    def draw(figure: Any) -> None:
        left, right = figure.subplots(1, 2, sharey=True)
        left.plot(fitted, residuals, ".", color=ACCENT, alpha=0.5)
        left.axhline(0, color=GREY, linestyle=":")
        left.set(xlabel="Fitted value", ylabel="Quantile residual")
        normal = ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
        right.plot(normal, np.sort(residuals), ".", color=ACCENT)
        right.axline((0, 0), slope=1, color=GREY, linestyle=":")
        right.set_xlabel("Normal quantile")

    return Plot("Quantile residuals, which should be about standard normal.", draw, 2.6)
