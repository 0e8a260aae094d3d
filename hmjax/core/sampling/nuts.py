"""Chains of blackjax's No-U-Turn sampler (NUTS), in blocks on every core and device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax import defaults
from hmjax.core.arrays import Floats, Ints, Named, Progress, Tree
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.options import Options
from hmjax.core.backend.parallel import as_one_row, map_blocks, select_rows, worker_devices
from hmjax.core.objective.data import as_arrays, as_rows, batch_size
from hmjax.core.objective.laplace.integration import conditional, on_marginal
from hmjax.core.objective.likelihood import Likelihood, Priors
from hmjax.core.objective.plain import ObjectiveFunction
from hmjax.core.objective.problem import Problem
from hmjax.core.objective.public import Objective, value_at
from hmjax.core.optimise.starts import Starts, start_maker
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.parameters.layout import Blocks, Layout, Shape
from hmjax.core.sampling.posterior import Posterior, Sampled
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
    rows, how = as_one_row(as_arrays(data)), options_of(Sampling, sampling)
    (posterior,) = posteriors(nll, parameters, rows, 1, starts or 1, how, None, priors, laplace)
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
    rows, how = as_rows(as_arrays(data)), options_of(Sampling, sampling)
    return posteriors(nll, parameters, rows, batch_size(rows), starts or 1, how, None, priors)


def posteriors(
    nll: Likelihood,
    parameters: Parameters,
    rows: Tree,
    count: int,
    starts: Starts,
    how: Sampling,
    progress: Progress = None,
    priors: Priors = None,
    laplace: bool = False,
) -> list[Posterior]:
    """The posterior of each of the `count` series in `rows`. With `laplace` there is one."""
    layout = Layout(parameters, reflects=False)
    if laplace and not layout.n_random:
        raise InputError("There are no random effects to integrate out. Leave out laplace.")
    drawn = Layout(layout.without_effects, reflects=False) if laplace else layout
    if not (size := drawn.size + drawn.n_random):
        raise InputError("Every parameter is fixed, so there is nothing to draw.")
    if count * how.chains * how.draws * len(drawn.start) > _MOST_NUMBERS:
        raise InputError(f"That is over {_MOST_NUMBERS:,} numbers. Ask for fewer draws or chains.")
    joint = Problem.written(nll, priors, layout, rows, count, Options(lanes=1))
    points, jitter = _starting_points(parameters, layout, rows, count, starts, how)

    def draw(problem: Problem) -> list[Posterior]:
        begins = points.copy()
        if laplace:  # every search for the mode begins from that at the first start
            begins[:, size:] = conditional(problem, points[:1], np.zeros(1, int)).x[:, size:]
        by_chain = _run_chains(problem, drawn, begins, jitter, how, progress)
        by_series = [field.reshape(count, how.chains, *field.shape[1:]) for field in by_chain]
        return [Posterior(drawn.elements, *sampled) for sampled in zip(*by_series, strict=True)]

    def at_median(found: list[Posterior]) -> Floats:
        median = drawn.encode(np.median(found[0].values, (0, 1))[None], _START_MARGIN)
        return np.hstack([median, points[:1, size:]])

    return on_marginal(joint, points[:1], draw, at_median) if laplace else draw(joint)


def _starting_points(
    parameters: Parameters, layout: Layout, rows: Tree, count: int, starts: Starts, how: Sampling
) -> tuple[Floats, float]:
    """(chain, coordinate) starts for the chains of each series in turn, and their jitter."""
    of_fit = Layout(parameters)  # starts are made as a fit's are
    distinct, make_starts, _ = start_maker(starts, of_fit, how.seed, compile=False)
    points = make_starts(rows, count).x[:, np.arange(how.chains) % distinct]
    values = of_fit.decode(points.reshape(count * how.chains, -1))
    # Chains that share a start must be spread, or R-hat could not tell that they had not mixed.
    jitter = _SHARED_START_JITTER if distinct == 1 else _DISTINCT_START_JITTER
    return layout.encode(values, _START_MARGIN), jitter


def _run_chains(
    problem: Problem,
    drawn: Layout,
    points: Floats,
    jitter: float,
    how: Sampling,
    progress: Progress,
) -> Sampled:
    """Run a chain from each of the `points`, over the parameters that are `drawn`."""
    begun: set[int] = set()

    def arguments(chains: Ints) -> tuple[Tree, ...]:
        if progress is not None:
            progress(len(begun) / len(points))
            begun.update(chains.tolist())
        seeds = [np.random.SeedSequence([how.seed, chain]).generate_state(2) for chain in chains]
        own = np.array(seeds), points[chains], problem.rows(chains // how.chains)
        constants = problem.layout.constants, drawn.constants
        return own, constants, np.array(jitter), np.array(how.target_accept)

    kernel = chain_kernel(
        problem.compiled, problem.layout.shape, drawn.blocks, how.warmup, how.draws
    )
    a_device = min(-(-len(points) // len(worker_devices())), _MOST_ACCELERATOR_CHAINS)
    return map_blocks(
        kernel, a_device if problem.options.accelerator else 1, len(points), arguments
    )


@lru_cache(maxsize=32)
def chain_kernel(
    function: ObjectiveFunction, shape: Shape, drawn: Blocks, warmup: int, draws: int
) -> Kernel:
    """The program that runs a block of chains, and gives `Sampled` arrays of (chain, draw, ...).

    Its seeds, starts and data have a row a chain. The other arguments are common to all.
    """
    size = drawn.size + sum(span.stop - span.start for span in drawn.random_spans.values())

    def block(own: Tree, constants: Tree, jitter: Array, target_accept: Array) -> Sampled:
        def chain(seed: Array, start: Array, data: Tree) -> Sampled:
            objective = Objective(function, shape, constants[0], start, data)

            def evaluate(position: Array) -> tuple[Array, Array]:
                # The structure is checked after the run, and widened. A NaN here would hide that.
                value = value_at(objective, position, checked=False)
                in_a_lane = position[:, None], constants[1], jnp
                log_density = drawn.log_jacobian(*in_a_lane)[0] - value
                log_density = jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)
                return log_density, drawn.decode_flat(*in_a_lane)[:, 0]

            return _run_chain(evaluate, seed, start[:size], jitter, target_accept, warmup, draws)

        if len(own[0]) > 1:
            return jax.vmap(chain)(*own)
        return as_one_row(chain(*select_rows(own, 0)))

    return Kernel(block)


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
