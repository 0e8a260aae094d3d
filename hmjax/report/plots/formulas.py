"""A regime model's parameter against each column of its formula."""

import math
from typing import Any

import numpy as np
import pandas as pd

from hmjax.markov.formulas import Varying
from hmjax.markov.results.fit import RegimeFit
from hmjax.markov.rows import TRANSITION, cells
from hmjax.report.document import Plot
from hmjax.report.plots import figures
from hmjax.report.plots.figures import colour, line, literal
from hmjax.terms.formula import parse

_POINTS, _MOST_LEVELS, _MOST_COLUMNS = 60, 12, 6


def columns_of(formula: Varying) -> list[str]:
    """Those that it is drawn against: all that it reads, but for its groups."""
    outside_groups = parse(formula.terms.text).columns(groups=False)
    return [name for name in formula.terms.reads if name in outside_groups][:_MOST_COLUMNS]


def formula_plot(fit: RegimeFit, formula: Varying) -> Plot:
    names, is_of_chain = columns_of(formula), formula.name == TRANSITION
    fitted = pd.DataFrame({name: fit.rows[cells(name)][0, : len(fit.years)] for name in names})

    def draw(figure: Any) -> None:
        panels = figures.panels(figure, len(names), 2, sharey=True)
        typical = {name: own.sort_values().iloc[len(own) // 2] for name, own in fitted.items()}
        for axes, name in zip(panels, names, strict=True):
            values = np.unique(fitted[name])
            is_curve = values.dtype.kind in "iuf" and len(values) > _MOST_LEVELS
            if is_curve and len(values) > _POINTS and values.dtype.kind == "f":
                values = np.linspace(values[0], values[-1], _POINTS)
            table = fit.predict(formula.name, pd.DataFrame({**typical, name: values}), groups=False)
            inner = table.index.names[1:]
            for key, own in table.groupby(inner):
                if is_of_chain and not fit.model.chain.shifts[key[0] - 1, key[1] - 1]:
                    continue
                label = f"{key[0]} to {key[1]}" if is_of_chain else f"Regime {key[0]}"
                style: dict[str, Any] = {"color": colour(key[0] - 1), "label": label}
                if is_curve:
                    limits = own["lower"], own["upper"]
                    axes.fill_between(values, *limits, alpha=0.15, lw=0, color=style["color"])
                    axes.plot(values, own["estimate"], line(key[-1] - 1), **style)
                else:
                    at = np.arange(len(values)) + 0.08 * key[0] - 0.12
                    axes.vlines(at, own["lower"], own["upper"], color=style["color"])
                    axes.plot(at, own["estimate"], "o", markersize=3, **style)
                    axes.set_xticks(range(len(values)), [*map(literal, values)])
            quantity = "Probability of a shift" if is_of_chain else literal(formula.name)
            axes.set(xlabel=literal(name), ylabel=quantity)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper left", ncols=6)

    caption = (
        f"{formula.name} by its formula, with 95% limits. Any other columns are at their medians, "
        "and any effects by group are 0."
    )
    return Plot(caption, draw, 0.5 + 2.3 * math.ceil(len(names) / 2))
