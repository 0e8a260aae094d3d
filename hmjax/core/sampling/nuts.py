"""Chains of blackjax's No-U-Turn sampler (NUTS), in blocks on every core and device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax import defaults
from hmjax.core.arrays import Floats, Ints, Named, Progress, Tree
from hmjax.core.compute.batches import as_one_row, select_rows
from hmjax.core.compute.blocks import map_blocks
from hmjax.core.compute.kernel import Kernel
from hmjax.core.compute.threads import worker_devices
from hmjax.core.likelihood.data import as_arrays, as_rows, batch_size
from hmjax.core.likelihood.forms import Form, Likelihood, explained, form_of
from hmjax.core.likelihood.priors import Priors
from hmjax.core.likelihood.written import check_indices_at_start, likelihood_of
from hmjax.core.parameters.blocks import Blocks
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.parameters.layout import Layout
from hmjax.core.sampling.marginal import marginal_posterior
from hmjax.core.sampling.posterior import Posterior, Sampled
from hmjax.core.sampling.scale import to_natural, to_unbounded
from hmjax.core.search.starts import Starts, start_maker
from hmjax.errors import InputError, checked_seed, options_of, real_number, warn, whole_number

_MOST_NUMBERS = 500_000_000
"""In all the draws together, which are held in memory."""
_MOST_ACCELERATOR_CHAINS = 256
"""How many run side by side on an accelerator. A CPU core runs one at a time."""
_START_MARGIN = 0.02
"""The share of its range by which a start is kept off a bound, which is at infinity here."""
_SHARED_START_JITTER, _DISTINCT_START_JITTER = 1.0, 0.2
"""The most that a start is moved in each of the sampler's coordinates."""
_JITTER_SHARES = np.array([1, 0.1, 0])
"""A chain starts with the first of these shares of its jitter at which the density is finite."""
_WARMUP_A_COORDINATE = 20
"""With fewer steps of warm-up for each coordinate, only the mass matrix's diagonal is learnt."""


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """The options of a run of the sampler, checked.

    Attributes:
        chains: The number of independent chains, from 2 to 1,000.
        draws: The draws kept from each chain, from 20 to 1,000,000.
        warmup: The steps before those, from 100 to 1,000,000. They tune the step size and the mass
            matrix, and are dropped.
        target_accept: The acceptance rate that the step size is tuned for, from 0.5 to 0.999. A
            higher one takes smaller steps, which cost more and diverge less.
        seed: The seed of the chains' random numbers.
    """

    chains: int = 4
    draws: int = 1000
    warmup: int = defaults.WARMUP
    target_accept: float = 0.9
    seed: int = defaults.SEED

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
    starts: Sequence[Named] | None = None,
    laplace: bool = False,
    **sampling: Any,
) -> Posterior:
    """Draw from the posterior of a likelihood and its priors, by the No-U-Turn sampler (NUTS).

    It takes the model that `fit` takes, as tmbstan takes TMB's. The posterior's density is
    exp(−nll) times the priors. Bounded parameters are sampled on an unbounded scale, and hmjax adds
    the Jacobians.

    Args:
        nll: The negative log-likelihood `nll(p, data)`, as for `fit`.
        parameters: The parameters by name, as for `fit`. Random effects are drawn too.
        data: What `nll` gets as its second argument.
        priors: Log densities by parameter name, on the natural scale, as for `fit`. A parameter
            with no prior has a flat one on that scale, which you must know to give a proper
            posterior.
        starts: Dicts of starting values, such as the estimates of a fit's optima, at which the
            chains take turns. By default they start around the declared start.
        laplace: Integrate the random effects out by the Laplace approximation, and draw only the
            other parameters. Nested ones then come back under flat names, such as `noise.sd`.
        **sampling: The sampler's options. `chains` (4) is the number of chains, and `draws` (1,000)
            the number kept from each. `warmup` (1,000) steps before those tune the sampler, and are
            dropped. `target_accept` (0.9) is the acceptance rate that the step size is tuned for; a
            higher one costs more and diverges less. `seed` (0) sets the random numbers.

    Returns:
        A `Posterior`, with the draws and their diagnostics. Each of its `warnings` is also issued
        as an `InputWarning`.

    Raises:
        InputError: If no chain finds a start at which the density is finite.

    Example:
        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(3.0, 2.0, size=50)
        >>> parameters = {"mu": 0.0, "sd": hmjax.positive(1.0)}
        >>> priors = {"mu": lambda mu: norm.logpdf(mu, 0.0, 10.0)}
        >>> posterior = hmjax.sample(nll, parameters, y, priors=priors)
        >>> posterior.draws["mu"].shape, posterior.warnings
        ((4, 1000), [])
        >>> print(posterior.estimates["mu"].round(), posterior.estimates["sd"].round())
        3.0 2.0
    """
    rows = as_one_row(as_arrays(data))
    penalised = likelihood_of(nll, Layout(parameters), rows, priors)
    options = options_of(Sampling, sampling)

    def draw(
        likelihood: Form, declared: Parameters, own_rows: Tree, own_starts: Starts
    ) -> Posterior:
        return posteriors(likelihood, declared, own_rows, 1, own_starts, options)[0]

    if laplace:
        check_indices_at_start(penalised, Layout(parameters), rows, 1)
        posterior = marginal_posterior(penalised, Layout(parameters), rows, starts, draw)
    else:
        posterior = draw(penalised, parameters, rows, starts or 1)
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
    starts: Sequence[Named] | None = None,
    **sampling: Any,
) -> list[Posterior]:
    """Draw from the posterior of each of many data sets, with one compilation.

    Args:
        nll: The negative log-likelihood of one data set.
        parameters: As for `sample`.
        data: Arrays whose first axis runs over the data sets, as for `fit_batch`.
        priors: Log densities by parameter name, as for `sample`.
        starts: Dicts of starting values, as for `sample`. Every data set gets the same.
        **sampling: `chains`, `draws`, `warmup`, `target_accept` and `seed`, as for `sample`.

    Returns:
        A list with a `Posterior` for each data set. No warning is issued, so read each one's
        `warnings`.

    Example:
        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal([[3.0], [8.0]], 2.0, size=(2, 50))
        >>> parameters = {"mu": 0.0, "sd": hmjax.positive(1.0)}
        >>> priors = {"mu": lambda mu: norm.logpdf(mu, 0.0, 10.0)}
        >>> posteriors = hmjax.sample_batch(nll, parameters, y, priors=priors)
        >>> [round(posterior.estimates["mu"]) for posterior in posteriors]
        [3, 8]
    """
    rows = as_rows(as_arrays(data))
    penalised = likelihood_of(nll, Layout(parameters), rows, priors)
    count = batch_size(rows)
    options = options_of(Sampling, sampling)
    return posteriors(penalised, parameters, rows, count, starts or 1, options)


