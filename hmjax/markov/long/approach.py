"""How a user's series is searched, by its length and by the chain's form."""

from dataclasses import dataclass

from hmjax.core.objective.likelihood import BatchedLikelihood, lanewise
from hmjax.core.optimise.starts import StartsFrom
from hmjax.errors import InputError
from hmjax.markov.long.pieces import InPieces
from hmjax.markov.long.pilots import LARGE_SAMPLE, ForPieces, ForThePool
from hmjax.markov.model import LONGEST_SHORT, RegimeModel

_MOST_CELLS = 40_000_000
"""The limit on steps × states, each of which is kept in memory for the gradient."""
_MOST_STATES = 20_000
_CELLS_IN_USUAL_LANES, _CELLS_IN_FEW_LANES = 2**12, 2**19
"""The most steps × states of a lane, for the usual number of lanes and for `_FEW_LANES`."""
_FEW_LANES = 8
_STARTS_WITH_MEMORY, _STARTS_IF_LONG = 32, 8


@dataclass(frozen=True)
class _Narrow(lanewise):
    """A likelihood that runs few fits at once, so that their states stay in the CPU's cache.

    Unlike others with few lanes it does not count as large, since its program is as small as any.
    """

    @property
    def is_large(self) -> bool:
        return False


def batching_mode(model: RegimeModel, width: int) -> BatchedLikelihood:
    """The likelihood of whole series of `width` steps. With many states, fewer fits run at once."""
    states = model.likelihood.states.size
    if states > _MOST_STATES or states * width > _MOST_CELLS:
        raise InputError(
            f"With its memory this chain has {states:,} states, at each of {width:,} steps. The "
            f"limits are {_MOST_STATES:,} states, and {_MOST_CELLS:,} in all. Use fewer regimes, "
            "a lower order, or a smaller value of longest."
        )
    if states == model.regimes or states * width <= _CELLS_IN_USUAL_LANES:
        return lanewise(model.likelihood)
    return _Narrow(model.likelihood, _FEW_LANES if states * width <= _CELLS_IN_FEW_LANES else 1)


def from_pilots(
    model: RegimeModel, width: int, count: int | None, seed: int
) -> tuple[BatchedLikelihood, StartsFrom] | None:
    """The batching mode and starts from `pilots`, or None if the model's own starts will do.

    A `count` that the user gave is searched in full on up to `LARGE_SAMPLE` steps.
    """
    chain, has_memory = model.chain, model.likelihood.has_memory
    is_long = width > (LONGEST_SHORT if count is None else LARGE_SAMPLE)
    if chain.regimes == 1 or not (is_long or chain.stays):
        return None
    if chain.mixes and not has_memory:
        total = count or model.default_starts
        return InPieces(model.likelihood), StartsFrom(
            total, ForPieces(model, seed, total, count is None)
        )
    if not has_memory and width <= LARGE_SAMPLE:
        return None
    total = count or (_STARTS_IF_LONG if is_long else _STARTS_WITH_MEMORY)
    return batching_mode(model, width), StartsFrom(total, ForThePool(model, seed, total))
