"""Checks of an assessment that fit it again. Each changes only the data, so nothing is compiled."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmjax.core.arrays import Named
from hmjax.core.backend.parallel import select_rows
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.results.fit import Fit
from hmjax.errors import whole_number
from hmjax.fisheries.assessment import estimation
from hmjax.fisheries.assessment.likelihood import LENGTHS, AssessmentLikelihood
from hmjax.fisheries.assessment.steps import STEPS

_PROFILE_REACH = 3.0
"""How far the profile of log R0 goes on each side of the estimate, in standard errors."""
_WIDEST_SE = 0.5
"""The largest standard error of log R0 that is used to set that range."""
_PIN_FORCE = 100.0
"""The curvature of the penalty that holds log R0, as a multiple of the profile's own.

The penalty need not hold it exactly: wherever log R0 ends, that point is on the profile.
"""


class Refitting(NamedTuple):
    """What is needed to fit an assessment again. `working` is its fit in the searched steps."""

    likelihood: AssessmentLikelihood
    declared: Parameters
    data: Named
    working: Fit
    has_own_bias: bool


def retrospective(of: Refitting, whole: pd.DataFrame, peels: int) -> pd.DataFrame:
    """SSB, F and recruits by peel and year, from fits without the last 1 to `peels` years.

    `whole` is the full fit by year, and is peel 0. A peel whose fit fails is left out.
    """
    whole_number("peels", peels, 1, min(20, len(whole) - 4))
    rows = estimation.rows_of([_without_last(of.data, peel) for peel in range(1, peels + 1)])
    given = of.likelihood, of.declared, rows, estimation.starts_at(of.working, peels)
    found, rows = (
        estimation.search_with_own_bias(*given)
        if of.has_own_bias
        else (estimation.search(*given), rows)
    )
    frames = {0: whole[["ssb", "f", "recruits"]]}
    for peel, fit in enumerate(found, 1):
        if fit.status.has_estimates:
            run = estimation.inspection(of.likelihood)(fit.estimates, select_rows(rows, peel - 1))[
                0
            ].run
            own = {"ssb": run.ssb, "f": run.f.sum(1), "recruits": run.numbers[:, :, 0].sum(1)}
            frames[peel] = pd.DataFrame({n: np.asarray(v) for n, v in own.items()}, whole.index)[
                :-peel
            ]
    errors = [own.iloc[-1] / frames[0].iloc[-1 - peel] - 1 for peel, own in frames.items() if peel]
    table = pd.concat(frames, names=["peel"]).reset_index()
    table.attrs["mohn"] = pd.DataFrame(errors, columns=frames[0].columns).mean().to_dict()
    return table


def _without_last(data: Named, years: int) -> Named:
    """The data with nothing caught or seen in the last `years`, so that those have no effect."""
    peeled = dict(data)
    axes = dict.fromkeys(["catch", "survey_weight", "discards_weight", "mean_weights_weight"], -1)
    for name, axis in (axes | dict.fromkeys(LENGTHS, -2) | {"ages": 1}).items():
        if name in data:
            peeled[name] = np.array(data[name])
            np.moveaxis(peeled[name], axis, 0)[-years:] = 0
    return peeled


def r0_profile(of: Refitting, at_best: Mapping[str, float], points: int) -> pd.DataFrame:
    """The profile of log R0: each part of the nll, less its value `at_best`, and their `total`.

    The index is log R0. A point whose fit is no maximum is left out.
    """
    size, best = STEPS["log_r0"], of.working.estimates["log_r0"]
    se = np.fmin(of.working.se["log_r0"], _WIDEST_SE / size)
    offsets = np.linspace(-_PROFILE_REACH, _PROFILE_REACH, whole_number("points", points, 3, 101))
    pins = [np.array([best + se * offset, _PIN_FORCE / se**2]) for offset in offsets if offset]
    rows = estimation.rows_of([{**of.data, "pin": pin} for pin in pins])
    found = estimation.search(
        of.likelihood, of.declared, rows, estimation.starts_at(of.working, len(pins))
    )
    parts = {float(best): dict(at_best)}
    for k, fit in enumerate(found):
        if fit.is_maximum:
            own = estimation.inspection(of.likelihood)(fit.estimates, select_rows(rows, k))[1]
            parts[float(fit.estimates["log_r0"])] = {name: float(own[name]) for name in at_best}
    table = pd.DataFrame(parts).T.sort_index() - pd.Series(at_best)
    table.insert(0, "total", table.sum(axis=1))
    return table.set_axis(
        pd.Index(of.data["species"]["log_r0"] + size * table.index, name="log_r0")
    )
