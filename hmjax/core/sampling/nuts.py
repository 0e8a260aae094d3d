"""Chains of blackjax's NUTS, in blocks on every core and device."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Floats, Ints, Tree
from hmjax.core.compute.kernel import Kernel, hashable, map_blocks
from hmjax.core.compute.threads import worker_devices
from hmjax.core.likelihood.data import as_arrays, batch_size
from hmjax.core.likelihood.forms import Likelihood, explained, lanewise, one_number
from hmjax.core.likelihood.priors import Priors, with_priors
from hmjax.core.parameters.blocks import Blocks
from hmjax.core.parameters.declaring import Parameters, declared
from hmjax.core.parameters.layout import Layout
from hmjax.core.sampling.posterior import Posterior, Sampled
from hmjax.core.sampling.scale import natural, unbounded
from hmjax.core.search.starts import Starts, StartsFrom, resolve
from hmjax.errors import InputError, checked_seed, options_of, real_number, warn, whole_number

_MOST_NUMBERS = 500_000_000
_JITTERS = np.array([1, 0.1, 0])
_ACCELERATOR_CHAINS = 256


@dataclass(frozen=True, kw_only=True)
class Sampling:
    chains: int = 4
    draws: int = 1000
    warmup: int = 1000
    target_accept: float = 0.9
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("chains", self.chains, 2, 1000)
        whole_number("draws", self.draws, 20, 1_000_000)
        whole_number("warmup", self.warmup, 100, 1_000_000)
        real_number("target_accept", self.target_accept, 0.5, 0.999)
        checked_seed(self.seed)


def sample(
    nll: Likelihood,
    parameters: Parameters,
    data: Tree = None,
    *,
    priors: Priors = None,
    starts: Sequence[Mapping[str, Any]] | None = None,
    **sampling: Any,
) -> Posterior:
    """Draw from the density exp(−nll) times the `priors`, which are as for `fit`.

    A parameter with no prior has a flat one on its natural scale. Random effects are drawn too.
    Chains take turns at the `starts`, such as the estimates of a fit's optima. `sampling` sets
    `chains` (4), `draws` (1,000), `warmup` (1,000), `target_accept` (0.9) and `seed`.
    """
    rows = jax.tree.map(lambda leaf: leaf[None], as_arrays(data))
    model = with_priors(nll, priors, declared(parameters)), parameters
    (posterior,) = posteriors(*model, rows, 1, starts or 1, options_of(Sampling, sampling))
    if np.isnan(posterior.values).all():
        raise InputError(posterior.warnings[0])
    warn("The posterior", posterior.warnings)
    return posterior


def sample_batch(
    nll: Likelihood,
    parameters: Parameters,
    data: Tree,
    *,
    priors: Priors = None,
    starts: Sequence[Mapping[str, Any]] | None = None,
    **sampling: Any,
) -> list[Posterior]:
    """`sample` for each row of `data`. Look at each one's `warnings`, which are not raised."""
    rows, model = as_arrays(data), (with_priors(nll, priors, declared(parameters)), parameters)
    return posteriors(*model, rows, batch_size(rows), starts or 1, options_of(Sampling, sampling))


def posteriors(
    nll: Likelihood,
    parameters: Parameters,
    rows: Tree,
    count: int,
    starts: Starts | StartsFrom,
    how: Sampling,
    progress: Callable[[float], None] | None = None,
) -> list[Posterior]:
    layout, total = Layout(parameters), count * how.chains
    if not layout.size + layout.n_random:
        raise InputError("Every parameter is fixed, so there is nothing to draw.")
    if total * how.draws * len(layout.start) > _MOST_NUMBERS:
        raise InputError(f"That is over {_MOST_NUMBERS:,} numbers. Ask for fewer draws or chains.")
    distinct, make = resolve(starts, layout, how.seed)
    values = make(rows, count).values[:, np.arange(how.chains) % distinct]
    first = unbounded(layout, values.reshape(total, -1), 0.02)
    # Chains that share a start must be spread, or R-hat could not tell that they had not mixed.
    jitter = np.array(1.0 if distinct == 1 else 0.2)
    asked: set[int] = set()

    def arguments(chains: Ints) -> tuple[Tree, ...]:
        series = chains // how.chains
        seeds = [np.random.SeedSequence([how.seed, k]).generate_state(2) for k in chains]
        if progress is not None:
            progress(len(asked) / total)
            asked.update(chains.tolist())
        own = jax.tree.map(lambda leaf: leaf[series], rows)
        return (
            np.array(seeds),
            first[chains],
            own,
            layout.constants,
            jitter,
            np.array(how.target_accept),
        )

    kernel = chain_kernel(hashable(nll), layout.blocks, how.warmup, how.draws)
    block = 1 if worker_devices()[0].platform == "cpu" else _ACCELERATOR_CHAINS
    drawn = map_blocks(kernel, block, total, arguments)
    by_series = [part.reshape(count, how.chains, *part.shape[1:]) for part in drawn]
    return [Posterior(layout.elements, *own) for own in zip(*by_series, strict=True)]


@lru_cache(maxsize=32)
def chain_kernel(nll: Likelihood, blocks: Blocks, warmup: int, draws: int) -> Kernel:
    import blackjax  # slow to import
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    def chain(
        seed: Array, start: Array, data: Tree, constants: Array, jitter: Array, target: Any
    ) -> Sampled:
        def at(u: Array) -> tuple[Array, Floats]:
            p, jacobian = natural(blocks, u[:, None], constants)
            one = {name: value[..., 0] for name, value in p.items()}
            with explained():
                if isinstance(nll, lanewise):
                    value = nll(p, jax.tree.map(lambda leaf: leaf[..., None], data))[0]
                else:
                    value = one_number(nll(one, data))
            density = jnp.where(jnp.isnan(value), -jnp.inf, jacobian[0] - value)
            return density, jnp.concatenate([own.ravel() for own in one.values()])  # type: ignore[return-value]

        @jax.jit
        def log_density(u: Array) -> Array:
            return at(u)[0]

        keys = jax.random.split(jax.random.wrap_key_data(seed), 3)
        noise = jitter * jax.random.uniform(keys[0], start.shape, minval=-1)
        tries = start + _JITTERS[:, None] * noise
        finite = jnp.isfinite(lax.map(log_density, tries))
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            log_density,
            is_mass_matrix_diagonal=len(start) > warmup // 20,
            target_acceptance_rate=target,
            adaptation_info_fn=get_filter_adapt_info_fn(),
        )
        state, tuned = adaptation.run(keys[1], tries[finite.argmax()], warmup)[0]
        step = blackjax.nuts(log_density, **tuned).step

        def draw(state: Any, key: Array) -> tuple[Any, Sampled]:
            state, info = step(key, state)
            values = jnp.where(finite.any(), at(state.position)[1], jnp.nan)
            return state, Sampled(values, state.logdensity, info.is_divergent, info.energy)

        return lax.scan(draw, state, jax.random.split(keys[2], draws))[1]

    def block(seeds: Array, starts: Array, rows: Tree, *common: Array) -> Sampled:
        if len(seeds) > 1:
            return jax.vmap(lambda *own: chain(*own, *common))(seeds, starts, rows)
        alone = chain(*jax.tree.map(lambda leaf: leaf[0], (seeds, starts, rows)), *common)
        return jax.tree.map(lambda leaf: leaf[None], alone)

    return Kernel(block, fuse=False)
