"""The likelihood-ratio test of two nested fits."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import chdtrc

from hmjax.core.arrays import Numbers
from hmjax.core.results.estimates import Result
from hmjax.errors import InputError, warn

_ROUNDING = 2e-3


class LikelihoodRatioTest(NamedTuple):
    """What `likelihood_ratio_test` found. For batches, the first and last have a row a fit.

    Attributes:
        statistic: Twice the gain in log-likelihood of the fit with more parameters.
        df: How many more it has.
        p_value: The probability of so large a gain, by the chi-squared distribution.
    """

    statistic: Numbers
    df: int
    p_value: Numbers


def likelihood_ratio_test(first: Result, second: Result) -> LikelihoodRatioTest:
    """Test whether a model's extra parameters are needed, as R's `anova` does for two fits.

    One model must be the other with some parameters fixed or tied, and both must be fitted to the
    same data. If it holds a parameter on its bound, such as a variance at 0, the p-value is too
    large: about twice, for one. Fits by REML must have the same fixed effects.

    Args:
        first: A `Fit` or a `BatchFit`.
        second: The other, in either order.

    Returns:
        A `LikelihoodRatioTest`. For batches it is NaN where a fit is no maximum, or where the
        larger model fits worse.

    Raises:
        InputError: In those cases for single fits, or if the two cannot be compared.

    Example:
        >>> import numpy as np
        >>> from jax.scipy.stats import norm
        >>> import hmjax
        >>> def nll(p, y):
        ...     return -norm.logpdf(y, p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(0.5, 2.0, size=50)
        >>> free = hmjax.fit(nll, {"mu": 0.0, "sd": hmjax.positive(1.0)}, y)
        >>> zero = hmjax.fit(nll, {"mu": hmjax.fixed(0.0), "sd": hmjax.positive(1.0)}, y)
        >>> test = hmjax.likelihood_ratio_test(zero, free)
        >>> print(f"{test.statistic:.2f} on {test.df} df, p = {test.p_value:.3f}")
        7.98 on 1 df, p = 0.005
    """
    small, large = sorted([first, second], key=lambda fit: fit.n_parameters)
    if np.shape(small.nll) != np.shape(large.nll):
        raise InputError("Give two fits, or two batches of one length.")
    more_data = np.abs(large.n_observations - small.n_observations) > 0
    for is_wrong, why in [
        (
            small.n_parameters == large.n_parameters,
            "neither has more parameters. Compare their aic",
        ),
        (np.any(more_data), "they have different numbers of observations"),
        (small._restricted != large._restricted, "their REML differs. Fit both without reml"),
        (small._has_priors or large._has_priors, "an nll includes priors. Fit both without them"),
        (
            getattr(small, "regimes", 1) != getattr(large, "regimes", 1),
            "that test is not valid for the number of regimes. Use the model's compare",
        ),
    ]:
        if is_wrong:
            raise InputError(f"These fits have no likelihood-ratio test: {why}.")
    one, other = (_arrays_of(fit) for fit in (small, large))
    shared = [name for name in one if name in other and one[name].shape == other[name].shape]
    differing = [name for name in shared if not np.array_equal(one[name], other[name], True)]
    warn("These fits may be to different data", [f"their {name} differs." for name in differing])
    gain = 2 * (np.asarray(small.nll) - large.nll)
    are_maxima = small.is_maximum & large.is_maximum  # type: ignore[attr-defined]
    if not gain.ndim and not are_maxima:
        raise InputError(f"Both fits must be maxima, and are {small.status} and {large.status}.")
    if not gain.ndim and gain < -_ROUNDING:
        raise InputError(
            "The model with more parameters fits worse. So they are not nested, or its search "
            "missed the maximum: start it from the other's estimates."
        )
    statistic = np.where(are_maxima & (gain >= -_ROUNDING), np.maximum(gain, 0), np.nan)[()]
    df = large.n_parameters - small.n_parameters
    return LikelihoodRatioTest(statistic, df, chdtrc(df, statistic))


def _arrays_of(fit: Result) -> dict[str, Numbers]:
    leaves = jax.tree.leaves_with_path(fit.origin and fit.origin.problem.data)
    return {f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}
