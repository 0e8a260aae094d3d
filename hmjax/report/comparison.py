"""A comparison of regime models, in the order of a scientist's questions."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hmjax.markov.comparison import Comparison, label
from hmjax.markov.joint import Joint
from hmjax.markov.results import RegimeFit
from hmjax.report.layout import fixed, number, paragraph, printable, table

_MOST_SHIFTS = 6
_MOST_OPTIMA = 5


def comparison_text(
    title: str, model: str, comparison: Comparison, limits: pd.DataFrame | None
) -> str:
    """`limits` are the selected fit's profile or bootstrap intervals, in place of Wald's."""
    first = comparison.every_fit[0]
    span = f"{first.n_years} years, {first.years[0]}-{first.years[-1]}"
    parts = [f"{printable(title)}: {span}\n{printable(model)}", _comparison(comparison)]
    if fit := comparison.best:
        parts += [_shifts(fit), _parameters(fit, limits), _residuals(fit), _optima(fit)]
    return "\n\n".join(part for part in parts if part)


def _comparison(comparison: Comparison) -> str:
    best = comparison.best
    rows = [
        [
            f"{'*' if fit is best else ' '} {label(fit)}",
            fit.n_parameters,
            *map(fixed, (fit.nll, fit.aicc, fit.bic)),
            fit.status,
            _years(fit.shifts),
        ]
        for fit in comparison.every_fit
    ]
    header = ["  model", "parameters", "nll", "AICc", "BIC", "status", "shifts"]
    notes = [comparison.verdict, *(reason for _, reason in comparison.left_out)]
    lines = (paragraph(note, "  ") for note in notes)
    return "\n".join(["Comparison", table(header, rows, "<>>>><<"), "", *lines])


def _years(shifts: list[int]) -> str:
    if len(shifts) > _MOST_SHIFTS:
        return f"{len(shifts)} shifts, {shifts[0]}-{shifts[-1]}"
    return ", ".join(map(str, shifts)) or "none"


def _span(first: int, last: int) -> str:
    return f"{first}-{last}" if last > first else str(first)


def _shifts(fit: RegimeFit) -> str:
    if not fit.shifts:
        return "Shifts\n  None: one regime holds throughout."
    path, probabilities = fit.path, fit.probabilities
    began = [_span(row.lower, row.upper) for row in fit.shift_intervals().itertuples()]
    edges = [fit.years[0], *fit.shifts, fit.years[-1] + 1]
    rows = []
    for first, after, interval in zip(edges, edges[1:], ["", *began], strict=False):
        own = probabilities.loc[first : after - 1, path[first]]
        rows.append([_span(first, after - 1), path[first], fixed(own.mean()), interval])
    header = ["years", "regime", "mean probability", "began (95% interval)"]
    return "\n".join(["Shifts", table(header, rows, "<>><")])


def _parameters(fit: RegimeFit, limits: pd.DataFrame | None) -> str:
    wald, rows = fit.table(), []
    emission = fit.model.emission
    members = emission.names if isinstance(emission, Joint) else ()
    of_chain = fit.model.chain.quantities
    places = [(n, place) for n, shape in fit.elements.shapes.items() for place in np.ndindex(shape)]
    for (name, place), (key, row), bound in zip(places, wald.iterrows(), fit.at_bound, strict=True):
        if row["se"] == 0:
            interval = "fixed"
        elif limits is not None and key in limits.index:
            interval = _interval(limits.loc[key])
        elif row["se"] > 0 and limits is None:
            interval = _interval(row)
        else:
            interval = "on a bound" if bound else "unidentified" if key in fit.unidentified else "-"
        which = " to ".join(str(k + 1) for k in place)
        if members and name not in of_chain:
            which = f"{members[place[0]]} {place[1] + 1}"
        rows.append(
            [
                "" if any(place) else name,
                which,
                number(row["estimate"]),
                number(row["se"], 3),
                interval,
            ]
        )
    method = "Wald" if limits is None else "profile" if "lower_open" in limits else "bootstrap"
    header = ["parameter", "regime", "estimate", "se", f"95% {method} interval"]
    status = paragraph(f"Status {fit.status}. {fit.status.remedy}", "  ")
    return "\n".join([f"Parameters with {label(fit)}", table(header, rows, "<>>><"), status])


def _interval(row: pd.Series) -> str:
    return " to ".join(
        number(row[side]) + " (open)" * bool(row.get(f"{side}_open")) for side in ("lower", "upper")
    )


def _residuals(fit: RegimeFit) -> str:
    checks = fit.residual_checks()
    if np.isnan(checks.normality_p) or not fit.status.is_maximum:
        return ""
    text = (
        f"Autocorrelation {checks.autocorrelation:.2f} "
        f"(Ljung-Box p = {checks.autocorrelation_p:.2g}); "
        f"normality p = {checks.normality_p:.2g} (Shapiro-Wilk)."
    )
    if checks.autocorrelation_p < 0.05:
        text += " Years are not independent, so intervals are probably too narrow."
    return "\n".join(["One-step-ahead residuals", paragraph(text, "  ")])


def _optima(fit: RegimeFit) -> str:
    optima = fit.optima
    proper = [optimum for optimum in optima if not optimum.degenerate]
    if len(optima) < 2 or not proper:
        return ""
    rows = [[fixed(optimum.nll), optimum.starts] for optimum in proper[:_MOST_OPTIMA]]
    counts = (
        f"{sum(optimum.starts for optimum in optima)} starts found {len(optima)} distinct optima, "
        f"{len(optima) - len(proper)} of them degenerate. The best of the others:"
    )
    return "\n".join(["Optima", paragraph(counts, "  "), table(["nll", "starts"], rows, ">>")])


def overview_text(model: str, results: Mapping[str, Comparison | str]) -> str:
    """A line for each series: its comparison, or why it has none."""
    done = {name: result for name, result in results.items() if isinstance(result, Comparison)}
    kinds = sorted({(f.autocorrelated, f.regimes) for c in done.values() for f in c.every_fit})
    rows = []
    for name, comparison in done.items():
        scores = {
            (fit.autocorrelated, fit.regimes): fixed(fit.aicc)
            if fit.status.is_maximum
            else fit.status
            for fit in comparison.every_fit
        }
        best, tests = comparison.best, ", ".join(f"{t.p_value:.2g}" for t in comparison.tests)
        verdict = [best.regimes, best.status, _years(best.shifts)] if best else ["none", "", ""]
        rows.append(
            [
                name,
                comparison.every_fit[0].n_years,
                *(scores.get(k, "-") for k in kinds),
                tests or "-",
                *verdict,
            ]
        )
    columns = [f"AICc {regimes}{' AR(1)' * ar1}" for ar1, regimes in kinds]
    header = ["series", "years", *columns, "p", "selected", "status", "shifts"]
    tested = any(comparison.bootstrap for comparison in done.values())
    how = "the bootstrap test" if tested else "AICc, with no bootstrap test"
    parts = [f"{len(results)} series, selected by {how}\n{printable(model)}"]
    parts.append(table(header, rows, "<>" + ">" * len(kinds) + "<><<"))
    if reasons := [printable(f"  {n}: {why}") for n, why in results.items() if n not in done]:
        parts.append("\n".join(["Not fitted", *reasons]))
    return "\n\n".join(parts)
