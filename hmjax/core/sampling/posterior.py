"""Draws from a posterior, their summary, and whether they can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hmjax.core.arrays import Bools, Floats, Ints, Numbers, Tree
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.parallel import map_blocks
from hmjax.core.parameters.elements import Elements
from hmjax.core.results.delta import Delta, on_flat_names
from hmjax.display import Shown
from hmjax.errors import InputError, checked_level

MOST_RHAT = 1.01
"""From this R-hat up, the chains are said to disagree."""
LEAST_ESS = 400
"""Under this effective sample size (ESS), the draws are said to be too few."""

_DIAGNOSTICS = ["rhat", "ess_bulk", "ess_tail"]
_ELEMENTS_AT_ONCE = 4


class Sampled(NamedTuple):
    """What the sampler records at each draw: the arrays of a `Posterior`, in their order."""

    values: Numbers
    log_density: Numbers
    diverging: Numbers
    energy: Numbers


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Shown):
    """Draws from a posterior, as `hmjax.sample` returns them.

    Read `warnings` first. `table()` summarises the draws, `draws` has them by name, and `derive`
    gives those of other quantities. An *element* is one number of a parameter, such as `b[1]`.

    Attributes:
        elements: The name, label and bounds of each element, in the order of `values`.
        values: (chain, draw, element) draws, on the natural scale.
        log_density: (chain, draw) log posterior density on the sampler's unbounded scale, up to a
            constant.
        diverging: (chain, draw), whether the trajectory that led to the draw diverged.
        energy: (chain, draw), the Hamiltonian at the draw.
    """

    elements: Elements
    values: Floats
    log_density: Floats
    diverging: Bools
    energy: Floats

    @property
    def draws(self) -> Tree:
        """Each parameter's draws by name, on its natural scale, as `(chain, draw, *shape)`."""
        return self.elements.as_written(self.values)

    @property
    def estimates(self) -> Tree:
        """Each parameter's posterior median, element by element."""
        return self.elements.as_written(np.median(self.values, (0, 1)))

    @property
    def divergences(self) -> int:
        """The number of draws that diverged, in all the chains."""
        return int(self.diverging.sum())

    @property
    def rhat_max(self) -> float:
        """The largest rank-normalised R-hat of any element. It is near 1 if the chains agree."""
        return float(self._diagnostics["rhat"].max())

    @property
    def ess_min(self) -> float:
        """The smallest effective sample size of any element, in the bulk or in the tails."""
        return float(self._ess_by_element.min())

    @np.errstate(all="ignore")
    def table(self, level: float = 0.95) -> pd.DataFrame:
        """A summary of the draws of all the chains, with their diagnostics.

        Args:
            level: The posterior probability between the limits, which leave equal tails.

        Returns:
            A row for each element. The columns are `mean`, `sd`, `median`, the limits `lower` and
            `upper`, the rank-normalised `rhat`, and the effective sample sizes `ess_bulk` and
            `ess_tail`. The last three are NaN for an element that never varies.
        """
        pooled = self._pooled_values
        tail = (1 - checked_level(level)) / 2
        median, lower, upper = np.quantile(
            pooled, [0.5, tail, 1 - tail], axis=0, method="inverted_cdf"
        )
        columns = {
            "mean": pooled.mean(0),
            "sd": pooled.std(0, ddof=1),
            "median": median,
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, self.elements.labels).join(self._diagnostics)

    @property
    def warnings(self) -> list[str]:
        """Each reason not to trust the draws, with what to do about it.

        The list is empty if every R-hat is under 1.01, every effective sample size is at least 400,
        and no draw diverged.
        """
        if np.isnan(self.values).all():
            return ["The density is not finite at the start. Check the data, starts and priors."]
        if np.isnan(self.rhat_max):
            return ["No chain moved. Check that the density and its gradient are finite."]
        reasons = []
        if self.rhat_max >= MOST_RHAT:
            worst = self._title(self._diagnostics["rhat"].idxmax())
            reasons.append(
                f"The chains disagree: R-hat is {self.rhat_max:.3f} for {worst}, and should be "
                f"under {MOST_RHAT}. {self._modes()}"
            )
        if self.ess_min < LEAST_ESS:
            worst = self._title(self._ess_by_element.idxmin())
            reasons.append(
                f"The draws of {worst} are worth only {self.ess_min:.0f} independent ones, and "
                f"should be worth {LEAST_ESS}. Take more draws."
            )
        if self.divergences:
            reasons.append(
                f"{self.divergences:,} of {self.diverging.size:,} draws diverged, so part of the "
                "posterior may be missed. Raise the target acceptance, or use firmer priors."
            )
        return reasons

    def derive(self, function: Callable[..., Tree], data: Tree = None) -> Self:
        """The posterior of other quantities, from their value at each draw.

        Args:
            function: `function(p)`, or `function(p, data)`, written with `jax.numpy` for one draw
                `p`. It returns a dict of arrays, or one array, which is then named `value`.
            data: Its second argument, if it takes one. All the draws get the same.

        Returns:
            A posterior whose draws, table and diagnostics are those of the quantities.
        """
        rows = jax.tree.map(lambda leaf: np.asarray(leaf)[None], data)
        delta = Delta(on_flat_names(function, self.elements), self.elements, 0, rows, {})
        chains, draws, _ = self.values.shape
        series = np.zeros(chains * draws, int)  # every draw has the same data
        derived = delta.values(self._pooled_values, series).reshape(chains, draws, -1)
        return replace(self, elements=delta.elements, values=derived)

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them, with the groups `posterior` and `sample_stats`.

        Raises:
            InputError: If ArviZ is not installed.
        """
        try:
            import arviz
        except ImportError:
            raise InputError("That needs ArviZ. Install it with: pip install arviz") from None
        stats = {"lp": self.log_density, "diverging": self.diverging, "energy": self.energy}
        by_name = self.elements.split(self.values)
        groups: dict[str, Any] = {"posterior": by_name, "sample_stats": stats}
        takes_keywords = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if takes_keywords else arviz.from_dict(groups)

    def _title(self, label: str) -> str:
        """What a warning calls an element."""
        return label

    def _modes(self) -> str:
        """Say how the chains disagree.

        They are split at the widest gap between their medians of the element with the worst R-hat.
        """
        worst = self._diagnostics["rhat"].idxmax()
        draws = self.values[..., self.elements.labels.index(worst)]
        medians = np.median(draws, 1)
        order = medians.argsort()
        widest_gap = np.diff(medians[order]).argmax()
        low, high = (
            f"{np.median(draws[chains]):.4g} in {chains_named(chains)}"
            for chains in np.split(order, [widest_gap + 1])
        )
        return f"Its median is {low}, and {high}. They may be in two modes, or need more draws."

    @property
    def _pooled_values(self) -> Floats:
        """(draw, element), with the chains end to end."""
        return self.values.reshape(-1, self.values.shape[2])

    @property
    def _ess_by_element(self) -> pd.Series:
        return self._diagnostics[["ess_bulk", "ess_tail"]].min(axis=1)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        """Each element's R-hat and effective sample sizes. NaN for one that never varies."""
        varying = np.flatnonzero(self.values.min((0, 1)) < self.values.max((0, 1)))
        table = np.full((self.values.shape[2], len(_DIAGNOSTICS)), np.nan)

        def arguments(which: Ints) -> tuple[Floats]:
            return (self.values[..., varying[which]],)

        if len(varying):
            kernel = _diagnostics_kernel()
            table[varying] = map_blocks(kernel, _ELEMENTS_AT_ONCE, len(varying), arguments)
        return pd.DataFrame(table, self.elements.labels, _DIAGNOSTICS)

    def _parts(self) -> list[object]:
        chains, draws, _ = self.values.shape
        return [f"{chains} chains of {draws:,} draws.", self.table(), *self.warnings]


def chains_named(which: Ints) -> str:
    """Chains as a message names them, counting from 1: "chain 2", or "chains 1, 3"."""
    numbers = ", ".join(str(chain + 1) for chain in np.sort(which))
    return f"chains {numbers}" if len(which) > 1 else f"chain {numbers}"


@cache
def _diagnostics_kernel() -> Kernel:
    """From (chain, draw, element) to (element, diagnostic)."""
    from blackjax.diagnostics import ess_bulk, ess_tail, rhat  # slow to import

    return Kernel(
        lambda draws: jnp.stack([rhat(draws), ess_bulk(draws), ess_tail(draws)], 1), fuse=False
    )
