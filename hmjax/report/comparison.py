"""A comparison of regime models, in the order of a scientist's questions."""

from collections.abc import Mapping

import numpy as np

from hmjax.markov.results import RegimeFit
from hmjax.markov.selection import Comparison
from hmjax.report.layout import fixed, number, paragraph, printable, regimes, table

_MOST_SHIFTS = 6
_MOST_OPTIMA = 5


def comparison_text(title: str, model: str, comparison: Comparison) -> str:
    first = next(iter(comparison.fits.values()))
    span = f"{first.n_years} years, {first.years[0]}-{first.years[-1]}"
    parts = [f"{printable(title)}: {span}\n{model}", _comparison(comparison)]
    if comparison.selected is not None:
        fit = comparison.fits[comparison.selected]
        parts += [_shifts(fit), _parameters(fit), _optima(fit)]
    return "\n\n".join(part for part in parts if part)


def _comparison(comparison: Comparison) -> str:
    chosen = comparison.selected
    rows = [
        [
            f"{'*' if count == chosen else ' '} {count}",
            fit.n_parameters,
            *map(fixed, (fit.nll, fit.aicc, fit.bic)),
            fit.status,
            _years(fit.shifts),
        ]
        for count, fit in comparison.fits.items()
    ]
    header = ["regimes", "parameters", "nll", "AICc", "BIC", "status", "shifts"]
    verdict = "No fit is a proper maximum, so none is selected."
    if chosen is not None:
        verdict = f"AICc selects {regimes(chosen)}."
    if chosen is not None and chosen > 1:
        verdict += (
            " Take that as a lead, not a test: AICc also finds regimes in some series that have "
            "none, and in many whose errors are only autocorrelated."
        )
    notes = (paragraph(text, "  ") for text in (verdict, *comparison.left_out.values()))
    return "\n".join(["Comparison", table(header, rows, ">>>>><<"), *notes])


def _years(shifts: list[int]) -> str:
    if len(shifts) > _MOST_SHIFTS:
        return f"{len(shifts)} shifts, {shifts[0]}-{shifts[-1]}"
    return ", ".join(map(str, shifts)) or "none"


def _shifts(fit: RegimeFit) -> str:
    if fit.regimes == 1:
        return "Shifts\n  None: one regime holds throughout."
    path, probabilities = fit.path, fit.probabilities
    firsts = [fit.years[0], *fit.shifts]
    rows = []
    for first, after in zip(firsts, [*fit.shifts, fit.years[-1] + 1], strict=True):
        own = probabilities.loc[first : after - 1, path[first]]
        years = f"{first}-{after - 1}" if after - first > 1 else first
        rows.append([years, path[first], *map(fixed, (own.iloc[0], own.mean(), own.iloc[-1]))])
    header = ["years", "regime", "probability: first year", "mean", "last year"]
    return "\n".join(["Shifts", table(header, rows, "<>>>>")])


def _parameters(fit: RegimeFit) -> str:
    limits, rows = fit.intervals(), []
    bound = fit.elements.split(fit.at_bound)
    for name, values in fit.estimates.items():
        for place in np.ndindex(values.shape):
            value, se = values[place], fit.se[name][place]
            low, high = (limit[place] for limit in limits[name])
            interval = f"{number(low)} to {number(high)}"
            if not se > 0:
                interval = (
                    "fixed" if se == 0 else "on a bound" if bound[name][place] else "unidentified"
                )
            which = " to ".join(str(k + 1) for k in place)
            rows.append(["" if any(place) else name, which, number(value), number(se, 3), interval])
    header = ["parameter", "regime", "estimate", "se", "95% Wald interval"]
    status = paragraph(f"Status {fit.status}. {fit.status.remedy}", "  ")
    return "\n".join(
        [f"Parameters with {regimes(fit.regimes)}", table(header, rows, "<>>><"), status]
    )


def _optima(fit: RegimeFit) -> str:
    optima = fit.optima
    if len(optima) < 2:
        return ""
    proper = [optimum for optimum in optima if not optimum.degenerate]
    rows = [[fixed(optimum.nll), optimum.starts] for optimum in proper[:_MOST_OPTIMA]]
    counts = (
        f"{sum(optimum.starts for optimum in optima)} starts found {len(optima)} distinct optima, "
        f"{len(optima) - len(proper)} of them degenerate. The best of the others:"
    )
    return "\n".join(["Optima", paragraph(counts, "  "), table(["nll", "starts"], rows, ">>")])


def overview_text(model: str, results: Mapping[str, Comparison | str]) -> str:
    """A line for each series: its comparison, or why it has none."""
    done = [result for result in results.values() if isinstance(result, Comparison)]
    counts = sorted({count for comparison in done for count in comparison.fits})
    rows, reasons = [], []
    for name, result in results.items():
        if isinstance(result, str):
            reasons.append(f"  {printable(name)}: {printable(result)}")
            continue
        fits, chosen = result.fits, result.selected
        scores = [
            "-"
            if k not in fits
            else fixed(fits[k].aicc)
            if fits[k].status.is_maximum
            else fits[k].status
            for k in counts
        ]
        verdict = (
            ["none", "", ""]
            if chosen is None
            else [chosen, fits[chosen].status, _years(fits[chosen].shifts)]
        )
        rows.append([name, next(iter(fits.values())).n_years, *scores, *verdict])
    header = ["series", "years", *(f"AICc {k}" for k in counts), "selected", "status", "shifts"]
    parts = [
        f"{len(results)} series\n{model}",
        table(header, rows, "<>" + ">" * len(counts) + "><<"),
    ]
    return "\n\n".join(parts + (["\n".join(["Not fitted", *reasons])] if reasons else []))
