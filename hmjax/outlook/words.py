"""The outlook in a working group's words."""

from hmjax.changepoint.series import YearlySeries
from hmjax.io.tables.rows import spans
from hmjax.outlook.model import OutlookModel
from hmjax.outlook.summaries import RECENT_YEARS, SOME_EVIDENCE, Effect, History, Period

EXACT = "The data lie on an exact curve, so they are a model's output and say nothing of change."
SHARED = "Advice: for that, take each stock by itself."

_SLIGHT_EVIDENCE, _MOST_ODDS = 1.5, 100


def times(ratio: float) -> str:
    """A ratio to two figures, or to three where it is near 1."""
    if 0.1 <= ratio < 1.5:
        return f"{ratio:.2f}"
    return f"{ratio:.1f}" if 1 < ratio < 10 else f"{float(f'{ratio:.2g}'):,g}"


def chance(probability: float) -> str:
    """In percent, and never certain."""
    if not 0.01 <= probability <= 0.99:
        return "under 1%" if probability < 0.5 else "over 99%"
    return f"{probability:.0%}"


def years_of(series: YearlySeries, period: Period) -> str:
    return f"{series.years[-1] + period.first}-{series.years[-1] + period.last}"


def headline(series: YearlySeries, now: float, period: Period, without_last: float | None) -> str:
    doubt = without_last and f" Check {series.years[-1]}: without it, expect {times(without_last)}."
    return (
        f"{series.subject.name.capitalize()} is {times(now)} times its long-term average. Expect "
        f"{times(period.ratio)} times in {years_of(series, period)} ({_limits(period)})."
    ) + (doubt or "")


def of_now(series: YearlySeries, now: float) -> str:
    years, measure = series.years, series.subject.measure
    return (
        f"Now: in {years[-RECENT_YEARS]}-{years[-1]}, {measure} stood at {times(now)} times the "
        f"{years[0]}-{years[-1]} average."
    )


def of_period(series: YearlySeries, period: Period) -> str:
    title = (
        f"Next {period.last} years" if period.first == 1 else f"Years {period.first}-{period.last}"
    )
    side = "below" if period.below >= 0.5 else "above"
    return (
        f"{title}: {times(period.ratio)} times ({_limits(period)}). The chance of being {side} "
        f"average is {chance(max(period.below, 1 - period.below))}."
    )


def of_history(history: History) -> str:
    if history.change == "none":
        return (
            f"History: ups and downs, with no lasting change ({_odds(1 / history.lasting_odds)})."
        )
    if history.change == "unclear":
        return "History: the data cannot tell a lasting change from passing ups and downs."
    lasting = f"History: a lasting change ({_odds(history.lasting_odds)})"
    if history.abrupt is not None:
        size = f"{times(history.step_ratio)} times the level before"
        return f"{lasting}, abrupt in {history.abrupt}, to {size}."
    if history.step_odds < 1 / SOME_EVIDENCE:
        return f"{lasting}, more likely gradual than abrupt."
    return f"{lasting}. The data cannot say whether abrupt or gradual."


def of_effect(series: YearlySeries, name: str, effect: Effect) -> str:
    use = "It does not improve forecasts"
    if effect.odds > SOME_EVIDENCE:
        use = f"It improves forecasts ({_odds(effect.odds)})"
    elif effect.odds > _SLIGHT_EVIDENCE:
        use = f"It improves forecasts a little ({_odds(effect.odds)})"
    if effect.odds <= SOME_EVIDENCE < effect.passing_odds:
        use += (
            f". It may be what moves the level ({_odds(effect.passing_odds)} if nothing else does)"
        )
    return (
        f"Covariate {name}: a rise of {effect.sd:.2g} (one sd) multiplies {series.subject.measure} "
        f"by {times(effect.ratio)} ({_limits(effect)}). {use}."
    )


def of_advice(series: YearlySeries, period: Period) -> str:
    usual = "curve" if series.subject.name == "productivity" else "sizes"
    return (
        f"Advice: use {times(period.ratio)} times the long-term {usual} for {period.last} years, "
        f"and test {times(period.lower)} and {times(period.upper)}."
    )


def on_gaps(model: OutlookModel) -> list[str]:
    """A sentence for each covariate that is missing in some of the series' years."""
    years = set(model.series.years.tolist())
    gaps = {one.name: sorted(years - set(one.scores.index)) for one in model.paths}
    return [
        f"{name} is missing in {spans(own)}, and is estimated." for name, own in gaps.items() if own
    ]


def _limits(of: Period | Effect) -> str:
    return f"80%: {times(of.lower)} to {times(of.upper)}"


def _odds(factor: float) -> str:
    return f"odds over {_MOST_ODDS} to 1" if factor > _MOST_ODDS else f"odds {factor:.0f} to 1"
