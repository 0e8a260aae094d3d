"""Reference points of fish that spawn once, from a Ricker curve of returns on spawners."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from hmjax.advice.methods.points import Outcome
from hmjax.advice.methods.usable import objection
from hmjax.core.arrays import Named
from hmjax.errors import InputError
from hmjax.fisheries import drift
from hmjax.fisheries.recruitment.curves import Ricker
from hmjax.fisheries.recruitment.fit import RecruitmentFit
from hmjax.markov.results.fit import RegimeFit

_RANGES = {"umsy": (0.0, 1.0), "smsy": (0.0, np.inf), "sgen": (0.0, np.inf)}


def salmon_points(fit: RegimeFit, level: float = 0.95) -> pd.DataFrame:
    """Reference points for fish that spawn once, from a Ricker curve of returns on spawners.

    Each regime has three points, all of its median curve. `smsy` is the spawners that give the most
    catch, and `umsy` is the share of the returns that is caught there. From `sgen` spawners, one
    generation without fishing gives `smsy`. Spawners and returns must be in the same unit, which is
    also that of `smsy` and `sgen`.

    Args:
        fit: One stock's fit of `Recruitment("ricker")`, with spawners as `ssb` and returns as
            `recruits`.
        level: The coverage of the Wald limits, which are set on a logit scale for `umsy` and on a
            log scale for the others.

    Returns:
        A data frame with a row for each `regime` (from 1) and point (`name`), and the columns
        `status`, `estimate`, `se`, `lower` and `upper`. The numbers are NaN unless the status is
        `ok`.

    Raises:
        InputError: If the fit is not of one stock with a Ricker curve.

    Example:
        >>> import hmjax
        >>> stock = hmjax.example("recruitment")  # simulated, and read here as spawners and returns
        >>> points = hmjax.salmon_points(hmjax.Recruitment("ricker").fit(stock))
        >>> points.query("name == 'umsy'").round(2)
           regime  name status  estimate    se  lower  upper
        0       1  umsy     ok      0.08  0.05   0.02   0.26
        3       2  umsy     ok      0.51  0.04   0.43   0.59
    """
    if not isinstance(fit, RecruitmentFit) or getattr(fit.model.emission, "shape", 0) != Ricker():
        raise InputError("Salmon points need one stock's fit of Recruitment('ricker').")
    drift.refuse(fit.model, "salmon points")
    table = fit.derive(ricker_points, bounds=_RANGES).table(level).reset_index(drop=True)
    status = np.full(fit.regimes, Outcome.OK, object)
    status[fit.estimates["alpha"] <= 0] = Outcome.CANNOT_REPLACE
    status[fit.estimates["beta"] == 0] = Outcome.NO_DENSITY_DEPENDENCE
    status[:] = objection(fit) or status
    keys = pd.DataFrame(
        [(k + 1, name, own) for name in _RANGES for k, own in enumerate(status)],
        columns=["regime", "name", "status"],
    )
    table.loc[keys["status"] != Outcome.OK] = np.nan
    return keys.join(table).sort_values("regime", kind="stable", ignore_index=True)


def ricker_points(p: Named) -> dict[str, Array]:
    """Umsy, Smsy and Sgen of R = S exp(α − βS), for α > 0, by Newton's method."""
    alpha = p["alpha"]

    def for_umsy(_: Array, x: Array) -> Array:
        """x = log(1 − U) solves x + α − 1 + exp(x) = 0."""
        return x - (x + alpha - 1 + jnp.exp(x)) / (1 + jnp.exp(x))

    umsy = -jnp.expm1(lax.fori_loop(0, 30, for_umsy, 0 * alpha))

    def for_sgen(_: Array, x: Array) -> Array:
        """x = log βS solves x + α − exp(x) = log U. From the left, no step overshoots."""
        return x - (x + alpha - jnp.exp(x) - jnp.log(umsy)) / (1 - jnp.exp(x))

    scaled = jnp.exp(lax.fori_loop(0, 30, for_sgen, jnp.log(umsy) - alpha))
    return {"umsy": umsy, "smsy": umsy / p["beta"], "sgen": scaled / p["beta"]}
