"""The outlook of one series or of many, and the few lines on Markov regimes that follow it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats
from hmjax.io.tables.rows import spans
from hmjax.markov.model_selection.comparison import Comparison
from hmjax.markov.results.fit import RegimeFit
from hmjax.outlook.result import Outlook
from hmjax.outlook.words import chance, of_effect, times
from hmjax.report.document import Listing, Section

_WORSE = "worse than"
_AS_WELL = 2.0
"""In AICc."""


def outlook_lead(outlook: Outlook | str) -> list[str]:
    """What a document says first. Text is the reason why there is no outlook."""
    return [outlook] if isinstance(outlook, str) else [outlook.sentence, *outlook.details]


def outlook_tables(outlook: Outlook | str | None) -> dict[str, pd.DataFrame]:
    if not isinstance(outlook, Outlook):
        return {}
    return {"outlook": outlook.table(), "outlook_years": outlook.levels().reset_index()}


def outlooks_lead(outlooks: Mapping[str, Outlook | str]) -> list[str]:
    """The opening sentences on many series."""
    done = [one for one in outlooks.values() if isinstance(one, Outlook)]
    below, above = (
        sum(side * (one.periods[0].below - 0.5) > 0.4 for one in done) for side in (1, -1)
    )
    lasting, abrupt = (
        sum(one.change == "lasting" for one in done),
        sum(one.abrupt is not None for one in done),
    )
    return [
        f"In the next 5 years, expect {below} of {len(done)} series to be below average and "
        f"{above} above it, each with a chance over 90%.",
        f"There is a lasting change in {lasting}, and it was clearly abrupt in {abrupt}.",
    ]


def outlooks_section(outlooks: Mapping[str, Outlook | str]) -> Section:
    """A row for each series, and then any covariates."""
    rows, effects = [], []
    for name, one in outlooks.items():
        if isinstance(one, Outlook):
            series, (soon, later, _) = one.model.series, one.periods
            years, limits = (
                f"{series.years[0]}-{series.years[-1]}",
                f"{times(soon.lower)} to {times(soon.upper)}",
            )
            levels = (
                times(one.now),
                times(soon.ratio),
                limits,
                chance(soon.below),
                times(later.ratio),
            )
            rows.append([name, years, *levels, one.change, one.abrupt or ""])
            effects += [f"{name}: {of_effect(series, *each)}" for each in one.effects.items()]
    header = ["series", "years", "now", "next 5", "80% limits", "below", "6-10", "change", "abrupt"]
    note = (
        "Levels are ratios to each series' own average: now for its last 5 years, and then for the "
        "years ahead. below is the chance that the next 5 are below average."
    )
    without = [f"{name}: {why}" for name, why in outlooks.items() if isinstance(why, str)]
    return Section("Outlook", [Listing(header, rows, "<<>>>>><<"), note, *effects, *without])


def regimes_section(comparison: Comparison) -> Section:
    """Which years were low and high, and whether regimes are the better description."""
    if (fit := _fewest_regimes(comparison)) is None:
        return Section("Markov regimes", ["No fit with several regimes is usable."])
    levels = _levels(fit)
    names = ["Low", *["Between"] * (fit.regimes - 2), "High"]
    parts = [
        f"{name}: {spans(fit.path.index[fit.path == k + 1])}."
        for name, k in zip(names, levels.argsort(), strict=True)
        if (fit.path == k + 1).any()
    ]
    parts.append(f"The low level is {times(np.exp(-np.ptp(levels)))} times the high one.")
    verdict, rival, scores = _beside_rival(comparison)
    described = (
        f"Regimes describe the series {verdict} {rival} does (AICc {scores}; lower is better)."
    )
    if verdict == _WORSE:
        described += " So read little into these years."
    if fit.exact_years:
        parts.append("Unlike the outlook, these include the years that lie on an exact curve.")
    more = "--details gives the fits, and the test for a shift."
    return Section("Markov regimes", [described if verdict else "", *parts, more])


def regimes_overview(comparisons: Mapping[str, Comparison]) -> Section:
    """A row for each series."""
    rows = []
    for name, comparison in comparisons.items():
        fit, (verdict, rival, _) = _fewest_regimes(comparison), _beside_rival(comparison)
        low = "-" if fit is None else spans(fit.path.index[fit.path == _levels(fit).argmin() + 1])
        rows.append([name, f"{verdict} {rival}" if verdict else "-", low])
    listing = Listing(["series", "regimes describe it", "low years"], rows, "<<<")
    return Section(
        "Markov regimes", [listing, "--details gives the fits, and the tests for a shift."]
    )


def _with_regimes(comparison: Comparison) -> list[RegimeFit]:
    return [fit for fit in comparison.fits.values() if fit.regimes > 1 and fit.status.is_maximum]


def _fewest_regimes(comparison: Comparison) -> RegimeFit | None:
    return next(iter(_with_regimes(comparison)), None)


def _levels(fit: RegimeFit) -> Floats:
    """(regime,): the log of its recruits or size, as a mean over any stocks."""
    values = fit.estimates[fit.model.emission.headline.quantity]
    return np.log(values).reshape(-1, fit.regimes).mean(0)


def _beside_rival(comparison: Comparison) -> tuple[str, str, str]:
    """How the best regimes compare, with what, and both scores. All empty if either is lacking."""
    rival, fits = comparison.ar1 or comparison.fits.get(1), _with_regimes(comparison)
    if not (fits and rival and rival.status.is_maximum):
        return "", "", ""
    best = min(fit.aicc for fit in fits)
    verdict = "better than" if best < rival.aicc else _WORSE
    return (
        "about as well as" if abs(best - rival.aicc) < _AS_WELL else verdict,
        "autocorrelation" if rival.autocorrelated else "one level with independent years",
        f"{best:.1f} against {rival.aicc:.1f}",
    )
