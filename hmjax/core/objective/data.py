"""A user's data, checked, as NumPy arrays; and Python values among them that are `static`."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NoReturn

import jax
import numpy as np
import pandas as pd
from jax.core import Tracer
from jax.tree_util import DictKey, keystr
from scipy import sparse

from hmjax.core.arrays import Floats, Ints, Tree
from hmjax.core.parameters.layout import USE_SOLVE
from hmjax.core.sparse.matrix import Sparse
from hmjax.errors import InputError

_HOW_TO_CODE = 'convert it: a pandas column of .astype("category") arrives as integer codes from 0'
_CODES = np.dtype(int, metadata={"categorical": True})


def as_arrays(data: Tree, *, may_be_traced: bool = False) -> Tree:
    """`data` with NumPy leaves, floats in float64. A data frame becomes a dict of its columns.

    Categories that are not numbers become their codes, from 0.
    """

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
        return {name: _as_column((*path, DictKey(name)), leaf[name]) for name in leaf.columns}
    if sparse.issparse(leaf):
        return Sparse.of(leaf)
    where = f"data{keystr(path)}"
    if isinstance(leaf, np.ma.MaskedArray):
        leaf = np.ma.filled(leaf.astype(float), np.nan)
    try:
        array = np.asarray(leaf)
    except ValueError:
        raise InputError(f"{where} has rows of unequal length. Pad them.") from None
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False) if array.dtype.kind == "f" else array
    if isinstance(getattr(leaf, "dtype", None), pd.CategoricalDtype):
        # The code of a missing value is −1, which as an index would mean the last category.
        if ((codes := pd.Categorical(leaf).codes) < 0).any():
            raise InputError(f"{where} has missing values. Drop them, or make them a category.")
        return codes.astype(_CODES)
    remedy = "mark it with hmjax.static" if not array.ndim else _HOW_TO_CODE
    raise InputError(f"{where} must hold numbers. Leave it out, or {remedy}.")


def _as_column(path: tuple[object, ...], column: pd.Series) -> Tree:
    """A frame may have columns that the likelihood has no use for, so their errors wait."""
    try:
        return _as_array(path, column)
    except InputError as error:
        return _UnusableColumn(str(error))


@jax.tree_util.register_pytree_node_class
class _UnusableColumn:
    """A pytree with no arrays in it, which raises its message on any use."""

    def __init__(self, message: str) -> None:
        self._message = message

    def tree_flatten(self) -> tuple[tuple[()], str]:
        return (), self._message

    @classmethod
    def tree_unflatten(cls, message: str, _: object) -> "_UnusableColumn":
        return cls(message)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name) if name.startswith("_") else InputError(self._message)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise InputError(self._message)

    __jax_array__ = property(_refuse)  # of an index, JAX asks only whether it has one
    __array__ = __getitem__ = __len__ = __neg__ = __pow__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = _refuse


def check_categories(function: Callable[[Tree, Tree], object], p: Tree, rows: Tree) -> None:
    """Refuse a `function(p, row)` that compares codes with text, which JAX takes as False.

    It is traced with `_Codes` in their place. Any other error is left to the real trace.
    """

    def with_codes(p: Tree, traced: Tree) -> None:
        def chosen(own: Ints, other: Tree) -> Tree:
            return own[0].view(_Codes) if own.dtype.metadata else other

        function(p, jax.tree.map(chosen, rows, traced))

    if any(leaf.dtype.metadata for leaf in jax.tree.leaves(rows)):
        try:
            jax.eval_shape(with_codes, p, jax.tree.map(lambda leaf: leaf[0], rows))
        except (TypeError, AttributeError, IndexError, ValueError) as error:
            if isinstance(error, InputError):
                raise


class _Codes(np.ndarray):
    def __eq__(self, other: object) -> Tree:
        if isinstance(other, str):
            raise InputError(
                f"A categorical column arrives as integer codes, so it never equals {other!r}. "
                "Compare it in pandas, and pass the result as another column."
            )
        return np.asarray(self) == other

    def __ne__(self, other: object) -> Tree:
        return ~self.__eq__(other)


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


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static:
    """A pytree with no arrays in it. Build one with `static`."""

    value: Hashable
    spelling: str
    """Python takes 1, 1.0 and True as equal, and they must not share a program."""


def static(value: Hashable) -> Static:
    """Mark a size, a switch or a name in `data`, so that the likelihood gets the Python value.

    Other data reach a likelihood as traced arrays, which cannot set a shape or decide an `if`. A
    static value is the same for all the fits of a batch, and each new one compiles a new program.

    Args:
        value: Anything that can be hashed, such as a number, text or a tuple.

    Returns:
        A wrapper to put anywhere in `data`. The likelihood sees only `value`.

    Raises:
        InputError: If `value` cannot be hashed, as a list or an array cannot.

    Example:
        >>> import numpy as np
        >>> from jax.scipy.stats import logistic, norm
        >>> import hmjax
        >>> def nll(p, data):
        ...     density = norm if data["errors"] == "normal" else logistic
        ...     return -density.logpdf(data["y"], p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(3.0, 2.0, size=50)
        >>> data = {"y": y, "errors": hmjax.static("normal")}
        >>> fit = hmjax.fit(nll, {"mu": 0.0, "sd": hmjax.positive(1.0)}, data)
        >>> print(fit.estimates["mu"].round(2))
        3.26
    """
    try:
        hash(value)
    except TypeError:
        raise InputError(
            f"static takes a value that cannot change, such as a number, text or a tuple; got "
            f"{type(value).__name__}."
        ) from None
    return Static(value, repr(value))


def count_observations(rows: Tree, read: Tree, count: int) -> Floats:
    """(series,): the complete rows of the arrays that are `read`, or NaN if they are no table.

    A table has a vector among its arrays, and all have that length. In a lone matrix, a row could
    be one observation or many.
    """
    leaves = jax.tree.leaves(rows, is_leaf=lambda node: isinstance(node, Sparse))
    used = {*map(id, jax.tree.leaves(read))}
    columns = [leaf for leaf in leaves if id(leaf) in used and leaf.ndim > 1]
    if len({one.shape[1] for one in columns}) != 1 or all(one.ndim > 2 for one in columns):
        return np.full(count, np.nan)
    gaps = [np.isnan(one).any(tuple(range(2, one.ndim))) for one in columns]
    return (~np.logical_or.reduce(gaps)).sum(1) * 1.0


def _is_static(node: object) -> bool:
    return isinstance(node, Static)


def has_static(data: Tree) -> bool:
    """Whether any value in `data` is marked."""
    return any(map(_is_static, jax.tree.leaves(data, is_leaf=_is_static)))


def unmarked(data: Tree) -> Tree:
    """`data` as a user's function gets them."""
    if not has_static(data):
        return data
    return jax.tree.map(lambda one: one.value if _is_static(one) else one, data, is_leaf=_is_static)
