"""Plots of a recommendation, and of the closed loop."""

from typing import Any

import numpy as np

from hmjax.advice.recommended.ensemble import TAILS
from hmjax.advice.recommended.points import RISK
from hmjax.advice.recommended.result import Recommendation
from hmjax.advice.recommended.words import curve_title, level_of
from hmjax.report.document import Plot
from hmjax.report.layout import unit_label
from hmjax.report.plots import figures
from hmjax.report.plots.figures import ACCENT, GREY, INK, colour
from hmjax.report.topics.harvest import world_titles
from hmjax.report.topics.recommendation import unit_of
from hmjax.studies.closed_loop.result import ClosedLoop

_BAND: dict[str, Any] = {"color": ACCENT, "alpha": 0.2, "linewidth": 0}
_LIMIT: dict[str, Any] = {"color": colour(0), "linestyle": "--", "linewidth": 1}


def stock_recruit_plot(recommendation: Recommendation) -> Plot:
    basis = recommendation.basis
    pairs, ensemble, draws, how = basis.pairs, basis.ensemble, basis.draws, basis.how
    ssb = np.linspace(1e-4, 1.05, 150) * pairs.ssb.max()
    curves = np.exp(ensemble.log_recruits(draws, ssb))
    starts = [pairs.years[0], *(shift.year for shift in basis.shifts if not basis.recurs)]
    regime_of_year = np.searchsorted(starts, pairs.years, side="right") - 1

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        axes.fill_between(ssb, *np.quantile(curves, TAILS, axis=0), **_BAND)
        axes.plot(ssb, np.median(curves, 0), color=ACCENT, linewidth=2.5, label="Average")
        for k, name in enumerate(how.curves):
            if len(how.curves) > 1 and (own := ensemble.shapes.curve[draws.shape] == k).any():
                style = {"color": colour(k + 2), "linestyle": figures.line(k + 1)}
                label = curve_title(name)
                axes.plot(ssb, np.median(curves[own], 0), label=label, **style)
        for regime in range(len(starts)):
            own, is_present = regime_of_year == regime, regime == len(starts) - 1
            style = {"color": INK} if is_present else {"color": GREY, "markerfacecolor": "none"}
            label = f"{pairs.years[own][0]}-{pairs.years[own][-1]}"
            marker = figures.marker(len(starts) - 1 - regime)
            axes.plot(pairs.ssb[own], pairs.recruits[own], marker, label=label, **style)
        if np.isfinite(basis.blim):
            axes.axvline(basis.blim, label="Blim", **_LIMIT)
        recruits = f"Recruits ({figures.literal(how.recruit_unit or 'as in the data')})"
        axes.set(
            xlabel=f"SSB ({figures.literal(how.ssb_unit or 'as in the data')})", xlim=(0, ssb[-1])
        )
        axes.set(ylabel=recruits, ylim=(0, 1.05 * pairs.recruits.max()))
        figures.plain_numbers(axes.xaxis)
        figures.plain_numbers(axes.yaxis)
        figures.legend_above(axes)

    caption = (
        f"Median recruits by each curve and by their average, at {level_of(basis)}. The band holds "
        "90% of the curves that the data allow."
    )
    return Plot(caption, draw, 3.8)


def against_f_plot(recommendation: Recommendation) -> Plot:
    curve, blim = recommendation.curve, recommendation["blim"]
    has_yield = curve.index[curve["yield"] >= 0.05 * curve["yield"].max()]
    reach = min(1.1 * has_yield[-1], recommendation.basis.how.f_max)
    curve = curve.iloc[: curve.index.searchsorted(reach) + 1]

    def draw(figure: Any) -> None:
        every = figure.subplots(3 if np.isfinite(blim) else 2, sharex=True)
        for axes, name, title in zip(every, ("yield", "ssb"), ("Yield", "SSB"), strict=False):
            axes.fill_between(curve.index, curve[f"{name}_lower"], curve[f"{name}_upper"], **_BAND)
            axes.plot(curve[name], color=ACCENT)
            top = min(curve[f"{name}_upper"].max(), 4 * curve[name].max())
            unit = figures.literal(unit_label(unit_of(recommendation.basis, name)))
            axes.set(ylabel=f"{title}\n({unit})", ylim=(0, 1.05 * top or 1))
            figures.plain_numbers(axes.yaxis)
        if np.isfinite(blim):
            every[1].axhline(blim, label="Blim", **_LIMIT)
            every[2].plot(100 * curve["risk"], color=ACCENT, label="At constant F")
            by_rule = 100 * curve["risk_with_trigger"]
            every[2].plot(by_rule, color=colour(2), linestyle="-.", label="By the rule")
            every[2].axhline(100 * RISK, label="5%", **_LIMIT)
            every[2].set(ylabel="Years under\nBlim (%)", ylim=(0, None))
        for axes in every:
            for name, label, line in (("fmsy", "FMSY", ":"), ("f_p05", "Fp.05", "-")):
                if 0 < recommendation[name] <= reach:
                    style = {"color": INK, "linestyle": line, "linewidth": 1}
                    axes.axvline(recommendation[name], label=label * (axes is every[0]), **style)
            figures.legend_above(axes)
        every[-1].set(xlabel="F (per year)", xlim=(0, reach))

    caption = (
        "The long-term yield, SSB and risk at each F. Bands hold 90% of years, with the error in "
        "the fit."
    )
    return Plot(caption, draw, 5.8)


def closed_loop_plot(result: ClosedLoop) -> Plot:
    worlds = world_titles(result)

    def draw(figure: Any) -> None:
        grid = figure.subplots(len(worlds), 3, sharex=True, sharey="col", squeeze=False)
        for row, (scenario, title) in zip(grid, worlds.items(), strict=True):
            for k, rule in enumerate(result.about["models"]):
                f, yields, ssb = (
                    result.by_year(scenario, rule, name) for name in ("f", "yield", "ssb_over_blim")
                )
                style = {"color": colour(k), "linestyle": figures.line(k), "label": rule}
                for axes, values in zip(row, (f, yields, 100.0 * (ssb < 1)), strict=True):
                    axes.plot(np.arange(f.shape[1]) + 1, values.mean(0), **style)
            row[0].set_ylabel(figures.literal(title))
            figures.plain_numbers(row[1].yaxis)
        titles = "F set (per year)", f"Yield ({unit_label(None)})", "Under Blim (%)"
        for top, bottom, title in zip(grid[0], grid[-1], titles, strict=True):
            top.set(title=title, ylim=(0, None))
            figures.years_along(bottom)
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)

    return Plot("Each rule's mean F, yield and risk, in each world.", draw, 0.9 + 1.3 * len(worlds))
