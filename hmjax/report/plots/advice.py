"""Plots of the eight methods' reference points, and of harvest rules."""

import math
from typing import Any

import numpy as np

from hmjax.advice.harvest import Harvest
from hmjax.advice.methods.points import Outcome
from hmjax.advice.population.per_recruit import per_recruit
from hmjax.advice.recommended.words import curve_title
from hmjax.advice.results import Advice
from hmjax.fisheries.recruitment.time_varying import TimeVaryingFit
from hmjax.report.document import Plot
from hmjax.report.layout import unit_label
from hmjax.report.plots import figures
from hmjax.report.plots.figures import ACCENT, GREY, INK, colour
from hmjax.report.topics.recommendation import unit_of


def points_plot(advice: Advice) -> Plot:
    """Bars of each method's MSY, FMSY and BMSY."""
    table = advice.table()[::-1].rename(lambda method: _with_curve(advice, method))

    def draw(figure: Any) -> None:
        every = figure.subplots(1, 3, sharey=True)
        for axes, name in zip(every, ("msy", "fmsy", "bmsy"), strict=True):
            errors = 1.96 * table[f"{name}_mc"].fillna(0)
            axes.barh(table.index, table[name].fillna(0), xerr=errors, color=ACCENT)
            if np.isfinite(recommended := advice.recommendation[name]):
                axes.axvline(recommended, color=INK, linestyle=":")
            unit = "per year" if name == "fmsy" else _unit(advice, name)
            axes.set(xlabel=f"{name.upper()} ({unit})", xlim=(0, None))
            figures.plain_numbers(axes.xaxis)
        for row, status in enumerate(table["status"]):
            if status != Outcome.OK:
                every[0].text(0, row, f" {status}", color=GREY, va="center", fontsize=8)

    caption = "Each method's points, with 95% Monte Carlo intervals. The recommended are dotted."
    return Plot(caption, draw, 1.0 + 0.25 * len(table))


def curves_plot(advice: Advice, name: str) -> Plot:
    """Each method's long-term "catch" or "ssb" against F, as `name` says."""
    found = {method: one for method, one in advice.points.items() if len(one.curve)}
    title = "SSB" if name == "ssb" else "Catch"

    def draw(figure: Any) -> None:
        every = figures.panels(figure, len(found))
        for axes, (method, one) in zip(every, found.items(), strict=True):
            own = one.curve.loc[: _reach(advice)]
            limits = own[f"{name}_lower"], own[f"{name}_upper"]
            axes.fill_between(own.index, *limits, color=ACCENT, alpha=0.25, linewidth=0)
            axes.plot(own[name], color=ACCENT)
            if one.status == Outcome.OK:
                axes.axvline(one.fmsy, color=INK, linestyle=":")
            if name == "ssb" and np.isfinite(advice.blim):
                axes.axhline(advice.blim, color=colour(0), linestyle="--", linewidth=1)
            axes.set(title=_with_curve(advice, method), xlabel="F (per year)", ylim=(0, None))
            figures.plain_numbers(axes.yaxis)
        for axes in every[::3]:
            axes.set_ylabel(f"{title} ({_unit(advice, name)})")

    caption = (
        f"{title} by each method: the long-term mean, with a band for 90% of replicates. The "
        "dotted line is its FMSY"
    )
    has_limit = name == "ssb" and np.isfinite(advice.blim)
    caption += f", and the dashed one {_limit(advice)}." if has_limit else "."
    return Plot(caption, draw, 0.2 + 1.9 * math.ceil(len(found) / 3))


def risk_plot(advice: Advice) -> Plot:
    def draw(figure: Any) -> None:
        axes = figure.subplots()
        for k, (method, one) in enumerate(advice.points.items()):
            if len(one.curve):
                risk = 100 * one.curve["risk"].loc[: _reach(advice)]
                axes.plot(risk, color=colour(k), linestyle=figures.line(k), label=method)
        axes.axhline(5, color=GREY, linewidth=0.8)
        axes.set(xlabel="F (per year)", ylabel="Years under it (%)")
        figures.legend_above(axes)

    return Plot(f"Each method's risk of SSB under {_limit(advice)}. The line is at 5%.", draw)


