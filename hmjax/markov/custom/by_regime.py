"""Parameters of a user's density that were declared with a value for each regime."""

from collections.abc import Mapping
from contextlib import suppress
from itertools import combinations

import jax
import numpy as np

from hmjax.core.parameters.declaring import FIXED, Parameter
from hmjax.markov.custom.density import Density
from hmjax.markov.emission import of_regime


def with_values_by_regime(density: Density, regimes: int, shared: frozenset[str]) -> Density:
    """The density, with the fewest arrays read as (regime, ...) that make it give one number.

    So a vector that the density uses whole stays a vector, even if it is as long as that.
    """
    arrays = {
        name: one
        for name, one in density.declared.items()
        if isinstance(one, Parameter) and one.start.shape[:1] == (regimes,) and name not in shared
        if one.start.ndim > one.sums_to_one
    }
    if density.by_regime or not arrays or _is_scalar(density):
        return density
    for names in (own for n in range(len(arrays)) for own in combinations(arrays, n + 1)):
        declared = {**density.declared, **{name: of_regime(arrays[name], 0) for name in names}}
        other = density.knowing(
            declared=declared,
            kinds=tuple((name, type(one), one.start.shape) for name, one in declared.items()),
            by_regime=tuple((name, arrays[name]) for name in names),
        )
        if _is_scalar(other):
            return other
    return density


def tells_regimes_apart(declared: Mapping[str, Parameter]) -> bool:
    """Whether the regimes differ in their fixed values or bounds, and not just in their starts."""
    return any(
        (array != array[0]).any()
        for one in declared.values()
        for array in (
            one.lower,
            one.upper,
            one.index == FIXED,
            np.where(one.index == FIXED, one.start, 0),
        )
    )


def _is_scalar(density: Density) -> bool:
    with suppress(TypeError, ValueError, IndexError):  # shapes that do not fit together
        jax.eval_shape(density._as_written, *density.specimens())
        return True
    return False
