"""What each fleet selects, keeps and kills, by length. Arrays are (fleet, bin)."""

import jax
import jax.numpy as jnp
from jax import Array

from hmjax.core.arrays import Named


def _by_fleet(p: Named, name: str) -> Array:
    """A parameter as a (fleet, 1) column, to broadcast against the bins of length."""
    return jnp.reshape(p[name], (-1, 1))


def selectivity(p: Named, kind: str) -> Array:
    """The selectivity of each fleet of a `kind`, which is "fishery" or "survey".

    It rises to 1 as half a normal curve. If it is domed, it then falls as another.
    """
    past_peak = p["middles"] - _by_fleet(p, f"{kind}_peak")
    exponent = jnp.minimum(past_peak, 0) ** 2 / _by_fleet(p, f"{kind}_width")
    if f"{kind}_is_domed" in p:
        past_top = jnp.maximum(past_peak - _by_fleet(p, f"{kind}_plateau"), 0)
        exponent += _by_fleet(p, f"{kind}_is_domed") * past_top**2 / _by_fleet(p, f"{kind}_fall")
    return p["least_selected"] + (1 - p["least_selected"]) * jnp.exp(-exponent)


def retention(p: Named) -> Array:
    """The share of each fishery's catch that is landed. It is logistic in length."""
    if "does_discard" not in p:
        return jnp.ones((1, 1))
    rise = (p["middles"] - _by_fleet(p, "retention_50")) / _by_fleet(p, "retention_slope")
    kept = _by_fleet(p, "most_retained") * jax.nn.sigmoid(rise)
    return 1 - _by_fleet(p, "does_discard") * (1 - kept)


def killing(p: Named) -> Array:
    """Each fishery's selectivity, less the discards that survive."""
    survival = 1 - _by_fleet(p, "discard_mortality") if "does_discard" in p else 0.0
    return selectivity(p, "fishery") * (1 - survival * (1 - retention(p)))
