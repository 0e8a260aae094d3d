"""The shapes that each stock-recruit curve may have, and how likely each is before the data."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, log_softmax

from hmjax.core.arrays import Floats, Ints, Named, Numbers
from hmjax.fisheries.recruitment.curves import CURVES
from hmjax.fisheries.recruitment.yearly import shape_grid

HOCKEY_STICK = "hockey-stick"

_LOGITS_OF_LOSS = (-5.0, 7.0)


class Shapes(NamedTuple):
    """Arrays with an entry for each shape, of one curve after another."""

    curves: tuple[str, ...]
    curve: Ints
    """Its place in `curves`."""
    p: dict[str, Floats]
    """Its working parameters. Those that only another curve has are 1."""
    log_prior: Floats
    """The prior sums to 1 within each curve."""

    def log_relative(self, relative_ssb: Floats) -> Floats:
        """(shape, SSB): log recruits over those at the median SSB, which is 1 here."""
        logs = np.empty((len(self.curve), len(relative_ssb)))
        for k, name in enumerate(self.curves):
            own = {key: values[self.curve == k, None] for key, values in self.p.items()}
            logs[self.curve == k] = CURVES[name].log_relative(own, relative_ssb, np)
        return logs


def shapes_of(curves: tuple[str, ...], relative_ssb: Floats, count: int) -> Shapes:
    """About `count` of each curve, for a stock with this SSB over its median."""
    grids = [_grid(name, relative_ssb, count) for name in curves]
    names = dict.fromkeys(name for p, _ in grids for name in p)
    return Shapes(
        curves,
        np.concatenate([np.full(len(prior), k) for k, (_, prior) in enumerate(grids)]),
        {n: np.concatenate([p.get(n, np.ones(len(prior))) for p, prior in grids]) for n in names},
        np.concatenate([log_softmax(prior) for _, prior in grids]),
    )


def _grid(curve: str, relative_ssb: Floats, count: int) -> tuple[dict[str, Floats], Floats]:
    """One curve's working parameters, and their log prior.

    Ricker and Beverton-Holt have the same prior: the share of recruits that density dependence
    takes at the median SSB is uniform. The hockey stick's corner is among the SSB seen, evenly on a
    log scale. Below them the data would allow any slope, and the lowest is the cautious one.
    """
    loss = expit(np.linspace(*_LOGITS_OF_LOSS, count))
    if curve in ("beverton-holt", "ricker"):
        beta = loss if curve == "beverton-holt" else -np.log1p(-loss)
        return {"beta": beta}, np.log(loss * (1 - loss))
    if curve == HOCKEY_STICK:
        corners = np.geomspace(relative_ssb.min(), relative_ssb.max(), count)
        return {"beta": 1 / (1 + corners)}, np.zeros(count)
    p = shape_grid(CURVES[curve], fineness=count // 8)
    p["beta"] = np.clip(p["beta"], loss[0], loss[-1])
    return p, np.zeros(len(p["beta"]))


@dataclass(frozen=True)
class AnyCurve:
    """Recruits by whichever of `curves` a run has: a `projection.Recruits`.

    Under any `corner` they also fall in proportion to SSB. So a run whose `curve` is none of these
    has a sharp hockey stick, in the same compiled projection.
    """

    curves: tuple[str, ...]
    is_plain = True

    def __call__(self, p: Named, ssb: Numbers, deviation: Numbers) -> Array:
        log_relative = 0.0 * ssb
        for k, name in enumerate(self.curves):
            own = CURVES[name].log_relative(p, ssb / p["median_ssb"], jnp)
            log_relative = jnp.where(p["curve"] == k, own, log_relative)
        recruits = jnp.exp(p["level"] + log_relative + deviation)
        if "corner" not in p:
            return recruits
        return recruits * jnp.where(ssb < p["corner"], ssb / p["corner"], 1)
