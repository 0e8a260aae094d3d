"""R's serialised objects as Python's, by the library `rdata`, so that no one object stops the rest.

No function or promise in a file is ever run.
"""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from rdata import conversion, parser
from rdata.parser._xdr import ParserXDR

from hmjax.io.formats.r_objects import CLASSES, MOST_CELLS

_NO_DATA = ("CLO", "ENV", "PROM", "LANG", "BCODE", "EXTPTR", "BUILTIN", "SPECIAL", "EXPR")
_NULL = parser.RObjectInfo(parser.RObjectType.NILVALUE, False, False, False, 0, 0)
_WEAK_REFERENCE = 23
_LAID_OUT_AS = {_WEAK_REFERENCE: 25, 24: 9, 247: 249, 248: 249, 250: 253, 252: 253}
"""R's codes of types that rdata does not know, and of those that are stored in the same way. They
are weak references, raw bytes, persistent names, packages, base R and unbound values."""
_OF_BYTECODE = (2, 6, 21, 239, 240, 243, 244)
"""Within bytecode, these types come without flags of their own."""


def objects_in(contents: bytes) -> Any:
    """A file's one object, or its objects by name. One that fails to convert is its error."""
    makers = {name: partial(_expanded, make) for name, make in parser.DEFAULT_ALTREP_MAP.items()}
    makers = defaultdict(lambda: partial(_nothing), makers)
    is_workspace = contents.startswith(b"RD")
    body = memoryview(contents)[contents.index(b"\n") + 1 if is_workspace else 0 :]
    if bytes(body[:2]) == b"X\n":
        parsed = _Parser(body[2:], expand_altrep=True, altrep_constructor_dict=makers).parse_all()
    else:
        extension = ".rda" if is_workspace else ".rds"
        parsed = parser.parse_data(contents, altrep_constructor_dict=makers, extension=extension)
    classes: Any = {**conversion.DEFAULT_CLASS_MAP, **CLASSES}
    return _DataAlone(classes, default_encoding="utf-8").convert(parsed)


class _Parser(ParserXDR):
    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> Any:
        if info_int not in _OF_BYTECODE:
            info_int = bytecode_rep_list = None  # or rdata takes its parts for that bytecode's
            with self.file.getbuffer() as stream:
                place = self.file.tell() + 3  # the last byte of the flags is the type
                kind = stream[place]
                stream[place] = _LAID_OUT_AS.get(kind, kind)
            if kind == _WEAK_REFERENCE and reference_list is not None:
                reference_list.append(parser.RObject(_NULL, None, None))
        return super().parse_R_object(reference_list, bytecode_rep_list, info_int)


class _DataAlone(conversion.SimpleConverter):
    def _convert_next(self, data: Any) -> Any:
        try:
            return self._converted(data.object if isinstance(data, parser.RData) else data)
        except Exception as error:  # an odd object can fail anywhere in the library
            return error.with_traceback(None)

    def _converted(self, data: Any) -> Any:
        kind = data.info.type.name
        if kind in _NO_DATA:
            return None
        if kind == "LIST":
            return self._pairs(data)
        if kind == "VEC" and not data.value and data.attributes:  # as old R stored S4 objects
            return SimpleNamespace(**self._pairs(data.attributes))
        converted = super()._convert_next(data)
        if kind == "VEC" and isinstance(converted, dict) and len(converted) < len(data.value):
            return [*map(self._convert_next, data.value)]  # its names repeat
        return converted.decode("latin_1") if isinstance(converted, bytes) else converted

    def _pairs(self, data: Any) -> dict[str, Any]:
        """A workspace or attributes. rdata's recursion would overflow on a long one."""
        found: dict[str, Any] = {}
        while data.info.type.name == "LIST":
            name = str(self._convert_next(data.tag) if data.tag else len(found) + 1)
            found[name], data = self._convert_next(data.value[0]), data.value[1]
        # rdata takes neither a shape with names, nor a named dimension without labels.
        if hasattr(found.get("dim"), "dims"):
            found["dim"] = found["dim"].to_numpy()
        labels = found.get("dimnames")
        if isinstance(labels, dict) and any(own is None for own in labels.values()):
            found["dimnames"] = [*labels.values()]
        return found


def _expanded(make: Any, state: Any) -> Any:
    """R stores a sequence such as 1:n as its length, so a small file could fill the memory."""
    is_sequence = isinstance(state.value, np.ndarray) and state.value.size == 3
    return (_nothing if is_sequence and state.value[0] > MOST_CELLS else make)(state)


def _nothing(state: Any) -> Any:
    """In place of a compact vector that cannot be expanded, one that fails to convert."""
    return replace(_NULL, type=parser.RObjectType.ALTREP), None
