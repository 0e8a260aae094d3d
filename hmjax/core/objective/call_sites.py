"""Which line of a user's code made a traced operation, and whether it chose a mode of indexing.

The operation cannot tell that itself: for a write, JAX's default is the same as `mode="drop"`.
"""

import ast
import linecache
from functools import lru_cache
from itertools import islice
from pathlib import Path
from types import CodeType
from typing import NamedTuple

import jax
from jax.extend.core import JaxprEqn

_OF_JAX, _OF_HMJAX = str(Path(jax.__file__).parent), str(Path(__file__).parents[2])
_INDEXING = frozenset(
    """getitem get set add subtract multiply divide power min max apply take take_along_axis
    bincount segment_sum segment_prod segment_min segment_max""".split()  # noqa: SIM905
)
"""JAX's functions for it. Its others may go out of range on purpose."""
_PUBLIC = _INDEXING.union(dir(jax.numpy), dir(jax.lax))
_MODES = frozenset(["clip", "fill", "drop", "wrap"])


class Call(NamedTuple):
    """A call from a user's code into JAX."""

    place: str
    function: str
    has_mode: bool

    @property
    def is_of_indexing(self) -> bool:
        """Whether it reads or writes at an index."""
        return self.function in _INDEXING

    @property
    def is_plain_indexing(self) -> bool:
        """Whether it does so with no word on what should happen out of range."""
        return self.is_of_indexing and not self.has_mode


def users_call(equation: JaxprEqn) -> Call | None:
    """None if the operation came from hmjax's own code, or if JAX kept no record."""
    if (traceback := equation.source_info.traceback) is None:
        return None
    function = equation.params.get("name", "")
    for code, offset in zip(*traceback.raw_frames(), strict=True):  # from the inside out
        if code.co_filename.startswith(_OF_HMJAX):
            return None
        if not code.co_filename.startswith(_OF_JAX):
            line, has_mode = _read_source(code, offset)
            has_mode &= function != "getitem"
            return Call(f"line {line} of {Path(code.co_filename).name}", function, has_mode)
        if (name := code.co_name.strip("_")) in _PUBLIC:
            function = name
    return None


@lru_cache(maxsize=1024)
def _read_source(code: CodeType, offset: int) -> tuple[int | None, bool]:
    """The line of a call, and whether it passes a `mode`.

    Code that was typed at a prompt has no source. There any mode that its function names counts.
    """
    line, *end = next(islice(code.co_positions(), offset // 2, None))
    for node in ast.walk(_parsed("".join(linecache.getlines(code.co_filename)))):
        if isinstance(node, ast.Call) and [node.end_lineno, node.end_col_offset] == end[::2]:
            by_name = any(one.arg in ("mode", "fill_value", None) for one in node.keywords)
            return line, by_name or any(getattr(one, "value", 0) in _MODES for one in node.args)
    return line, any(isinstance(one, str) and one in _MODES for one in code.co_consts)


@lru_cache(maxsize=16)
def _parsed(source: str) -> ast.Module:
    try:
        return ast.parse(source)
    except SyntaxError:  # the file was edited since, or is a notebook's cell with magic in it
        return ast.parse("")
