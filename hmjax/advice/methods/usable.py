"""Whether a stock-recruit fit can carry advice."""

import numpy as np

from hmjax.advice.methods.points import Outcome
from hmjax.core.optimise.status import Status
from hmjax.core.results.fit import Fit
from hmjax.fisheries.recruitment.fit import RecruitmentFit


def objection(fit: Fit) -> Outcome | None:
    """Why no MSY can rest on this fit, or None if one can.

    A flat likelihood counts against it only if that leaves the curves or the chain arbitrary.
    Shepherd's γ, for one, is unidentified when β is 0, and then changes nothing.
    """
    if not fit.status.is_maximum:
        return Outcome.NO_FIT
    if fit.status != Status.UNIDENTIFIED:
        return None
    names = {label.partition("[")[0] for label in fit.unidentified}
    if isinstance(fit, RecruitmentFit):
        limits = fit.curve_limits(fit.rows["median_ssb"][0] * np.array([0.1, 1, 10]))
        arbitrary = "transition" in names or bool(np.isnan(limits).any())
    else:
        arbitrary = "beta" in names
    return Outcome.UNIDENTIFIED if arbitrary else None
