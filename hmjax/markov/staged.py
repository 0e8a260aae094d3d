"""Starts for a model with formulas, from the optima of a simpler one.

The stages are no formulas, their fixed terms, and their random effects. Each costs more than the
last, and so has fewer starts.
"""

from collections.abc import Callable

import numpy as np

from hmjax.core.arrays import Named
from hmjax.core.optimise.starts import Guess, StartsFrom, as_guess
from hmjax.core.parameters.declaring import Parameter
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.fit import BatchFit
from hmjax.markov.rows import Rows
from hmjax.terms.centred import FORMULA

_FOLLOWED = 4
_FAR_WORSE = 50.0
"""In nll. Such an optimum is not followed, unless the best is degenerate."""


def after(
    simpler: Callable[[Rows], BatchFit], declared: dict[str, Parameter], others: StartsFrom | None
) -> StartsFrom:
    """The best optima that `simpler` finds, and any `others`, which need no formulas."""
    layout, made = Layout(declared), dict[bytes, Guess]()
    defaults = layout.elements.split(layout.start)
    unknown = dict.fromkeys(declared, 0.0)

    def make(rows: Rows) -> Guess:
        guesses = [(_best(simpler(rows), declared), _FOLLOWED)]
        if others:
            plain = {key: array for key, array in rows.items() if not key.startswith(FORMULA)}
            guesses.append((as_guess(others.make(plain)), others.count))

        def joined(field: int, base: Named) -> Named:
            parts = [
                layout.elements.join({**base, **(guess[field] or {})}, (len(rows["observed"]), n))
                for guess, n in guesses
            ]
            return layout.elements.split(np.concatenate(parts, 1))

        return Guess(joined(0, defaults), joined(1, unknown))

    def once(rows: Rows) -> Guess:
        key = b"".join(array.tobytes() for array in rows.values())
        return made[key] if key in made else made.setdefault(key, make(rows))

    return StartsFrom(_FOLLOWED + (others.count if others else 0), once)


def _best(fits: BatchFit, declared: dict[str, Parameter]) -> Guess:
    """Each series' best optima, the degenerate last and then NaN, and the best's curvature."""
    optima, values = fits.found, np.full((len(fits), _FOLLOWED, fits.values.shape[1]), np.nan)
    for series in range(len(fits)):
        own = np.flatnonzero(optima.series == series)
        own = own[np.argsort(optima.degenerate[own], stable=True)][:_FOLLOWED]
        own = own[optima.nll[own] < optima.nll[own[:1]] + _FAR_WORSE]
        values[series, : len(own)] = optima.values[own]
    information = {}
    for name, value in fits.estimates.items():
        variance = value * (1 - value) if declared[name].sums_to_one else 1.0
        with np.errstate(all="ignore"):
            information[name] = np.nan_to_num(variance / fits.se[name] ** 2, posinf=0.0)[:, None]
    return Guess(fits.elements.split(values), information)
