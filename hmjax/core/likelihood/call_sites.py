"""Which line of a user's code made a traced operation, and whether it chose a mode of indexing.

The operation cannot tell that itself: for a write, JAX's default is the same as `mode="drop"`.
"""

import dis
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import NamedTuple

import jax
from jax.extend.core import JaxprEqn

_OF_JAX, _OF_HMJAX = str(Path(jax.__file__).parent), str(Path(__file__).parents[2])
_INDEXING = frozenset(
    """_getitem op __getitem__ get set add subtract multiply divide power min max apply take _take
    take_along_axis bincount segment_sum segment_prod segment_min segment_max""".split()  # noqa: SIM905
)
"""JAX's functions for it. Its others may go out of range on purpose."""
_WRAPPERS = frozenset(
    """current process_primitive bind_with_trace bind _true_bind _run_python_pjit
    _python_pjit_helper cache_miss reraise_with_filtered_traceback meth""".split()  # noqa: SIM905
)
_MODES = frozenset(["mode", "fill_value", "clip", "fill", "drop", "wrap"])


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

    @property
    def may_be_negative(self) -> bool:
        """A segment's number under 0 is JAX's usual way to leave a value out."""
        return self.function.startswith("segment")


def users_call(equation: JaxprEqn) -> Call | None:
    """None if the operation came from hmjax's own code, or if JAX kept no record."""
    if (traceback := equation.source_info.traceback) is None:
        return None
    function = equation.params.get("name", "")
    for code, instruction in zip(*traceback.raw_frames(), strict=True):  # from the inside out
        if code.co_filename.startswith(_OF_HMJAX):
            return None
        if not code.co_filename.startswith(_OF_JAX):
            line, has_mode = _read_call(code, instruction)
            return Call(f"line {line} of {Path(code.co_filename).name}", function, has_mode)
        if code.co_name not in _WRAPPERS:
            function = code.co_name
    return None


@lru_cache(maxsize=1024)
def _read_call(code: CodeType, offset: int) -> tuple[int | None, bool]:
    """The line of a call, and whether it passes a `mode`. It needs the bytecode, and no source."""
    instructions = [one for one in dis.get_instructions(code) if one.positions]
    *before, call = (one for one in instructions if one.offset <= offset)
    assert call.positions is not None
    if "CALL" not in call.opname:  # square brackets
        return call.positions.lineno, False
    # The names of keywords, or a last argument, are loaded just before the call.
    loaded = [one for one in before[-3:] if one.opname in ("KW_NAMES", "LOAD_CONST")]
    constants = [code.co_consts[one.arg or 0] for one in loaded]
    words = [word for one in constants for word in (one if isinstance(one, tuple) else [one])]
    is_hidden = call.opname == "CALL_FUNCTION_EX"  # its options are in a dict
    return call.positions.lineno, is_hidden or any(
        isinstance(w, str) and w in _MODES for w in words
    )
