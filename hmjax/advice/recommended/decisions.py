"""The decision table: each assumption's points, and the risk of following it if another is true."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from hmjax.advice.methods.points import Outcome
from hmjax.advice.population import projection
from hmjax.advice.population.advice_error import f_error, ssb_error
from hmjax.advice.population.projection import Fishing
from hmjax.advice.recommended.basis import Basis
from hmjax.advice.recommended.by_outlook import HELD_YEARS
from hmjax.advice.recommended.result import Recommendation, points_of
from hmjax.advice.recommended.scan import KEPT, Scan
from hmjax.advice.recommended.words import title_of
from hmjax.advice.settings import ASSUMPTIONS, TEST
from hmjax.core.arrays import Floats

POINTS = ["f_advised", "fmsy", "msy", "bmsy", "blim", "btrigger"]

_MOST_REPLICATES = 250
"""Of the rows that are not the recommendation."""


def decision_table(recommendation: Recommendation) -> pd.DataFrame:
    """A row for each assumption that the data allow. `Advice.decision_table` has the columns."""
    chosen, rows, bases = recommendation.basis, {}, {}
    fewer = replace(chosen.how, replicates=min(chosen.how.replicates, _MOST_REPLICATES))
    for name in ASSUMPTIONS:
        if name == chosen.assumption:
            basis, status, points = chosen, recommendation.status, recommendation.points
        elif name == TEST or (basis := replace(chosen, how=fewer, assumption=name)).objection:
            continue
        else:
            status, (points, _) = points_of(basis, with_limits=False)
        if status != Outcome.NO_FIT:
            bases[name] = basis
            about = {"title": title_of(basis), "recommended": basis is chosen, "status": status}
            rows[name] = about | {"recruits": _recruits(basis), **points["estimate"][POINTS]}
    columns = ["title", "recommended", "status", "recruits", *POINTS]
    table = pd.DataFrame(rows.values(), pd.Index(rows, name="assumption"), columns)
    return table.join(_followed(table, bases, chosen.blim))


def _recruits(basis: Basis) -> float:
    """The median of the next five years' level, at the SSB of next year's parents."""
    logs = basis.log_recruits(np.array([basis.cohorts.stock.next_ssb]))[:, 0]
    if basis.recurs:
        logs = logs + basis.changes_of_level(HELD_YEARS).mean(1)
    return float(np.exp(np.median(logs + basis.mean_deviation(False))))


def _followed(table: pd.DataFrame, bases: Mapping[str, Basis], blim: float) -> pd.DataFrame:
    """Each row's first `catch` if it is true, and its risk if each row is. `blim` is a fallback."""
    f, trigger = (table[name].to_numpy(float) for name in ("f_advised", "btrigger"))
    columns: dict[str, Floats] = {"catch": np.full(len(f), np.nan)}
    for k, (name, truth) in enumerate(bases.items()):
        how, years = truth.how, Scan(truth, False).years
        in_f, in_ssb = f_error(how.error_sd, how, years), ssb_error(how, years)
        in_f[:, 0] = in_ssb[:, 0] = 1  # the first year's F is as advised
        rules = np.nan_to_num(f), np.nan_to_num(trigger)
        fishing = Fishing(*rules, error=in_f, delay=np.zeros(len(f)), ssb_error=in_ssb)
        future = truth.with_todays_fish(truth.future(years))
        runs = projection.paths(future, truth.cohorts.today(len(f)), fishing)
        limit = truth.blim if np.isfinite(truth.blim) else blim
        columns[f"risk_if_{name}"] = (runs.ssb[:, -KEPT:] < limit).mean((0, 1)) + 0 * f * limit
        columns["catch"][k] = _first_catch(truth, rules[0][k], rules[1][k], limit) + 0 * f[k]
    return pd.DataFrame(columns, table.index)


def _first_catch(basis: Basis, f: float, trigger: float, blim: float) -> float:
    """The median by ICES's advice rule, without error. `blim` may be NaN."""
    fishing = Fishing(
        np.array([f]), np.array([trigger]), delay=np.zeros(1), blim=np.nan_to_num([blim])
    )
    runs = projection.paths(basis.with_todays_fish(basis.future(1)), basis.today, fishing)
    return float(np.median(runs.catch))
