"""Sampling a recruitment model's posterior, with the regimes summed out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hmjax import defaults
from hmjax.core.arrays import Floats, Named, Progress
from hmjax.core.fitting import fit_batch
from hmjax.core.objective.likelihood import lanewise
from hmjax.core.optimise.starts import StartsFrom
from hmjax.core.parameters.elements import Elements
from hmjax.core.sampling.nuts import Sampling, posteriors
from hmjax.core.sampling.posterior import Posterior
from hmjax.errors import whole_number
from hmjax.fisheries.recruitment import stretching
from hmjax.fisheries.recruitment.posterior import RecruitmentPosterior, repeated
from hmjax.fisheries.recruitment.priors import Penalised, unit_doubts, with_prior
from hmjax.markov.labels import consistent_order
from hmjax.markov.likelihood import Report
from hmjax.markov.model import RegimeModel
from hmjax.markov.rows import Rows, constants, take
from hmjax.markov.smoothing import decode

SAMPLING = {
    "chains": defaults.REGIME_CHAINS,
    "draws": defaults.REGIME_DRAWS,
    "target_accept": defaults.REGIME_TARGET_ACCEPT,
}
"""Where a regime model's defaults differ from those of `Sampling`."""

_STARTS = 64
_WORTH_A_CHAIN = 5.0
"""An optimum's nll may be this far above the best."""


def sample_rows(
    model: RegimeModel,
    rows: Rows,
    priors: str | Mapping[str, Any],
    how: Sampling,
    progress: Progress = None,
) -> list[RecruitmentPosterior]:
    """Chains take turns at the distinct optima of each series' posterior, so that a mode shows."""
    whole_number("regimes", model.regimes, 1, 5)
    model, density = with_prior(model, priors)
    nll, declared, count = lanewise(density), model.parameters(), len(rows["length"])
    starts = model.starts(min(_STARTS, model.default_starts), how.seed)
    peaks = fit_batch(nll, declared, rows, starts=starts)
    first = np.repeat(np.nan_to_num(peaks.values)[:, None], how.chains, axis=1)
    for k, best in enumerate(peaks.nll):
        near = (peaks.found.series == k) & (peaks.found.nll < best + _WORTH_A_CHAIN)
        if len(own := peaks.found.values[near][: how.chains // 2]):
            first[k] = own[np.arange(how.chains) % len(own)]
    if priors == "munch":
        drawn = _drawn_stretched(model, density, rows, peaks.elements, first, how, progress)
    else:
        at_peaks = StartsFrom(how.chains, lambda _: peaks.elements.split(first))
        drawn = posteriors(nll, declared, rows, count, at_peaks, how, progress)
    return [_labelled(model, take(rows, [k]), one, priors) for k, one in enumerate(drawn)]


def _drawn_stretched(
    model: RegimeModel,
    density: Penalised,
    rows: Rows,
    elements: Elements,
    first: Floats,
    how: Sampling,
    progress: Progress,
) -> list[Posterior]:
    """From the (series, chain, element) starts. The draws are of the usual parameters."""
    count = len(first)
    p: Named = elements.split(first.reshape(-1, first.shape[2]))
    if model.regimes > 1 and model.chain.symmetric:  # so that all chains have the same edges
        p = model.in_standard_order(p, take(rows, np.repeat(np.arange(count), how.chains)))
    p = {name: own.reshape(count, how.chains, *own.shape[1:]) for name, own in p.items()}
    edge = stretching.edges(density, take(p, np.s_[:, 0]), rows)
    starts = StartsFrom(how.chains, lambda _: stretching.stretched(p, edge[:, None]))
    nll, with_edges = lanewise(stretching.Stretched(density)), rows | {stretching.EDGE: edge}
    drawn = posteriors(nll, model.parameters(), with_edges, count, starts, how, progress)
    usual = (
        stretching.restored(elements.split(one.values), own)
        for one, own in zip(drawn, edge, strict=True)
    )
    return [
        replace(one, values=elements.join(own, one.values.shape[:2]))
        for one, own in zip(drawn, usual, strict=True)
    ]


def _labelled(
    model: RegimeModel, rows: Rows, drawn: Posterior, priors: Any
) -> RecruitmentPosterior:
    """One series' draws in the user's units, with each regime meaning the same in all of them."""
    shape, elements = drawn.values.shape, drawn.elements
    p = elements.split(drawn.values.reshape(-1, shape[2]))
    decoded, _ = decode(model.likelihood, p, every := repeated(rows, shape[0] * shape[1]))
    smoothed: Floats = decoded.smoothed[:, : rows["length"][0]]
    order = consistent_order(smoothed, model.emission.order(p, every)[0])
    if not model.chain.symmetric:  # then the labels have the meaning that the user gave them
        order = np.sort(order)
    values = elements.join(model.in_order(p, order), (len(order),))
    working = replace(drawn, values=values.reshape(shape))
    reported = working.derive(Report(model.likelihood), take(constants(rows), 0))
    probabilities = np.take_along_axis(smoothed, order[:, None], 2).reshape(
        *shape[:2], *smoothed.shape[1:]
    )
    doubts = unit_doubts(rows) if priors == "munch" else []
    own = reported.elements, reported.values, drawn.log_density, drawn.diverging, drawn.energy
    # In the order that a pickle restores, so that a stored posterior's means agree to the last bit.
    probabilities = np.ascontiguousarray(probabilities)
    return RecruitmentPosterior(*own, model, rows, working, probabilities, doubts)
