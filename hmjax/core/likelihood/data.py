"""A user's data, checked, as NumPy arrays."""

import jax
import numpy as np
import pandas as pd
from jax.core import Tracer
from jax.tree_util import DictKey, keystr
from scipy import sparse

from hmjax.core.arrays import Tree
from hmjax.core.parameters.layout import USE_SOLVE
from hmjax.core.sparse.matrix import Sparse
from hmjax.errors import InputError


def as_arrays(data: Tree, *, may_be_traced: bool = False) -> Tree:
    """`data` with NumPy leaves, floats in float64. A data frame becomes a dict of its columns."""

    def converted(path: tuple[object, ...], leaf: object) -> Tree:
        if not isinstance(leaf, Tracer):
            return _as_array(path, leaf)
        if not may_be_traced:
            raise InputError(f"data{keystr(path)} is traced. {USE_SOLVE}")
        return leaf.astype(float) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map_with_path(converted, data, is_leaf=_is_list_of_numbers)


def _is_list_of_numbers(node: object) -> bool:
    """Such a list, nested or not, is one array. Any other is a container of arrays."""
    if not isinstance(node, list) or not node:
        return False
    return all(np.isscalar(item) or _is_list_of_numbers(item) for item in node)


def _as_array(path: tuple[object, ...], leaf: object) -> Tree:
    """One leaf of the data, converted. An error names it by its `path` in the pytree."""
    if isinstance(leaf, pd.DataFrame):
        return {name: _as_array((*path, DictKey(name)), leaf[name]) for name in leaf.columns}
    if sparse.issparse(leaf):
        return Sparse.of(leaf)
    where = f"data{keystr(path)}"
    if isinstance(leaf, np.ma.MaskedArray):
        leaf = np.ma.filled(leaf.astype(float), np.nan)
    try:
        array = np.asarray(leaf)
    except ValueError:
        raise InputError(f"{where} has rows of unequal length. Pad them.") from None
    if array.dtype.kind not in "biuf":
        remedy = "mark it with hmjax.static" if not array.ndim else "code it as integers"
        raise InputError(f"{where} must hold numbers. Leave it out, or {remedy}.")
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array


def as_rows(arrays: Tree) -> Tree:
    """A batch's data, from `as_arrays`. A sparse matrix has no row a fit, and serves them all."""

    def is_common(node: object) -> bool:
        return isinstance(node, Sparse) and node.values.ndim == 1

    count = batch_size(
        jax.tree.map(lambda one: None if is_common(one) else one, arrays, is_leaf=is_common)
    )

    def repeated(one: Tree) -> Tree:
        if not is_common(one):
            return one
        return Sparse(np.broadcast_to(one.values, (count, len(one.values))), one.pattern)

    return jax.tree.map(repeated, arrays, is_leaf=is_common)


def batch_size(data: Tree) -> int:
    """The number of rows, on which all the arrays of a batch must agree."""
    sizes = {
        f"data{keystr(path)}": leaf.shape[0] if leaf.ndim else 0
        for path, leaf in jax.tree.leaves_with_path(data)
    }
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        found = ", ".join(f"{name} has {size}" for name, size in sizes.items()) or "there are none"
        raise InputError(f"Every array of a batch needs one row for each fit; {found}.")
    return next(iter(sizes.values()))
