"""Lee's (2017) model of otolith increments, on a grid of fish by year.

An increment is (1 − e^(−K))(w∞ − the width before it), with a normal error. log K and log w∞ each
have an effect of the fish, and a multiple of one standard normal effect of the year.

The six nested models share one compiled program. A model's `uses` turn parts off, and a parameter
that is off is held at its start by a penalty that is 0 there.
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

OPTIONAL = ("sigma_k", "sigma_w", "beta_k", "beta_w")
MODELS = {
    "all": (1, 1, 1, 1),
    "no-year-on-k": (1, 1, 0, 1),
    "constant-k": (0, 1, 0, 1),
    "individual": (1, 1, 0, 0),
    "year": (0, 0, 1, 1),
    "none": (0, 0, 0, 0),
}
"""Which of `OPTIONAL` each has."""

_SD = 0.1
"""Where the fish effects' sds start, and the unit of the working betas."""
_RATES = np.geomspace(0.002, 1.5, 60)


def parameters(fish: int, years: int) -> dict[str, Parameter]:
    """`log_gain` is of K w∞, which the data tell better than w∞. Sizes are in mean increments."""
    return {
        "log_k": free(-2.0),
        "log_gain": free(0.0),
        "sigma_inc": positive(0.3),
        "sigma_k": positive(_SD),
        "sigma_w": positive(_SD),
        "beta_k": free(0.0),
        "beta_w": free(0.0),
        "fish": random(np.zeros((2, fish))),
        "year": random(np.zeros(years)),
    }


def grid_of(frame: pd.DataFrame, shape: tuple[int, int] | None = None) -> dict[str, Floats]:
    """(fish, year) arrays from checked increments, padded to `shape`.

    The width before an increment is `measured`, plus the fish's own curve at the age `unmeasured`:
    where its run of increments began, or 0 if a width was given there.
    """
    fish, year = pd.factorize(frame["fish"])[0], pd.factorize(frame["year"], sort=True)[0]
    given, unit = frame["width_before"], frame["increment"].mean()
    follows = (np.diff(fish, prepend=-1) == 0) & (frame["year"].diff() == 1)
    runs = frame.groupby((~follows | given.notna()).cumsum())
    begins = runs["width_before"].transform("first")
    columns = {
        "increment": frame["increment"] / unit,
        "measured": (begins.fillna(0) + runs["increment"].cumsum() - frame["increment"]) / unit,
        "unmeasured": (runs["age"].transform("first") - 1).where(begins.isna(), 0),
        "seen": 1.0,
    }
    grid = {name: np.zeros(shape or (fish.max() + 1, year.max() + 1)) for name in columns}
    for name, values in columns.items():
        grid[name][fish, year] = values
    return grid | {"unit": np.array(unit)}


def size_of(grid: Named) -> int:
    """How many parameters it has."""
    return int(3 + grid["uses"].sum())


def expected(effects: Sequence[Array], p: Named, data: Named) -> Array:
    """The (fish, year) expected increments, in units of the mean increment.

    `effects` are the fish's on log K, the fish's on log w∞, and the year's.
    """
    on = data["uses"]
    own_k = p["log_k"] + on[0] * effects[0]
    own_w = p["log_gain"] - p["log_k"] + on[1] * effects[1]
    before = data["measured"] + jnp.exp(own_w) * (1 - jnp.exp(-jnp.exp(own_k) * data["unmeasured"]))
    rate = jnp.exp(own_k + _SD * on[2] * p["beta_k"] * effects[2])
    limit = jnp.exp(own_w + _SD * on[3] * p["beta_w"] * effects[2])
    return (1 - jnp.exp(-rate)) * (limit - before)


def _squares(effects: list[Array], rest: Tree) -> Array:
    """The (fish, year) squared residuals, as `crossed_sum` takes them."""
    p, data = rest
    return data["seen"] * (data["increment"] - expected(effects, p, data)) ** 2


def nll(p: Named, data: Named) -> Array:
    """Minus the joint log density of the increments, in the data's unit, and the random effects."""
    curve = {name: p[name] for name in ("log_k", "log_gain", "beta_k", "beta_w")}
    squares = crossed_sum(_squares, p["fish"], p["year"], (curve, data))
    scale = jnp.log(np.sqrt(2 * np.pi) * p["sigma_inc"] * data["unit"])
    sds = jnp.stack([p["sigma_k"], p["sigma_w"]])
    effects = norm.logpdf(p["fish"], 0, sds[:, None]).sum() + norm.logpdf(p["year"]).sum()
    strays = jnp.stack([*jnp.log(sds / _SD), p["beta_k"], p["beta_w"]])
    held = (1 - data["uses"]) @ strays**2
    return squares / (2 * p["sigma_inc"] ** 2) + data["seen"].sum() * scale - effects + held


def guess(rows: Named) -> dict[str, Floats]:
    """(series, 1) least squares without effects: for each rate of a grid, w∞ is linear."""
    best = []
    for k in range(len(rows["unit"])):
        own = {n: rows[n][k][rows["seen"][k] > 0] for n in ("increment", "measured", "unmeasured")}
        share = -np.expm1(-_RATES)[:, None]
        # At each rate, y = w∞ x + an error.
        x = share * np.exp(-_RATES[:, None] * own["unmeasured"])
        y = own["increment"] + share * own["measured"]
        limit = (x * y).sum(1) / np.maximum((x * x).sum(1), 1e-300)
        residual_sd = np.sqrt(((y - limit[:, None] * x) ** 2).mean(1))
        at = residual_sd.argmin()
        best.append(
            [np.log(_RATES[at]), np.log(_RATES[at] * limit[at]), max(residual_sd[at], 1e-3)]
        )
    return dict(zip(["log_k", "log_gain", "sigma_inc"], np.array(best).T[..., None], strict=True))


def fitted(p: Named, grid: Named) -> tuple[Floats, Floats]:
    """(fish, year): the increment at the effects' mode, and the residual in sds."""
    means = np.asarray(expected([*p["fish"][..., None], p["year"]], p, grid))
    return means * grid["unit"], (grid["increment"] - means) / p["sigma_inc"]


def direction(p: Named, data: Named) -> Array:
    """1 if a higher year effect means faster growth on average, and else −1."""
    fish = [*p["fish"][..., None]]
    faster = expected([*fish, 1e-3], p, data) - expected([*fish, -1e-3], p, data)  # type: ignore[list-item]
    return jnp.where((data["seen"] * faster).sum() >= 0, 1.0, -1.0)


def report(p: Named, data: Named) -> dict[str, Array]:
    """In the data's unit, with the sign that makes the index rise with growth."""
    sign = direction(p, data)
    optional = [p["sigma_k"], p["sigma_w"], sign * _SD * p["beta_k"], sign * _SD * p["beta_w"]]
    return {
        "k": jnp.exp(p["log_k"]),
        "w_inf": data["unit"] * jnp.exp(p["log_gain"] - p["log_k"]),
        "sigma_inc": data["unit"] * p["sigma_inc"],
        **{n: on * v + 0.0 for n, on, v in zip(OPTIONAL, data["uses"], optional, strict=True)},
        "index": sign * p["year"],
    }
