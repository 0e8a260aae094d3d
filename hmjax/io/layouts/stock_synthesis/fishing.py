"""The F that kills, and the weight of what it kills, checked against the report's own catches."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hmjax.io.consistency import EXACT, Consistency, share_caught
from hmjax.io.layouts.stock_synthesis.tables import ReportTables, Values

_HIGHEST_F = 50.0
_ROUNDING = 1e-4


class Fishery(NamedTuple):
    """(sex, year, age) arrays, of all fleets together."""

    f: Values
    """An instantaneous rate, of fish that are landed or die after release."""
    weight: Values
    """The mean of those fish. Where F is 0, that of the fleets' weights."""
    releases: bool
    """Whether some fish are released and live."""


def fishery_of(tables: ReportTables, check: Consistency) -> Fishery:
    """From the dead catch and the numbers at age, or from Z and F_AT_AGE if those are absent."""
    natural, numbers, catch = tables.natural, tables.numbers, tables.dead_catch
    with np.errstate(divide="ignore", invalid="ignore"):
        if numbers is not None and catch is not None:
            taken = np.where(numbers[:, :-1] > 0, catch / numbers[:, :-1], 0.0)
            # The catch says little of a very high F, so F_AT_AGE stands wherever it gives that.
            most = _f_if_all_die(tables)
            all_die = np.isclose(_share_taken(most, natural, tables.is_pope), taken.sum(0), 3e-5, 0)
            f = np.where(all_die, most, _f_that_takes(taken.sum(0), natural, tables.is_pope))
            shares = np.nan_to_num(taken / taken.sum(0))
        else:
            f = _f_without_catch(tables)
            shares = np.nan_to_num(tables.selected / tables.selected.sum(0))
    weights, releases = tables.weights, _releases(tables, f)
    if numbers is not None:
        hint = "It lists one year's M. If M varies by year, run version 3.30.20 or later. "
        of_numbers = replace(check, remedy=hint * (not tables.has_yearly_m) + check.remedy)
        for sex, own, total in zip(("", "male "), numbers, f + natural, strict=False):
            settled = np.where(own.sum(0, where=own > 0) > 0, own, np.nan)
            given, z = (pd.DataFrame(one, _years(tables, one)) for one in (settled, total))
            of_numbers.check_numbers(given, z, "the M and F read", f"its {sex}NUMBERS_AT_AGE")
        weights = _checked_weights(tables, f, shares, check)
    weight = np.where(f > 0, (shares * weights).sum(0), weights.max(0))
    return Fishery(f, weight, releases)


def _years(tables: ReportTables, table: Values) -> range:
    return range(tables.years[0], tables.years[0] + len(table))


def _share_taken(f: Values, natural: Values, is_pope: bool) -> Values:
    """Of a year's first fish. In Pope's approximation they are all taken at mid-year."""
    return np.exp(-natural / 2) * -np.expm1(-f) if is_pope else share_caught(f, f + natural + 1e-12)


def _f_that_takes(share: Values, natural: Values, is_pope: bool) -> Values:
    """The inverse of `_share_taken`, by bisection in logs. F is never under the share."""
    low, high = share, np.where(share > 0, _HIGHEST_F, 0.0)
    for _ in range(45):
        middle = np.sqrt(low) * np.sqrt(high)
        is_low = _share_taken(middle, natural, is_pope) < share
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return high


def _f_if_all_die(tables: ReportTables) -> Values:
    rate = tables.selected.sum(0)
    return -np.log1p(-rate.clip(max=1 - 1e-9)) if tables.is_pope else rate


