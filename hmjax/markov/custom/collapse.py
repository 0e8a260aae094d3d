"""Whether a regime's density has collapsed on a few values, judged by its shape alone.

A density can rise without limit on values that repeat, or that a line passes through exactly. The
parameters may have any names, so we look at how it falls away from each observation. A probability
is never above 1, which tells such a spike from a regime of counts that are all alike.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.markov.observations.columns import FINEST, Scale

_ON_SPIKES = 0.3
"""A regime with this share of its steps on spikes has collapsed."""
_ON_ONE_VALUE = 0.9
"""So has one with this share on a single value, unless that value is a point mass."""
_CLEAR_FALL, _STEEP_FALL = 2.0, 12.5
"""In the log density, over the data's finest detail. The second is five standard deviations."""


def has_collapsed(
    log_density: Callable[[Array], Array], values: Array, scale: Scale, smoothed: Array, alone: bool
) -> Array:
    """(regime, lane), for one column.

    Args:
        log_density: From (step, 1, lane) values of the column, to (step, case, lane).
        values: Those that were seen.
        scale: The column's.
        smoothed: (step, regime, case within it, lane), given the data; 0 in a gap.
        alone: Whether the density is of this column only.
    """
    detail = scale.unit + FINEST * scale.sd * (scale.unit == 0)
    fine_step = 1e-3 * FINEST * scale.sd
    shifts = jnp.stack([0 * detail, detail, -detail, fine_step, -fine_step])
    around = jax.vmap(lambda shift: log_density(values + shift).reshape(smoothed.shape))(shifts)
    here, above, below, just_above, just_below = jnp.where(jnp.isnan(around), -jnp.inf, around)

    is_whole = (scale.unit >= 1) & (scale.unit == jnp.round(scale.unit))
    is_smooth = (jnp.abs(just_above - here) < 0.01) & (jnp.abs(just_below - here) < 0.01)
    fall, cell = here - jnp.maximum(above, below), here + jnp.log(detail)
    is_density = (here > 1e-6) | (is_smooth & ((cell > 1e-6) | ~is_whole))
    is_spike = is_density & ((fall > _STEEP_FALL) | ((fall > _CLEAR_FALL) & (cell > np.log(2))))

    def share(holds: Array) -> Array:
        return (smoothed * holds).sum((0, 2)) / (smoothed.sum((0, 2)) + 1e-300)

    height = jnp.where(smoothed > 0.5 * smoothed.max((0, 2), keepdims=True), here, -jnp.inf)
    is_peak = height == height.max((0, 2), keepdims=True)
    at_peak = jnp.where(is_peak, values[:, None], -jnp.inf).max((0, 2), keepdims=True)
    on_one_value = share(is_density & (values[:, None] == at_peak))
    collapsed = (share(is_spike) >= _ON_SPIKES) | (on_one_value >= _ON_ONE_VALUE)
    # With other columns in it, the density's height does not show whether this one is discrete.
    return collapsed if alone else collapsed & ~is_whole
