"""A batch of fits in terms of other quantities: the work behind `derive`."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import TypeVar

import numpy as np

from hmjax.core.arrays import Floats, Tree
from hmjax.core.objective.data import as_arrays, batch_size, check_categories
from hmjax.core.objective.likelihood import explained
from hmjax.core.optimise.optima import Optima
from hmjax.core.results import random_effects
from hmjax.core.results.delta import (
    Bounds,
    Delta,
    Quantities,
    as_traced,
    check_indices_of,
    on_flat_names,
    quantities_of,
)
from hmjax.core.results.estimates import Result
from hmjax.core.results.random_effects import Means
from hmjax.errors import InputError

Batch = TypeVar("Batch", bound=Result)


def derived(
    fits: Batch,
    function: Quantities,
    data: Tree,
    bounds: Bounds,
    bias_correct: bool,
    correct_errors: bool,
) -> Batch:
    """`fits`, with the quantities of `function` in place of its own. See `BatchFit.derive`."""
    count = len(fits.nll)
    if correct_errors and not bias_correct:
        raise InputError("correct_errors is for estimates with bias_correct=True.")
    if data is not None and batch_size(data := as_arrays(data)) != count:
        raise InputError(f"data has {batch_size(data)} rows, and there are {count} fits.")
    if data is None and _needs_data(function):
        data = _own_data(fits)

    # The delta method carries the parameters' uncertainty over to the quantities.
    function = on_flat_names(function, fits.elements)
    check_categories(partial(quantities_of, function), fits.elements.split(fits.values[0]), data)
    with explained(what="function"):
        function = as_traced(function, fits.elements, data)
        # A batch of one keeps the batch's program, so that a study's chunks change no digit.
        is_of_batch = fits.origin is not None and fits.origin.problem.options.compile_callbacks
        is_one = count == 1 and not is_of_batch
        delta = Delta(function, fits.elements, fits.n_parameters, data, bounds, is_one)
    check_indices_of(function, fits.elements, fits.values, data)
    elements = delta.elements
    values, root, rests_on_bounds = delta(fits.values, np.arange(count), fits.root, fits.at_bound)

    # Random effects add a variance of their own, and may move the mean.
    origin = None if fits.origin is None else fits.origin.then(function, data)
    means = Means(values, root, fits.flat, np.zeros(values.shape))
    if fits.scatter.any():
        origin = fits._origin.then(function, data)
        means = means._replace(scatter=random_effects.conditional_variance(origin, elements))
        if bias_correct:
            means = random_effects.over_effects(origin, elements, means, with_errors=correct_errors)

    # What only values on their bounds determine has no error either.
    at_own_bound = (values == elements.lower) | (values == elements.upper)
    never_varies = (root == 0).all(2) & (means.scatter == 0)
    return replace(
        fits,
        elements=elements,
        at_bound=rests_on_bounds & (at_own_bound | never_varies),
        is_random=np.zeros(values.shape[1], bool),
        found=_derived_optima(fits, delta, values),
        origin=origin,
        **means._asdict(),
    )


def _needs_data(function: Quantities) -> bool:
    """Whether it has a second positional argument with no default."""
    # A wrapper's own arguments count, unless it passes on whatever it gets, as `jax.jit` does.
    for follow_wrapped in (False, True):
        with suppress(TypeError, ValueError):  # it has no signature
            taken = signature(function, follow_wrapped=follow_wrapped).parameters.values()
            positional = [one for one in taken if one.kind < one.VAR_POSITIONAL]
            if len(positional) > 1 or all(one.kind != one.VAR_POSITIONAL for one in taken):
                return len(positional) > 1 and positional[1].default is positional[1].empty
    return False


def _own_data(fits: Result) -> Tree:
    if fits.origin is not None and fits.origin.users_data is not None:
        return fits.origin.users_data
    why = (
        "A result that was pickled or copied keeps no data"
        if fits.origin is None
        else "A built-in model holds its data in a form of its own"
    )
    raise InputError(f"{why}. Give yours to the function: derive(lambda p: function(p, data)).")


def _derived_optima(fits: Result, delta: Delta, at_estimates: Floats) -> Optima:
    """The optima of `fits`, with the quantities' values there. Those `at_estimates` are known."""
    optima = fits.found
    values = at_estimates[optima.series]
    elsewhere = (optima.values != fits.values[optima.series]).any(1)
    if elsewhere.any():
        values[elsewhere] = delta.values(optima.values[elsewhere], optima.series[elsewhere])
    return optima._replace(values=values)
