"""Short runs of EM that look for good starts, where observation models can be fitted to weights.

They are the pilot runs of `pilots`.

A model's `guess` stands in for the M step. It need not be exact, since a pilot run only has to find
the right mode, and the effects of covariates on the chain stay at 0.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Named
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.backend.parallel import worker_devices
from hmjax.core.fitting import PilotRuns
from hmjax.core.optimise.starts import as_guess
from hmjax.core.parameters.layout import Layout
from hmjax.markov.likelihood import RegimeLikelihood
from hmjax.markov.model import RegimeModel
from hmjax.markov.rows import Rows

_MOST_STEPS = 12
_TOLERANCE = 0.3
"""The pilot runs stop once half of them gain less than this in a step."""


def by_em(model: RegimeModel, sample: Rows, count: int, seed: int) -> PilotRuns | None:
    """Where `count` of the model's own starts end on one series. None if it has no `guess`."""
    emission, regimes = model.emission, model.regimes
    if (
        emission.guess(np.ones((1, 1, regimes, 1)) * sample["observed"], sample, model.shared)
        is None
    ):
        return None
    layout, kernel = Layout(model.parameters()), _kernel(model.likelihood)
    declared, nll = layout.elements.split(layout.start), np.full(count, np.inf)
    values = as_guess(model.starts(count, seed).make(sample)).values
    for _ in range(_MOST_STEPS):
        p = layout.elements.split(layout.elements.join({**declared, **values}, (1, count)))
        arguments = {name: value[0] for name, value in p.items()}, sample
        expected = kernel.compiled(worker_devices()[0], *arguments)(*arguments)
        before, (nll, weights, steps) = nll, map(np.asarray, expected)
        with np.errstate(invalid="ignore"):
            if np.median(before - nll) < _TOLERANCE:
                break
        guess = emission.guess(np.nan_to_num(weights)[None], sample, model.shared)
        assert guess is not None
        counts = np.nan_to_num(steps) + 0.1
        values = {**guess.values, "transition": counts / counts.sum(-1, keepdims=True)}
    return PilotRuns(np.where(np.isfinite(nll), nll, np.inf)[None], p)


def _expected(likelihood: RegimeLikelihood, p: Named, sample: Named) -> tuple[Array, Array, Array]:
    """Each pilot run's E step: its nll, (regime, step) probabilities and (from, to) counts."""
    count = len(p["transition"])
    lanes = {name: jnp.moveaxis(value, 0, -1) for name, value in p.items()}
    data = {k: jnp.broadcast_to(a[0][..., None], (*a.shape[1:], count)) for k, a in sample.items()}
    value, pull_back = jax.vjp(likelihood.forward, *likelihood.inputs(lanes, data))
    _, steps, probabilities = pull_back(jnp.ones(count))
    steps = steps.sum(0) if steps.ndim == 4 else steps
    return -value, (probabilities * data["observed"][:, None]).T, jnp.moveaxis(steps, -1, 0)


@made_once
def _kernel(likelihood: RegimeLikelihood) -> Kernel:
    return Kernel(partial(_expected, likelihood), fuse=True)