def posteriors(
    nll: Likelihood,
    parameters: Parameters,
    rows: Tree,
    count: int,
    starts: Starts,
    how: Sampling,
    progress: Progress = None,
) -> list[Posterior]:
    """The posterior of each of the `count` series in `rows`. `nll` already holds any priors."""
    layout, all_chains = Layout(parameters), count * how.chains
    if not layout.size + layout.n_random:
        raise InputError("Every parameter is fixed, so there is nothing to draw.")
    if all_chains * how.draws * len(layout.start) > _MOST_NUMBERS:
        raise InputError(f"That is over {_MOST_NUMBERS:,} numbers. Ask for fewer draws or chains.")
    check_indices_at_start(form_of(nll), layout, rows, count)
    positions, jitter = _starting_positions(layout, rows, count, starts, how)
    begun: set[int] = set()

    def arguments(chains: Ints) -> tuple[Tree, ...]:
        if progress is not None:
            progress(len(begun) / all_chains)
            begun.update(chains.tolist())
        seeds = [np.random.SeedSequence([how.seed, chain]).generate_state(2) for chain in chains]
        return (
            np.array(seeds),
            positions[chains],
            select_rows(rows, chains // how.chains),
            layout.constants,
            np.array(jitter),
            np.array(how.target_accept),
        )

    kernel = chain_kernel(form_of(nll), layout.blocks, how.warmup, how.draws)
    devices = worker_devices()
    a_device = min(-(-all_chains // len(devices)), _MOST_ACCELERATOR_CHAINS)
    chains_at_once = 1 if devices[0].platform == "cpu" else a_device
    by_chain = map_blocks(kernel, chains_at_once, all_chains, arguments)
    by_series = [field.reshape(count, how.chains, *field.shape[1:]) for field in by_chain]
    return [Posterior(layout.elements, *sampled) for sampled in zip(*by_series, strict=True)]


def _starting_positions(
    layout: Layout, rows: Tree, count: int, starts: Starts, how: Sampling
) -> tuple[Floats, float]:
    """(chain, coordinate) starts for the chains of each series in turn, and their jitter."""
    distinct, make_starts = start_maker(starts, layout, how.seed)
    points = make_starts(rows, count).x[:, np.arange(how.chains) % distinct]
    values = layout.decode(points.reshape(count * how.chains, -1))
    positions = to_unbounded(layout, values, _START_MARGIN)
    # Chains that share a start must be spread, or R-hat could not tell that they had not mixed.
    return positions, _SHARED_START_JITTER if distinct == 1 else _DISTINCT_START_JITTER


@lru_cache(maxsize=32)
def chain_kernel(nll: Form, blocks: Blocks, warmup: int, draws: int) -> Kernel:
    """The program that runs a block of chains, and gives `Sampled` arrays of (chain, draw, ...).

    Its seeds, starts and data have a row a chain. The other arguments are common to all.
    """

    def block(
        seeds: Array,
        starts: Array,
        rows: Tree,
        constants: Array,
        jitter: Array,
        target_accept: Array,
    ) -> Sampled:
        def chain(seed: Array, start: Array, data: Tree) -> Sampled:
            evaluate = partial(_density_and_elements, nll, blocks, constants, data)
            return _run_chain(evaluate, seed, start, jitter, target_accept, warmup, draws)

        if len(seeds) > 1:
            return jax.vmap(chain)(seeds, starts, rows)
        seed, start, data = jax.tree.map(lambda leaf: leaf[0], (seeds, starts, rows))
        return as_one_row(chain(seed, start, data))

    return Kernel(block, fuse=False)


def _density_and_elements(
    nll: Form, blocks: Blocks, constants: Array, data: Tree, position: Array
) -> tuple[Array, Array]:
    """The log density at a (coordinate,) position, and the (element,) natural values there."""
    in_one_lane, log_jacobian = to_natural(blocks, position[:, None], constants)
    parameters = {name: value[..., 0] for name, value in in_one_lane.items()}
    data = jax.tree.map(lambda leaf: leaf[..., None], data)
    with explained(data):
        value = nll.on_lanes(in_one_lane, data, 1)[0]
    log_density = jnp.where(jnp.isnan(value), -jnp.inf, log_jacobian[0] - value)
    return log_density, jnp.concatenate([array.ravel() for array in parameters.values()])


def _run_chain(
    evaluate: Callable[[Array], tuple[Array, Array]],
    seed: Array,
    start: Array,
    jitter: Array,
    target_accept: Array,
    warmup: int,
    draws: int,
) -> Sampled:
    """Warm one chain up and draw from it. Its values are NaN if no start had a finite density.

    `evaluate` takes a position to its log density and its elements.
    """
    import blackjax  # slow to import
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    @jax.jit
    def log_density(position: Array) -> Array:
        density, _ = evaluate(position)
        return density

    jitter_key, warmup_key, draws_key = jax.random.split(jax.random.wrap_key_data(seed), 3)
    offset = jitter * jax.random.uniform(jitter_key, start.shape, minval=-1)
    candidates = start + _JITTER_SHARES[:, None] * offset
    finite = jnp.isfinite(lax.map(log_density, candidates))

    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        log_density,
        is_mass_matrix_diagonal=len(start) > warmup // _WARMUP_A_COORDINATE,
        target_acceptance_rate=target_accept,
        adaptation_info_fn=get_filter_adapt_info_fn(),
    )
    (warmed_up, tuning), _ = adaptation.run(warmup_key, candidates[finite.argmax()], warmup)
    step = blackjax.nuts(log_density, **tuning).step

    def draw(state: Tree, key: Array) -> tuple[Tree, Sampled]:
        state, info = step(key, state)
        started = finite.any()
        _, elements = evaluate(state.position)
        values = jnp.where(started, elements, jnp.nan)
        return state, Sampled(values, state.logdensity, info.is_divergent, info.energy)

    _, sampled = lax.scan(draw, warmed_up, jax.random.split(draws_key, draws))
    return sampled
