"""Which line of a user's code made a traced operation, or raised an error.

For an indexing it also matters whether the line chose a mode. The operation cannot tell that
itself: for a write, JAX's default is the same as `mode="drop"`.
"""

import ast
import linecache
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from pathlib import Path
from types import CodeType, TracebackType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
import pandas as pd
import scipy
from jax.extend.core import JaxprEqn

from hmjax.core.backend.interpreter import CALLS, interpret, is_indexing

T = TypeVar("T")
Run: TypeAlias = Callable[[Any, Sequence[Any]], list[Any]]
"""Interprets the body of a loop or a branch, from its inputs."""

_OF_JAX, _OF_HMJAX = str(Path(jax.__file__).parent), f"{Path(__file__).parents[2]}{os.sep}"
_OF_OBJECTIVE = str(Path(__file__).parent)
_OF_LIBRARIES = _OF_JAX, _OF_HMJAX, *np.__path__, *scipy.__path__, *pd.__path__
_INDEXING = frozenset(
    """getitem get set add subtract multiply divide power min max apply take take_along_axis
    bincount segment_sum segment_prod segment_min segment_max""".split()  # noqa: SIM905
)
"""JAX's functions for it. Its others may go out of range on purpose."""
_PUBLIC = _INDEXING.union(dir(jax.numpy), dir(jax.lax))
_MODES = frozenset(["clip", "fill", "drop", "wrap"])
_DENSITIES = "logpdf", "logpmf"
_LONGEST_QUOTED = 80


@dataclass(frozen=True)
class Line:
    """One expression of a user's code. As text, it is quoted with its line and file."""

    code: CodeType
    offset: int
    density: str = field(default="", compare=False)
    """The `logpdf` or `logpmf` of a library that it calls, if any."""

    @property
    def number(self) -> int:
        """The line on which it starts."""
        return _position(self.code, self.offset)[0] or self.code.co_firstlineno

    def __str__(self) -> str:
        _, last, start, stop = _position(self.code, self.offset)
        place = f"line {self.number} of {Path(self.code.co_filename).name}"
        lines = linecache.getlines(self.code.co_filename)[self.number - 1 : last]
        if not lines or stop is None:
            return place
        parts = [line.encode() for line in lines]  # columns count bytes
        text = b"".join([*parts[:-1], parts[-1][:stop]])[start:].decode(errors="replace")
        text = " ".join(text.split())
        return f"`{text[:_LONGEST_QUOTED]}{'...' * (len(text) > _LONGEST_QUOTED)}` ({place})"


def interpret_by_line(
    program: Any,
    inputs: Sequence[T],
    rule: Callable[[JaxprEqn, list[T], Line | None, Run], Sequence[T]],
    constant: Callable[[Any], T],
    outer: Line | None = None,
) -> list[T]:
    """`interpret` with every call inlined, for a rule that also gets the user's line and a `Run`.

    A library's function keeps the trace of its first caller, so inside it the `outer` line counts.
    """

    def run(inner: Any, given: Sequence[T], line: Line | None = outer) -> list[T]:
        return interpret_by_line(inner, given, rule, constant, line)

    def located(equation: JaxprEqn, given: list[T]) -> Sequence[T]:
        line = outer or _line_of(equation.source_info.traceback, str(equation.params.get("name")))
        if equation.primitive.name not in CALLS:
            return rule(equation, given, line, run)
        inner = equation.params[CALLS[equation.primitive.name]]
        file = getattr(inner, "jaxpr", inner).debug_info.func_filename or _OF_JAX
        return run(inner, given, outer if _is_users(file) else line)

    return interpret(program, inputs, located, constant, inlined=())


@lru_cache(maxsize=4096)
def _line_of(traceback: Any, name: str) -> Line | None:
    """None for what hmjax does around a user's function, or if JAX kept no record."""
    density = name * (name in _DENSITIES)
    for code, offset in zip(*traceback.raw_frames(), strict=True) if traceback else ():
        if code.co_filename.startswith(_OF_OBJECTIVE):
            break
        if _is_users(code.co_filename):
            return Line(code, offset, density)
        density = code.co_name if code.co_name in _DENSITIES else density
    return None


def end_in_users_line(error: BaseException) -> None:
    """Take the libraries' frames out of an error's traceback, if a user's code is in it."""
    if jax.config.jax_traceback_filtering == "off" or not _has_users_frame(error):  # type: ignore[attr-defined]
        return
    following = None
    for step in _steps(error)[::-1]:  # in place, since a `with` puts the old head back
        step.tb_next = following
        following = step if _is_users(step.tb_frame.f_code.co_filename) else following
    if hasattr(error, "__notes__"):
        error.__notes__ = [one for one in error.__notes__ if "JAX_TRACEBACK_FILTERING" not in one]
    if (earlier := error.__cause__ or error.__context__) and not _has_users_frame(earlier):
        error.__cause__ = None


def _steps(error: BaseException) -> list[TracebackType]:
    steps, step = [], error.__traceback__
    while step:
        steps.append(step)
        step = step.tb_next
    return steps


def _has_users_frame(error: BaseException) -> bool:
    return any(_is_users(step.tb_frame.f_code.co_filename) for step in _steps(error))


@lru_cache(maxsize=256)
def _is_users(file: str) -> bool:
    is_pythons = Path(file).parent == Path(os.__file__).parent
    return not (is_pythons or file.startswith(_OF_LIBRARIES) or file.endswith((".pyx", ".pxi")))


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


def indexing_call(equation: JaxprEqn, outer: Call | None) -> Call | None:
    """The user's line behind an operation, if the operation may index.

    Inside one of JAX's own indexing functions the trace may be that of an earlier caller, so there
    the `outer` call counts.
    """
    if outer is not None and outer.is_of_indexing:
        return outer
    is_call = equation.primitive.name == "jit" and "take" in equation.params["name"]
    return _users_call(equation) if is_call or is_indexing(equation) else None


def _users_call(equation: JaxprEqn) -> Call | None:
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
    line, *end = _position(code, offset)
    for node in ast.walk(_parsed("".join(linecache.getlines(code.co_filename)))):
        if isinstance(node, ast.Call) and [node.end_lineno, node.end_col_offset] == end[::2]:
            by_name = any(one.arg in ("mode", "fill_value", None) for one in node.keywords)
            return line, by_name or any(getattr(one, "value", 0) in _MODES for one in node.args)
    return line, any(isinstance(one, str) and one in _MODES for one in code.co_consts)


def _position(code: CodeType, offset: int) -> tuple[int | None, ...]:
    """An expression's first and last line, and its first and last column."""
    return next(islice(code.co_positions(), offset // 2, None))


@lru_cache(maxsize=16)
def _parsed(source: str) -> ast.Module:
    try:
        return ast.parse(source)
    except SyntaxError:  # the file was edited since, or is a notebook's cell with magic in it
        return ast.parse("")
