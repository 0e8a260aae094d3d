"""A comparison of regime models, in the order of a scientist's questions."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hmjax.fisheries.recruitment.posterior import RecruitmentPosterior
from hmjax.markov.joint import Joint
from hmjax.markov.results.fit import RegimeFit
from hmjax.markov.verdict.comparison import Comparison, label
from hmjax.report.document import Document, Listing, Section
from hmjax.report.layout import fixed, number

_MOST_SHIFTS = 6
_MOST_OPTIMA = 5


def comparison_document(
    title: str, setting: Sequence[str], comparison: Comparison, limits: pd.DataFrame | None
) -> Document:
    """`limits` are the selected fit's profile or bootstrap intervals, in place of Wald's."""
    first = comparison.every_fit[0]
    span = f"{first.n_years} years, {first.years[0]}-{first.years[-1]}"
    sections: list[Section | None] = [_comparison(comparison)]
    if fit := comparison.best:
        sections += [_shifts(fit), _parameters(fit, limits), _residuals(fit), _optima(fit)]
    verdict = [*_answer(comparison), comparison.verdict]
    return Document(f"{title}: {span}", setting, verdict, (), list(filter(None, sections)))


def _answer(comparison: Comparison) -> list[str]:
    """Did it shift, when, and by how much?"""
    fit, (subject, quantity, phrase) = (
        comparison.best,
        comparison.every_fit[0].model.emission.headline,
    )
    if not (fit and fit.status.is_maximum):
        return [f"These data cannot say whether {subject} shifted."]
    if len(comparison.candidates) == 1 and fit.regimes == 1:
        return ["One regime was fitted, and no model with a shift could be compared with it."]
    if not fit.shifts:
        return [f"There is no good evidence of a shift in {subject}."]
    shifts, level = fit.shift_intervals(), fit.estimates[quantity]
    is_sure = comparison.tests and not (comparison.rival_does_as_well or comparison.runs_remain)
    opening = subject.capitalize() + (" shifted" if is_sure else " may have shifted")
    if len(shifts) > _MOST_SHIFTS:
        return [f"The years fall into {fit.regimes} regimes that alternate ({_years(fit.shifts)})."]
    details = []
    for year, before, after, lower, upper, _ in shifts.itertuples(index=False):
        when = f"In {year}" + f" (95% interval {_span(lower, upper)})" * (upper > lower)
        if level.ndim > 1:
            details.append(f"{when} the stocks went from regime {before} to regime {after}.")
        else:
            old, new = level[before - 1], level[after - 1]
            details.append(
                f"{when} {phrase} {'rose' if new > old else 'fell'} from "
                f"{number(old, 3)} to {number(new, 3)}."
            )
    *earlier, last = map(str, fit.shifts)
    years = " and ".join(filter(None, [", ".join(earlier), last]))
    return [f"{opening} in {years}.", " ".join(details)]


def _comparison(comparison: Comparison) -> Section:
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
    return Section("Comparison (* is selected)", [Listing(header, rows, "<>>>><<"), *notes])


def _years(shifts: list[int]) -> str:
    if len(shifts) > _MOST_SHIFTS:
        return f"{len(shifts)} shifts, {shifts[0]}-{shifts[-1]}"
    return ", ".join(map(str, shifts)) or "none"


def _span(first: int, last: int) -> str:
    return f"{first}-{last}" if last > first else str(first)


def _shifts(fit: RegimeFit) -> Section:
    if not fit.shifts:
        return Section("Shifts", ["None: one regime holds throughout."])
    path, probabilities = fit.path, fit.probabilities
    began = [_span(row.lower, row.upper) for row in fit.shift_intervals().itertuples()]
    edges = [fit.years[0], *fit.shifts, fit.years[-1] + 1]
    rows = []
    for first, after, interval in zip(edges, edges[1:], ["", *began], strict=False):
        own = probabilities.loc[first : after - 1, path[first]]
        rows.append([_span(first, after - 1), path[first], fixed(own.mean()), interval])
    header = ["years", "regime", "mean probability", "began (95% interval)"]
    return Section("Shifts", [Listing(header, rows, "<>><")])


def element_titles(fit: RegimeFit | RecruitmentPosterior) -> dict[str, tuple[str, str]]:
    """Each element's name and its regimes, counted from 1, by its label."""
    emission, of_chain = fit.model.emission, fit.model.chain.quantities
    titles = []
    for name, shape in fit.elements.shapes.items():
        for place in np.ndindex(shape):
            if isinstance(emission, Joint) and name not in of_chain:
                titles.append((name, f"{emission.names[place[0]]} {place[1] + 1}"))
            else:
                titles.append((name, " to ".join(str(k + 1) for k in place)))
    return dict(zip(fit.elements.labels, titles, strict=True))