def per_recruit_plot(advice: Advice) -> Plot:
    def draw(figure: Any) -> None:
        table = per_recruit(advice.biology, np.linspace(0, advice.settings.f_max, 201))
        catch, share = figure.subplots(1, 2)
        catch.plot(table["catch"], color=ACCENT)
        share.plot(100 * table["spr"], color=ACCENT)
        marks = (catch, "f01", "F0.1"), (catch, "fmax", "Fmax"), (share, "fspr", "F at SPR")
        for k, (axes, key, label) in enumerate(marks):
            if advice.per_recruit[key] <= advice.settings.f_max:
                style = {"color": colour(2 * k), "linestyle": figures.line(k + 1), "label": label}
                axes.axvline(advice.per_recruit[key], **style)
        labels = "Catch per recruit (unit of weight)", "Of unfished SSB (%)"
        for axes, label in zip((catch, share), labels, strict=True):
            axes.set(xlabel="F (per year)", ylabel=label, ylim=(0, None))
            figures.legend_above(axes)

    return Plot("Catch and SSB per recruit, which need no stock-recruit curve.", draw, 2.7)


def productivity_plot(fit: TimeVaryingFit) -> Plot:
    def draw(figure: Any) -> None:
        axes, own = figure.subplots(), fit.productivity
        limits = (own["value"] + sign * 1.96 * own["se"] for sign in (-1, 1))
        axes.fill_between(own.index, *limits, color=ACCENT, alpha=0.25, linewidth=0)
        axes.plot(own["value"], ".-", color=ACCENT)
        axes.set_ylabel("Log recruits per SSB")
        figures.years_along(axes)

    return Plot("The time-varying Ricker curve's productivity, with its 95% band.", draw, 2.7)


def harvest_plot(harvest: Harvest) -> Plot:
    units = {"catch": harvest.catch_unit or harvest.unit, "ssb": harvest.unit}

    def draw(figure: Any) -> None:
        grid = figure.subplots(len(harvest.rules), 2, sharex=True, squeeze=False)
        for axes in grid[
            1:, 0
        ]:  # SSB keeps its own scale, or the unfished one would dwarf the rest
            axes.sharey(grid[0, 0])
        for k, (pair, rule) in enumerate(zip(grid, harvest.rules, strict=True)):
            for axes, name, title in zip(pair, ("catch", "ssb"), ("Catch", "SSB"), strict=True):
                runs = getattr(harvest.runs, name)[..., k]
                low, middle, high = np.quantile(runs, [0.05, 0.5, 0.95], axis=0)
                axes.fill_between(harvest.years, low, high, color=ACCENT, alpha=0.25, linewidth=0)
                axes.plot(harvest.years, middle, color=ACCENT)
                unit = figures.literal(unit_label(units[name]))
                axes.set(title=figures.literal(rule), ylabel=f"{title}\n({unit})")
                figures.plain_numbers(axes.yaxis)
            if np.isfinite(harvest.blim):
                pair[1].axhline(harvest.blim, color=colour(0), linestyle="--", linewidth=1)
        for axes in grid.flat:
            axes.set_ylim(0)
        for axes in grid[-1]:
            figures.years_along(axes)

    caption = "Each rule's median catch and SSB, with 90% of replicates. Any dashed line is Blim."
    return Plot(caption, draw, 0.5 + 1.3 * len(harvest.rules))


def _with_curve(advice: Advice, method: str) -> str:
    return f"{method} ({curve_title(advice.curve_names[method])})"


def _unit(advice: Advice, name: str) -> str:
    return figures.literal(unit_label(unit_of(advice.basis, name)))


def _limit(advice: Advice) -> str:
    """What to call the SSB under which risk is counted."""
    return "Blim" if advice.settings.blim else "the least-squares corner of the hockey stick"


def _reach(advice: Advice) -> float:
    """The F past which no method has much catch left."""
    curves = (one.curve["catch"] for one in advice.points.values() if len(one.curve))
    return max(own.index[own >= 0.01 * own.max()][-1] for own in curves) * 1.1
