"""Fixed values and starts, which users give in the data's units."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hmjax.core.arrays import Floats, Named
from hmjax.core.parameters.declaring import Parameter, probabilities
from hmjax.errors import InputError, choice
from hmjax.markov.chain import Chain
from hmjax.markov.combined.emission import Combined
from hmjax.markov.rows import TRANSITION, Rows, constants, take
from hmjax.terms.links import PROBABILITIES, RangeLink

_NEWTON_STEPS, _STEP = 30, 1e-7


def checked(name: str, given: ArrayLike, shape: tuple[int, ...], link: RangeLink) -> Floats:
    """A user's values with NaN for None, in `shape`, or with one row if they serve every regime."""
    try:
        values = np.array(given, float)
        values = np.broadcast_to(values, shape if values.ndim == len(shape) else (1, *shape[1:]))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} needs numbers of shape {shape}, or {shape[1:]} for all regimes; got {given!r}."
        ) from None
    if (values < link.lower).any() or (values > link.upper).any() or np.isinf(values).any():
        raise InputError(f"{name} must be from {link.lower:g} to {link.upper:g}; got {given!r}.")
    if link.sums_to_one and np.isnan(values).any():
        raise InputError(f"Give all of the probabilities of {name}, with no None among them.")
    return probabilities(values).start if link.sums_to_one else values


def with_fixed(
    emission: Combined, fixed: Mapping[str, ArrayLike], regimes: int, shared: frozenset[str]
) -> Combined:
    """The emission with these parameters held at the user's values."""
    parts = list(emission.parts)
    for name, given in fixed.items():
        link = choice("parameter to fix", name, emission.links)
        shape = (regimes, *emission.parameters()[name].start.shape)
        values = checked(name, given, shape, link)
        if len(values) > 1 and name in shared:
            raise InputError(f"{name} is shared, so fix it at one value.")
        place = emission.parts.index(emission.owner_of(name))
        model, prefix = parts[place]
        held = name.removeprefix(prefix), values.shape, values.tobytes()
        model = model.knowing(fixed=tuple(sorted({*model.fixed, held})))
        parts[place] = parts[place]._replace(model=model)
    return replace(emission, parts=tuple(parts))


def fixed_transition(given: ArrayLike, chain: Chain) -> tuple[Floats, Chain]:
    """A user's matrix, and the chain in which the shifts that it rules out are forbidden."""
    shape = chain.allowed.shape
    matrix = np.broadcast_to(checked(TRANSITION, given, shape, PROBABILITIES), shape)
    if (matrix[~chain.allowed] > 0).any():
        raise InputError("The fixed transition gives a forbidden step a probability.")
    never = {(i + 1, j + 1) for i, j in np.argwhere((matrix == 0) & chain.shifts).tolist()}
    return matrix, replace(chain, forbidden=tuple(sorted({*chain.forbidden, *never})))


def working_starts(
    emission: Combined, declared: Mapping[str, Parameter], starts: Sequence[Named], rows: Rows
) -> Named:
    """(series, start, ...) working values. What a start omits is guessed from all the steps."""
    count, regimes = len(rows["observed"]), max(len(declared[k].start) for k in emission.links)
    everywhere = np.tile(rows["observed"][:, None, None], (1, len(starts), regimes, 1))
    guess = emission.guess(everywhere, rows, frozenset())
    p = {k: np.full((count, len(starts), *v.start.shape), v.start) for k, v in declared.items()}
    for name, values in (guess.values if guess else {}).items():
        p[name][:] = values[:, :, : p[name].shape[2]]
    chain = {name: PROBABILITIES for name in ("transition", "initial") if name in declared}
    for series, start in np.ndindex(count, len(starts)):
        own, row = take(p, (series, start)), take(constants(rows), series)
        wanted = {}
        for name, given in starts[start].items():
            if name == "duration" or "." in name:  # as among a fit's estimates
                continue
            link = choice("parameter to start", name, emission.links | chain)
            shape = declared[name].start.shape
            values = checked(name, given, shape, link)
            wanted[name] = values if name not in chain else np.broadcast_to(values, shape)
        for name in wanted.keys() & chain.keys():
            own[name][:] = wanted.pop(name)
        # Each reported value is monotone in its working one, so Newton's method finds that.
        for name, values in [*wanted.items()] * _NEWTON_STEPS:
            moved = ({**own, name: own[name] + step} for step in (0.0, _STEP))
            now, beside = (emission.report(one, row)[name][: len(own[name])] for one in moved)
            with np.errstate(all="ignore"):
                change = np.nan_to_num((values - now) * _STEP / (beside - now), posinf=0, neginf=0)
            own[name][:] = np.clip(own[name] + change, declared[name].lower, declared[name].upper)
    return p