def _parameters(fit: RegimeFit, limits: pd.DataFrame | None) -> Section:
    titles, rows, before = element_titles(fit), [], ""
    for (key, row), bound in zip(fit.table().iterrows(), fit.at_bound, strict=True):
        if row["se"] == 0:
            interval = "fixed"
        elif limits is not None and key in limits.index:
            interval = _interval(limits.loc[key])
        elif row["se"] > 0 and limits is None:
            interval = _interval(row)
        else:
            interval = "on a bound" if bound else "unidentified" if key in fit.unidentified else "-"
        name, which = titles[key]
        values = number(row["estimate"]), number(row["se"], 3)
        rows.append([name * (name != before), which, *values, interval])
        before = name
    method = "Wald" if limits is None else "profile" if "lower_open" in limits else "bootstrap"
    header = ["parameter", "regime", "estimate", "se", f"95% {method} interval"]
    status = f"Status {fit.status}. {fit.status.remedy}"
    return Section(f"Parameters with {label(fit)}", [Listing(header, rows, "<>>><"), status])


def _interval(row: pd.Series) -> str:
    return " to ".join(
        number(row[side]) + " (open)" * bool(row.get(f"{side}_open")) for side in ("lower", "upper")
    )


def _residuals(fit: RegimeFit) -> Section | None:
    checks = fit.residual_checks()
    if np.isnan(checks.normality_p) or not fit.status.is_maximum:
        return None
    text = (
        f"Autocorrelation {checks.autocorrelation:.2f} "
        f"(Ljung-Box p = {checks.autocorrelation_p:.2g}); "
        f"normality p = {checks.normality_p:.2g} (Shapiro-Wilk)."
    )
    if checks.autocorrelation_p < 0.05:
        text += " Years are not independent, so intervals are probably too narrow."
    return Section("One-step-ahead residuals", [text])


def _optima(fit: RegimeFit) -> Section | None:
    optima = fit.optima
    proper = [optimum for optimum in optima if not optimum.degenerate]
    if len(optima) < 2 or not proper:
        return None
    rows = [[fixed(optimum.nll), optimum.starts] for optimum in proper[:_MOST_OPTIMA]]
    counts = (
        f"{sum(optimum.starts for optimum in optima)} starts found {len(optima)} distinct optima, "
        f"{len(optima) - len(proper)} of them degenerate. The best of the others:"
    )
    return Section("Optima", [counts, Listing(["nll", "starts"], rows, ">>")])


def overview_document(
    title: str, setting: Sequence[str], results: Mapping[str, Comparison | str]
) -> Document:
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
        years = comparison.every_fit[0].n_years
        rows.append([name, years, *verdict, tests or "-", *(scores.get(k, "-") for k in kinds)])
    columns = [f"AICc {regimes}{' AR(1)' * ar1}" for ar1, regimes in kinds]
    header = ["series", "years", "selected", "status", "shifts", "p", *columns]
    tested = any(comparison.bootstrap for comparison in done.values())
    how = "the bootstrap test" if tested else "AICc, with no bootstrap test"
    sections = [Section("", [Listing(header, rows, "<>><<<" + ">" * len(kinds))])]
    if reasons := [f"{name}: {why}" for name, why in results.items() if name not in done]:
        sections.append(Section("Not fitted", reasons))
    shifted = [c for c in done.values() if c.best and c.best.shifts]
    summary = [f"A model with shifts is selected for {len(shifted)} of {len(done)} fitted series."]
    doubted = sum(c.rival_does_as_well or c.runs_remain for c in shifted)
    summary.append(
        f"The choice is by {how}. In {doubted} of those series, runs of good and bad years could "
        "be the explanation." + f" Another {len(reasons)} could not be fitted." * bool(reasons)
    )
    return Document(
        f"{title}: {len(results)} series, selected by {how}", setting, summary, (), sections
    )
