"""A user's data, checked, as NumPy arrays."""

import jax
import numpy as np
import pandas as pd

from hmjax.core.arrays import Tree
from hmjax.errors import InputError


def as_arrays(data: Tree) -> Tree:
    """`data` with NumPy leaves, floats in float64. A data frame becomes a dict of its columns."""

    def is_array(node: object) -> bool:
        if not isinstance(node, list) or not node:
            return False
        return all(np.isscalar(item) or is_array(item) for item in node)

    def convert(path: Tree, leaf: object) -> Tree:
        if isinstance(leaf, pd.DataFrame):
            return {n: convert((*path, jax.tree_util.DictKey(n)), leaf[n]) for n in leaf.columns}
        where = f"data{jax.tree_util.keystr(path)}"
        if isinstance(leaf, np.ma.MaskedArray):
            leaf = np.ma.filled(leaf.astype(float), np.nan)
        try:
            array = np.asarray(leaf)
        except ValueError:
            raise InputError(f"{where} has rows of unequal length. Pad them.") from None
        if array.dtype.kind not in "biuf":
            raise InputError(f"{where} must hold numbers. Leave it out, or code it as integers.")
        return array.astype(float, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map_with_path(convert, data, is_leaf=is_array)


def batch_size(data: Tree) -> int:
    sizes = {
        f"data{jax.tree_util.keystr(path)}": leaf.shape[0] if leaf.ndim else 0
        for path, leaf in jax.tree.leaves_with_path(data)
    }
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        found = ", ".join(f"{name} has {size}" for name, size in sizes.items()) or "there are none"
        raise InputError(f"Every array of a batch needs one row for each fit; {found}.")
    return next(iter(sizes.values()))
