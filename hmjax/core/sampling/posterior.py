"""Draws from a posterior, their summary, and whether they can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from hmjax.core.arrays import Bools, Floats, Ints, Numbers, Tree
from hmjax.core.compute.kernel import Kernel, map_blocks
from hmjax.core.parameters.elements import Elements
from hmjax.core.results.delta import Delta
from hmjax.display import Shown
from hmjax.errors import InputError, checked_level

MOST_RHAT, LEAST_ESS = 1.01, 400


class Sampled(NamedTuple):
    values: Numbers
    log_density: Numbers
    diverging: Numbers
    energy: Numbers


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Shown):
    """Arrays are (chain, draw, ...)."""

    elements: Elements
    values: Floats
    log_density: Floats
    """In the sampler's coordinates, less a constant."""
    diverging: Bools
    energy: Floats

    @property
    def draws(self) -> dict[str, Floats]:
        return self.elements.split(self.values)

    @property
    def estimates(self) -> dict[str, Numbers]:
        """Posterior medians."""
        return self.elements.split(np.median(self.values, (0, 1)))

    @property
    def divergences(self) -> int:
        return int(self.diverging.sum())

    @property
    def rhat_max(self) -> float:
        return float(self._diagnostics["rhat"].max())

    @property
    def ess_min(self) -> float:
        """In the bulk or in the tails."""
        return float(self._diagnostics[["ess_bulk", "ess_tail"]].min().min())

    @np.errstate(all="ignore")
    def table(self, level: float = 0.95) -> pd.DataFrame:
        """By element: the mean, sd, median and central limits, rank-normalised R-hat and ESS."""
        flat, tail = self.values.reshape(-1, self.values.shape[2]), (1 - checked_level(level)) / 2
        limits = np.quantile(flat, [0.5, tail, 1 - tail], axis=0, method="inverted_cdf")
        columns = {"mean": flat.mean(0), "sd": flat.std(0, ddof=1)}
        columns |= dict(zip(["median", "lower", "upper"], limits, strict=True))
        return pd.DataFrame(columns, self.elements.labels).join(self._diagnostics)

    @property
    def warnings(self) -> list[str]:
        if np.isnan(self.values).all():
            return ["The density is not finite at the start. Check the data, starts and priors."]
        found, doubts = self._diagnostics, []
        if np.isnan(self.rhat_max):
            return ["No chain moved. Check that the density and its gradient are finite."]
        if self.rhat_max >= MOST_RHAT:
            worst = f"R-hat is {self.rhat_max:.3f} for {found['rhat'].idxmax()}"
            doubts.append(
                f"The chains disagree: {worst}, and should be under {MOST_RHAT}. {self._modes()}"
            )
        if self.ess_min < LEAST_ESS:
            worst = found[["ess_bulk", "ess_tail"]].min(axis=1).idxmin()
            doubts.append(
                f"The draws of {worst} are worth only {self.ess_min:.0f} independent ones, and "
                f"should be worth {LEAST_ESS}. Take more draws."
            )
        if self.divergences:
            doubts.append(
                f"{self.divergences:,} of {self.diverging.size:,} draws diverged, so part of the "
                "posterior may be missed. Raise the target acceptance, or use firmer priors."
            )
        return doubts

    def derive(self, function: Callable[..., Any], data: Tree = None) -> Self:
        """The draws of other quantities: `function(p)`, or `function(p, data)`, in JAX."""
        rows = jax.tree.map(lambda leaf: np.asarray(leaf)[None], data)
        flat, delta = (
            self.values.reshape(-1, self.values.shape[2]),
            Delta(function, self.elements, 0, rows, {}),
        )
        values = delta.values(flat, np.zeros(len(flat), int)).reshape(*self.values.shape[:2], -1)
        return replace(self, elements=delta.elements, values=values)

    def to_arviz(self) -> Any:
        """With the groups `posterior` and `sample_stats`."""
        try:
            import arviz
        except ImportError:
            raise InputError("That needs ArviZ. Install it with: pip install arviz") from None
        stats = {"lp": self.log_density, "diverging": self.diverging, "energy": self.energy}
        groups: Any = {"posterior": self.draws, "sample_stats": stats}
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)

    def _modes(self) -> str:
        """Split the chains at the widest gap between their medians of the worst element."""
        name = self._diagnostics["rhat"].idxmax()
        own = self.values[..., self.elements.labels.index(name)]
        medians = np.median(own, 1)
        order = medians.argsort()
        groups = np.split(order, [np.diff(medians[order]).argmax() + 1])
        places = (f"{np.median(own[g]):.4g} in {chains_named(g)}" for g in groups)
        return (
            f"Its median is {', and '.join(places)}. They may be in two modes, or need more draws."
        )

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        """NaN for an element that never varies."""
        varies = np.flatnonzero(self.values.min((0, 1)) < self.values.max((0, 1)))
        found = np.full((self.values.shape[2], 3), np.nan)

        def arguments(which: Ints) -> tuple[Tree, ...]:
            return (self.values[..., varies[which]],)

        if len(varies):
            found[varies] = map_blocks(_diagnosis(), 4, len(varies), arguments)
        return pd.DataFrame(found, self.elements.labels, ["rhat", "ess_bulk", "ess_tail"])

    def _parts(self) -> list[object]:
        chains, draws, _ = self.values.shape
        return [f"{chains} chains of {draws:,} draws.", self.table(), *self.warnings]


def chains_named(which: Ints) -> str:
    return f"chain{'s' * (len(which) > 1)} {', '.join(map(str, np.sort(which) + 1))}"


@cache
def _diagnosis() -> Kernel:
    from blackjax.diagnostics import ess_bulk, ess_tail, rhat

    return Kernel(lambda x: jax.numpy.stack([rhat(x), ess_bulk(x), ess_tail(x)], 1), fuse=False)
