"""Otolith increments with any smooth effect of age, for fish that von Bertalanffy's curve misfits.

Log increment = a natural spline in log age + an effect of the fish + a multiple of one standard
normal effect of the year + a normal error, whose log sd is linear in log age. The nll is of the
increments themselves, so that AICc can compare it with Lee's model. It has the same functions.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.stats import norm

from hmjax.core.arrays import Floats, Named, Tree
from hmjax.core.parameters.declaring import Parameter, free, positive, random
from hmjax.fisheries.otoliths.crossed import crossed_sum

MODELS = {"flexible": (0, 1, 0, 1), "flexible-individual": (0, 1, 0, 0)}
"""As in `likelihood`: `sigma_w` is the sd of the fish's effects, and `beta_w` the years'."""

_MOST_KNOTS = 6
_SD = 0.1
"""The unit of the working beta."""


def parameters(fish: int, years: int) -> dict[str, Parameter]:
    """The working parameters. `curve` holds the spline's coefficients."""
    return {
        "curve": free(np.zeros(_MOST_KNOTS)),
        "sigma_inc": positive(0.3),
        "widening": free(0.0),
        "sigma_w": positive(_SD),
        "beta_w": free(0.0),
        "fish": random(np.zeros((1, fish))),
        "year": random(np.zeros(years)),
    }


def grid_of(frame: pd.DataFrame, shape: tuple[int, int]) -> dict[str, Floats]:
    """(fish, year) arrays. If an increment is 0, half the least other one is added to all."""
    fish, year = pd.factorize(frame["fish"])[0], pd.factorize(frame["year"], sort=True)[0]
    increments = frame["increment"].to_numpy()
    log_age = np.log(frame["age"].clip(lower=0.5).to_numpy())
    added = 0.0 if increments.all() else increments[increments > 0].min() / 2
    logs, basis = np.log(increments + added), _natural_spline(log_age)
    columns = {"log": logs - logs.mean(), "log_age": log_age - log_age.mean(), "seen": 1.0}
    grid = {name: np.zeros(shape) for name in columns} | {"basis": np.zeros((_MOST_KNOTS, *shape))}
    for name, values in columns.items():
        grid[name][fish, year] = values
    grid["basis"][: len(basis), fish, year] = basis
    has_knot = np.arange(_MOST_KNOTS) < len(basis)
    return grid | {"has_knot": has_knot * 1.0, "mean_log": logs.mean(), "added": np.array(added)}


def _natural_spline(x: Floats) -> Floats:
    """(term, value): cubic between knots at the quantiles, straight beyond, and orthonormal.

    There is at most a knot for every second age, so that the curve cannot follow single years.
    """
    count = int(np.clip(len(np.unique(x)) // 2 + 1, 2, _MOST_KNOTS))
    knots = np.unique(np.quantile(x, np.linspace(0, 1, count), method="nearest"))
    bends = np.maximum(x - knots[:-1, None], 0) ** 3 / (knots[-1] - knots[:-1, None])
    terms = np.vstack([np.ones(len(x)), x, bends[:-1] - bends[-1]])
    return np.linalg.qr(terms.T).Q.T * np.sqrt(len(x))


def size_of(grid: Named) -> int:
    """How many parameters it has."""
    return int(grid["has_knot"].sum() + 2 + grid["uses"].sum())


def _by_age(p: Named, data: Named) -> tuple[Array, Array]:
    """The mean log increment, less that of all, and the error's sd."""
    curve = (p["curve"][:, None, None] * data["basis"]).sum(0)
    return curve, p["sigma_inc"] * jnp.exp(p["widening"] * data["log_age"])


def _squares(effects: Sequence[Array], rest: Tree) -> Array:
    """The (fish, year) squared residuals over their variance, as `crossed_sum` takes them."""
    centred, weights, multiple = rest
    return weights * (centred - effects[0] - multiple * effects[1]) ** 2


def nll(p: Named, data: Named) -> Array:
    """A parameter that is not in use is held at 0 by a penalty."""
    (curve, sd), has_years = _by_age(p, data), data["uses"][3]
    rest = data["log"] - curve, data["seen"] / sd**2, _SD * has_years * p["beta_w"]
    squares = crossed_sum(_squares, p["fish"], p["year"], rest)
    # `log` and `log_age` sum to 0.
    scale = data["seen"].sum() * (jnp.log(np.sqrt(2 * np.pi) * p["sigma_inc"]) + data["mean_log"])
    effects = norm.logpdf(p["fish"], 0, p["sigma_w"]).sum() + norm.logpdf(p["year"]).sum()
    held = (1 - data["has_knot"]) @ p["curve"] ** 2 + (1 - has_years) * p["beta_w"] ** 2
    return squares / 2 + scale - effects + held


def guess(rows: Named) -> dict[str, Floats]:
    """(series, 1) least squares without effects."""
    count = rows["seen"].sum((1, 2))
    curve = (rows["basis"] * rows["log"][:, None]).sum((2, 3)) / count[:, None]
    left = rows["log"] - (curve[..., None, None] * rows["basis"]).sum(1)
    residual_sd = np.sqrt((left**2).sum((1, 2)) / count + 1e-6)[:, None]
    beta = rows["uses"][:, 3:] * residual_sd / (3 * _SD)
    return {
        "curve": curve[:, None],
        "sigma_inc": 0.8 * residual_sd,
        "sigma_w": residual_sd / 3,
        "beta_w": beta,
    }


def fitted(p: Named, grid: Named) -> tuple[Floats, Floats]:
    """(fish, year): the median increment at the effects' mode, and the residual in sds."""
    curve, sd = map(np.asarray, _by_age(p, grid))
    mean = curve + p["fish"][0][:, None] + _SD * grid["uses"][3] * p["beta_w"] * p["year"]
    return np.exp(mean + grid["mean_log"]) - grid["added"], (grid["log"] - mean) / sd


def report(p: Named, data: Named) -> dict[str, Array]:
    """With the names of Lee's model. `sigma_inc` is of a log increment, at the typical age."""
    sign, lacking = jnp.where(p["beta_w"] >= 0, 1.0, -1.0), jnp.zeros(())
    return {
        "k": lacking + np.nan,
        "w_inf": lacking + np.nan,
        "sigma_inc": p["sigma_inc"],
        "sigma_k": lacking,
        "sigma_w": p["sigma_w"],
        "beta_k": lacking,
        "beta_w": data["uses"][3] * sign * _SD * p["beta_w"] + 0.0,
        "widening": p["widening"],
        "index": sign * p["year"],
    }
