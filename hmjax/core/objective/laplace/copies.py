"""The joint nll with a copy of an effect for each use that indexing makes of it.

With crossed factors, each effect meets hundreds of others, and its column of the Hessian needs a
pass over the data to itself. But in `a[i] + b[j]`, the copy of `a` for one observation meets only
that observation's copy of `b`. So a few passes give the Hessian in the copies, and summing that
over each effect's copies gives the Hessian in the effects.

The traced likelihood is run again an operation at a time. Where it indexes something that depends
on the effects, the indexing is moved back to the effects themselves, as far as it can be. Wherever
that stops, the function is the same, as long as each copy equals its effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from hmjax.core.arrays import Tree
from hmjax.core.backend.interpreter import ELEMENTWISE, MOVES, bind, interpret
from hmjax.core.objective.laplace.marginal import JointNll
from hmjax.core.objective.plain import PlainObjective

_MOST_STEPS_BACK = 40
"""How many operations one indexing may be moved back through."""


@dataclass(frozen=True)
class WithCopies:
    """Stands in for the `PlainObjective` of one fit, with the effects followed by their copies."""

    joint: PlainObjective

    def value(self, x: Array, constants: Array, data: Tree, u: Array) -> Array:
        """As `PlainObjective.value`, with one lane."""
        count = sum(span.stop - span.start for span in self.joint.blocks.random_spans.values())
        return _Copying(u[count:, 0]).run(self.joint, x, u[:count], constants, data)

    def owners(self, x: Array, u: Array, constants: Array, data: Tree) -> Array:
        """For each effect and then each copy, the effect that it stands for."""
        copying = _Copying(None)
        copying.run(self.joint, x, u, constants, data)
        return jnp.concatenate([jnp.arange(len(u)), *copying.owners])


@dataclass(frozen=True, eq=False)
class _Made:
    """An array of the traced program, and how it was made."""

    array: Any
    is_known: bool = True
    """Whether it depends on the data alone."""
    has_effects: bool = False
    equation: JaxprEqn | None = None
    operands: Sequence["_Made"] = ()
    output: int = 0


class _Copying:
    """One run of the traced nll, in which each indexing of the effects reads new copies."""

    def __init__(self, copies: Array | None) -> None:
        """With no `copies`, the effects themselves are read."""
        self._copies, self._steps_left = copies, 0
        self._effects: _Made | None = None
        self.owners: list[Array] = []

    def run(self, joint: PlainObjective, x: Array, u: Array, constants: Array, data: Tree) -> Array:
        """The joint nll. On the way, `owners` gets the effect behind each copy."""

        def value(x: Array, u: Array, constants: Array, data: Tree) -> Array:
            return JointNll(joint, constants, data).value(x, u)

        self._effects = _Made(u, False, True)
        given = [_Made(x, False), self._effects, _Made(constants, False)]
        given += map(_Made, jax.tree.leaves(data))
        program = jax.make_jaxpr(value)(x, u, constants, data)
        (result,) = interpret(program, given, self._equation, _Made)
        return result.array

    def _equation(self, equation: JaxprEqn, operands: list[_Made]) -> list[_Made]:
        """One operation's results. An indexing that repeats entries takes them from copies."""
        is_known = all(one.is_known for one in operands)
        has_effects = any(one.has_effects for one in operands)
        arrays = bind(equation, *(one.array for one in operands))
        results = [
            _Made(array, is_known, has_effects, equation, operands, output)
            for output, array in enumerate(arrays)
        ]
        if equation.primitive.name != "gather" or not _can_move_through(results[0]):
            return results
        (result,), source = results, operands[0]
        if result.array.size <= source.array.size:  # no entry need be used twice
            return results

        self._steps_left = _MOST_STEPS_BACK
        places = _sources(result)
        taken = self._take(source, jnp.maximum(places, 0))
        filled = jnp.where(places < 0, lax.stop_gradient(result.array).ravel(), taken)
        return [_Made(filled.reshape(result.array.shape), False, True)]

    def _take(self, node: _Made, places: Array) -> Array:
        """`node.array.ravel()[places]`, from new copies where it can be."""
        self._steps_left -= 1
        if node is self._effects:
            return self._new_copies(node, places)
        if node.equation is None or self._steps_left < 0 or not node.has_effects:
            return jnp.ravel(node.array)[places]
        if node.equation.primitive.name in ELEMENTWISE:
            shape = node.array.shape
            taken = [self._take(one, _numbered(one, shape)[places]) for one in node.operands]
            return bind(node.equation, *taken)[0]
        if _can_move_through(node) and not _fills(node.equation):
            return self._take(node.operands[0], _sources(node)[places])
        return node.array.ravel()[places]

    def _new_copies(self, effects: _Made, places: Array) -> Array:
        first = sum(map(len, self.owners))
        self.owners.append(places)
        if self._copies is None:
            return effects.array.ravel()[places]
        return self._copies[first : first + len(places)]


def _can_move_through(node: _Made) -> bool:
    """Whether the node only rearranges floats that depend on the effects, by known indices."""
    assert node.equation is not None
    is_fixed = all(one.is_known for one in node.operands[1:])
    is_of_floats = jnp.issubdtype(node.array.dtype, jnp.floating)
    return node.equation.primitive.name in MOVES and node.has_effects and is_fixed and is_of_floats


def _fills(equation: JaxprEqn) -> bool:
    """Whether the operation is an indexing that fills in a value where an index is out of range."""
    return equation.params.get("mode") == lax.GatherScatterMode.FILL_OR_DROP


def _sources(node: _Made) -> Array:
    """The flat place in its operand that each entry came from, or -1 if it was filled in."""
    assert node.equation is not None
    source, *indices = node.operands
    equation, shape = node.equation, source.array.shape
    if _fills(equation):
        equation = equation.replace(params={**equation.params, "fill_value": -1})
    numbered = _numbered(source, shape).reshape(shape)
    return bind(equation, numbered, *(one.array for one in indices))[node.output].ravel()


def _numbered(node: _Made, shape: tuple[int, ...]) -> Array:
    """The flat place in `node` of each entry, once it is broadcast to `shape`."""
    places = jnp.arange(jnp.size(node.array)).reshape(jnp.shape(node.array))
    return jnp.broadcast_to(places, shape).ravel()
