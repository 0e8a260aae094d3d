"""Unbounded coordinates for a sampler. The optimiser's fold, so they have no Jacobian to use."""

import jax.numpy as jnp
import numpy as np
from jax import Array, nn
from scipy.special import logit

from hmjax.core.arrays import Floats
from hmjax.core.parameters.blocks import Blocks, Kind, Rows, Values, spread
from hmjax.core.parameters.layout import Layout


def natural(blocks: Blocks, u: Array, constants: Array) -> tuple[dict[str, Array], Array]:
    """From (coordinate, lane) to (*shape, lane) parameters, and the log Jacobian up to a shift."""
    values, jacobian = {}, jnp.zeros(u.shape[1])
    for name, block, own, elements in blocks.spans():
        part, (start, origin, width) = u[own], constants[:, elements]
        if isinstance(block, Rows):
            logs, index = [part[:0]], np.full(len(start), -1)
            for row in block.rows:
                index[list(row)] = sum(map(len, logs)) + np.arange(len(row))
                odds, part = part[: len(row) - 1], part[len(row) - 1 :]
                logs.append(nn.log_softmax(jnp.pad(odds, ((1, 0), (0, 0))), 0))
            jacobian += jnp.concatenate(logs).sum(0)
            value = spread(jnp.exp(jnp.concatenate(logs)), index, start, jnp)
        elif isinstance(block, Values):
            kinds, value = np.array(block.kinds)[:, None], part
            for kind in set(block.kinds) - {Kind.REAL}:
                at = jnp.where(kinds == kind, part, 0.0)
                share = jnp.exp(at) if kind == Kind.HALF_LINE else nn.sigmoid(at)
                slope = at if kind == Kind.HALF_LINE else at - 2 * nn.softplus(at)
                inside = origin[block.leads] + width[block.leads] * share
                value = jnp.where(kinds == kind, inside, value)
                jacobian += jnp.where(kinds == kind, slope, 0.0).sum(0)
            value = spread(value, np.array(block.index, int), start, jnp)
        else:
            value = block.decode(part, constants[:, elements], jnp)
        values[name] = value.reshape(*block.shape, u.shape[1])
    return {name: values[b if isinstance(b, str) else name] for name, b in blocks.named}, jacobian


def unbounded(layout: Layout, values: Floats, margin: float) -> Floats:
    """From (point, element) to (point, coordinate), a share `margin` of the range off any bound."""
    u = layout.encode(values, margin)
    for _, block, own, elements in layout.blocks.spans():
        value = values[:, elements]
        if isinstance(block, Rows):
            logs = np.log(np.maximum(value, margin))
            u[:, own] = np.hstack(
                [u[:, :0], *(logs[:, rest] - logs[:, [k]] for k, *rest in block.rows)]
            )
        elif isinstance(block, Values):
            _, origin, width = layout.constants[:, elements, 0][:, block.leads]
            share, kinds = (value[:, block.leads] - origin) / width, np.array(block.kinds)
            u[:, own] = np.select(
                [kinds == Kind.HALF_LINE, kinds == Kind.INTERVAL],
                [np.log(np.maximum(share, margin)), logit(np.clip(share, margin, 1 - margin))],
                u[:, own],
            )
    return u
