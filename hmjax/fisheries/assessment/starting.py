"""Where the search for an assessment's growth starts.

The likelihood has false optima in growth, hundreds of units above the true one, because a length
far from its age's mean has almost no pull on that mean. They are most common where an index has a
strong effect. So growth is first fitted to the aged fish alone by least squares, which is cheap
enough to try from several effects of the index. The user's own values are a second start, since
either can lead to the better optimum when the model is wrong.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Named, Tree
from hmjax.core.fitting import pilot_runs
from hmjax.core.optimise.starts import MOST_STARTS, StartsFrom
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.parameters.layout import Layout
from hmjax.errors import checked_seed, whole_number
from hmjax.fisheries.assessment.lengths import mean_lengths
from hmjax.fisheries.assessment.likelihood import AssessmentLikelihood
from hmjax.fisheries.assessment.steps import STEPS, natural

GROWTH = ("l_zero", "l_inf", "k", "beta_l", "beta_k")

_EFFECTS = np.array([0.0, -0.1, 0.1, -0.3, 0.3])
"""The effects to start from: the change in log L∞ for one standard deviation of the index."""
_CV = 0.1
"""A rough coefficient of variation of length at age, which scales the sum of squares."""
_WIDE_PRIOR_STEPS = 30.0
"""The standard deviation, in steps, of a weak prior that holds what few aged fish cannot tell."""
_MOST_STEPS = 200
_JITTER_STEPS = 5.0
"""The standard deviation of a random start, in steps."""


def first_starts(
    likelihood: AssessmentLikelihood, declared: Parameters, rows: Tree, count: int, seed: int
) -> StartsFrom:
    """Each stock's starts: the user's values, what the data suggest, and `count` − 1 at random.

    With no aged fish, the data suggest nothing, and several effects of any index are tried.
    """
    size = len(rows["row"])
    moved = [name for name in declared if name not in ("log_r0", "deviations")]
    shapes = Layout(declared).elements.shapes
    own = {name: np.zeros((size, *shapes[name])) for name in moved}
    growth = {name: declared[name] for name in GROWTH if name in declared}
    effects = _effects_to_try(growth, rows["index"])

    starts = [own]
    if growth and rows["ages"].any():
        ages = AgedFish(likelihood.oldest, likelihood.has_index)
        starts.append(own | growth_from_ages(ages, growth, rows))
    else:
        starts += [own | effect for effect in effects[1:]]

    random = np.random.default_rng(checked_seed(seed))
    for k in range(1, whole_number("starts", count, 1, MOST_STARTS)):
        jitter = {name: own[name] + random.normal(0, _JITTER_STEPS, shapes[name]) for name in moved}
        starts.append(jitter | effects[k % len(effects)])
    return _by_row(starts)


@dataclass(frozen=True)
class AgedFish:
    """Half the sum of squares of the aged fish's log lengths about the mean of their age."""

    oldest: int
    has_index: bool

    def __call__(self, steps: Named, data: Named) -> Array:
        index = data["index"] if self.has_index else None
        means = mean_lengths(natural(steps, data["species"]), self.oldest, index)
        misses = (jnp.log(means[-len(data["count"]) :]) - data["log_length"]) / _CV
        pull = sum(((own / _WIDE_PRIOR_STEPS) ** 2).sum() for own in steps.values())
        return 0.5 * ((data["count"] * misses**2).sum() + pull)


def growth_from_ages(ages: AgedFish, growth: Parameters, rows: Tree) -> dict[str, Floats]:
    """The steps of `growth` that fit each row's aged fish best, as (row, ...)."""
    count = rows["ages"].sum(1)  # (row, year, sex, age)
    total = np.einsum("rbysa,rb->rysa", rows["ages"], np.log(rows["species"]["middles"]))
    data = {
        "count": count,
        "log_length": total / np.where(count > 0, count, 1.0),
        "index": rows["index"],
        "species": {name: rows["species"][name] for name in (*GROWTH, "natural_mortality")},
        "row": rows["row"],
    }
    starts = _by_row(_effects_to_try(growth, rows["index"]))
    found = pilot_runs(ages, growth, data, starts=starts, max_steps=_MOST_STEPS)
    best = np.arange(len(count)), found.nll.argmin(1)
    return {name: steps[best] for name, steps in found.values.items()}


def _effects_to_try(growth: Parameters, index: Floats) -> list[dict[str, Floats]]:
    """A start for each of `_EFFECTS`, as (row, ...) steps. `index` is (row, year)."""
    if "beta_l" not in growth:
        return [{}]
    years_known = np.maximum((index != 0).sum(1), 1)
    spread = np.sqrt((index**2).sum(1) / years_known)
    steps_an_effect = 1 / np.where(spread > 0, spread, 1.0) / STEPS["beta_l"]
    shape = Layout(growth).elements.shapes["beta_l"]
    for_each_sex = np.multiply.outer(steps_an_effect, np.ones(shape))
    return [{"beta_l": effect * for_each_sex} for effect in _EFFECTS]


def _by_row(starts: list[dict[str, Floats]]) -> StartsFrom:
    """Starts that differ by stock, from a dict of (row, ...) steps for each start."""
    stacked = {name: np.stack([one[name] for one in starts], 1) for name in starts[0]}
    return StartsFrom(
        len(starts), lambda rows: {name: steps[rows["row"]] for name, steps in stacked.items()}
    )
