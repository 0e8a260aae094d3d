"""Whether a density of several columns is the sum of their own, so that each can have its own gaps.

It is if each term of its last sum changes with one column at most, and each column's terms come to
1 over that column. Leaving out a missing column's terms is then exactly its marginal density.
"""

from collections.abc import Mapping

import jax
import numpy as np

from hmjax.core.arrays import Floats, Named
from hmjax.core.backend.kernel import jit
from hmjax.core.parameters.layout import Layout
from hmjax.errors import InputError
from hmjax.markov.custom.density import Density
from hmjax.markov.observations.base import by_case
from hmjax.markov.observations.columns import Columns, examples_key
from hmjax.markov.rows import column

_TRIALS = 8


def separated(density: Density, values: Mapping[str, Floats]) -> Density:
    """`density`, with its `owners` if it has any. `values` are its columns', with NaN in gaps."""
    seen = {name: array[~np.isnan(array)] for name, array in values.items()}
    if len(density.columns) == 1 or not all(map(len, seen.values())):
        return density
    p = _typical_parameters(density)
    trials = {
        name: np.quantile(own, np.linspace(0.5, 1.5, _TRIALS) % 1, method="nearest")
        for name, own in seen.items()
    }
    usual = {name: np.full(_TRIALS, own[0]) for name, own in trials.items()}
    terms_at = jit(jax.vmap(density.terms, in_axes=(None, 0)))
    base = np.asarray(terms_at(p, usual))
    changes = np.array(
        [(terms_at(p, usual | {name: trials[name]}) != base).any(0) for name in density.columns]
    )
    is_nothing = (base == 0).all(0) & ~changes.any(0)
    if not (is_nothing | (changes.sum(0) == 1)).all():
        return density
    owners = np.where(
        is_nothing, np.array(None), np.array(density.columns, object)[changes.argmax(0)]
    )
    candidate = density.knowing(owners=tuple(owners))

    arrays = {column(name): own[:1] for name, own in trials.items()}
    data = Columns(arrays | {examples_key(name): own for name, own in seen.items()})
    try:
        for name in density.columns:
            candidate.distribution({key: value[..., None] for key, value in p.items()}, data, name)
    except InputError:
        return density
    return candidate


def _typical_parameters(density: Density) -> Named:
    """Near the start, but not at it: an sd of 1, or even odds, would hide what depends on what."""
    layout = Layout(density.parameters())
    x = layout.encode(layout.start[None], 0.05)
    moved = layout.decode(x + np.random.default_rng(0).uniform(0.05, 0.15, x.shape))[0]
    working = {
        name: np.asarray(value)[..., None, None]
        for name, value in layout.elements.split(moved).items()
    }
    q = by_case(density.natural(working, Columns({})), density.earlier, 1)
    return {name: value[..., 0, 0] for name, value in q.items()}
