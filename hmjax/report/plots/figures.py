"""The look that all plots share. Nothing here touches pyplot or changes Matplotlib's settings."""

import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import dates, font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmjax.errors import printable
from hmjax.report.document import Plot

WIDTH = 6.5
"""The width of every figure in inches, which is that of a page's text."""

# Okabe and Ito's colours, which the colour-blind can tell apart. Shapes differ too, for print.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>PX*"
_LINES = ("-", "--", "-.", ":")
INK, GREY, ACCENT = "#1b1b1b", "#777777", "#0072B2"

_STYLE: dict[Any, Any] = {
    "font.family": "DejaVu Sans",
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "pdf.fonttype": 42,
    "text.usetex": False,
}


class ShownFigure(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return saved(self, "png", 120)


def figure_of(plots: Sequence[Plot]) -> Figure:
    """One figure, with the plots stacked from the top down."""
    heights = [plot.height for plot in plots]
    with matplotlib.rc_context(_STYLE):
        figure = ShownFigure((WIDTH, sum(heights)), layout="constrained")
        parts: Any = figure.subfigures(len(plots), height_ratios=heights) if plots[1:] else [figure]
        for plot, part in zip(plots, parts, strict=True):
            plot.draw(part)
    return figure


def add_units(figure: Figure, units: Mapping[str, str | None]) -> None:
    """Add its unit to each axis label that names one of these quantities, or its logarithm."""
    for axes in figure.axes:
        for text in (axes.xaxis.label, axes.yaxis.label):
            for quantity, unit in units.items():
                plain = rf"((?:log )?{quantity}|.+ \({quantity}\))( \(log scale\))?"
                if unit and (match := re.fullmatch(plain, text.get_text(), re.IGNORECASE)):
                    text.set_text(f"{match[1]}, in {literal(unit)}{match[2] or ''}")


def saved(figure: Figure, kind: str, dpi: int = 200) -> bytes:
    """The figure as the bytes of a "png" or "pdf" file, with no date or version to vary."""
    file, dateless = io.BytesIO(), {"CreationDate": None} if kind == "pdf" else {"Software": None}
    with matplotlib.rc_context(_STYLE):
        figure.savefig(file, format=kind, dpi=dpi, metadata=dateless)
    return file.getvalue()


def colour(k: int) -> str:
    return _COLOURS[k % len(_COLOURS)]


def marker(k: int) -> str:
    return _MARKERS[k % len(_MARKERS)]


def line(k: int) -> str:
    return _LINES[k % len(_LINES)]


def literal(text: object) -> str:
    """A user's text as a label: never mathematics, and spelled out where the font lacks it."""
    font = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
    letters = (c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in printable(text))
    spelled = "".join(letters)
    return (spelled if len(spelled) <= 60 else spelled[:59] + "…").replace("$", r"\$")


def panels(figure: Any, count: int, across: int = 3, **shared: Any) -> list[Axes]:
    """`count` axes, in rows of `across`. `shared` goes to Matplotlib's `subplots`."""
    axes = figure.subplots(math.ceil(count / across), min(count, across), squeeze=False, **shared)
    for spare in axes.flat[count:]:
        spare.remove()
    return list(axes.flat[:count])


def years_along(axes: Axes) -> None:
    """Label the x axis as years, with ticks at whole years."""
    axes.set_xlabel("Year")
    axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def times_along(axes: Axes, times: pd.Index, ticks: int = 8) -> Any:
    """Label the axis for any calendar, and give the places of its times."""
    if times.name == "year":
        years_along(axes)
    axes.set_xlabel(literal(str(times.name).capitalize()))
    if isinstance(times, pd.PeriodIndex | pd.DatetimeIndex):
        locator = dates.AutoDateLocator(minticks=min(3, ticks - 1), maxticks=max(ticks, 4))
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        stamps = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
        return dates.date2num(stamps.tz_localize(None).to_numpy())
    axes.locator_params("x", nbins=ticks, integer=times.dtype.kind != "f")
    if times.dtype.kind in "iuf":
        return times.to_numpy()
    axes.set_xlabel("Step")
    return np.arange(len(times))


def plain_numbers(axis: Any) -> None:
    """Label the ticks as 1.2k and 35M, in place of a power of ten in the corner."""

    def short(value: float, _: object) -> str:
        for size, letter in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
            if abs(value) >= size:
                return f"{value / size:.4g}{letter}"
        return f"{value:.4g}"

    axis.set_major_formatter(ticker.FuncFormatter(short))
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 6 * low else range(1, 10)
        axis.set_major_locator(ticker.LogLocator(subs=tuple(steps)))
        axis.set_minor_formatter(ticker.NullFormatter())


def legend_above(axes: Axes) -> None:
    count = len(axes.get_legend_handles_labels()[0])
    pad = 2.0 if axes.get_title() else 0.2
    if count:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=min(count, 4), borderaxespad=pad)