def _f_without_catch(tables: ReportTables) -> Values:
    """F_AT_AGE, times the share of it that Z shows to kill."""
    most = _f_if_all_die(tables)
    if (total := tables.total_mortality) is None:
        if _live_releases(tables).any():
            raise tables.refusal(
                "some discards live, and only NUMBERS_AT_AGE with CATCH_AT_AGE would say how many"
            )
        return most
    dead = total - tables.natural
    if (is_wrong := (dead < -EXACT.numbers) | (dead > most * 1.01 + EXACT.numbers)).any():
        at = tuple(np.argwhere(is_wrong)[0])
        raise tables.refusal(
            f"its Z of {total[at]:.4g}, in {tables.years[at[1]]} at age {at[2]}, is not between "
            f"its M of {tables.natural[at]:.4g} and that plus its F of {most[at]:.4g}"
        )
    # Where Z is M to the digits printed, it tells nothing of the share: take the nearest year's.
    shares = np.where(dead > _ROUNDING * total, dead / most, np.nan).clip(max=1)
    return most * np.stack([pd.DataFrame(own).ffill().bfill().fillna(1.0) for own in shares])


def _live_releases(tables: ReportTables) -> NDArray[np.bool_]:
    """(fleet, year): whether TIME_SERIES has fewer fish dead than captured."""
    captured, dead = tables.by_fleet("sel(n)"), tables.by_fleet("dead(n)")
    if captured is None or dead is None:
        return np.zeros((len(tables.fleets), len(tables.years)), bool)
    return dead < captured * (1 - _ROUNDING)


def _releases(tables: ReportTables, f: Values) -> bool:
    return bool(
        (f < 0.99 * _f_if_all_die(tables) - _ROUNDING).any() and _live_releases(tables).any()
    )


def _checked_weights(tables: ReportTables, f: Values, shares: Values, check: Consistency) -> Values:
    """Each fleet's weights of dead fish, once its catches in TIME_SERIES have been given back.

    The report lists only the weight of a captured fish for every year. Where the smaller ones are
    released and live, the weights are raised to give the dead catch.
    """
    assert tables.numbers is not None
    natural, numbers, weights = tables.natural, tables.numbers[:, :-1], tables.weights
    dead = shares * numbers * _share_taken(f, natural, tables.is_pope)
    exposed = np.exp(-natural / 2) if tables.is_pope else share_caught(1.0, f + natural + 1e-12)
    captured = tables.selected * numbers * exposed
    live = _live_releases(tables)
    of_dead = weights * np.where(live[:, None, :, None], tables.dead_over_selected_weight, 1.0)
    dead_weight, given_weight = (dead * of_dead).sum((1, 3)), tables.by_fleet("dead(b)")
    for name, cause, found in (
        ("dead(N)", "the M, F and numbers read", dead.sum((1, 3))),
        ("sel(N)", "the numbers and F_AT_AGE", captured.sum((1, 3))),
        ("sel(B)", "the numbers, F_AT_AGE and bodywt", (captured * weights).sum((1, 3))),
        ("dead(B)", "the M, F, numbers and bodywt read", np.where(live, np.nan, dead_weight)),
    ):
        if (given := tables.by_fleet(name.lower())) is not None:
            for fleet, ours, theirs in zip(tables.fleets, found, given, strict=True):
                title = f"the catch {name}:_{fleet} of its TIME_SERIES"
                check.check_totals(
                    pd.Series(ours, tables.years), pd.Series(theirs, tables.years), cause, title
                )
    if given_weight is None:
        return of_dead
    _refuse_impossible_dead_weight(tables, given_weight, dead_weight)
    scale = np.divide(given_weight, dead_weight, np.ones_like(dead_weight), where=dead_weight > 0)
    return of_dead * scale[:, None, :, None]


def _refuse_impossible_dead_weight(tables: ReportTables, given: Values, found: Values) -> None:
    """It lies between the landings and all that was captured, and near what the weights give."""
    landed, captured = tables.by_fleet("retain(b)"), tables.by_fleet("sel(b)")
    least = np.fmax(found / 2, np.nan if landed is None else landed * 0.99)
    most = np.fmin(found * 2, np.nan if captured is None else captured * 1.01)
    for fleet, year in np.argwhere(~((given >= least) & (given <= most)))[:1]:
        raise tables.refusal(
            f"the catch dead(B):_{tables.fleets[fleet]} of its TIME_SERIES is "
            f"{given[fleet, year]:.6g} in {tables.years[year]}, and its other tables put that "
            f"between {least[fleet, year]:.6g} and {most[fleet, year]:.6g}"
        )
