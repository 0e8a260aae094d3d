"""A comparison of regime models, in the order of a scientist's questions."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hmjax.changepoint.result import finding_table
from hmjax.core.optimise.status import Status
from hmjax.fisheries.recruitment.posterior import RecruitmentPosterior
from hmjax.markov.joint import Joint
from hmjax.markov.model_selection.comparison import Comparison, label
from hmjax.markov.results.fit import RegimeFit
from hmjax.report.document import Listing, Section
from hmjax.report.layout import fixed, number
from hmjax.report.topics.changepoint import changepoint_section, finding_section

_MOST_SHIFTS = 6
_MOST_OPTIMA = 5
_WALD_IS_NARROW = "A Wald interval can end where the data set no limit. Report --intervals profile."


def comparison_sections(comparison: Comparison, limits: pd.DataFrame | None) -> list[Section]:
    """One series' change-point test, its models compared, and the details of the selected fit.

    `limits` are the selected fit's profile or bootstrap intervals, to show in place of Wald's.
    """
    sections = [finding_section(found) if (found := comparison.finding) else None]
    sections.append(_comparison(comparison))
    if fit := comparison.best:
        sections += [_spells(fit), _parameters(fit, limits), _residuals(fit), _optima(fit)]
    return [section for section in sections if section]


def caution(fit: RegimeFit) -> str:
    """The status, where a reader should heed it.

    A free first regime always ends on a bound, and so does a step that was never seen. Neither
    says anything against the fit, so only the curve's and the errors' bounds are named.
    """
    if not fit.status.has_estimates:
        return str(fit.status)
    titles, of_chain = element_titles(fit), fit.model.chain.report_bounds()
    names = dict.fromkeys(titles[key][0] for key in fit.on_bound if titles[key][0] not in of_chain)
    return f"{', '.join(names)} on a bound" if names else ""


def _comparison(comparison: Comparison) -> Section:
    best = comparison.best
    rows = [
        [
            f"{'*' if fit is best else ' '} {label(fit)}",
            fit.n_parameters,
            *map(fixed, (fit.nll, fit.aicc, fit.bic)),
            caution(fit),
            _years(fit.shifts),
        ]
        for fit in comparison.every_fit
    ]
    header = ["  model", "parameters", "nll", "AICc", "BIC", "caution", "switches"]
    notes = [comparison.verdict, *(reason for _, reason in comparison.left_out)]
    return Section(
        "Comparison of Markov regime models (* is selected)",
        [Listing(header, rows, "<>>>><<"), *notes],
    )


def _years(shifts: list[int]) -> str:
    if len(shifts) > _MOST_SHIFTS:
        return f"{len(shifts)} switches, {shifts[0]}-{shifts[-1]}"
    return ", ".join(map(str, shifts)) or "none"


def _span(first: int, last: int) -> str:
    return f"{first}-{last}" if last > first else str(first)


def _spells(fit: RegimeFit) -> Section | None:
    """A table of each run of years in one regime, or None if the regime never changes."""
    if not fit.shifts:
        return None
    path, probabilities = fit.path, fit.probabilities
    began = [_span(row.lower, row.upper) for row in fit.shift_intervals().itertuples()]
    edges = [fit.years[0], *fit.shifts, fit.years[-1] + 1]
    rows = []
    for first, after, interval in zip(edges, edges[1:], ["", *began], strict=False):
        own = probabilities.loc[first : after - 1, path[first]]
        rows.append([_span(first, after - 1), path[first], fixed(own.mean()), interval])
    header = ["years", "regime", "mean probability", "began (95%, were this fit exact)"]
    return Section("Years in each regime", [Listing(header, rows, "<>><")])


def element_titles(fit: RegimeFit | RecruitmentPosterior) -> dict[str, tuple[str, str]]:
    """Each element's name and its regimes, counted from 1, by its label."""
    emission, of_chain = fit.model.emission, fit.model.chain.quantities
    titles: list[tuple[str, str]] = []
    for name, shape in fit.elements.shapes.items():
        for place in np.ndindex(shape):
            if fit.model.terms and "." in name:  # a formula's, whose name has its regime
                titles.append((fit.elements.labels[len(titles)], ""))
            elif isinstance(emission, Joint) and name not in of_chain:
                titles.append((name, f"{emission.names[place[0]]} {place[1] + 1}"))
            elif len(place) > 1 and name not in of_chain:
                titles.append((f"{name}{list(place[1:])}", str(place[0] + 1)))
            else:
                titles.append((name, " to ".join(str(k + 1) for k in place)))
    return dict(zip(fit.elements.labels, titles, strict=True))


def _parameters(fit: RegimeFit, limits: pd.DataFrame | None) -> Section:
    titles, rows, before = element_titles(fit), [], ""
    for (key, row), bound in zip(fit.table().iterrows(), fit.at_bound, strict=True):
        if titles[key][0] == "initial" and bound:  # the table of years says as much
            continue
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
    status = f"Status {fit.status}. {fit.status.remedy}" if caution(fit) else ""
    notes = [status, _WALD_IS_NARROW if limits is None else ""]
    return Section(f"Parameters with {label(fit)}", [Listing(header, rows, "<>>><"), *notes])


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
    rows = [
        [fixed(one.nll), one.starts, "no" if one.status == Status.NOT_CONVERGED else "yes"]
        for one in proper[:_MOST_OPTIMA]
    ]
    counts = (
        f"{sum(optimum.starts for optimum in optima)} starts found {len(optima)} distinct optima, "
        f"{len(optima) - len(proper)} of them degenerate. The best of the others:"
    )
    return Section("Optima", [counts, Listing(["nll", "starts", "a maximum"], rows, ">><")])


def overview_sections(comparisons: Mapping[str, Comparison]) -> list[Section]:
    """A line for each series: its change-point test, and its Markov fits."""
    return [changepoint_section(finding_table(comparisons)), _markov_overview(comparisons)]


def _markov_overview(comparisons: Mapping[str, Comparison]) -> Section:
    kinds = sorted(
        {(f.autocorrelated, f.regimes) for c in comparisons.values() for f in c.every_fit}
    )
    rows = []
    for name, comparison in comparisons.items():
        scores = {
            (fit.autocorrelated, fit.regimes): fixed(fit.aicc)
            if fit.status.is_maximum
            else fit.status
            for fit in comparison.every_fit
        }
        best = comparison.best
        selected = [best.regimes, _years(best.shifts), caution(best)] if best else ["none", "", ""]
        tests = ", ".join(f"{test.p_value:.2g}" for test in comparison.tests) or "-"
        rows.append([name, *selected, tests, *(scores.get(kind, "-") for kind in kinds)])
    columns = [f"AICc {regimes}{' AR(1)' * ar1}" for ar1, regimes in kinds]
    header = ["series", "regimes", "switches", "caution", "p", *columns]
    tested = any(comparison.bootstrap for comparison in comparisons.values())
    how = "the bootstrap test" if tested else "AICc, with no bootstrap test"
    note = "A Markov regime need not last, so these describe the years, and test no shift."
    listing = Listing(header, rows, "<><<<" + ">" * len(kinds))
    return Section(f"Markov regime models, selected by {how}", [listing, note])
