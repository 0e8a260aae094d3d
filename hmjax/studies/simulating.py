"""A study's data sets: drawn by NumPy beside the fitting, or compiled from JAX keys."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal

from hmjax.core.arrays import Ints, Tree
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.backend.on_device import on_device
from hmjax.core.backend.parallel import map_blocks, submit
from hmjax.core.parameters.elements import flattened
from hmjax.errors import InputError
from hmjax.studies.methods import Trial

Simulator = Callable[[Mapping[str, Any], Any], tuple[Any, Mapping[str, Any]]]
"""From a scenario and random numbers to data, and the true values by name."""

_REPLICATES_A_CALL = 64


class Simulated(Protocol):
    """What simulating needs of a `Study`, which describes each part."""

    simulate: Simulator
    scenarios: list[dict[str, Any]]
    common: bool


def trials_of(
    study: Simulated, replicates: range, seed: int, stop: threading.Event | None = None
) -> list[Trial]:
    """The simulated data sets, by replicate and then by scenario.

    A data set's random numbers do not depend on its chunk.
    """
    if isinstance(study.simulate, on_device):
        by_scenario = [_compiled(study, one, replicates, seed) for one in study.scenarios]
        return [trial for of_replicate in zip(*by_scenario, strict=True) for trial in of_replicate]
    trials = []
    for replicate in replicates:
        if stop is not None and stop.is_set():
            raise InterruptedError
        trials += [_by_numpy(study, one, replicate, seed) for one in study.scenarios]
    return trials


def one_ahead(
    study: Simulated, chunks: Iterable[range], seed: int
) -> Iterator[tuple[range, list[Trial]]]:
    """Each chunk's trials. The next are simulated in a thread while the caller fits these."""
    first, *later = chunks
    stop = threading.Event()
    with ThreadPoolExecutor(1) as background:
        try:
            ready = first, trials_of(study, first, seed)
            for replicates in later:
                coming = submit(background, partial(trials_of, study, replicates, seed, stop))
                yield ready
                ready = replicates, coming.result()
            yield ready
        finally:
            stop.set()


def _by_numpy(study: Simulated, scenario: Mapping[str, Any], replicate: int, seed: int) -> Trial:
    stream = [seed, replicate] if study.common else [seed, scenario["scenario"], replicate]
    try:
        drawn: object = study.simulate(scenario, np.random.default_rng(stream))
    except Exception as error:
        if "PRNG key" in str(error):
            error.add_note("For a JAX key, mark the simulator: hmjax.on_device(simulate).")
        error.add_note(f"In replicate {replicate} of scenario {scenario['scenario']}.")
        raise
    return Trial(scenario, *_data_and_truth(drawn))


def _data_and_truth(drawn: object) -> tuple[Any, dict[str, Any]]:
    if not (isinstance(drawn, tuple) and len(drawn) == 2 and isinstance(drawn[1], Mapping)):
        raise InputError("simulate must return the data, and a dict of the true values.")
    data, truth = drawn
    if not any(hasattr(one, "keys") for one in truth.values()):  # far quicker than isinstance
        return data, {str(name): one for name, one in truth.items()}
    by_flat_name, _ = flattened(truth, lambda name, node: not isinstance(node, Mapping))
    return data, by_flat_name


def _compiled(
    study: Simulated, scenario: Mapping[str, Any], replicates: range, seed: int
) -> list[Trial]:
    """A scenario's floats and arrays are traced, so that other values compile nothing."""
    assert isinstance(study.simulate, on_device)
    arrays = study.simulate.arrays
    traced = {
        name: np.asarray(value)
        for name, value in scenario.items()
        if isinstance(value, float | np.ndarray) or name == "scenario"
    }
    kernel = _kernel(study.simulate.function, _Settings(scenario, traced))
    stream = np.array([seed, 0 if study.common else scenario["scenario"]], np.uint64)

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        return arrays, traced, stream, np.asarray(replicates)[rows]

    leaves, structure = jax.tree.flatten(
        map_blocks(kernel, _REPLICATES_A_CALL, len(replicates), arguments)
    )
    return [
        Trial(scenario, *jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)
    ]


class _Settings:
    """The rest of a scenario, such as sizes and names. Those that read alike share a program."""

    def __init__(self, scenario: Mapping[str, Any], traced: Iterable[str]) -> None:
        self.values = {name: value for name, value in scenario.items() if name not in traced}

    def __hash__(self) -> int:
        return hash(tuple(self.values))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Settings) and all(
            own is theirs or (isinstance(own, int | str) and repr(own) == repr(theirs))
            for own, theirs in zip(self._items, other._items, strict=True)
        )

    @property
    def _items(self) -> Sequence[object]:
        return [str(list(self.values)), *self.values.values()]


@made_once
def _kernel(simulate: Callable[..., Any], settings: _Settings) -> Kernel:
    def one(arrays: Tree, traced: Tree, key: Array) -> Tree:
        data, truth = _data_and_truth(simulate(*arrays, settings.values | traced, key))
        return data, {name: jax.numpy.asarray(value) for name, value in truth.items()}

    def block(arrays: Tree, traced: Tree, stream: Array, replicates: Array) -> Tree:
        key = jax.random.fold_in(jax.random.key(stream[0], impl="threefry2x32"), stream[1])
        _check_pure(one, arrays, traced, key)
        return jax.vmap(lambda k: one(arrays, traced, jax.random.fold_in(key, k)))(replicates)

    return Kernel(block)


def _check_pure(simulate: Callable[..., Tree], *arguments: Tree) -> None:
    """Whatever NumPy draws while the function is traced would be the same in every replicate."""
    try:
        first, second = (jax.make_jaxpr(partial(simulate))(*arguments) for _ in range(2))
    except (TypeError, AttributeError) as error:
        raise InputError(
            "The simulator is marked on_device, and cannot be compiled. Draw with jax.random from "
            "its key, and use jnp.where in place of `if` on a scenario's floats, which are traced. "
            f"Or take off the mark, for NumPy's generator. The cause: {str(error).splitlines()[0]}"
        ) from error
    if not all(
        _is_same(*pair) for pair in zip(_numbers_in(first), _numbers_in(second), strict=False)
    ):
        raise InputError(
            "The simulator is marked on_device, and gives other numbers for the same key. Draws "
            "from NumPy would be frozen into every replicate: take them all from jax.random."
        )


def _numbers_in(program: Any) -> Iterator[Any]:
    """A traced program's constants, and those of its loops and calls."""
    yield from getattr(program, "consts", ())
    for equation in getattr(program, "jaxpr", program).eqns:
        yield from (one.val for one in equation.invars if isinstance(one, Literal))
        for setting in jax.tree.leaves(equation.params):
            if hasattr(setting, "eqns"):
                yield from _numbers_in(setting)


def _is_same(one: Any, other: Any) -> bool:
    if jax.numpy.issubdtype(getattr(one, "dtype", float), jax.dtypes.prng_key):
        return True
    return np.array_equal(one, other, equal_nan=True)
