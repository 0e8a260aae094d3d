"""Arithmetic on columns, such as `log(x + 1)`. It is interpreted, and never given to `eval`."""

import ast
import operator
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any, Self

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats
from hmjax.errors import InputError, listed, whole_number

NAME = r"`[^`]+`|[^\W\d][\w.]*"
"""A column or a function, as a regular expression."""
QUOTED = r"""'[^']*'|"[^"]*\""""

_TOKEN = re.compile(rf"{QUOTED}|[\d.]+(?:[eE][-+]?\d+)?|\^|({NAME})(\s*(?:\(|=(?!=)))?")
_ELEMENTWISE: dict[str, Callable[[Floats], Floats]] = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt")
} | {"I": np.asarray}
_FACTORS = ("C", "factor")
FUNCTIONS = (*_ELEMENTWISE, *_FACTORS, "center", "poly", "scale")
_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


@dataclass(frozen=True, eq=False)
class Expression:
    """A parsed expression. In its tree, the name `_k` stands for the column `names[k]`."""

    node: ast.expr
    names: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> Self:
        """The tree of `text`, in which `^` is a power and backticks quote a column's name."""
        names: list[str] = []

        def as_python(token: re.Match[str]) -> str:
            if token[1] is None or token[2]:
                return "**" if token[0] == "^" else token[0]
            names.append(token[1].strip("`"))
            return f"_{len(names) - 1}"

        try:
            return cls(ast.parse(_TOKEN.sub(as_python, text).strip(), mode="eval").body, (*names,))
        except (SyntaxError, ValueError):
            raise InputError(f"Cannot read {text!r} in the formula.") from None

    @classmethod
    def column(cls, name: str) -> Self:
        """The column of that name, whatever its characters."""
        return cls(ast.Name("_0", ast.Load()), (name,))

    def part(self, node: ast.expr) -> Self:
        """A branch of the tree, checked."""
        return replace(self, node=node).checked()

    @property
    def text(self) -> str:
        """The expression, in a standard spelling."""
        code = ast.unparse(self.node).replace(" ** ", "^")
        return re.sub(
            rf"{QUOTED}|\b_(\d+)\b(?![(=])", lambda m: self.names[int(m[1])] if m[1] else m[0], code
        )

    @property
    def columns(self) -> list[str]:
        """The names that it reads."""
        nodes = [*ast.walk(self.node)]
        functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        read = (node for node in nodes if isinstance(node, ast.Name) and node not in functions)
        return [self.names[int(node.id[1:])] for node in read]

    def checked(self) -> Self:
        """Itself, if it holds only columns, constants, arithmetic and the listed functions."""
        allowed = (ast.Name, ast.Load, ast.Constant, ast.BinOp, ast.UnaryOp, ast.USub, ast.Compare)
        for node in ast.walk(self.node):
            if isinstance(node, ast.Call):
                name = ast.unparse(node.func)
                if name not in FUNCTIONS:
                    raise InputError(
                        f"A formula cannot call {name!r} here. It has {', '.join(FUNCTIONS)}; and "
                        "s, ar1 and offset, as whole terms. Compute anything else as a column."
                    )
                if node.keywords or len(node.args) != 1 + (name == "poly"):
                    takes = "a column and a degree" if name == "poly" else "one argument"
                    raise InputError(f"In {self.text!r}, {name} takes {takes}, with no names.")
            elif not isinstance(node, (*allowed, *_ARITHMETIC, *_COMPARISONS)) or (
                isinstance(node, ast.Compare) and len(node.ops) > 1
            ):
                raise InputError(
                    f"{self.text!r} has more than columns, arithmetic and single comparisons. "
                    "Compute it as a column."
                )
        return self

    @np.errstate(all="ignore")
    def evaluate(self, frame: pd.DataFrame, learnt: dict[ast.AST, Any]) -> Any:
        """A Series, or an array of (row,) or (row, column).

        `scale`, `center` and `poly` keep in `learnt` what they found in the first frame, so that
        they mean the same on any later one.
        """

        def numbers(node: ast.expr) -> Floats:
            return as_numbers(value(node), replace(self, node=node).text)

        def value(node: Any) -> Any:
            if isinstance(node, ast.Constant):
                return node.value
            if isinstance(node, ast.Name):
                name = self.names[int(node.id[1:])]
                return frame[name].infer_objects() if columns_in(frame, [name]) else np.pi
            if isinstance(node, ast.UnaryOp):
                return -numbers(node.operand)
            if isinstance(node, ast.BinOp):
                return _ARITHMETIC[type(node.op)](numbers(node.left), numbers(node.right))
            if isinstance(node, ast.Compare):
                sides = [node.left, *node.comparators]
                is_text = any(isinstance(getattr(one, "value", 0), str) for one in sides)
                both = (np.asarray(value(one), str) if is_text else numbers(one) for one in sides)
                return _COMPARISONS[type(node.ops[0])](*both) * 1.0
            name, argument = node.func.id, node.args[0]
            if name in _FACTORS:
                return pd.Series(value(argument), frame.index).astype("category")
            x = numbers(argument)
            if name in _ELEMENTWISE:
                return _ELEMENTWISE[name](x)
            if name == "poly":
                degree = whole_number("The degree of poly", value(node.args[1]), 1, 20)
                return _orthogonal_polynomials(x, degree, learnt.setdefault(node, []))
            if node not in learnt:
                learnt[node] = x.mean(), x.std(ddof=1) if name == "scale" else 1.0
            return (x - learnt[node][0]) / learnt[node][1]

        result = value(self.node)
        return result if np.ndim(result) else np.full(len(frame), numbers(self.node))


def as_numbers(values: Any, text: str) -> Floats:
    """`values` as floats. `text` names them in the error for any others."""
    if getattr(values, "dtype", np.asarray(values).dtype).kind not in "biuf":
        raise InputError(f"{text!r} must hold numbers here, and holds text, dates or categories.")
    return np.asarray(values, float)


def columns_in(frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """The distinct `names`, each a column of `frame`. `pi` is the number, unless it is a column."""
    wanted = [name for name in dict.fromkeys(names) if name != "pi" or name in frame]
    for name in wanted:
        if name not in frame:
            close = get_close_matches(name, [str(column) for column in frame], 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"They have {listed(frame)}."
            raise InputError(f"The data have no column {name!r}. {hint}")
        if frame[name].ndim > 1:
            raise InputError(f"The data have more than one column {name!r}. Rename one.")
    return wanted


def _orthogonal_polynomials(x: Floats, degree: int, steps: list[tuple[float, float]]) -> Floats:
    """(row, degree), of unit length as in R, by the three-term recurrence that `steps` records."""
    if not steps:
        if len(np.unique(x)) <= degree:
            raise InputError(f"poly of degree {degree} needs more than {degree} distinct values.")
        steps.append((0.0, np.sqrt(len(x))))
    columns = [np.zeros(len(x)), np.ones(len(x)) / steps[0][1]]
    for k in range(1, degree + 1):
        is_new = k == len(steps)
        centre = float(x @ columns[-1] ** 2) if is_new else steps[k][0]
        column = (x - centre) * columns[-1] - steps[k - 1][1] * columns[-2]
        if is_new:
            steps.append((centre, float(np.linalg.norm(column))))
        columns.append(column / steps[k][1])
    return np.column_stack(columns[2:])
