"""Unbounded coordinates for a sampler, and the Jacobian of the map to the natural scale.

The optimiser's coordinates fold, so they are not one to one and have no Jacobian to use. These lie
in the same places of a point, but a half line is on the log scale, an interval on the logit scale,
and a row of probabilities is the log odds of each outcome against the first.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, nn
from scipy.special import logit

from hmjax.core.arrays import Floats
from hmjax.core.parameters.block_types import (
    ElementwiseBlock,
    Kind,
    ProbabilityBlock,
    expand_to_elements,
)
from hmjax.core.parameters.blocks import Blocks
from hmjax.core.parameters.declaring import FIXED
from hmjax.core.parameters.layout import Layout


def to_natural(blocks: Blocks, position: Array, constants: Array) -> tuple[dict[str, Array], Array]:
    """From (coordinate, lane) to (*shape, lane) parameters, and the log Jacobian up to a shift."""
    lanes = position.shape[1]
    values, log_jacobian = {}, jnp.zeros(lanes)
    for name, block, coordinates, elements in blocks.spans():
        part, block_constants = position[coordinates], constants[:, elements]
        if isinstance(block, ProbabilityBlock):
            flat, log_jacobian = _from_log_odds(block, part, block_constants, log_jacobian)
        elif isinstance(block, ElementwiseBlock):
            flat, log_jacobian = _from_logs_and_logits(block, part, block_constants, log_jacobian)
        else:
            flat = block.decode(part, block_constants, jnp)
        values[name] = flat.reshape(*block.shape, lanes)
    return blocks.with_tied(values), log_jacobian


def to_unbounded(layout: Layout, values: Floats, margin: float) -> Floats:
    """From (point, element) to (point, coordinate), a share `margin` of the range off any bound."""
    position = layout.encode(values, margin)  # already right for whatever has no bounds
    for _, block, coordinates, elements in layout.blocks.spans():
        natural = values[:, elements]
        if isinstance(block, ProbabilityBlock):
            logs = np.log(np.maximum(natural, margin))
            log_odds = [logs[:, others] - logs[:, [pole]] for pole, *others in block.rows]
            position[:, coordinates] = np.hstack([position[:, :0], *log_odds])
        elif isinstance(block, ElementwiseBlock):
            _, origin, width = layout.constants[:, elements, 0][:, block.leads]
            share = (natural[:, block.leads] - origin) / width
            kinds = np.array(block.kinds)
            position[:, coordinates] = np.select(
                [kinds == Kind.HALF_LINE, kinds == Kind.INTERVAL],
                [np.log(np.maximum(share, margin)), logit(np.clip(share, margin, 1 - margin))],
                position[:, coordinates],
            )
    return position


def _from_log_odds(
    block: ProbabilityBlock, coordinates: Array, constants: Array, log_jacobian: Array
) -> tuple[Array, Array]:
    """(element, lane) probabilities, and `log_jacobian` plus theirs: the sum of their logs."""
    start, _, _ = constants
    index, used = np.full(len(start), FIXED), 0
    logs, remaining = [coordinates[:0]], coordinates
    for row in block.rows:
        index[list(row)] = used + np.arange(len(row))
        used += len(row)
        log_odds, remaining = remaining[: len(row) - 1], remaining[len(row) - 1 :]
        with_pole = jnp.pad(log_odds, ((1, 0), (0, 0)))
        logs.append(nn.log_softmax(with_pole, 0))
    log_jacobian += jnp.concatenate(logs).sum(0)
    return expand_to_elements(jnp.exp(jnp.concatenate(logs)), index, start, jnp), log_jacobian


def _from_logs_and_logits(
    block: ElementwiseBlock, coordinates: Array, constants: Array, log_jacobian: Array
) -> tuple[Array, Array]:
    """(element, lane) values, and `log_jacobian` plus theirs, without the constant widths."""
    start, origin, width = constants
    values = coordinates
    for kind in sorted(set(block.kinds) - {Kind.REAL}):
        is_kind = np.array(block.kinds)[:, None] == kind
        masked = jnp.where(is_kind, coordinates, 0.0)
        if kind == Kind.HALF_LINE:
            share, log_slope = jnp.exp(masked), masked
        else:
            share, log_slope = nn.sigmoid(masked), masked - 2 * nn.softplus(masked)
        within_bounds = origin[block.leads] + width[block.leads] * share
        values = jnp.where(is_kind, within_bounds, values)
        log_jacobian += jnp.where(is_kind, log_slope, 0.0).sum(0)
    return expand_to_elements(values, np.array(block.index, int), start, jnp), log_jacobian
